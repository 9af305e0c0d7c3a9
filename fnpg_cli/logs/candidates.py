"""The items that each decision of a catalogue's log chose among.

They are kept end to end, so that memory follows the number that were offered. Arrays over the actions become arrays
over *slots*: a row's first slots hold its candidates, and any others repeat its last one and are not eligible.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

SHORTLIST = 32  # of a row's candidates are learned from; a policy is always valued among them all
_LEAST_SLOTS = 2  # so that there are contrasts to speak of, even where every row has one candidate
_NARROW = 16  # slots; rows with no more are not worth sorting by their number


@dataclass(frozen=True)
class Candidates:
    """A row's are in the order of their labels. A file may list the chosen one first, and a tie must not find it so."""

    first: np.ndarray  # (rows,) where each row's begin in `listed`
    count: np.ndarray  # (rows,)
    listed: np.ndarray  # positions in `x`; rows that were offered the whole catalogue share one list
    x: np.ndarray  # float32: the candidates' own features, then the item's position among the actions
    column: int  # where those go among a row's features
    slots: int

    @staticmethod
    def of(count: np.ndarray, listed: np.ndarray, x: np.ndarray, column: int) -> "Candidates":
        """`listed` has each row's in turn."""
        return Candidates(np.cumsum(count) - count, count, listed.astype(np.int32), x, column, 0).narrowed()

    @staticmethod
    def all_of(x: np.ndarray, rows: int, column: int) -> "Candidates":
        shared = np.zeros(rows, np.int64), np.full(rows, len(x)), np.arange(len(x), dtype=np.int32)
        return Candidates(*shared, x, column, max(len(x), _LEAST_SLOTS))

    def __len__(self) -> int:
        return len(self.count)

    def __getitem__(self, rows: np.ndarray | slice) -> "Candidates":
        return replace(self, first=self.first[rows], count=self.count[rows])

    def narrowed(self) -> "Candidates":
        """With no more slots than these rows need."""
        return replace(self, slots=int(self.count.max(initial=_LEAST_SLOTS)))

    @property
    def columns(self) -> slice:
        return slice(self.column, self.column + self.x.shape[1])

    @cached_property
    def offered(self) -> np.ndarray:
        """(rows, slots) bool."""
        return np.arange(self.slots) < self.count[:, None]

    @cached_property
    def places(self) -> np.ndarray:
        """(rows, slots) positions in `x`."""
        return self.listed[self.first[:, None] + np.minimum(np.arange(self.slots), self.count[:, None] - 1)]

    @cached_property
    def items(self) -> np.ndarray:
        """(rows, slots) positions among the actions."""
        return self.x[self.places, -1].astype(np.intp)

    def at(self, slot: np.ndarray) -> np.ndarray:
        """(rows,) positions in `x`, of one slot of each row."""
        return np.asarray(self.listed[self.first + slot])

    def pairs(self, x: np.ndarray, padded: bool = False) -> np.ndarray:
        """The rows' features, once with each of their candidates' own; or, if `padded`, once for each slot."""
        found = np.repeat(x, self.slots if padded else self.count, axis=0)
        found[:, self.columns] = self.x.take(self.places.ravel() if padded else self.places[self.offered], axis=0)
        return found

    def in_slots(self, values: np.ndarray) -> np.ndarray:
        """(rows, slots) from a value for each of the `pairs`."""
        if len(values) == len(self) * self.slots:
            return values.reshape(len(self), self.slots)
        return values.take(np.cumsum(self.offered).reshape(self.offered.shape) - 1)

    def offers(self, weight: np.ndarray) -> np.ndarray:
        """For each position in `x`, the weight of the rows that it was offered to."""
        ends = len(self.listed) + 1
        steps = np.bincount(self.first, weight, ends) - np.bincount(self.first + self.count, weight, ends)
        return np.bincount(self.listed, np.cumsum(steps)[:-1], len(self.x))

    def item_offers(self, weight: np.ndarray, actions: int) -> np.ndarray:
        """(actions,) the same for each item."""
        return np.bincount(self.x[:, -1].astype(np.intp), self.offers(weight), actions)

    def example_of_each(self, actions: int) -> np.ndarray:
        """(actions,) a position in `x` at which each item is offered; -1 if it never is."""
        place, offered = np.full(actions, -1), np.flatnonzero(self.offers(np.ones(len(self))) > 0.5)
        place[self.x[offered, -1].astype(np.intp)] = offered
        return place

    def changes(self, actions: int) -> tuple[np.ndarray, int]:
        """For each column of `x`, how often it differs when an item comes again. Also returns how often one does."""
        offered = np.flatnonzero(self.offers(np.ones(len(self))) > 0.5)
        examples = self.example_of_each(actions)[self.x[offered, -1].astype(np.intp)]
        one, other = self.x[offered], self.x[examples]
        return ((one != other) & ~(np.isnan(one) & np.isnan(other))).sum(axis=0), int((offered != examples).sum())

    def counts(self, marked: np.ndarray) -> np.ndarray:
        """(rows,) how many of each row's candidates are at the `marked` positions in `x`."""
        before = np.append(0, np.cumsum(marked[self.listed]))
        return np.asarray(before[self.first + self.count] - before[self.first])

    def shortlist(self, slot: np.ndarray, most: int, rng: np.random.Generator) -> tuple["Candidates", np.ndarray]:
        """At most so many of each row's: the one in its `slot`, and others at random. Also returns that one's new slot.

        The others are evenly spaced from a random start, which gives each the same chance.
        """
        count, steps = np.minimum(self.count, most)[:, None], np.arange(most - 1)
        spacing = (self.count[:, None] - 1) / np.maximum(count - 1, 1)
        others = slot[:, None] + 1 + ((steps + rng.random((len(self), 1))) * spacing).astype(np.int64)
        others = np.where(steps < count - 1, others % self.count[:, None], self.slots)
        slots = np.sort(np.column_stack([slot, others]), axis=1)
        listed = self.listed[(self.first[:, None] + slots)[slots < self.slots]]
        return Candidates.of(count[:, 0], listed, self.x, self.column), (slots < slot[:, None]).sum(axis=1)

    def compact(self) -> "Candidates":
        """Without what only other rows need, so that a sample does not hold on to its whole batch."""
        if self.count.sum() >= len(self.listed):
            return self
        if self.count.sum() < len(self.x):
            return self.apart()
        return replace(Candidates.of(self.count, self._each_listed(), self.x, self.column), slots=self.slots)

    def apart(self) -> "Candidates":
        """With a copy of each one's features."""
        listed = self._each_listed()
        return replace(Candidates.of(self.count, np.arange(len(listed)), self.x[listed], self.column), slots=self.slots)

    def _each_listed(self) -> np.ndarray:
        shift = np.repeat(self.first - np.cumsum(self.count) + self.count, self.count)
        return np.asarray(self.listed[shift + np.arange(len(shift))])

    @staticmethod
    def join(parts: Sequence["Candidates"]) -> "Candidates":
        tables = {id(part.x): part.x for part in parts}
        starts = dict(zip(tables, np.cumsum([0, *map(len, tables.values())]).tolist(), strict=False))
        before = np.cumsum([0, *(len(part.listed) for part in parts)])
        return Candidates(
            np.concatenate([part.first + start for part, start in zip(parts, before, strict=False)]),
            np.concatenate([part.count for part in parts]),
            np.concatenate([part.listed + starts[id(part.x)] for part in parts]),
            np.concatenate(list(tables.values())),
            parts[0].column,
            max(part.slots for part in parts),
        )

    def alike_in_width(self, most_cells: float = np.inf) -> list[np.ndarray]:
        """The rows in groups that padding makes at most twice as large, the commonest width first. One at least."""
        width = np.ceil(np.log2(np.maximum(self.count, _NARROW)))
        groups = sorted((np.flatnonzero(width == own) for own in np.unique(width)), key=len, reverse=True)
        pieces = (min(len(rows), int(len(rows) * self.count[rows].max() / most_cells) + 1) for rows in groups)
        found = [own for rows, count in zip(groups, pieces, strict=True) for own in np.array_split(rows, count)]
        return found or [np.zeros(0, np.intp)]


def on_slots(values: np.ndarray, candidates: Candidates | None) -> np.ndarray:
    """From (..., actions) to (rows, ..., slots). Without candidates, one row stands for all."""
    if candidates is None:
        return values[None]
    if not values.any():  # as with no costs or no limits
        return np.zeros((1, *values.shape[:-1], candidates.slots), values.dtype)
    return np.moveaxis(values[..., candidates.items], -2, 0)


def by_action(chances: np.ndarray, weight: np.ndarray, candidates: Candidates | None, actions: int) -> np.ndarray:
    """(actions,) the weighted sums of (rows, slots) values."""
    if candidates is None:
        return np.asarray(weight @ chances)
    return np.bincount(candidates.items.ravel(), (weight[:, None] * chances).ravel(), actions)
