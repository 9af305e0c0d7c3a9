"""The entropy-regularized value J of a policy on some rows, its geometry, and the natural gradient field of a class."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from fnpg_cli.core.arrays import einsum, log_softmax
from fnpg_cli.models.terms import Sum

_NEGLIGIBLE = -30  # a log probability that counts as 0, which keeps the arithmetic out of slow subnormal numbers
Damping = float | np.ndarray  # for all the coefficients, or for each
Made = TypeVar("Made")


@dataclass(frozen=True)
class Objective:
    """J(pi) = the weighted mean over rows of sum_a pi(a) exposure(a) (score(a) - entropy log pi(a)).

    Doubly robust scores need no exposure. With the reward as the score, and exposure 1[a = A] / p,
    this is the paper's importance-weighted J.
    """

    rows: np.ndarray  # ascending positions in the log
    scores: np.ndarray  # (rows, actions)
    weight: np.ndarray  # (rows,) with mean about 1
    entropy: float
    exposure: np.ndarray | None = None  # (rows, actions)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, chosen: np.ndarray) -> "Objective":
        exposure = None if self.exposure is None else self.exposure[chosen]
        return replace(
            self, rows=self.rows[chosen], scores=self.scores[chosen], weight=self.weight[chosen], exposure=exposure
        )

    def at(self, logits: np.ndarray) -> "Point":
        log_policy = log_softmax(logits)
        policy = np.exp(np.maximum(log_policy, _NEGLIGIBLE - 1)) * (log_policy > _NEGLIGIBLE)
        mass = policy * self.weight[:, None]
        if self.exposure is not None:
            mass *= self.exposure
        pull = mass * (self.scores - self.entropy * log_policy)
        total = float(self.weight.sum(dtype=np.float64))
        value = float(pull.sum(dtype=np.float64)) / max(total, 1e-300)
        pull -= self.entropy * mass  # from differentiating log pi; under importance weights it does not cancel
        return Point(policy, mass, pull - policy * row_sums(pull), value, total)


@dataclass(frozen=True)
class Point:
    """An objective at one policy. A direction is a (rows, actions) change of the logits."""

    policy: np.ndarray  # (rows, actions)
    mass: np.ndarray  # (rows, actions) the measure P pi / pi_b, times `total`
    gradient: np.ndarray  # (rows, actions) of J in the logits, times `total`
    value: float
    total: float

    def centred(self, direction: np.ndarray) -> np.ndarray:
        """The change of log pi that a direction causes: a member of the tangent space."""
        return direction - einsum("ia,ia->i", self.policy, direction)[:, None]

    def fisher(self, direction: np.ndarray) -> np.ndarray:
        """The Fisher operator in the logits, times `total`."""
        weighted = self.mass * self.centred(direction)
        return weighted - self.policy * row_sums(weighted)

    @property
    def curvature(self) -> np.ndarray:
        """The diagonal of `fisher`: pi (1 - pi) for doubly robust scores."""
        return np.maximum(self.mass * (1 - 2 * self.policy) + self.policy**2 * row_sums(self.mass), 0)

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(rows,) each row's part of `inner`."""
        return (
            einsum("ia,ia,ia->i", self.mass, self.centred(first), self.centred(second), dtype=np.float64) / self.total
        )

    def inner(self, first: np.ndarray, second: np.ndarray) -> float:
        """The paper's inner product P (pi / pi_b) f g."""
        return float(self.products(first, second).sum())


def row_sums(matrix: np.ndarray) -> np.ndarray:
    """(rows, 1). A product is several times faster than sum(axis=1) on a narrow matrix."""
    return matrix @ np.ones((matrix.shape[1], 1), matrix.dtype)


class TangentSpace(Protocol):
    """Directions as linear in an array of coefficients."""

    def direction(self, coefficients: np.ndarray) -> np.ndarray: ...

    def project(self, values: np.ndarray, squared: bool = False) -> np.ndarray:
        """The transpose of `direction`; `squared` squares the basis functions first."""


@dataclass(frozen=True)
class Columns:
    """A slope for each column of the design, then a constant."""

    dense: np.ndarray

    def direction(self, coefficients: np.ndarray) -> np.ndarray:
        coefficients = coefficients.astype(self.dense.dtype)
        return self.dense @ coefficients[:-1] + coefficients[-1]

    def project(self, values: np.ndarray, squared: bool = False) -> np.ndarray:
        dense = self.dense**2 if squared else self.dense
        return np.vstack([dense.T @ values.astype(dense.dtype, copy=False), values.sum(axis=0, dtype=np.float64)])


class Leaves:
    """A constant for each leaf of each action's tree, or of the one tree that a catalogue's candidates share."""

    def __init__(self, leaves: np.ndarray, size: int, trees: int) -> None:
        self.size, self.actions = size, trees
        self.cells = leaves.astype(np.intp) * self.actions + np.arange(self.actions)

    def direction(self, coefficients: np.ndarray) -> np.ndarray:
        return coefficients.astype(np.float32).ravel().take(self.cells)

    def project(self, values: np.ndarray, squared: bool = False) -> np.ndarray:
        return np.bincount(self.cells.ravel(), values.ravel(), self.size * self.actions).reshape(self.size, -1)


def natural_gradient(basis: TangentSpace, point: Point, damping: Damping, iterations: int) -> np.ndarray:
    """Coefficients of the paper's G (its importance-weighted risk minimizer): (Fisher + damping) c = gradient.

    Preconditioned conjugate gradients never form the Fisher matrix. `damping` counts rows.
    """
    residual = basis.project(point.gradient)
    diagonal = basis.project(point.curvature, squared=True) + damping
    solution, search = np.zeros_like(residual), residual / diagonal
    energy = start = float(np.vdot(residual, search))
    for _ in range(iterations):
        if energy <= 1e-9 * start:
            break
        image = basis.project(point.fisher(basis.direction(search))) + damping * search
        curvature = float(np.vdot(search, image))
        if curvature <= 0:  # only rounding can bring this about
            break
        solution += energy / curvature * search
        residual = residual - energy / curvature * image
        energy, previous = float(np.vdot(residual, residual / diagonal)), energy
        search = residual / diagonal + energy / previous * search
    return solution


class Field(Protocol):
    """The natural gradient field of a class on the flow rows. It remembers the steps taken along it."""

    damping: Damping  # of the Fisher solve, in rows: a direction that fewer rows bear on stays small
    iterations: int  # of conjugate gradients in that solve

    def tangent(self, point: Point) -> TangentSpace:
        """The tangent space at a point, on the flow rows."""

    def elsewhere(self, rows: np.ndarray) -> TangentSpace:
        """The latest tangent space on other rows."""

    def move(self, coefficients: np.ndarray) -> None:
        """Record a step in the latest tangent space."""

    def moved(self, steps: int) -> Sum:
        """The sum of the first steps, as a function of the features."""

    def function(self, coefficients: np.ndarray) -> Sum:
        """A member of the latest tangent space, as a function of the features."""


def gradient(field: Field, basis: TangentSpace, point: Point) -> np.ndarray:
    """The paper's G at a point, as coefficients in this basis."""
    return natural_gradient(basis, point, field.damping, field.iterations)


class ByRows(Generic[Made]):
    """Keeps what is made from each array of rows. A flow asks for the same two at every step."""

    def __init__(self, make: Callable[[np.ndarray], Made]) -> None:
        self._make, self._made = make, dict[int, tuple[np.ndarray, Made]]()

    def __call__(self, rows: np.ndarray) -> Made:
        if id(rows) not in self._made:
            self._made[id(rows)] = rows, self._make(rows)
        return self._made[id(rows)][1]
