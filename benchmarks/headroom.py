"""`regret.headroom` against the true regret, and `regret.more_rows` against really drawing that many rows.

The constants were fitted on the named worlds and on random worlds 0 to 69, so this uses random worlds from 100 on.
A true figure under 1% of what random choice loses counts as that 1% in the ratios, and so does an estimate.
"""

import itertools

import numpy as np
from limits import best_allocation
from measure import side_by_side
from page import Benchmark, Table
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


def headroom_row(table: Table, name: str, trials: list[dict]) -> tuple[float, float]:
    """Returns how often the estimate is within a factor of two, and how often the upper figure covers."""
    true, estimate, upper = ([result[key] for result in trials] for key in ("true", "estimate", "upper"))
    covers, loose = np.mean(np.greater_equal(upper, true)), np.median(ratios(upper, true))
    near, middle = np.mean(np.abs(np.log2(ratios(estimate, true))) <= 1), np.median(ratios(estimate, true))
    table.row(name, len(trials), f"{middle:.2f}", f"{near:.0%}", f"{covers:.0%}", f"{loose:.1f}")
    for what, met in {"coverage": covers >= 0.9, "tightness": loose <= 4, "accuracy": near >= 0.6}.items():
        table.target(f"{what} for {name}", met)
    return near, covers


def gain_row(table: Table, name: str, chains: list[list[dict]], place: int) -> None:
    times = TIMES[place]
    found = ratios([chain[0][times] for chain in chains], [chain[0]["true"] - chain[place]["true"] for chain in chains])
    table.row(name, times, f"{np.median(found):.2f}", f"{2 ** np.median(np.abs(np.log2(found))):.2f}")
    table.target(f"the gain of the {name} class from {times} times the rows", abs(np.log2(np.median(found))) <= 1)


if __name__ == "__main__":
    run, chains = Benchmark(__doc__, "headroom", worlds=40), {}
    numbers = range(FIRST_WORLD, FIRST_WORLD + run.given.worlds)
    sizes = dict(zip(numbers, np.geomspace(500, 5000, len(numbers)).astype(int).tolist(), strict=True))
    titles = "Median estimate / truth", "Within 2 times", "Upper covers", "Median upper / truth"
    with run.table("headroom", "Fits", "Number", *titles) as table:
        for name in ("tree", "linear"):
            cases = [(n, sizes[n] * times, {"policy_class": name}) for n in numbers for times in TIMES]
            trials = side_by_side(trial, cases)
            chains[name] = [trials[start : start + len(TIMES)] for start in range(0, len(trials), len(TIMES))]
            headroom_row(table, f"the {name} class, 500 to 50,000 rows", trials)
        limited = side_by_side(trial, [(n, 2 * sizes[n], {"capacity": {"a0": 0.15}}) for n in numbers])
        headroom_row(table, "the tree class with a capacity", limited)
        large = side_by_side(trial, [(n, LARGE_ROWS, {}) for n in numbers[::2]])
        headroom_row(table, f"the tree class, {LARGE_ROWS:,} rows", large)
        every = [*itertools.chain(*chains["tree"]), *limited, *large]
        near, covers = headroom_row(table, "all fits of the tree class", every)
        table.headline = (
            f"**What is left to gain.** In {len(every)} fits of 500 to {LARGE_ROWS:,} rows, fnpg's estimate was "
            f'within a factor of two in {near:.0%}, and its "at most" held in {covers:.0%}.'
        )
        table.header("Class", "Times the rows", "Median said / real gain", "Median factor between them")
        for name, place in itertools.product(chains, range(1, len(TIMES))):
            gain_row(table, name, chains[name], place)
    run.finish()
