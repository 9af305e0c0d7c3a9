"""Constrained policies against the exact linear-programming allocation, on fresh rows with known rewards.

Gain is net value above the best allocation that keeps the same limits but ignores the features.
"""

import argparse

import numpy as np
from measure import finish, header, row, side_by_side
from scipy import sparse
from scipy.optimize import linprog

import fnpg_cli
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.worlds.named import WORLDS, draw
from fnpg_cli.worlds.truth import population

TREATED = WORLDS["uplift"].actions[1]
OFFERS = {"discount": 2.0, "free shipping": 1.0, "loyalty points": 0.5}
CASES = [
    ("uplift", {"capacity": {TREATED: 0.2}}),
    ("uplift", {"cost": {TREATED: 0.02}, "budget": 0.002}),
    ("campaign", {"cost": OFFERS, "budget": 0.4}),
    ("campaign", {"cost": OFFERS, "budget": 0.5, "capacity": {"loyalty points": 0.1, "discount": 0.15}}),
]


def best_allocation(gains: np.ndarray, limits: Limits) -> float:
    rows, actions = gains.shape
    one_each = sparse.kron(sparse.eye(rows), np.ones(actions))
    return (
        -linprog(-gains.ravel(), np.tile(limits.usage, rows), rows * limits.bounds, one_each, np.ones(rows)).fun / rows
    )


def trial(world: str, options: dict, rows: int, seed: int) -> tuple[float, float]:
    truth, policy = (
        population(world, 20_000),
        fnpg_cli.fit(draw(world, rows, seed).log, seed=seed, threads=1, **options),
    )
    limits = Limits.of(truth.actions, options.get("cost"), options.get("capacity"), options.get("budget"))
    choice = np.array([truth.actions.index(action) for action in policy.predict(truth.features, threads=1)["action"]])
    gains, used = truth.means - limits.costs, limits.usage[:, choice]
    constant, best = best_allocation(gains.mean(axis=0, keepdims=True), limits), best_allocation(gains, limits)
    error = used.std(axis=1) * np.sqrt(1 / rows + 1 / len(choice))
    return (gains[np.arange(len(choice)), choice].mean() - constant) / (best - constant), (
        (used.mean(axis=1) - limits.bounds) / error
    ).max()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=40_000)
    parser.add_argument("--seeds", type=int, default=4)
    given, missed = parser.parse_args(), []
    header("World", "Limits", "Share of the exact gain", "Worst seed", "Largest overshoot, in errors")
    for world, options in CASES:
        gain, over = np.transpose(
            side_by_side(trial, [(world, options, given.rows, seed) for seed in range(given.seeds)])
        )
        limits = " and ".join(name for name in options if name != "cost")
        row(world, limits, f"{gain.mean():.1%}", f"{gain.min():.1%}", f"{over.max():+.1f}")
        missed += [f"{limits} on {world}"] * bool(gain.mean() < 0.85 or over.max() > 3)
    finish(missed)
