"""The layout of a log: its roles, features and actions, known before any of its rows is kept."""

from dataclasses import dataclass, field

from fnpg_cli.core.notices import Notice
from fnpg_cli.logs.log import Feature
from fnpg_cli.logs.roles import Roles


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
