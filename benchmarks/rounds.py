"""Five rounds of fit, sample and log again. The value must rise, and the intervals on fnpg's own logs must cover."""

import warnings

import numpy as np
import polars as pl
from measure import side_by_side
from page import Benchmark

import fnpg_cli
from fnpg_cli.worlds.named import WORLDS, draw, population

ROUNDS, EXPLORE = 5, 0.1


def next_log(policy: fnpg_cli.Policy, world: str, rows: int, seed: int) -> pl.DataFrame:
    customers = draw(world, rows, seed)
    decided = policy.predict(customers.features, sample=True, explore=EXPLORE, seed=seed, threads=1)
    means = customers.means[np.arange(rows), [customers.actions.index(action) for action in decided["action"]]]
    reward = WORLDS[world].reward(np.random.default_rng(seed), means)
    return customers.features.with_columns(decided["action"], reward=reward, propensity=decided["propensity"])


def trial(world: str, rows: int, seed: int) -> list[tuple[float, ...]]:
    """Each fit has all the logs so far, and is evaluated on the one that it goes on to make."""
    warnings.simplefilter("ignore")
    truth, logs, found = population(world, 20_000), [draw(world, rows, seed).log], []
    for number in range(1, ROUNDS + 1):
        policy = fnpg_cli.fit(pl.concat(logs), seed=seed, threads=1)
        chosen = policy.predict(truth.features, threads=1)["action"]
        logs.append(next_log(policy, world, rows, 1000 * number + seed))
        fitted, fresh, value = policy.summary, fnpg_cli.evaluate(policy, logs[-1], threads=1), truth.value(chosen)
        covers = [result["value"]["lower"] <= value <= result["value"]["upper"] for result in (fitted, fresh)]
        withdrawn = not (fitted["verdict"]["trusted"] and fresh["verdict"]["trusted"])
        found.append((value, truth.regret(chosen), covers[0], fitted["value"]["lower"] > value, covers[1], withdrawn))
    return found


if __name__ == "__main__":
    run = Benchmark(__doc__, "rounds", world="campaign", rows=1000, seeds=40)
    cases = [(run.given.world, run.given.rows, seed) for seed in range(run.given.seeds)]
    means = np.mean(side_by_side(trial, cases), axis=0)
    titles = "Fit covers", "Its lower limit too high", "Next log covers", "Verdict withdrawn"
    with run.table("rounds", "Round", "True value", "Regret", *titles) as table:
        for number, (value, regret, *rates) in enumerate(means, 1):
            table.row(number, f"{value:.4g}", f"{regret:.3f}", *(f"{rate:.0%}" for rate in rates))
        _, _, *rates = means.mean(axis=0)
        table.row("All", "", "", *(f"{rate:.1%}" for rate in rates))
        table.target("a rising value", (np.diff(means[:, 0]) > 0).all())
        table.target("fit's lower limit", rates[1] <= 0.05)
        table.target("coverage", rates[2] >= 0.93)
        table.headline = (
            f"**Small logs.** On logs of {run.given.rows:,} rows, the lower limit that `fit` gave for its own policy "
            f"was too high in {means[0, 3] * run.given.seeds:.0f} runs of {run.given.seeds}."
        )
    run.finish()
