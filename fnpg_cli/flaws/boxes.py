"""Searching a log for a box of rows, bounded by a few features, in which one action is all but absent.

A box scores the log of its likelihood ratio, against the action being as common inside as outside, less the nats that
it takes to describe. So one hurdle bounds the chance of a false find, however many boxes there are to try.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, gammaln, xlogy

from fnpg_cli.logs.cuts import Cut, Edge, round_between
from fnpg_cli.logs.log import Feature

_QUANTILES = expit(np.linspace(-6, 6, 31))  # finest in the tails, where a small box would hide in a wide bin
_QUANTILE_ROWS = 4000
_MOST_CUTS, _BEAM, _SWEEPS = 4, 3, 2
_TIMES_RARER = 10  # than elsewhere, an action must be in a box
_FOLLOWED = 12  # features, those that show most on their own, may bound a box together
_SLOPE_COST = 8  # nats, to name a feature and give its slope to a few digits
_SEARCHED = 3000  # rows of the action; only single cuts are sought among more. The rows are in random order.


@dataclass(frozen=True)
class Side:
    """One side of a cut."""

    cut: Cut
    left: bool
    cost: float

    def holds(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.cut.goes_left(x[:, self.cut.feature]) == self.left)


@dataclass(frozen=True)
class Box:
    sides: tuple[Side, ...]
    rows: int
    got: int
    score: float
    edge: Edge | None = None  # in the place of sides

    @property
    def cost(self) -> float:
        return _SLOPE_COST * len(self.edge.features) if self.edge else sum(side.cost for side in self.sides)

    @property
    def rate(self) -> float:
        return self.got / max(self.rows, 1)

    def holds(self, x: np.ndarray) -> np.ndarray:
        return self.edge.beyond(x) if self.edge else _inside(self.sides, x)


def _inside(sides: Sequence[Side], x: np.ndarray) -> np.ndarray:
    return np.asarray(np.logical_and.reduce([np.ones(len(x), bool), *(side.holds(x) for side in sides)]))


@dataclass(frozen=True)
class _Options:
    """The ways to cut some rows by one feature."""

    rows: np.ndarray  # (options,) that each keeps
    got: np.ndarray
    cost: np.ndarray | float
    side: Callable[[int], tuple[Cut, bool]]


class BinnedRows:
    def __init__(self, x: np.ndarray, features: Sequence[Feature], asked: Sequence[int]) -> None:
        """A box may be bounded by the `asked` features."""
        self.x, self.features, self.asked = x, features, asked
        self._bins = dict[int, tuple[np.ndarray, np.ndarray]]()  # their upper ends, and each row's
        for feature in asked:
            column = np.ascontiguousarray(x[:, feature])
            if features[feature].kind == "category":
                marks = np.arange(len(features[feature].levels), dtype=np.float32)
            else:
                some = np.sort(column[~np.isnan(column)][:_QUANTILE_ROWS])
                marks = np.unique(np.append(some, np.inf)[np.append(_QUANTILES * len(some), -1).astype(np.intp)])
            marks = marks.astype(np.float32)
            self._bins[feature] = marks, marks.searchsorted(column).astype(np.uint16)  # NaN sorts last

    def options(self, feature: int, rows: np.ndarray, got: np.ndarray) -> _Options:
        """At the ends of its bins. `got` are those of the rows that got the action."""
        marks, codes = self._bins[feature]
        return self._of(feature, marks, codes.take(rows), codes.take(got))

    def exact_options(self, feature: int, rows: np.ndarray, got: np.ndarray) -> _Options:
        column = self.x[:, feature]
        marks = np.unique(column[rows][~np.isnan(column[rows])])
        return self._of(feature, marks, marks.searchsorted(column[rows]), marks.searchsorted(column[got]), exact=True)

    def _of(self, feature: int, marks: np.ndarray, rows: np.ndarray, got: np.ndarray, exact: bool = False) -> _Options:
        counts = np.array([np.bincount(codes, minlength=len(marks) + 1) for codes in (rows, got)])
        if self.features[feature].kind == "category":
            found = _by_levels(feature, marks, counts)
        else:
            found = _by_thresholds(feature, marks, counts, exact)
        return replace(found, cost=found.cost + np.log(len(self.asked)))


def _by_thresholds(feature: int, marks: np.ndarray, counts: np.ndarray, exact: bool) -> _Options:
    """`counts` is (2, bins), of all the rows and of those that got the action. The last bin has the missing values."""
    low = counts.cumsum(axis=1) - counts
    high, gaps = low[:, -1:] - low, counts[:, -1:]

    def side(option: int) -> tuple[Cut, bool]:
        way, place = divmod(option, low.shape[1])
        left, with_gaps = way % 2 == 0, way < 2
        if low[0, place] in (0, low[0, -1]):
            return Cut(feature), not with_gaps
        threshold = round_between(marks[place - 1 : place + 1])[0] if exact else marks[place - 1]
        return Cut(feature, float(threshold), missing_left=with_gaps == left), left

    # A tie goes to the first, so a missing value is inside unless the rows say otherwise.
    rows, got = np.hstack([low + gaps, high + gaps, low, high])
    return _Options(rows, got, np.log(2 * min(len(marks) + 1, len(_QUANTILES))), side)


def _by_levels(feature: int, marks: np.ndarray, counts: np.ndarray) -> _Options:
    """The levels in which the action is rarest. One that the rows lack goes with the missing values."""
    order = np.flatnonzero(counts[0])
    order = order[np.lexsort((-counts[0, order], counts[1, order] / counts[0, order]))]

    def side(option: int) -> tuple[Cut, bool]:
        inside, outside = order[: option + 1], order[option + 1 :]
        left = len(marks) in outside
        return Cut(feature, levels=tuple(sorted(marks[inside if left else outside].astype(int).tolist()))), left

    sizes = np.arange(1, len(order) + 1)
    choices = gammaln(len(order) + 1) - gammaln(sizes + 1) - gammaln(len(order) - sizes + 1)
    rows, got = counts[:, order].cumsum(axis=1)
    return _Options(rows, got, choices + np.log(len(order) or 1), side)


class BoxSearch:
    """Among the rows that `could` have got an action, some of which `got` it."""

    def __init__(self, binned: BinnedRows, could: np.ndarray, got: np.ndarray, most: float = np.inf) -> None:
        """A box counts as empty if the action is far rarer in it than outside, and at `most` so many rows got it."""
        self._binned, self._could, self._got, self._most = binned, could, got, most
        self.whole = Box((), int(could.sum()), int((could & got).sum()), 0.0)
        self.emptiest = self.whole  # the best of those that are empty
        some = could & (np.cumsum(got) <= _SEARCHED) if self.whole.got > _SEARCHED else could
        if some is not could:
            self._narrowed(self.whole, could, binned.asked)
        # The first cuts are followed up whatever they gain, since a small box barely shows along one feature.
        found = _best_first(self._narrowed(self.whole, some, binned.asked))
        features, lowest = [box.sides[0].cut.feature for box in found[:_FOLLOWED]], found[:1]
        for _ in range(_MOST_CUTS - 1):
            found = _best_first(
                box for last in found[:_BEAM] for box in self._narrowed(last, some, features) if box.score > last.score
            )
            lowest += found[:1]
        self.lowest = _best_first([self.whole, *lowest])[0]  # of any

    def refined(self) -> Box:
        """The emptiest, with each cut moved to its exact place, or dropped if it does not pay."""
        box = self.emptiest
        for _ in range(_SWEEPS if len(box.sides) > 1 else 1):
            for side in box.sides:
                others = tuple(other for other in box.sides if other is not side)
                rows, got = self._rows(others, self._could)
                wider = Box(others, len(rows), len(got), 0.0)
                wider = replace(wider, score=float(self._ratio(np.array(len(rows)), np.array(len(got)))) - wider.cost)
                moved = self._best(wider, self._binned.exact_options(side.cut.feature, rows, got))[1]
                suits = others and self._empty(np.array(len(rows)), np.array(len(got)))
                box = wider if moved is None or (suits and wider.score >= moved.score) else moved
        return box if box.sides and self._empty(np.array(box.rows), np.array(box.got)) else self.whole

    def beyond(self, edge: Edge) -> Box:
        """Scored as a box would be."""
        rows = np.count_nonzero(self._could & edge.beyond(self._binned.x))
        box = Box((), int(rows), 0, 0.0, edge)
        return replace(box, score=float(self._ratio(np.array(rows), np.array(0))) - box.cost)

    def _rows(self, sides: Sequence[Side], among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.flatnonzero(among & _inside(sides, self._binned.x))
        return rows, rows[self._got[rows]]

    def _narrowed(self, box: Box, among: np.ndarray, features: Sequence[int]) -> list[Box]:
        """The best box within it for each feature."""
        rows, got = self._rows(box.sides, among)
        found = [self._best(box, self._binned.options(feature, rows, got)) for feature in features]
        self.emptiest = _best_first([self.emptiest, *(empty for _, empty in found if empty)])[0]
        return [low for low, _ in found if low]

    def _best(self, box: Box, options: _Options) -> tuple[Box | None, Box | None]:
        """Of any, and of those that are empty."""
        cost = np.broadcast_to(options.cost, options.rows.shape)
        score = self._ratio(options.rows, options.got) - box.cost - cost
        cuts = (options.rows > 0) & (options.rows < box.rows)

        def among(allowed: np.ndarray) -> Box | None:
            if not allowed.any():
                return None
            best = int(np.where(allowed, score, -np.inf).argmax())
            side = Side(*options.side(best), float(cost[best]))
            return Box((*box.sides, side), int(options.rows[best]), int(options.got[best]), float(score[best]))

        return among(cuts), among(cuts & self._empty(options.rows, options.got))

    def _empty(self, rows: np.ndarray, got: np.ndarray) -> np.ndarray:
        rarer = _TIMES_RARER * got * (self.whole.rows - rows) <= rows * (self.whole.got - got)
        return np.asarray(rarer & (got <= self._most))

    def _ratio(self, rows: np.ndarray, got: np.ndarray) -> np.ndarray:
        """0 for a box in which the action is no rarer than outside."""
        whole = self.whole
        apart = _likelihood(rows, got) + _likelihood(whole.rows - rows, whole.got - got)
        return np.asarray((apart - _likelihood(whole.rows, whole.got)) * (got * whole.rows < rows * whole.got))


def _best_first(boxes: Iterable[Box]) -> list[Box]:
    return sorted(boxes, key=lambda box: -box.score)


def _likelihood(rows: np.ndarray | int, got: np.ndarray | int) -> np.ndarray:
    return np.asarray(xlogy(got, got) + xlogy(rows - got, rows - got) - xlogy(rows, rows))
