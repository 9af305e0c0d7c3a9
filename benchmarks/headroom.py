"""`regret.headroom` against the true regret, and `regret.more_rows` against really drawing that many rows.

The constants were fitted on the named worlds and on random worlds 0 to 71, so this uses random worlds from 100 on.
A true figure under 1% of what random choice loses counts as that 1% in the ratios, and so does an estimate.
"""

import argparse

import numpy as np
from limits import best_allocation
from measure import finish, header, row, side_by_side
from random_worlds import random_world

import fnpg_cli
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.worlds.named import draw, population

TIMES = (1, 2, 4, 10)
FIRST_WORLD, LARGE_ROWS = 100, 100_000


def trial(number: int, rows: int, options: dict) -> dict:
    """Every figure is a share of what random choice loses. A larger log has the rows of a smaller one, and more."""
    world = random_world(number)
    truth, policy = population(world, 5000), fnpg_cli.fit(draw(world, LARGE_ROWS).log.head(rows), threads=1, **options)
    limits = Limits.of(truth.actions, capacities=options.get("capacity"))
    best = best_allocation(truth.means, limits.usage[None], limits.bounds) if limits else truth.means.max(axis=1).mean()
    unit, regret = truth.means.max(axis=1).mean() - truth.means.mean(), policy.summary["regret"]
    return {
        "true": (best - truth.value(policy.predict(truth.features, threads=1)["action"])) / unit,
        "estimate": regret["headroom"]["estimate"] / unit,
        "upper": regret["headroom"]["upper"] / unit,
        **{more["rows"] // rows: more["gain"] / unit for more in regret["more_rows"]},
    }


def ratios(said: list[float], true: list[float]) -> np.ndarray:
    return np.maximum(said, 0.01) / np.maximum(true, 0.01)


def headroom_row(name: str, trials: list[dict]) -> list[str]:
    true, estimate, upper = ([result[key] for result in trials] for key in ("true", "estimate", "upper"))
    covers, loose = np.mean(np.greater_equal(upper, true)), np.median(ratios(upper, true))
    near = np.mean(np.abs(np.log2(ratios(estimate, true))) <= 1)
    row(name, len(trials), f"{np.median(ratios(estimate, true)):.2f}", f"{near:.0%}", f"{covers:.0%}", f"{loose:.1f}")
    return [f"headroom: {name}"] * bool(covers < 0.85 or loose > 4 or near < 0.6)


def gain_row(name: str, chains: list[list[dict]], place: int) -> list[str]:
    times = TIMES[place]
    found = ratios([chain[0][times] for chain in chains], [chain[0]["true"] - chain[place]["true"] for chain in chains])
    row(name, times, f"{np.median(found):.2f}", f"{2 ** np.median(np.abs(np.log2(found))):.2f}")
    return [f"more_rows: {name}, {times} times"] * bool(abs(np.log2(np.median(found))) > 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worlds", type=int, default=40)
    numbers = range(FIRST_WORLD, FIRST_WORLD + parser.parse_args().worlds)
    sizes = dict(zip(numbers, np.geomspace(500, 5000, len(numbers)).astype(int).tolist(), strict=True))
    chains, missed = {}, []
    header("Fits", "Number", "Median estimate / truth", "Within 2 times", "Upper covers", "Median upper / truth")
    for name in ("tree", "linear"):
        trials = side_by_side(
            trial, [(n, sizes[n] * times, {"policy_class": name}) for n in numbers for times in TIMES]
        )
        chains[name] = [trials[start : start + len(TIMES)] for start in range(0, len(trials), len(TIMES))]
        missed += headroom_row(f"{name} class, 500 to 50,000 rows", trials)
    limited = side_by_side(trial, [(n, 2 * sizes[n], {"capacity": {"a0": 0.15}}) for n in numbers])
    missed += headroom_row("tree class with a capacity", limited)
    large = side_by_side(trial, [(n, LARGE_ROWS, {}) for n in numbers[::2]])
    missed += headroom_row(f"tree class, {LARGE_ROWS:,} rows", large)
    header("Class", "Times the rows", "Median said / real gain", "Median factor between them")
    for name, found in chains.items():
        for place in range(1, len(TIMES)):
            missed += gain_row(name, found, place)
    finish(missed)
