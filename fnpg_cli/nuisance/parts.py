"""The reward models that are stacked, and how much effort a log of a given size gets. No one of them wins everywhere."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fnpg_cli.nuisance.boosters import joint, per_action
from fnpg_cli.nuisance.linear import linear
from fnpg_cli.nuisance.network import Shape, network
from fnpg_cli.nuisance.sample import Inputs, Trainer

_LARGE = 60_000  # rows
_FLEXIBLE = 200  # rows below which only the linear parts can learn anything


@dataclass(frozen=True, eq=False)
class Part:
    name: str
    trainer: Trainer
    residual: bool = False  # fits the reward less the baseline m(x), so that it can spend itself on contrasts
    max_steps: int = 1

    @property
    def linear(self) -> bool:
        return self.trainer is linear

    def stops(self, losses: Sequence[float]) -> bool:
        """Whether training has gone far enough, by one fold's losses so far."""
        stale = len(losses) - 1 - int(np.argmin(losses)) if losses else 0
        return len(losses) >= self.max_steps or stale >= 3 + len(losses) // 6


def _trees(rate: float, leaves: int, leaf_rows: int, l2: float, features: float) -> dict[str, float]:
    names = "learning_rate", "num_leaves", "min_data_in_leaf", "lambda_l2", "feature_fraction"
    return dict(zip(names, (rate, leaves, leaf_rows, l2, features), strict=True))


def fold_count(rows: int) -> int:
    """Training costs 6, 3 or 1 passes over the log with 5, 4 or 3 folds."""
    return 5 if rows <= 25_000 else 4 if rows <= 300_000 else 3


def baseline_for(rows: int) -> Part:
    params = _trees(0.1 if rows < _LARGE else 0.25, 16, 20, 10, 0.8)
    return Part("baseline", partial(joint, params=params, action=False), max_steps=60 if rows < _LARGE else 16)


def parts_for(inputs: Inputs, rows: int, light: bool) -> list[Part]:
    """Slowest first, so that the cores finish together. `light` is for evaluation, where a model only cuts noise."""
    rate, steps = (0.1, 50) if rows < _LARGE else (0.2, 30)
    parts = [Part("linear", linear), Part("residual linear", linear, residual=True)]
    if rows < _FLEXIBLE or not inputs.x.shape[1]:
        return parts
    small = Part("residual trees", partial(per_action, params=_trees(rate, 5, 20, 50, 0.8)), True, steps)
    if light:
        return [small, *parts]
    return [
        Part("competing network", partial(network, shape=Shape((64, 64), 0.01, 0.05, 300, True)), False, 25),
        Part("action trees", partial(per_action, params=_trees(rate, 24, 5, 5, 0.3)), False, steps),
        Part("joint trees", partial(joint, params=_trees(rate, 48, 20, 2, 1.0)), False, steps),
        Part("smooth network", partial(network, shape=Shape((32,), 0.02, 0.15, 100, False)), False, 40),
        small,
        *parts,
    ]
