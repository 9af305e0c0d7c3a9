"""A checked log, as the arrays that everything downstream works on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from fnpg_cli.logs.candidates import SHORTLIST, Candidates

_ROW_FIELDS = ("x", "z", "action", "reward", "propensity", "weight", "cluster", "time", "eligible", "outcomes", "by")


@dataclass(frozen=True)
class Feature:
    name: str
    kind: Literal["number", "boolean", "category", "item"]
    levels: tuple[str, ...] = ()  # a category's values, most frequent first; a code is a position here
    # A number that is derived from a date or a list has these: see derived.py.
    column: str = ""
    part: str = ""
    date_order: str = ""

    @property
    def source(self) -> str:
        """The column of the table that it is read from."""
        return self.column or self.name


ITEM = Feature("", "item")  # what models of a catalogue read after the features: the item's position among the actions


def sources(features: Iterable[Feature]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(feature.source for feature in features))


@dataclass(frozen=True)
class Log:
    """Features are sorted by name and actions by first appearance, so that neither
    the order of the columns nor the names of the actions can change a decision.

    In a catalogue's log, `x` has the context, the logged candidate's own features and its `ITEM`. There `action` and
    `eligible` are about slots; see candidates.py.
    """

    features: tuple[Feature, ...]
    actions: tuple[str, ...]
    x: np.ndarray  # (rows, features) float32, C order; NaN for a missing value or an unseen category
    action: np.ndarray  # (rows,) int32 positions in `actions`
    reward: np.ndarray  # (rows,) float64, finite, in the log's own units and sign
    propensity: np.ndarray | None = None  # (rows,) float64 in (0, 1]; None when it must be estimated
    weight: np.ndarray | None = None  # (rows,) float64, positive
    cluster: np.ndarray | None = None  # (rows,) uint64 hash of the label, the same in every batch and process
    time: np.ndarray | None = None  # (rows,) float64, larger is later
    eligible: np.ndarray | None = None  # (rows, actions) bool; the logged action is always eligible
    adjusters: tuple[Feature, ...] = ()  # known before the decision; for the nuisance models, but not the policy
    z: np.ndarray | None = None  # (rows, adjusters), coded as `x` is
    outcomes: np.ndarray | None = None  # (rows, outcomes) float64, in the order of Layout.outcomes
    by: np.ndarray | None = None  # (rows, breakdowns) the columns of --by, coded as `x` is but in float64
    candidates: Candidates | None = None

    def __len__(self) -> int:
        return len(self.action)

    @property
    def weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def slots(self) -> int:
        """The width of an array over the actions."""
        return len(self.actions) if self.candidates is None else self.candidates.slots

    @property
    def logged(self) -> np.ndarray:
        """(rows,) the logged actions' positions in `actions`, in a catalogue's log too."""
        found = self.candidates
        return self.action if found is None else found.x[found.at(self.action), -1].astype(np.int32)

    def units(self, first_row: int = 0) -> np.ndarray:
        """(rows,) what counts as one independent observation: the cluster, or else the row's number."""
        return np.arange(first_row, first_row + len(self), dtype=np.uint64) if self.cluster is None else self.cluster

    def without_features(self) -> "Log":
        """Cheap to take rows from."""
        return replace(self, x=self.x[:, :0], z=None)

    def of_outcome(self, place: int) -> "Log":
        """With another outcome as its reward."""
        assert self.outcomes is not None
        return replace(self, reward=self.outcomes[:, place], outcomes=None)

    def widened(self) -> "Log":
        """The log as the nuisance models see it: with the adjusters as its last features."""
        if self.z is None:
            return self
        return replace(
            self, features=self.features + self.adjusters, x=np.hstack([self.x, self.z]), adjusters=(), z=None
        )

    def take(self, rows: np.ndarray | slice) -> "Log":
        candidates = None if self.candidates is None else self.candidates[rows]
        return replace(self, **{name: column[rows] for name, column in self.columns().items()}, candidates=candidates)

    def padded(self) -> "Log":
        """Ready for arrays over its slots, which `eligible` then tells from padding."""
        if self.candidates is None:
            return self
        candidates = self.candidates.narrowed()
        return replace(self, candidates=candidates, eligible=candidates.offered)

    def alike_in_width(self, rows: np.ndarray, most_cells: float = np.inf) -> list[np.ndarray]:
        """These rows in groups that can be padded without waste. With fixed actions they are one group."""
        if self.candidates is None:
            return [rows]
        return [rows[own] for own in self.candidates[rows].alike_in_width(most_cells)]

    def shortlisted(self, rng: np.random.Generator) -> "Log":
        """Padded, with only some of a row's candidates if it has many.

        The logged one always stays, and so stands for fewer of them: its propensity is raised to match.
        """
        if self.candidates is None or self.candidates.count.max(initial=0) <= SHORTLIST:
            return self.padded()
        candidates, action = self.candidates.shortlist(self.action, SHORTLIST, rng)
        propensity = None if self.propensity is None else self.propensity * self.candidates.count / candidates.count
        return replace(self, candidates=candidates, action=action.astype(np.int32), propensity=propensity).padded()

    def compact(self) -> "Log":
        """Without padding, or candidates that only other rows have."""
        return self if self.candidates is None else replace(self, eligible=None, candidates=self.candidates.compact())

    def by_item(self) -> "Log":
        """As a log of fixed actions would have it, without the candidates that were not chosen."""
        return self if self.candidates is None else replace(self, action=self.logged, eligible=None, candidates=None)

    @staticmethod
    def join(logs: Sequence["Log"]) -> "Log":
        """One log from batches that share their features and actions."""
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(log, name) for log in logs]) for name in logs[0].columns()
        }
        if offered := [log.candidates for log in logs if log.candidates is not None]:
            joined["candidates"] = Candidates.join(offered)
        return replace(logs[0], **joined)

    def columns(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _ROW_FIELDS if getattr(self, name) is not None}
