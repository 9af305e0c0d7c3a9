"""What each reward model adds: the true regret without it, over that with them all, on worlds drawn at random."""

import argparse
from unittest.mock import patch

import numpy as np
import polars as pl
from measure import finish, header, row, side_by_side
from quality import own_choices
from random_worlds import random_world

from fnpg_cli.nuisance.components import components_for
from fnpg_cli.worlds.named import draw
from fnpg_cli.worlds.truth import population
from fnpg_cli.worlds.world import Population, World, yes_no

NAMES = ("linear", "residual linear", "shared trees", "action trees", "smooth network", "competing network")
_FIRST_WORLD, _LEAST_REGRET = 500, 0.01  # apart from the worlds that other constants were fitted on


def labelling(number: int) -> World:
    """One action is right for each row: that of its nearest prototype, or of its leaf in a deep tree."""
    fixed = np.random.default_rng([2027, number])
    actions, prototypes = fixed.choice([3, 5, 8]), fixed.standard_normal((24, 8))
    asks, cuts, labels = fixed.integers(8, size=64), 0.5 * fixed.standard_normal(64), fixed.integers(actions, size=128)

    def sample(rng: np.random.Generator, rows: int) -> Population:
        x, node = rng.standard_normal((rows, 8)), np.ones(rows, int)
        for _ in range(6):
            node = 2 * node + (x[np.arange(rows), asks[node]] > cuts[node])
        right = labels[node if number % 2 else (x @ prototypes.T - (prototypes**2).sum(axis=1) / 2).argmax(axis=1)]
        return Population(pl.DataFrame(x), 0.1 + 0.8 * np.eye(actions)[right], np.full((rows, actions), 1 / actions))

    return World(f"labelling {number}", "", tuple(f"a{own}" for own in range(actions)), sample, yes_no)


def trial(kind: str, number: int, rows: int) -> list[float]:
    world = labelling(number) if kind == "labelling" else random_world(_FIRST_WORLD + number)
    drawn, truth = draw(world, rows), population(world, 10_000)

    def regret(without: str | None) -> float:
        def others(*arguments: object) -> list:
            return [own for own in components_for(*arguments) if own.name != without]

        with patch("fnpg_cli.nuisance.crossfit.components_for", others):
            return max(truth.regret(own_choices(drawn, truth, 0)["fnpg"]), _LEAST_REGRET)

    whole = regret(None)
    return [regret(name) / whole for name in NAMES]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5000)
    parser.add_argument("--worlds", type=int, default=12, help="random ones; a third as many are labelling tasks")
    given = parser.parse_args()
    counts = {"random": given.worlds, "labelling": given.worlds // 3}
    ratios = [
        np.array(side_by_side(trial, [(kind, own, given.rows) for own in range(count)]))
        for kind, count in counts.items()
    ]
    means, worst = [np.exp(np.log(own).mean(axis=0)) for own in ratios], np.vstack(ratios).max(axis=0)
    header("Without", "Random worlds", "Labelling tasks", "Worst world")
    for name, *cells in zip(NAMES, *means, worst, strict=True):
        row(name, *(f"{own:.2f}" for own in cells))
    finish([f"{name} earns no place" for name, gain in zip(NAMES, np.max(means, axis=0), strict=True) if gain <= 1])
