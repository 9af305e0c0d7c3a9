"""The layout of a log: its roles, features and actions, known before any of its rows is kept."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from fnpg_cli.core.notices import Notice
from fnpg_cli.core.text import by_label
from fnpg_cli.files.options import EventStyle
from fnpg_cli.logs.breakdown import Breakdown
from fnpg_cli.logs.candidates import SHORTLIST
from fnpg_cli.logs.log import ITEM, Feature
from fnpg_cli.logs.roles import Roles
from fnpg_cli.logs.words import Conversion


@dataclass(frozen=True)
class Grouping:
    """Rows that were noticed to belong together: those that are equal in these columns."""

    columns: tuple[str, ...]
    placeholders: tuple[str, ...] = ()  # values of the first column that stand for "no id"
    by_content: bool = False  # the columns are features, perhaps with the reward; otherwise there is one, of any kind
    by_day: bool = False  # the column holds dates
    date_order: str = ""


@dataclass(frozen=True)
class Cutoff:
    """An action that was never logged beyond some value of a feature."""

    action: int
    feature: str
    above: bool  # whether it is missing above that value, or below
    last: float
    share: float  # of the rows that lie beyond


@dataclass(frozen=True)
class Outcome:
    """A column that followed the action, besides the reward: a cost that was paid, or another outcome."""

    name: str
    low: float
    high: float
    mean: float
    nonzero_mean: float


@dataclass(frozen=True)
class Items:
    """The table of --items, in the order of its labels."""

    labels: tuple[str, ...]
    columns: tuple[str, ...]  # that are features
    x: np.ndarray  # (items, the features of those columns), coded as in Log.x


@dataclass(frozen=True)
class Catalogue:
    """What a log has if its actions are items with features."""

    columns: tuple[str, ...]  # that belong to the candidate; their features come after those of the context
    items: Items | None
    mean_candidates: float
    most_candidates: int


@dataclass(frozen=True)
class Layout:
    roles: Roles  # resolved: `propensity` is a column, a float or "estimate"
    features: tuple[Feature, ...]
    actions: tuple[str, ...]
    rows: int  # valid rows
    action_rows: tuple[int, ...]  # in the order of `actions`
    reward_range: tuple[float, float]
    left_out: dict[str, str] = field(default_factory=dict)  # column: reason
    notices: tuple[Notice, ...] = ()  # the table's own included
    decimal: str | None = None  # the log's decimal mark, for later files that do not show theirs
    date_order: str | None = None
    adjusters: tuple[Feature, ...] = ()  # those of `roles.adjust`, and the automatic ones
    grouping: Grouping | None = None  # only where `roles.cluster` is not given
    coded: tuple[str, ...] = ()  # columns of numbers that were noticed to be codes
    cutoffs: tuple[Cutoff, ...] = ()
    action_key: str | None = None  # what names the actions of Vowpal Wabbit's events
    catalogue: Catalogue | None = None  # its `actions` are all the items that were offered, chosen or not
    conversions: dict[str, tuple[Conversion, ...]] = field(
        default_factory=dict
    )  # by feature, for the exports to warn of
    # These serve only the job that reads this log, and are not stored.
    named_features: tuple[str, ...] = ()  # that are features whatever they look like
    eligibility: dict[str, str] = field(default_factory=dict)  # the column of each action that has one
    spellings: dict[str, str] = field(default_factory=dict)  # of the columns whose names have stray spaces in the file
    outcomes: tuple[Outcome, ...] = ()  # those of `roles.measured`
    breakdowns: tuple[Breakdown, ...] = ()  # those of `roles.by`

    @property
    def event_style(self) -> EventStyle:
        """For further events of Vowpal Wabbit, to give them these actions and features."""
        categories = {own.name for own in self.features if own.kind == "category"}
        flagged = {own.name.partition("=")[0] for own in self.features if "=" in own.name}
        return EventStyle(self.action_key, self.actions, frozenset(flagged - categories), long=bool(self.catalogue))

    @property
    def items(self) -> Items | None:
        """The table of --items, if there is one."""
        return self.catalogue.items if self.catalogue else None

    @property
    def own_features(self) -> tuple[Feature, ...]:
        """Those of the candidate."""
        columns = set(self.catalogue.columns if self.catalogue else ())
        return tuple(own for own in self.features if own.source in columns)

    @property
    def context(self) -> tuple[Feature, ...]:
        """The features of the row itself."""
        return self.features[: len(self.features) - len(self.own_features)]

    @property
    def inputs(self) -> tuple[Feature, ...]:
        """The columns of Log.x."""
        return (*self.features, ITEM) if self.catalogue else self.features

    @property
    def outputs(self) -> int:
        """Of a model: one for each action, or a single one that a catalogue's items share."""
        return 1 if self.catalogue else len(self.actions)

    @property
    def repeats(self) -> int:
        """How often a model is applied to a row, on average: once, or once for each of its candidates."""
        return math.ceil(self.catalogue.mean_candidates) if self.catalogue else 1

    @property
    def choices(self) -> int:
        """How many actions a row has to choose from, on average."""
        return self.outputs * self.repeats

    @property
    def shortlisted(self) -> bool:
        """Whether a typical row has far more candidates than are learned from."""
        return self.repeats > 2 * SHORTLIST

    @property
    def item(self) -> int | None:
        """The input that holds a catalogue's item."""
        return len(self.features) if self.catalogue else None

    def shares(self, values: np.ndarray) -> dict[str, float]:
        """(actions,) by label. Of a catalogue, only the items that have any, the largest first."""
        if self.catalogue is None:
            return by_label(self.actions, values)
        order = np.argsort(-values, kind="stable")[: np.count_nonzero(values > 0)]
        return dict(zip(map(self.actions.__getitem__, order.tolist()), values[order].tolist(), strict=True))

    def new_share(self, shares: Mapping[str, float]) -> float | None:
        """The part of these that goes to items to which no decision of this log went. None for fixed actions."""
        if self.catalogue is None:
            return None
        logged = set(compress(self.actions, self.action_rows))
        return float(sum(share for item, share in shares.items() if item not in logged))

    @property
    def eligibility_names(self) -> tuple[str, ...]:
        """The plain spelling of each action's eligibility column, if there are any."""
        return () if (prefix := self.roles.eligible) is None else tuple(prefix + action for action in self.actions)

    @property
    def outcome_means(self) -> dict[str, float]:
        return {own.name: own.mean for own in self.outcomes}

    @property
    def clustered(self) -> bool:
        return bool(self.roles.cluster or self.grouping)
