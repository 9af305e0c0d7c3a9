"""The tangent spaces of a policy class, and its natural gradient field."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from fnpg_cli.learning.objective import Point
from fnpg_cli.models.terms import Sum

Damping = float | np.ndarray  # for all the coefficients, or for each
Made = TypeVar("Made")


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
