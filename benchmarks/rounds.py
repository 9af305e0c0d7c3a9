"""Five rounds of fit, sample and log again. The value must rise, and the intervals on fnpg's own logs must cover."""

import argparse
import warnings

import numpy as np
import polars as pl
from measure import finish, header, row, side_by_side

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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--world", default="campaign")
    parser.add_argument("--rows", type=int, default=1000, help="of each round")
    parser.add_argument("--seeds", type=int, default=40)
    given = parser.parse_args()
    trials = np.array(side_by_side(trial, [(given.world, given.rows, seed) for seed in range(given.seeds)]))
    header("Round", "True value", "Regret", "Fit covers", "Its lower limit too high", "Next log covers", "Withdrawn")
    means = trials.mean(axis=0)
    for number, (value, regret, *rates) in enumerate(means, 1):
        row(number, f"{value:.4g}", f"{regret:.3f}", *(f"{rate:.0%}" for rate in rates))
    _, _, *rates = means.mean(axis=0)
    row("All", "", "", *(f"{rate:.1%}" for rate in rates))
    missed = {
        "a rising value": (np.diff(means[:, 0]) <= 0).any(),
        "fit's lower limit": rates[1] > 0.05,
        "coverage": rates[2] < 0.93,
    }
    finish([name for name, fails in missed.items() if fails])
