"""What each reward model adds: the true regret without it, over that with them all, on several kinds of log."""

from unittest.mock import patch

import numpy as np
import polars as pl
from measure import side_by_side
from page import Benchmark
from quality import own_choices
from random_worlds import random_world, shape

from fnpg_cli.nuisance.reward.components import components_for
from fnpg_cli.worlds.named import draw, find_world, population
from fnpg_cli.worlds.world import Population, TableWorld, gaussian, yes_no

NAMES = ("linear", "residual linear", "shared trees", "smooth network", "competing network")
_FIRST_WORLD, _LEAST_REGRET = 500, 0.01  # apart from the worlds that other constants were fitted on
_LEAST_GAIN = 1.02  # on some kind of log


def labelling(number: int) -> TableWorld:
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

    return TableWorld(f"labelling {number}", "", tuple(f"a{place}" for place in range(actions)), sample, yes_no)


def weak_effect(number: int) -> TableWorld:
    """A small linear effect, under a main effect that is twenty times as large and has several shapes."""
    fixed = np.random.default_rng([2028, number])
    slopes, parts = fixed.standard_normal((8, 3)) / 8**0.5, [shape(fixed, 8, 1) for _ in range(4)]

    def sample(rng: np.random.Generator, rows: int) -> Population:
        x, level = rng.standard_normal((rows, 8)), rng.integers(4, size=rows)
        frame = pl.DataFrame(x).with_columns(kind="k" + pl.Series(level).cast(pl.String))
        return Population(
            frame, 2 * sum(part(x, level) for part in parts) + 0.2 * x @ slopes, np.full((rows, 3), 1 / 3)
        )

    return TableWorld(f"weak effect {number}", "", ("a0", "a1", "a2"), sample, gaussian)


# kind: its worlds by number, how many of them, and the rows of each
KINDS = {
    "Random worlds": (lambda number: random_world(_FIRST_WORLD + number), 18, 8000),
    "Labelling": (labelling, 4, 5000),
    "Large labelling": (labelling, 2, 50_000),
    "Weak effects": (weak_effect, 4, 5000),
    "Rare clicks": (lambda number: find_world("rare"), 4, 30_000),
    "Smooth": (lambda number: find_world(("nonlinear", "doses", "many-actions")[number % 3]), 3, 10_000),
}


def trial(kind: str, number: int, rows: int) -> list[float]:
    world, offered = KINDS[kind][0](number), set()
    drawn, truth = draw(world, rows, number), population(world, 10_000)

    def regret(without: str | None) -> float:
        def others(*arguments: object) -> list:
            found = components_for(*arguments)
            offered.update(component.name for component in found)
            return [component for component in found if component.name != without]

        with patch("fnpg_cli.nuisance.stacker.components_for", others):
            return max(truth.regret(own_choices(drawn, truth, 0)["fnpg"]), _LEAST_REGRET)

    whole = regret(None)
    return [regret(name) / whole if name in offered else 1.0 for name in NAMES]


if __name__ == "__main__":
    run = Benchmark(__doc__, "components", worlds=0, rows=0)  # 0 for each kind's own number
    ratios = [
        np.array(side_by_side(trial, [(kind, n, run.given.rows or rows) for n in range(run.given.worlds or worlds)]))
        for kind, (_, worlds, rows) in KINDS.items()
    ]
    means, worst = [np.exp(np.log(ratio).mean(axis=0)) for ratio in ratios], np.vstack(ratios).max(axis=0)
    with run.table("components", "Without", *KINDS, "Worst world") as table:
        for name, *cells in zip(NAMES, *means, worst, strict=True):
            table.row(name, *(f"{cell:.2f}" for cell in cells))
            table.target(f"a gain from the {name}", max(cells[:-1]) >= _LEAST_GAIN)
    run.finish()
