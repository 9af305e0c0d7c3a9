"""Short trees that cut wherever the actions' effects differ, whether or not a cut pays by itself.

With a rare reward and a cost, the gain from a segment is far harder to see than the difference in its effect. And a
cut on the way to it, such as to a half in which the action only breaks even, gains nothing at all.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fnpg_cli.logs.cuts import Cut
from fnpg_cli.rules.bins import Bins
from fnpg_cli.rules.search import DEPTHS, RowGroup
from fnpg_cli.rules.tree import Node, Split, Tree

_FEW_VALUES = 8  # a number with no more may be a code, whose values can go to either side in any order
# A squared z-score that the best of one feature's cuts passes by chance about once in a hundred times.
_HURDLE, _HURDLE_PER_LEVEL = 10.0, 0.9  # each level that picks its own side adds to it


def grow_segments(root: RowGroup, depths: tuple[int, ...] = DEPTHS) -> dict[int, Tree]:
    segment = _Segment(root)
    return {depth: Tree(segment.grown(depth)) for depth in depths}


_Shape = bool | tuple[Cut, "_Shape", "_Shape"]  # cuts of one feature, down to whether a row is on the first side


@dataclass(frozen=True)
class _Division:
    strength: float  # its squared z-score, less the hurdle
    shape: _Shape


class _Segment:
    def __init__(self, group: RowGroup) -> None:
        self.group, self._halves = group, dict[_Shape, tuple[_Segment, _Segment]]()

    def grown(self, depth: int) -> Node:
        shape = (
            next((division.shape for division in self._divisions if _depth(division.shape) <= depth), None)
            if depth
            else None
        )
        if shape is None:
            return self.group.leaf
        if shape not in self._halves:
            search, rows = self.group.search, self.group.rows
            first = _on_first_side(shape, search.x[rows])
            self._halves[shape] = _Segment(RowGroup(search, rows[first])), _Segment(RowGroup(search, rows[~first]))
        return _as_node(shape, *(half.grown(depth - _depth(shape)) for half in self._halves[shape]))

    @cached_property
    def _divisions(self) -> list[_Division]:
        """Those that are beyond noise, strongest first."""
        group, search = self.group, self.group.search
        lines = group.values - group.values.mean(axis=0)
        lines = lines[:1] if len(lines) == 2 else lines  # the second would mirror the first
        hurdle = _HURDLE + 2 * np.log(max(len(search.bins), 1) * len(lines))
        found = [
            division
            for bins in search.bins.values()
            for line in lines
            for division in _divisions(bins, group.rows, line - line.mean(), search.min_rows, hurdle)
        ]
        return sorted(found, key=lambda division: -division.strength)


def _divisions(bins: Bins, rows: np.ndarray, line: np.ndarray, min_rows: int, hurdle: float) -> Iterator[_Division]:
    """A number's best threshold, and the best set of its few values or of a category's levels, if beyond noise."""
    codes = bins.codes[rows].astype(np.intp)
    moments = np.array([np.bincount(codes, weights, bins.size) for weights in (None, line, line**2)])
    counts, seen = moments[0], np.flatnonzero(moments[0])

    def best(sides: np.ndarray, choices: int) -> tuple[float, np.ndarray]:
        squares = _squared_z(moments @ sides.T, moments.sum(axis=1, keepdims=True), min_rows)
        return squares.max() - hurdle - _HURDLE_PER_LEVEL * choices, sides[squares.argmax()] > 0

    if len(seen) < 2:
        return
    if bins.edges is not None:
        strength, side = best(bins.thresholds(counts), 0)
        if strength > 0:
            yield _Division(strength, (bins.cut(side, counts), True, False))
    if bins.edges is None or (2 < len(seen) <= _FEW_VALUES and not counts[-1]):
        ranks = np.argsort(np.argsort(np.where(counts > 0, moments[1] / np.maximum(counts, 1), np.inf)))
        strength, side = best((ranks <= np.arange(len(seen) - 1)[:, None]).astype(float), len(seen) - 2)
        if strength > 0:
            shape = (bins.cut(side, counts), True, False) if bins.edges is None else _runs(bins, side, counts)
            yield _Division(strength, shape)


def _squared_z(first: np.ndarray, whole: np.ndarray, min_rows: int) -> np.ndarray:
    """Of the gap between two sides' means, from (3, cuts) counts, sums and sums of squares."""
    sides = np.array([first, whole - first])
    rows = np.maximum(sides[:, 0], 1)
    means, squares = sides[:, 1] / rows, sides[:, 2] - sides[:, 1] ** 2 / rows
    # A side that has few of a rare reward shows too little variance, and one that has most shows more than its share.
    variance = np.maximum((squares / rows**2).sum(axis=0), squares.sum(axis=0) / whole[0] * (1 / rows).sum(axis=0))
    variance = np.maximum(variance, 1e-12)  # scores are at most 1, and a gap that is only rounding must not count
    return np.where(sides[:, 0].min(axis=0) >= min_rows, (means[0] - means[1]) ** 2 / variance, 0)


def _runs(bins: Bins, side: np.ndarray, counts: np.ndarray) -> _Shape:
    """A set of a number's values, as the fewest levels of thresholds."""
    seen = np.flatnonzero(counts)
    changes = np.flatnonzero(np.diff(side[seen]))
    if not len(changes):
        return bool(side[seen[0]])
    below = np.arange(bins.size) <= seen[changes[len(changes) // 2]]
    return bins.cut(below, counts), _runs(bins, side, counts * below), _runs(bins, side, counts * ~below)


def _depth(shape: _Shape) -> int:
    return 0 if isinstance(shape, bool) else 1 + max(_depth(shape[1]), _depth(shape[2]))


def _on_first_side(shape: _Shape, x: np.ndarray) -> np.ndarray:
    if isinstance(shape, bool):
        return np.full(len(x), shape)
    cut, left, right = shape
    return np.where(cut.goes_left(x[:, cut.feature]), _on_first_side(left, x), _on_first_side(right, x))


def _as_node(shape: _Shape, first: Node, second: Node) -> Node:
    if isinstance(shape, bool):
        return first if shape else second
    return Split(shape[0], _as_node(shape[1], first, second), _as_node(shape[2], first, second))
