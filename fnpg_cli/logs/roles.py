"""What each column of a log is for, as the user says it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.files.options import FileOptions

ESTIMATE = "estimate"
LARGEST = 1e100  # of a reward or a weight: squares and sums of anything smaller are safe in float64
COLUMN_LISTS = ("features", "ignore", "adjust", "category", "outcome", "by")
SPELLING = ("input_format", "encoding", "sheet", "decimal")  # how a file is written, whatever it holds
CANDIDATES = ("items", "decision")  # where a catalogue's policy finds those of new rows
VALUING = ("reward_value", "by")  # for the commands that estimate values
_NO_FLAG = ("item_file", "inherited", "events")
# These describe one file, so they are never stored in a policy or carried to the next log.
_PER_FILE = (*SPELLING, "date_order", "drop_invalid", "by", "items", "action_features", *_NO_FLAG)


@dataclass(frozen=True)
class Roles(FileOptions):
    """None, () and False all mean "not given"."""

    action: str | None = None
    reward: str | None = None
    propensity: str | float | None = None  # a column, a number or fraction, or ESTIMATE
    features: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    weight: str | None = None
    cluster: str | None = None
    time: str | None = None
    eligible: str | None = None  # a prefix
    minimize: bool = False
    drop_invalid: bool = False
    decimal: str | None = None  # "point" or "comma"
    date_order: str | None = None  # "dmy" or "mdy"
    adjust: tuple[str, ...] = ()
    category: tuple[str, ...] = ()
    no_cluster: bool = False
    missing_reward: float | None = None
    outcome: tuple[str, ...] = ()
    cost_column: str | None = None
    reward_value: float | None = None  # what one unit of reward is worth, in the units of the costs
    by: tuple[str, ...] = ()
    decision: str | None = None
    chosen: str | None = None
    items: Any = field(default=None, compare=False)  # a path or a data frame
    item_file: Any = field(default=None, compare=False, repr=False)  # all its rows as a Chunk, once they are read
    inherited: frozenset[str] = field(default=frozenset(), compare=False, repr=False)  # roles filled in by `over`

    def __post_init__(self) -> None:
        if self.cluster and self.no_cluster:
            raise FnpgError("--cluster and --no-cluster contradict each other. Leave one out.")
        if self.missing_reward is not None and not abs(self.missing_reward) < LARGEST:
            raise FnpgError(f"--missing-reward is {self.missing_reward}. Give a finite number, such as 0.")
        if self.reward_value is not None and not 1 / LARGEST < self.reward_value < LARGEST:
            raise FnpgError(f"--reward-value is {self.reward_value:g}. Give a positive amount, in the costs' units.")

    @property
    def catalogue_flag(self) -> str | None:
        """The flag that makes the actions a catalogue, if one does."""
        given = {"--action-features": self.action_features, "--decision": self.decision, "--items": self.items}
        return next((flag for flag, value in given.items() if is_given(value)), None)

    @property
    def measured(self) -> tuple[str, ...]:
        """The columns that followed the action, besides the reward. The cost column comes first."""
        return tuple(dict.fromkeys([*filter(None, [self.cost_column]), *self.outcome]))

    def over(self, stored: "Roles") -> "Roles":
        """These roles, with the gaps filled from stored ones."""
        filled = {
            name: getattr(stored, name)
            for name in stored.to_plain()
            if is_given(getattr(stored, name)) and not is_given(getattr(self, name))
        }
        if self.cluster or self.no_cluster:
            filled = {name: value for name, value in filled.items() if name not in ("cluster", "no_cluster")}
        return replace(self, **filled, inherited=self.inherited | set(filled))

    def as_options(self) -> dict[str, Any]:
        """As keyword arguments of the Python API."""
        return {item.name: getattr(self, item.name) for item in fields(self) if item.name not in _NO_FLAG}

    def to_plain(self) -> dict[str, Any]:
        """The roles that hold for every log of the same kind."""
        values = {item.name: getattr(self, item.name) for item in fields(self) if item.name not in _PER_FILE}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}

    @staticmethod
    def from_plain(plain: Mapping[str, Any]) -> "Roles":
        values: dict[str, Any] = {name: plain[name] for name in Roles().to_plain() if name in plain}
        values |= {name: tuple(values.get(name, ())) for name in COLUMN_LISTS}
        return Roles(**values)


def is_given(value: object) -> bool:
    return value is not None and value is not False and not (isinstance(value, tuple) and not value)
