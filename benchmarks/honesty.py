"""Do the intervals cover, does fit's own value flatter, and does a false gain pass the gate?

For each seed: fit on one log, evaluate on a second, and compare both with the truth.
"""

import sys
from collections.abc import Callable
from functools import cache

import flawed
import numpy as np
from measure import side_by_side
from page import Benchmark, Table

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


def sound_rows(table: Table, worlds: list[str], seeds: int) -> None:
    found = {}
    for world in worlds:
        mean = found[world] = means(sound_trial, world, seeds)
        table.row(
            world,
            *(f"{mean[key]:.1%}" for key in ("dr", "ips", "snips", "normal")),
            f"{mean['width']:.2f}",
            f"{mean['flatters']:.1%}",
            f"{mean['bias']:+.2f}",
            *(f"{mean[key]:.1%}" for key in ("claims", "withdrawn")),
        )
        table.target(f"coverage on {world}", mean["dr"] >= (0.92 if world == "clustered" else 0.93))
        table.target(f"width on {world}", mean["width"] <= 1.3 or mean["normal"] < 0.93)
        table.target(f"fit's lower limit on {world}", mean["flatters"] <= 0.05)
        table.target(f"withdrawn verdicts on {world}", mean["withdrawn"] <= 0.03)
    if "null" in found:
        covers, claims = [mean["dr"] for mean in found.values()], found["null"]["claims"]
        table.target("false claims", claims <= 0.05)
        table.headline = (
            f"**Intervals.** On fresh logs, the 95% intervals covered the truth {min(covers):.1%} to {max(covers):.1%} "
            "of the time, with rare rewards, rarely tried actions and related rows. Where personalizing cannot help, "
            f"fnpg claimed a gain in {claims * seeds:.0f} of {seeds} runs."
        )


def flawed_rows(table: Table, worlds: list[str], seeds: int) -> None:
    worst = 0.0
    for world in worlds:
        mean, flaw = means(flawed_trial, world, seeds), flawed.WORLDS[world].__doc__
        table.row(world, flaw, *(f"{mean[key]:.0%}" for key in ("own", "fresh", "withdrawn")))
        table.target(f"false gains on {world}", max(mean["own"], mean["fresh"]) <= 0.05)
        worst = max(worst, mean["own"], mean["fresh"])
    table.headline = (
        f"**Flawed logs.** On each of {len(worlds)} kinds of flawed log, such as one with copied rows, fnpg accepted a "
        f"false gain in at most {worst:.0%} of {seeds} runs."
    )


if __name__ == "__main__":
    run = Benchmark(__doc__, "sound", "flawed", worlds=DEFAULT, seeds=0)  # 0 for each table's own number
    if unknown := set(run.given.worlds) - {*SOUND, *flawed.WORLDS}:
        sys.exit(f"No such world: {', '.join(sorted(unknown))}. Choose from {', '.join([*SOUND, *flawed.WORLDS])}.")
    if run.wants("sound") and (worlds := [world for world in run.given.worlds if world in SOUND]):
        titles = "DR covers", "IPS", "SNIPS", "Normal interval covers", "Width / normal", "Fit's lower limit too high"
        titles += "Fit's bias, in errors", "Claims a lift over the best constant", "Verdict withdrawn"
        with run.table("sound", "World", *titles) as table:
            sound_rows(table, worlds, run.given.seeds or 200)
    if run.wants("flawed") and (worlds := [world for world in run.given.worlds if world in flawed.WORLDS]):
        titles = "Gate passed, on fit's figures", "On a fresh log", "Verdict withdrawn"
        with run.table("flawed", "World", "The flaw", *titles) as table:
            flawed_rows(table, worlds, run.given.seeds or 100)
    run.finish()
