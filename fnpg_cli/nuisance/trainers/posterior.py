"""The posterior of a linear model in which each action's coefficient is a shared one plus its own, and its priors."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from fnpg_cli.core.arrays import einsum, softmax

VARIANCE_RANGE = 1e-9, 100.0  # as good as dropped, and as good as unpenalized
_ITERATIONS, _TOLERANCE = 8, 0.1  # of conjugate gradients; the next call goes on from where they stop
_VARIANCES = np.geomspace(1e-7, 10, 17)  # that a feature's coefficients may have
_MOST_CHANGE = 3.0  # of a variance in one update; those of correlated features would swing back and forth
_MIXTURE_STEPS, _MIXTURE_PRIOR = 20, 2.0  # the prior is worth so many features, spread evenly over the variances


@dataclass(frozen=True)
class Posterior:
    theta: np.ndarray  # (actions, columns) the means
    shared: np.ndarray  # (columns,) the part of them that the actions share
    shared_used: np.ndarray  # (columns,) degrees of freedom
    own_used: np.ndarray  # (columns,) of all the actions together


class _Blocks:
    """The inverse of the posterior's precision, if columns of different blocks had nothing to do with each other.

    The actions are eliminated one by one, so the cost is linear in their number.
    """

    def __init__(self, gram: np.ndarray, columns: np.ndarray, shared_variance: np.ndarray, own_variance: np.ndarray):
        """`columns` is (blocks, size)."""
        self.columns, eye = columns, np.eye(columns.shape[1])
        inverse = np.linalg.inv if len(eye) > 1 else np.reciprocal
        self._own, shared = 1 / own_variance[columns], 1 / shared_variance[columns]
        self._alone = inverse(gram[:, columns[:, :, None], columns[:, None]] + eye * self._own[:, None])
        self._follows = eye - self._alone * self._own[:, None]
        self._covariance = inverse(eye * shared[:, None] + self._own[:, :, None] * self._follows.sum(axis=0))
        spread = einsum("abii->abi", self._alone) + ((self._follows @ self._covariance) * self._follows).sum(axis=3)
        self.used = 1 - shared * einsum("bii->bi", self._covariance), (1 - self._own * spread).sum(axis=0)

    def solve(self, moment: np.ndarray) -> np.ndarray:
        unshared = self._alone @ moment[:, self.columns, None]
        shared = self._covariance @ (self._own[:, :, None] * unshared.sum(axis=0))
        return np.asarray(shared + unshared - self._follows @ shared)[..., 0]


def posterior(
    gram: np.ndarray,
    moment: np.ndarray,
    shared_variance: np.ndarray,
    own_variance: np.ndarray,
    jointly: np.ndarray,
    start: np.ndarray,
) -> Posterior:
    """From each action's X'WX and X'Wy, and each column's prior variances.

    Inverting takes the cube of the width, so only the columns marked `jointly` are. The others' degrees of freedom
    are counted as if each stood alone, and their means are refined from `start` by conjugate gradients.
    """
    layouts = np.flatnonzero(jointly)[None], np.flatnonzero(~jointly)[:, None]
    parts = [_Blocks(gram, columns, shared_variance, own_variance) for columns in layouts if columns.size]
    pooling, used = shared_variance / (own_variance + len(gram) * shared_variance), np.empty((2, len(jointly)))
    for part in parts:
        used[:, part.columns] = part.used

    def roughly_solved(flat: np.ndarray) -> np.ndarray:
        found = np.empty(moment.shape)
        for part in parts:
            found[:, part.columns] = part.solve(flat.reshape(moment.shape))
        return found.ravel()

    def times(flat: np.ndarray) -> np.ndarray:
        theta = flat.reshape(moment.shape)
        return np.ravel((gram @ theta[:, :, None])[:, :, 0] + (theta - pooling * theta.sum(axis=0)) / own_variance)

    if jointly.all():
        theta = roughly_solved(moment).reshape(moment.shape)
    else:
        precision, rough = (LinearOperator((moment.size,) * 2, way, dtype=float) for way in (times, roughly_solved))
        change = cg(precision, moment.ravel() - times(start), rtol=_TOLERANCE, maxiter=_ITERATIONS, M=rough)[0]
        theta = start + change.reshape(moment.shape)
    return Posterior(theta, pooling * theta.sum(axis=0), *used)


def learned_variances(
    variance: np.ndarray, groups: np.ndarray, energy: np.ndarray, used: np.ndarray, size: np.ndarray
) -> np.ndarray:
    """(groups,) better prior variances. Each column has so many coefficients, with that sum of squares.

    The features' variances are taken to come from one mixture, whose weights are learned from them all. So they are
    shrunk alike where all matter a little, as by a ridge, and where only a few matter the others drop out.
    Group 0 is the intercept, which is like no other and follows MacKay's update.
    """
    energy, used, size = (np.bincount(groups, np.maximum(values, 1e-12)) for values in (energy, used, size))
    kept = np.clip(used / size, 1e-9, 1 - 1e-9)  # of what the rows alone say of a coefficient
    noise = variance * (1 - kept) / kept
    spread = _VARIANCES + noise[1:, None]
    likelihood = softmax(-0.5 * (size[1:, None] * np.log(spread) + (energy / kept**2)[1:, None] / spread))
    weights = np.ones(len(_VARIANCES))
    for _ in range(_MIXTURE_STEPS):
        weights = weights * (1 / (likelihood @ weights) @ likelihood) + _MIXTURE_PRIOR / len(_VARIANCES)
    chances = likelihood * weights  # up to a factor for each feature, which cancels
    to_keep, to_lose = (chances * _VARIANCES / spread).sum(axis=1), (chances / spread).sum(axis=1)
    found = np.append(energy[0] / used[0], to_keep / to_lose)
    return np.clip(found, variance / _MOST_CHANGE, variance * _MOST_CHANGE).clip(*VARIANCE_RANGE)
