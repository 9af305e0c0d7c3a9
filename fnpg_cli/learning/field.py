"""The natural gradient field of a policy class."""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import numpy as np

from fnpg_cli.learning.objective import Point
from fnpg_cli.learning.tangent import Damping, TangentSpace, natural_gradient
from fnpg_cli.models.terms import Sum

Made = TypeVar("Made")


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
