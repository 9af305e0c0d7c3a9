"""One feature in bins, and the best way to cut it in two."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.logs.cuts import Cut, round_between
from fnpg_cli.logs.log import Feature

_BINS = 64  # finer thresholds would be noise, and less round
_LEVELS = 32  # rarer levels share the bin of missing values: a rule that lists more is not short


@dataclass(frozen=True)
class Bins:
    feature: int
    codes: np.ndarray  # (rows,) uint8; missing values are in the last bin
    size: int
    edges: np.ndarray | None  # upper edge of each bin but the last, ending in infinity; None for a category

    @staticmethod
    def of(position: int, feature: Feature, column: np.ndarray) -> "Bins":
        if feature.kind == "category":
            last = min(len(feature.levels), _LEVELS)
            return Bins(position, np.fmin(column, last).astype(np.uint8), last + 1, None)
        edges = np.append(_round_edges(np.sort(column[np.isfinite(column)])), np.inf)
        codes = np.searchsorted(edges.astype(column.dtype), column)  # NaN sorts after infinity
        return Bins(position, codes.astype(np.uint8), len(edges) + 1, edges)

    def best_cut(self, rows: np.ndarray, values: np.ndarray, min_rows: int) -> tuple[float, Cut | None]:
        """The cut of `rows` with the highest total when each side takes its best line of `values` (choices, rows)."""
        codes = self.codes[rows].astype(np.intp)
        counts = np.bincount(codes, minlength=self.size)
        sums = np.array([np.bincount(codes, line, self.size) for line in values])
        if self.edges is None:
            # For a given pair of actions, each level simply goes to the one it prefers.
            first, second = np.triu_indices(len(values), 1)
            sides = np.vstack([np.eye(self.size), sums[first] > sums[second]]) * (counts > 0)
        else:
            sides = self.thresholds(counts)
        left, left_rows = sums @ sides.T, sides @ counts
        total = left.max(axis=0) + (sums.sum(axis=1, keepdims=True) - left).max(axis=0)
        total[np.minimum(left_rows, len(rows) - left_rows) < min_rows] = -np.inf
        best = int(total.argmax())
        if total[best] == -np.inf:
            return -np.inf, None
        return total[best], self.cut(sides[best] > 0, counts)

    def thresholds(self, counts: np.ndarray) -> np.ndarray:
        """(cuts, bins) the left sides of a number's cuts, with missing values on either side if the rows have any."""
        sides = np.tri(self.size - 1, self.size)
        return np.vstack([sides, sides[:-1] + (np.arange(self.size) == self.size - 1)]) if counts[-1] else sides

    def cut(self, side: np.ndarray, counts: np.ndarray) -> Cut:
        """The cut that parts these bins from the rest, for rows with so many in each bin."""
        # With no missing value to learn from, a later one follows the majority.
        missing_left = bool(side[-1] if counts[-1] else 2 * counts @ side > counts.sum())
        if self.edges is None:
            named = np.flatnonzero((side != missing_left) & (counts > 0))
            return Cut(self.feature, levels=tuple(named.tolist()))
        if counts[:-1] @ side[:-1] in (0, counts[:-1].sum()):  # all present values on one side
            return Cut(self.feature)
        return Cut(self.feature, float(self.edges[side[:-1].sum() - 1]), missing_left=missing_left)

    def coarse_cuts(self, count: int) -> list[Cut]:
        """About `count` cuts that need no scores to choose: common levels, or evenly spaced quantiles."""
        counts = np.bincount(self.codes, minlength=self.size)
        if self.edges is None:
            return [Cut(self.feature, levels=(level,)) for level in range(min(count, self.size - 1))]
        edges = self.edges[:-1]
        if len(edges) > count:
            targets = np.arange(1, count + 1) / (count + 1) * counts[:-1].sum()
            edges = edges[np.unique(np.abs(counts[:-2].cumsum() - targets[:, None]).argmin(axis=1))]
        cuts = [Cut(self.feature, float(edge)) for edge in edges]
        return [*cuts, Cut(self.feature)] if counts[-1] else cuts


def _round_edges(ordered: np.ndarray) -> np.ndarray:
    """Between neighbouring quantiles."""
    marks = np.unique(ordered)
    if len(marks) > _BINS:
        marks = np.unique(ordered[np.linspace(0, len(ordered) - 1, _BINS).astype(int)])
    return round_between(marks)
