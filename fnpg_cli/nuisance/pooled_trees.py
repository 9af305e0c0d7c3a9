"""One booster from many partitions of a log, no larger for their number.

Its trees are grown on the partitions in turn. A tree has then seen one partition only, and has fitted some of its
noise. So every partition works out the values of all the leaves afresh, and those are averaged.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.models.forest import Forest
from fnpg_cli.models.terms import Sum, Trees
from fnpg_cli.nuisance.boosters import action_means
from fnpg_cli.nuisance.components import Component
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.tuning import after_steps

_PRIOR_ROWS = 5  # of zero in each leaf; few, since averaging takes noise away but not this bias


@dataclass(frozen=True)
class LeafValues:
    bias: np.ndarray  # (actions,)
    values: list[np.ndarray]  # for each forest


def grown_further(
    so_far: Sequence[Trees], component: Component, contexts: Contexts, train: Examples, steps: int, seed: int
) -> list[Trees]:
    """With more trees, for what the earlier ones leave on these rows. All fit least squares, so that they add up."""
    predicted = sum(
        (own(contexts.x, contexts.dense)[train.rows] for own in so_far), np.zeros((len(train), contexts.actions))
    )
    added = after_steps(component.trainer(contexts, replace(train, target=train.residuals(predicted)), [], seed), steps)
    assert isinstance(added, Trees)
    return [*so_far, added]


def leaf_values(grown: Sequence[Trees], rate: float, x: np.ndarray, train: Examples) -> LeafValues:
    """What boosting on these rows gives, if it must use those splits."""
    bias = action_means(train, len(grown[0].bias))
    residual = train.target - bias[train.action]
    return LeafValues(bias, [_boosted(own.forest, rate, x, train, residual) for own in grown])


def averaged(grown: Sequence[Trees], partitions: Sequence[LeafValues]) -> Sum:
    values = (np.mean(own, axis=0) for own in zip(*(found.values for found in partitions), strict=True))
    terms = tuple(
        Trees(replace(own.forest, values=mean), 0 * own.bias) for own, mean in zip(grown, values, strict=True)
    )
    return Sum(np.mean([found.bias for found in partitions], axis=0), (1.0,) * len(terms), terms)


def _boosted(forest: Forest, rate: float, x: np.ndarray, train: Examples, residual: np.ndarray) -> np.ndarray:
    """The new values. What they explain is taken from `residual`."""
    values, (_, leaves, actions) = np.zeros_like(forest.values), forest.values.shape
    for tree, leaf in enumerate(forest.leaves(x, train.rows)):
        cell = leaf.astype(np.intp) * actions + train.action
        sums, masses = (np.bincount(cell, own, leaves * actions) for own in (train.weight * residual, train.weight))
        values[tree].flat = step = rate * sums / (masses + _PRIOR_ROWS)
        residual -= step[cell]
    return values
