"""Curved functions of the design's columns, on which the linear terms and the networks build."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Factors:
    """Soft steps along single columns: tanh(slope * column + offset) - shift. Each array is (factors,)."""

    column: np.ndarray
    slope: np.ndarray
    offset: np.ndarray
    shift: np.ndarray

    @staticmethod
    def ones(count: int) -> "Factors":
        zeros = np.zeros(count, np.float32)
        return Factors(np.zeros(count, np.int64), zeros, zeros, zeros - 1)

    def __len__(self) -> int:
        return len(self.column)

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """(columns, rows) to (factors, rows)."""
        found: np.ndarray = columns[self.column] * self.slope[:, None]
        found += self.offset[:, None]
        np.tanh(found, out=found)
        found -= self.shift[:, None]
        return found

    def __getitem__(self, chosen: np.ndarray | list[int] | slice) -> "Factors":
        return Factors(*(values[chosen] for values in vars(self).values()))

    def __add__(self, other: "Factors") -> "Factors":
        return Factors(*map(np.append, vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class Interactions:
    """Products of two factors. A curve along one column has a second factor of 1."""

    first: Factors
    second: Factors

    def __len__(self) -> int:
        return len(self.first)

    def __call__(self, dense: np.ndarray) -> np.ndarray:
        """(rows, interactions)"""
        return np.asarray((2 * self.first(dense.T) * self.second(dense.T)).T)

    def __add__(self, other: "Interactions") -> "Interactions":
        return Interactions(self.first + other.first, self.second + other.second)


NO_INTERACTIONS = Interactions(Factors.ones(0), Factors.ones(0))


@dataclass(frozen=True)
class Warp:
    """Adds to some columns a piecewise-linear function of each, which can make a step of it, or straighten it."""

    columns: np.ndarray
    knots: np.ndarray  # (columns, pieces + 1) ascending
    slopes: np.ndarray  # (columns, pieces)

    def pieces(self, dense: np.ndarray) -> np.ndarray:
        """(columns, pieces, rows) each value, held between the ends of each piece."""
        found: np.ndarray = np.maximum(dense.T[self.columns, None], self.knots[:, :-1, None], order="C")
        return np.minimum(found, self.knots[:, 1:, None], out=found)

    def __call__(self, dense: np.ndarray) -> np.ndarray:
        """(rows, columns) what is added."""
        return np.asarray((self.slopes[:, None] @ self.pieces(dense))[:, 0].T)
