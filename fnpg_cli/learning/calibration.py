"""Expected rewards for a policy's file, from a small model of the reward model's out-of-fold predictions."""

from functools import singledispatch

import numpy as np
from scipy.sparse.linalg import lsqr

from fnpg_cli.core.randomness import Stream, some_rows
from fnpg_cli.learning.problem import Problem
from fnpg_cli.learning.projection import at_typical, boosted
from fnpg_cli.models.forecast import Forecast
from fnpg_cli.models.lightgbm_text import read_forest
from fnpg_cli.models.terms import Linear, Sum, Trees, as_sum
from fnpg_cli.nuisance.contexts import CandidateContexts, Contexts
from fnpg_cli.nuisance.rewards import RewardScale
from fnpg_cli.nuisance.scores import Scores

_ROWS, _CELLS, _LEAST_ROWS = 10_000, 60_000, 150  # the targets are predictions, so few will do
_ROUNDS, _ITERATIONS = 60, 25


def fit_forecast(problem: Problem, scores: Scores, scale: RewardScale, logits: Sum, entropy: float | None) -> Forecast:
    """With an `entropy`, the policy's logits are the reward model's contrasts over it, so only their level is lacking.

    Other logits are fit for deciding and no more, so each action's reward is then modelled afresh.
    """
    limits = (-np.inf, np.inf) if scale.cost_rate else scale.reward_range
    units = entropy or 0.0, scale.sign * scale.shift, scale.sign * scale.spread, limits
    level, shares = _level(problem.contexts, problem, scores, logits if entropy else None, units[0])
    return Forecast(level, shares, *units)


@singledispatch
def _level(
    contexts: Contexts, problem: Problem, scores: Scores, logits: Sum | None, entropy: float
) -> tuple[Sum, np.ndarray]:
    """What the logits lack, and the shares that they are centred under."""
    shares, actions = scores.model.stack.shares.astype(np.float64), problem.contexts.actions
    most = _ROWS if entropy else int(np.clip(_CELLS // actions, _LEAST_ROWS, _ROWS))
    some = some_rows(len(scores.rows), most, Stream.PROJECTION_ROWS.seed(problem.seed))
    rows, predicted = scores.rows[some], scores.predicted[some].astype(np.float64)
    if entropy:
        level = _fitted(problem, rows, predicted @ shares[:, None]) + Sum(problem.costs - problem.costs @ shares)
    else:
        level = _fitted(problem, rows, predicted)
    return level, shares


@_level.register
def _shared_level(
    contexts: CandidateContexts, problem: Problem, scores: Scores, logits: Sum | None, entropy: float
) -> tuple[Sum, np.ndarray]:
    """The reward model's own terms that the logits lack, and a constant for what is left."""
    model = scores.model
    level = as_sum(model.bags[-1][0], 1) * float(model.stack.level[-1])
    if logits is None:
        level = at_typical(problem, level + model.contrasts(slice(1)), scores.rows)
    else:
        level = at_typical(problem, level, scores.rows) + problem.cost_function
    some = some_rows(len(scores.rows), _CELLS // contexts.slots, Stream.PROJECTION_ROWS.seed(problem.seed))
    said = contexts.apply(level if logits is None else level + logits * entropy, scores.rows[some])
    return level + Sum(np.array([np.mean(scores.predicted[some] - said)])), np.zeros(0)


def _fitted(problem: Problem, rows: np.ndarray, targets: np.ndarray) -> Sum:
    """For each column of the targets, a linear model and trees for what it leaves."""
    contexts, zero = problem.contexts, np.zeros(targets.shape[1], np.float32)
    dense = contexts.dense[rows]
    centred, slopes = dense - dense.mean(axis=0), np.zeros((dense.shape[1], len(zero)), np.float32)
    for place, target in enumerate(targets.T if dense.shape[1] else ()):
        slopes[:, place] = lsqr(centred, target - target.mean(), damp=1, iter_lim=_ITERATIONS)[0]
    left = targets - dense @ slopes
    trees = (boosted(problem, rows, line - line.mean(), _ROUNDS) if contexts.splittable else "" for line in left.T)
    bias = left.mean(axis=0) + np.zeros(contexts.actions)
    return Sum(bias, (1.0, 1.0), (Linear(slopes, zero), Trees(read_forest(list(trees)), zero)))
