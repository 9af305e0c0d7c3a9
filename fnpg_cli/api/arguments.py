"""Checking what callers pass, and telling them of warnings."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args
from warnings import warn

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.notices import WITHDRAWING, Code, Notice
from fnpg_cli.core.text import quote
from fnpg_cli.files.frames import Frame
from fnpg_cli.jobs.sources import Sources
from fnpg_cli.logs.items import with_item_file
from fnpg_cli.logs.roles import COLUMN_LISTS, Roles

Data = str | Path | Frame | Sequence[str | Path | Frame]
_SEEDS = 2**31  # LightGBM takes no larger one


class NoticeWarning(UserWarning):
    """A warning of a call whose result has no place for it."""

    def __init__(self, notice: Notice) -> None:
        super().__init__(notice)
        self.notice = notice

    def __str__(self) -> str:
        return f"[{self.notice.code}] {self.notice.message}"


def warn_of(notices: Iterable[Notice]) -> None:
    for notice in notices:
        warn(NoticeWarning(notice), stacklevel=3)


def as_sources(data: Data) -> Sources:
    return data if isinstance(data, list | tuple) else [data]  # type: ignore[list-item]


def with_items(sources: Sources, roles: Mapping[str, Any]) -> Sources:
    """Every input, which no output may replace."""
    return [*sources, *([] if roles.get("items") is None else [roles["items"]])]


def as_names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def as_label(action: object) -> str | None:
    return None if action is None else str(action)


def as_labels(actions: object) -> tuple[str, ...]:
    return tuple(map(str, actions if isinstance(actions, Iterable) and not isinstance(actions, str) else [actions]))


def as_amounts(given: Mapping[str, float] | None) -> dict[str, float]:
    return {str(action): float(amount) for action, amount in (given or {}).items()}


def as_seed(seed: int) -> int:
    if not 0 <= seed < _SEEDS:
        raise FnpgError(f"The seed is {seed}. Give a whole number from 0 to {_SEEDS - 1}.")
    return int(seed)


def as_roles(given: Mapping[str, Any], known: Iterable[str] = tuple(Roles().as_options())) -> Roles:
    if unknown := sorted(set(given) - set(known)):
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    lists: dict[str, Any] = {name: as_names(given.get(name) or ()) for name in COLUMN_LISTS}
    return with_item_file(Roles(**(dict(given) | lists)))


def as_codes(codes: str | Sequence[str]) -> tuple[str, ...]:
    found = tuple(code.strip() for item in as_names(codes) for code in item.split(","))
    if unknown := [code for code in found if code not in get_args(Code)]:
        raise FnpgError(f"--allow {quote(unknown[0])} is no warning's code. Choose from {', '.join(WITHDRAWING)}.")
    return found


def check_output_format(output: str | Path | None, output_format: str | None) -> None:
    if output_format and output is None:
        raise FnpgError("--output-format has nothing to write. Add -o FILE, or -o - for standard output.")


def check_not_terminal(output: str | Path | None, content: str) -> None:
    if output == "-" and sys.stdout.isatty():
        raise FnpgError(f"A terminal cannot show {content}. Name a file with -o, or redirect the output.")
