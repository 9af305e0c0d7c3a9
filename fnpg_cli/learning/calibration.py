"""Calibrating a policy's logits into expected rewards, against the reward model's out-of-fold predictions."""

import numpy as np
from scipy.sparse.linalg import lsqr

from fnpg_cli.core.randomness import Stream, thinned
from fnpg_cli.learning.methods import LearnedPolicy
from fnpg_cli.learning.problem import Problem
from fnpg_cli.learning.projection import boosted
from fnpg_cli.models.forecast import Forecast
from fnpg_cli.models.terms import Linear, Sum, Trees
from fnpg_cli.nuisance.scale import RewardScale
from fnpg_cli.nuisance.scores import Scores

_ROWS = 10_000  # the targets are predictions, so few will do
_ROUNDS, _ITERATIONS = 60, 25


def fit_forecast(
    problem: Problem, scores: Scores, policy: LearnedPolicy, scale: RewardScale, is_model: bool
) -> Forecast:
    """`is_model` says that the logits are the reward model itself over the entropy, which is calibrated already."""
    some = thinned(np.arange(len(scores.rows)), _ROWS, Stream.PROJECTION_ROWS.seed(problem.seed))
    rows, predicted, shares = scores.rows[some], scores.predicted[some], scores.model.stack.shares.astype(np.float64)
    level = predicted @ shares
    slope, bias = policy.entropy, problem.costs - problem.costs @ shares
    if not is_model:
        logits = problem.contexts.apply(policy.logits, rows).astype(np.float64)
        said, wanted = logits - logits @ shares[:, None], predicted - level[:, None]
        centred = said - said.mean(axis=0)
        slope = max(float((centred * wanted).sum(axis=0) @ shares / ((centred**2).sum(axis=0) @ shares or 1)), 0)
        bias = (wanted - slope * said).mean(axis=0)
    limits = (-np.inf, np.inf) if scale.cost_rate else scale.reward_range
    function = _fitted(problem, rows, level) + Sum(bias)
    return Forecast(function, shares, slope, scale.sign * scale.shift, scale.sign * scale.spread, limits)


def _fitted(problem: Problem, rows: np.ndarray, target: np.ndarray) -> Sum:
    """A linear model with a single output, and trees for what it leaves."""
    dense, zero = problem.contexts.dense[rows], np.zeros(1, np.float32)
    centred = dense - dense.mean(axis=0)
    slopes = lsqr(centred, target - target.mean(), damp=1, iter_lim=_ITERATIONS)[0] if dense.shape[1] else np.zeros(0)
    left = target - dense @ slopes
    trees = boosted(problem, rows, left - left.mean(), _ROUNDS) if problem.contexts.splittable else ""
    terms = Linear(slopes[:, None].astype(np.float32), zero), Trees((trees,), zero)
    return Sum(np.full(problem.contexts.actions, left.mean()), (1.0, 1.0), terms)
