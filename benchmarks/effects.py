"""Coverage of the effects' and AUTOC's intervals, and how often targeting or rules are claimed where neither helps."""

import numpy as np
import polars as pl
from measure import side_by_side
from page import Benchmark
from scipy.stats import rankdata

import fnpg_cli
from fnpg_cli.worlds.named import draw, population

# The name, the world, the column to group by, and further options
CASES = [
    ("uplift", "uplift", "x2", {}),
    ("uplift, propensities estimated", "uplift", "x1", {"propensity": "estimate", "ignore": "propensity"}),
    ("clustered", "clustered", "x2", {"cluster": "household"}),
    ("null", "null", "x1", {}),
]


def true_autoc(means: np.ndarray, scores: np.ndarray, control: int) -> float:
    """The mean over every k of the top k rows' effect, less that of giving the same actions at random."""
    uplift = np.delete(scores - scores[:, [control]], control, axis=1)
    effects = np.delete(means - means[:, [control]], control, axis=1)
    excess = (effects - effects.mean(axis=0))[np.arange(len(means)), uplift.argmax(axis=1)]
    rank = rankdata(-uplift.max(axis=1), "dense") - 1
    ordered = (np.bincount(rank, excess) / np.bincount(rank))[np.sort(rank)]
    return float(np.mean(np.cumsum(ordered) / np.arange(1, len(ordered) + 1)))


def covers(interval: dict, truth: float) -> bool:
    return interval["lower"] <= round(truth, 12) <= interval["upper"]  # no heterogeneity is an AUTOC of exactly 0


def trial(world: str, by: str, options: dict, rows: int, seed: int) -> dict[str, float]:
    truth = population(world, 5000)
    log, fresh = (
        draw(world, rows, draw_seed).log.with_columns(group=pl.col(by) > 0.8) for draw_seed in (seed, 10_000 + seed)
    )
    options = options | {"by": "group", "ignore": ["group", options.get("ignore", "group")], "threads": 1}
    policy = fnpg_cli.fit(log, seed=seed, **options)
    fit, later = policy.summary, fnpg_cli.evaluate(policy, fresh, seed=seed, **options)
    control, wide = truth.actions.index(fit["control"]), population(world)
    effects = dict(zip(wide.actions, (wide.means - wide.means[:, [control]]).T, strict=True))
    scores = policy.predict(truth.features, scores=True, threads=1).select(f"p_{action}" for action in truth.actions)
    autoc = true_autoc(truth.means, np.log(scores.to_numpy()), control)
    inside = (wide.features[by] > 0.8).to_numpy()
    in_group = fit["groups"]["group"]["true"]["effects"]
    return {
        "effects": np.mean([covers(found, effects[action].mean()) for action, found in fit["effects"].items()]),
        "fresh effects": np.mean([covers(found, effects[action].mean()) for action, found in later["effects"].items()]),
        "group": np.mean([covers(found, effects[action][inside].mean()) for action, found in in_group.items()]),
        "autoc": covers(fit["targeting"]["autoc"], autoc),
        "fresh autoc": covers(later["targeting"]["autoc"], autoc),
        "helps": fit["targeting"]["helps"],
        "fresh helps": later["targeting"]["helps"],
        "one rule": len(policy.explain()["rules"]) == 1,
    }


if __name__ == "__main__":
    run = Benchmark(__doc__, "effects", rows=2000, seeds=200)
    titles = "Effects covered", "On a fresh log", "In a group", "AUTOC covered", "On a fresh log"
    with run.table("effects", "World", *titles, "Targeting claimed", "On a fresh log", "One rule") as table:
        for name, *case in CASES:
            trials = side_by_side(trial, [(*case, run.given.rows, seed) for seed in range(run.given.seeds)])
            rates = {key: np.mean([result[key] for result in trials]) for key in trials[0]}
            table.row(name, *(f"{rate:.1%}" for rate in rates.values()))
            for key in list(rates)[:5]:
                table.target(f"coverage of {key} on {name}", rates[key] >= 0.93)
            if name == "null":
                table.target("false claims of targeting", max(rates["helps"], rates["fresh helps"]) <= 0.05)
    run.finish()
