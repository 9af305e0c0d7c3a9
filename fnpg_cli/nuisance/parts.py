"""The reward models that are stacked, since none wins everywhere, and the effort that a log's size earns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from fnpg_cli.nuisance.boosters import baseline, per_action
from fnpg_cli.nuisance.linear import linear
from fnpg_cli.nuisance.network import Shape, network
from fnpg_cli.nuisance.sample import Inputs, Sample, Trainer

_LARGE = 40_000  # rows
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

    @property
    def shape(self) -> Shape | None:
        """Of a network."""
        shape: Shape | None = getattr(self.trainer, "keywords", {}).get("shape")
        return shape

    def stops(self, losses: Sequence[float], rows: int) -> bool:
        """Whether the last few steps gained less, on one fold's rows, than the loss of a single row."""
        patience = (3 if rows < 10_000 else 2) + len(losses) // 6
        before = min(losses[:-patience], default=np.inf)
        return len(losses) >= self.max_steps or min(losses) >= before * (1 - 1 / max(rows, 1))


def _trees(rate: float, leaves: int, leaf_rows: int, l2: float, features: float) -> dict[str, float]:
    names = "learning_rate", "num_leaves", "min_data_in_leaf", "lambda_l2", "feature_fraction"
    return dict(zip(names, (rate, leaves, leaf_rows, l2, features), strict=True))


def fold_count(rows: int) -> int:
    """Training costs 6, 3 or 1 passes over the log with 5, 4 or 3 folds."""
    return 5 if rows <= 6000 else 4 if rows <= _LARGE else 3


def tuning_rows(log: Sample, actions: int) -> int:
    """How many rows choose steps and weights and carry the flow. Each costs a prediction by every part."""
    for_outcomes = 4000 / min(log.mean, 1 - log.mean) if log.binary else 0
    return int(min(max(45_000, len(log) / 7, for_outcomes), 150_000, 1_500_000 / actions))


def baseline_for(rows: int) -> Part:
    params = _trees(0.1 if rows < _LARGE else 0.25, 16, 20, 10, 0.8)
    return Part("baseline", partial(baseline, params=params), max_steps=60 if rows < _LARGE else 12)


def parts_for(inputs: Inputs, rows: int, binary: bool, light: bool) -> list[Part]:
    """Slowest first, so that the cores finish together. `light` is for evaluation, where a model only cuts noise."""
    rate, steps = (0.12, 40) if rows < _LARGE else (0.25, 20)
    parts = [Part("linear", linear), Part("residual linear", linear, residual=True)]
    if rows < _FLEXIBLE or not inputs.x.shape[1]:
        return parts
    small = Part("residual trees", partial(per_action, params=_trees(rate, 5, 20, 50, 0.8)), True, steps)
    if light:
        return [small, *parts]
    competing = Part("competing network", partial(network, shape=Shape((64, 64), 0.01, 0.05, 300, True)), False, 25)
    return [
        *[competing] * binary,
        Part("action trees", partial(per_action, params=_trees(rate, 24, 5, 5, 0.3)), False, steps),
        Part("smooth network", partial(network, shape=Shape((32,), 0.02, 0.15, 100, False)), False, 40),
        small,
        *parts,
    ]
