"""A bilinear model of a catalogue, whose penalties are learned from the rows.

Each coefficient's prior variance is a product of factors: one for its kind, one for each feature that it multiplies,
and one for that pair of features. So a feature that matters little drops out of all its products at once, and an item's
own record counts as far as the features leave the items unexplained. The factors follow MacKay's updates, with the
posterior taken to be diagonal.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from fnpg_cli.core.arrays import sigmoid
from fnpg_cli.core.cores import checkpoint
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.rewards import Examples
from fnpg_cli.nuisance.trainers.products import Products, ProductSpace
from fnpg_cli.nuisance.trainers.training import Training, checked

_NEWTON_STEPS, _SHARED_STEPS = 5, 2  # the first ones are without the items, so that features explain what they can
_ITERATIONS, _TOLERANCE = 12, 0.03  # of conjugate gradients in each
_HALVINGS = 8  # of a step that overshoots, as one may where rewards are rare
_EVIDENCE_STEPS = 8  # they read no rows, and cost next to nothing
_FIRST_VARIANCE, _VARIANCE_RANGE = 0.01, (1e-9, 100.0)  # as in linear.py
_POOLING = 0.0, 1.0, 1.0, 3.0  # degrees of freedom that pull each factor towards 1
_IDLE = 0.02  # of a degree of freedom for each of the items' slopes, below which they are not worth keeping
_LEAST_NOISE = 1e-4  # of a row's variance, so that a perfect fit cannot make the solve singular
_LEAST_LEFT = 0.5  # of the items' freedom; features that change from decision to decision take none of it
_INTERCEPT, _CONTEXT, _OWN, _CROSSED, _CURVED, _EFFECTS, _SLOPES = _KINDS = range(7)  # of coefficient


@dataclass(frozen=True)
class Deviance:
    """Half of it at some outputs, with its derivatives in them. Arrays are (rows, slots)."""

    value: float
    pull: np.ndarray  # the negated gradient
    diagonal: np.ndarray
    times: Callable[[np.ndarray], np.ndarray]  # the product with the Hessian
    noise: float = 1.0  # that all of these are to be divided by


class _Prior:
    def __init__(self, space: ProductSpace, groups: np.ndarray) -> None:
        """`groups` are those of the design's columns."""
        one = groups.max(initial=0) + 1
        context, item = np.append(groups[space.context], one), np.append(groups[space.candidate], one)
        grids = [
            np.broadcast_arrays(_CONTEXT * (context[:, None] < one) + _OWN * (item < one), context[:, None], item),
            np.broadcast_arrays(_CURVED, item[: len(space.curved), None], item),
            np.broadcast_arrays(_EFFECTS, np.full(space.shapes[2], one), one),
            np.broadcast_arrays(_SLOPES, context[:-1], np.full((space.shapes[3][0], 1), one)),
        ]
        kind, left, right = (np.concatenate([grid[place].ravel() for grid in grids]) for place in range(3))
        # A factor is left out, as number 0, where it would only repeat another.
        keys = [(left < one) * (kind * one + left + 1), (right < one) * (kind * one + right + 1)]
        keys.append((left < one) * (right < one) * ((kind * one + left) * one + right + 1))
        self._members = [kind, *(np.unique(np.append(0, key), return_inverse=True)[1][1:] for key in keys)]
        self._factors = [np.ones(max(member.max() + 1, len(_KINDS))) for member in self._members]
        self._factors[0][1:], self._factors[0][0] = _FIRST_VARIANCE, _VARIANCE_RANGE[1]
        self.of_items, self.of_slopes = space.of_items, kind == _SLOPES

    @property
    def variance(self) -> np.ndarray:
        factors = (factor[member] for factor, member in zip(self._factors, self._members, strict=True))
        return np.asarray(np.clip(np.prod(list(factors), axis=0), *_VARIANCE_RANGE))

    def learn(self, estimate: np.ndarray, information: np.ndarray) -> None:
        """From what the rows say of each coefficient on its own, and how precisely."""
        variance = self.variance
        for _ in range(_EVIDENCE_STEPS):
            for factor, member, pooling in zip(self._factors, self._members, _POOLING, strict=True):
                used = information * variance / (1 + information * variance)
                energy, freedom = (
                    np.bincount(member, terms, len(factor)) for terms in ((used * estimate) ** 2 / variance, used)
                )
                if member is self._members[0]:
                    _spare_for_features(freedom, np.bincount(member, information > 0, len(factor)))
                change = (energy + 1e-9 + pooling / factor) / (freedom + 1e-9 + pooling)
                change[0] = 1
                factor *= change
                variance = np.clip(variance * change[member], *_VARIANCE_RANGE)


def _spare_for_features(freedom: np.ndarray, count: np.ndarray) -> None:
    """What the features fit is no longer the items' to explain, which a diagonal posterior overlooks."""
    for kind, taken in ((_EFFECTS, 1 + freedom[_OWN] + freedom[_CURVED]), (_SLOPES, freedom[_CROSSED])):
        freedom[kind] *= max(1 - taken / max(count[kind], 1), _LEAST_LEFT)


def fit_bilinear(
    basis: Products, groups: np.ndarray, deviance: Callable[[np.ndarray], Deviance], intercept: float = 0.0
) -> np.ndarray:
    """The coefficients at the posterior's mode."""
    prior, theta = _Prior(basis.space, groups), np.zeros(basis.space.size)
    basis.space.split(theta)[0][-1, -1] = intercept
    out, idle = basis.direction(theta), False
    for step in range(_NEWTON_STEPS):
        checkpoint()
        here = deviance(out)
        pull, information = (
            sums / here.noise for sums in (basis.project(here.pull), basis.project(here.diagonal, True))
        )
        free = (information > 0) & ~(prior.of_items & (step < _SHARED_STEPS)) & ~(prior.of_slopes & idle)
        if step:
            prior.learn(theta + pull / np.maximum(information, 1e-9), information * free)
        variance = prior.variance
        if step == _SHARED_STEPS and (sloped := free & prior.of_slopes).any():
            idle = bool(np.mean((information * variance / (1 + information * variance))[sloped]) < _IDLE)
            free &= ~(sloped & idle)
        change = _solve(basis, here, free * (pull - theta / variance), information, variance, free)
        moved, before = basis.direction(change), here.value / here.noise + theta**2 @ (0.5 / variance)
        for size in 0.5 ** np.arange(_HALVINGS):
            after = theta + size * change
            if deviance(out + np.float32(size) * moved).value / here.noise + after**2 @ (0.5 / variance) <= before:
                theta, out = after, out + np.float32(size) * moved
                break
    return theta


def _solve(
    basis: Products, here: Deviance, pull: np.ndarray, information: np.ndarray, variance: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Newton's step in the `free` coefficients, each scaled by its own curvature."""
    scale = free / np.sqrt(information + 1 / variance)

    def times(vector: np.ndarray) -> np.ndarray:
        change = scale * vector
        return np.asarray(scale * (basis.project(here.times(basis.direction(change))) / here.noise + change / variance))

    hessian = LinearOperator((len(pull), len(pull)), times, dtype=np.float64)
    return np.asarray(scale * cg(hessian, scale * pull, rtol=_TOLERANCE, maxiter=_ITERATIONS)[0])


def train_bilinear(contexts: Contexts, train: Examples, checks: Sequence[Examples], seed: int) -> Training:
    space = ProductSpace.of(contexts)
    target, weight = (column.astype(np.float32)[:, None] for column in (train.target, train.weight))

    def deviance(out: np.ndarray) -> Deviance:
        if train.family.quadratic:
            squares = float((weight * (target - out) ** 2).sum(dtype=np.float64))
            noise = max(squares / max(len(out), 1), _LEAST_NOISE)
            return Deviance(squares / 2, weight * (target - out), weight, weight.__mul__, noise)
        mean, losses = sigmoid(out), weight * (np.logaddexp(np.float32(0), out) - target * out)
        curvature = weight * np.maximum(mean * (1 - mean), _LEAST_NOISE)
        return Deviance(float(losses.sum(dtype=np.float64)), weight * (target - mean), curvature, curvature.__mul__)

    basis = Products.at_logged(space, contexts, train.rows)
    model = space.function(
        fit_bilinear(basis, contexts.design.groups, deviance, train.family.link(train.mean)), train.family.logistic
    )
    yield checked(model, contexts, checks)
