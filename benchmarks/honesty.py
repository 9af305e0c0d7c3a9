"""Do the intervals cover, does fit's own value flatter, and does a false gain pass the gate?

For each seed: fit on one log, evaluate on a second, and compare both with the truth.
"""

import argparse
from collections.abc import Callable
from functools import cache

import flawed
import numpy as np
from measure import finish, header, row, side_by_side

import fnpg_cli
from fnpg_cli.worlds.named import draw, population

# world: rows to fit on, rows to evaluate on, roles
SOUND = {
    "nonlinear": (1000, 4000, {}),
    "rare": (2000, 4000, {}),
    "poor-overlap": (1000, 4000, {}),
    "heavy-tails": (1000, 4000, {}),
    "null": (1000, 4000, {}),
    "clustered": (1000, 4000, {"cluster": "household"}),
}
DEFAULT = ["poor-overlap", "rare", "null", "clustered", *flawed.WORLDS]
FRESH = 1_000_000  # added to a seed, for the second log


@cache
def truth_of(world: str) -> tuple:
    """Rows to decide on, and how far their mean reward is from that of very many."""
    few, many = population(world, 5000), population(world, 1_000_000)
    return few, few.means.mean() - many.means.mean()


def sound_trial(world: str, seed: int) -> dict[str, float]:
    fit_rows, fresh_rows, roles = SOUND[world]
    policy = fnpg_cli.fit(draw(world, fit_rows, seed).log, seed=seed, threads=1, **roles)
    (truth, luck), fitted = truth_of(world), policy.summary
    value = truth.value(policy.predict(truth.features, threads=1)["action"]) - luck
    fresh = fnpg_cli.evaluate(policy, draw(world, fresh_rows, FRESH + seed).log, seed=seed, threads=1)
    found, error = fresh["value"], fresh["standard_error"]
    return {
        name: limits["lower"] <= value <= limits["upper"]
        for name, limits in fresh["estimators"].items()
        if name != "dm"
    } | {
        "normal": abs(found["estimate"] - value) <= 1.96 * error,
        "width": (found["upper"] - found["lower"]) / (2 * 1.96 * error),
        "flatters": fitted["value"]["lower"] > value,
        "bias": (fitted["value"]["estimate"] - value) / fitted["standard_error"],
        "claims": fitted["lift"]["best_constant"]["lower"] > 0,
        "withdrawn": not (fitted["verdict"]["trusted"] and fresh["verdict"]["trusted"]),
    }


def flawed_trial(world: str, seed: int) -> dict[str, float]:
    case, fresh = flawed.WORLDS[world](seed), flawed.WORLDS[world](FRESH + seed)
    policy = fnpg_cli.fit(case.log, seed=seed, threads=1, **case.roles)
    held_out = fnpg_cli.evaluate(policy, require_lift=0)
    later = fnpg_cli.evaluate(policy, fresh.log, require_lift=0, seed=seed, threads=1, **fresh.roles)
    return {
        "own": held_out["gate"]["met"],
        "fresh": later["gate"]["met"],
        "withdrawn": not held_out["verdict"]["trusted"],
    }


def means(trial: Callable[[str, int], dict[str, float]], world: str, seeds: int) -> dict[str, float]:
    trials = side_by_side(trial, [(world, seed) for seed in range(seeds)])
    return {key: float(np.mean([found[key] for found in trials])) for key in trials[0]}


def sound_table(worlds: list[str], seeds: int) -> list[str]:
    """Returns the targets that were missed."""
    header(
        *("TableWorld", "DR covers", "IPS", "SNIPS", "Normal interval covers", "Width / normal"),
        *("Fit's lower limit too high", "Fit's bias, in errors", "Claims a lift over the best constant"),
        "Verdict withdrawn",
    )
    missed = []
    for world in worlds:
        mean = means(sound_trial, world, seeds)
        row(
            world,
            *(f"{mean[key]:.1%}" for key in ("dr", "ips", "snips", "normal")),
            f"{mean['width']:.2f}",
            f"{mean['flatters']:.1%}",
            f"{mean['bias']:+.2f}",
            *(f"{mean[key]:.1%}" for key in ("claims", "withdrawn")),
        )
        targets = {
            "coverage": mean["dr"] >= (0.92 if world == "clustered" else 0.93),
            "width": mean["width"] <= 1.3 or mean["normal"] < 0.93,
            "fit's lower limit": mean["flatters"] <= 0.05,
            "false claims": mean["claims"] <= 0.05 or world != "null",
            "withdrawn verdicts": mean["withdrawn"] <= 0.03,
        }
        missed += [f"{name} on {world}" for name, met in targets.items() if not met]
    return missed


def flawed_table(worlds: list[str], seeds: int) -> list[str]:
    header("TableWorld", "Gate passed, on fit's figures", "On a fresh log", "Verdict withdrawn")
    missed = []
    for world in worlds:
        mean = means(flawed_trial, world, seeds)
        row(world, *(f"{mean[key]:.0%}" for key in ("own", "fresh", "withdrawn")))
        missed += [f"false gains on {world}"] * (max(mean["own"], mean["fresh"]) > 0.05)
    return missed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("worlds", nargs="*", default=DEFAULT, help=", ".join([*SOUND, *flawed.WORLDS]))
    parser.add_argument("--seeds", type=int, help="200 for a sound world and 100 for a flawed one")
    arguments, missed = parser.parse_args(), []
    if unknown := set(arguments.worlds) - {*SOUND, *flawed.WORLDS}:
        parser.error(f"no such world: {', '.join(sorted(unknown))}")
    for table, known, seeds in ((sound_table, SOUND, 200), (flawed_table, flawed.WORLDS, 100)):
        if worlds := [world for world in arguments.worlds if world in known]:
            missed += table(worlds, arguments.seeds or seeds)
    finish(missed)


if __name__ == "__main__":
    main()
