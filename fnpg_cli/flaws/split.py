"""The test for a sample ratio mismatch, where the propensities are those of a planned split.

It is Pearson's chi-square, on each action's sum of 1/p, so that it also holds for strata, ramps and weights. It is
planned in advance, and makes no allowance for the other tests.
"""

import numpy as np
from scipy.special import chdtrc

from fnpg_cli.logs.completeness import SPLIT_LEVEL
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.weighting import importance_weighted

_MOST_VALUES = 10  # of the propensity, for each action. More come from a model, whose errors this test would see.
_LEAST_ROWS = 10  # that the least propensity would bring up; a smaller count is too skewed for a chi-square
_PLANNED = 0.05  # a multiple of this is taken to be exact


def mismatched_split(log: Log, weights: np.ndarray, counts: np.ndarray | None) -> tuple[int, float] | None:
    """The action that is furthest off, and how many times as often as planned it was logged.

    `log` is a sample. The whole log's `counts` are tested instead, if they say all that its rows would.
    """
    assert log.propensity is not None
    action, propensity, possible = log.action, log.propensity, log.possible
    logged, rows = np.unique(action), np.ones(len(log))
    if len(np.unique(propensity)) > _MOST_VALUES * len(logged):
        return None
    planned = np.zeros(len(log.actions))
    planned[action] = propensity
    if counts is not None and possible is None and log.weight is None and (planned[action] == propensity).all():
        action, propensity, rows, weights = logged, planned[logged], counts[logged], np.ones(len(logged))
    if len(logged) < 2 or rows.sum() * propensity.min() < _LEAST_ROWS:
        return None

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(action, rows * values)[logged]

    offered = np.ones((len(action), 1)) if possible is None else possible[:, logged]
    size, squares = rows * weights @ offered, rows * weights**2 @ offered
    total = summed(inverse := importance_weighted(weights, propensity))
    gap = np.maximum(np.abs(total - size) - summed(inverse * _rounding(propensity) / propensity), 0)
    variance = summed(inverse**2) * size / total  # as it would be with the planned counts
    terms, freedom = gap**2 / variance, float(np.sum(1 - squares / variance))
    if chdtrc(max(freedom, 1), terms.sum()) >= SPLIT_LEVEL:
        return None
    # Of two that are equally far off, the one that may have lost rows
    worst = int(np.lexsort((total < size, terms.round(6)))[-1])
    return int(logged[worst]), float((total / size)[worst])


def _rounding(propensity: np.ndarray) -> np.ndarray:
    """How far each may be from the truth: half of its last digit, as 0.33 is from a third."""

    def is_multiple(step: float) -> np.ndarray:
        return np.isclose(np.round(propensity / step) * step, propensity, rtol=1e-6, atol=0)

    steps = [10.0**-digits for digits in range(2, 6)]
    return np.select([is_multiple(step) for step in (_PLANNED, *steps)], [0, *(step / 2 for step in steps)])
