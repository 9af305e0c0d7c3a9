"""Tangent spaces of the policy classes, and the natural gradient in them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fnpg_cli.learning.objective import Point

Damping = float | np.ndarray  # for all the coefficients, or for each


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
