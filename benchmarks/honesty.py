"""Do the intervals cover, and does fit's own value flatter?

For each seed: fit on one log, evaluate on a second, and compare both with the policy's true value.
"""

import argparse
from functools import cache

import numpy as np
from measure import finish, header, row, side_by_side

import fnpg_cli
from fnpg_cli.worlds.named import draw
from fnpg_cli.worlds.truth import population

# world: rows to fit on, rows to evaluate on, roles
CASES = {
    "nonlinear": (1000, 4000, {}),
    "rare": (2000, 4000, {}),
    "poor-overlap": (1000, 4000, {}),
    "heavy-tails": (1000, 4000, {}),
    "null": (1000, 4000, {}),
    "clustered": (1000, 4000, {"cluster": "household"}),
}


@cache
def truth_of(world: str) -> tuple:
    """Rows to decide on, and how far their mean reward is from that of very many."""
    few, many = population(world, 5000), population(world, 1_000_000)
    return few, few.means.mean() - many.means.mean()


def trial(world: str, seed: int) -> dict[str, float]:
    fit_rows, fresh_rows, roles = CASES[world]
    policy = fnpg_cli.fit(draw(world, fit_rows, seed).log, seed=seed, threads=1, **roles)
    (truth, luck), own = truth_of(world), policy.summary
    value = truth.value(policy.predict(truth.features, threads=1)["action"]) - luck
    fresh = fnpg_cli.evaluate(policy, draw(world, fresh_rows, 1_000_000 + seed).log, seed=seed, threads=1)
    found, error = fresh["value"], fresh["standard_error"]
    return {
        name: limits["lower"] <= value <= limits["upper"]
        for name, limits in fresh["estimators"].items()
        if name != "dm"
    } | {
        "normal": abs(found["estimate"] - value) <= 1.96 * error,
        "width": (found["upper"] - found["lower"]) / (2 * 1.96 * error),
        "flatters": own["value"]["lower"] > value,
        "bias": (own["value"]["estimate"] - value) / own["standard_error"],
        "claims": own["lift"]["best_constant"]["lower"] > 0,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "worlds", nargs="*", default=["poor-overlap", "rare", "null", "clustered"], help=", ".join(CASES)
    )
    parser.add_argument("--seeds", type=int, default=200)
    arguments, missed = parser.parse_args(), []
    header(
        *("World", "DR covers", "IPS", "SNIPS", "Normal interval covers", "Width / normal"),
        *("Fit's lower limit too high", "Fit's bias, in errors", "Claims a lift over the best constant"),
    )
    for world in arguments.worlds:
        trials = side_by_side(trial, [(world, seed) for seed in range(arguments.seeds)])
        mean = {key: float(np.mean([found[key] for found in trials])) for key in trials[0]}
        shares = [f"{mean[key]:.1%}" for key in ("dr", "ips", "snips", "normal")]
        row(
            world,
            *shares,
            f"{mean['width']:.2f}",
            f"{mean['flatters']:.1%}",
            f"{mean['bias']:+.2f}",
            f"{mean['claims']:.1%}",
        )
        targets = {
            "coverage": mean["dr"] >= (0.92 if world == "clustered" else 0.93),
            "width": mean["width"] <= 1.3 or mean["normal"] < 0.93,
            "fit's lower limit": mean["flatters"] <= 0.05,
            "false claims": mean["claims"] <= 0.05 or world != "null",
        }
        missed += [f"{name} on {world}" for name, met in targets.items() if not met]
    finish(missed)


if __name__ == "__main__":
    main()
