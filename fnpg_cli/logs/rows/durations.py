"""Rewards that are times to an event: how long each row was followed, and whether that ended in the event."""

from dataclasses import dataclass

import polars as pl

from fnpg_cli.core.messages import Notice, quote
from fnpg_cli.files.table import Chunk
from fnpg_cli.logs.cells.dates import DAY, moments
from fnpg_cli.logs.cells.values import NumberReader, is_empty
from fnpg_cli.logs.roles import LARGEST, Roles
from fnpg_cli.logs.words import name_words

# Words of a column's name. The second kind is used both ways in well-known data.
_NO_EVENT = {"censored", "cnsr", "alive", "survived"}
_EITHER_WAY = {"cens", "censor", "censoring", "active", "retained"}
_NEGATIONS = {"not", "non", "no", "un"}


@dataclass(frozen=True)
class Durations:
    values: dict[str, pl.Series]  # "duration" and "event", and "since" in seconds if that is where they are from
    good: dict[str, pl.Series]  # by the problem that the other rows have; see PROBLEMS in valid.py

    @staticmethod
    def of(chunk: Chunk, roles: Roles, numbers: NumberReader, date_order: str | None) -> "Durations":
        return _from_dates(chunk, roles, date_order) if roles.since else _from_flag(chunk, roles, numbers)

    def with_rewards(self, roles: Roles) -> dict[str, pl.Series]:
        """Also what `Log` has of them. A row that was cut off has the reward that it gets if nothing more happens."""
        assert roles.horizon
        duration = self.values["duration"]
        ended = self.values["event"] & (duration <= roles.horizon)
        reward = ended.cast(pl.Float64) if roles.chance else duration.set(~ended.fill_null(True), roles.horizon)
        return self.values | {"reward": reward, "followed": duration / roles.horizon}


def _from_flag(chunk: Chunk, roles: Roles, numbers: NumberReader) -> Durations:
    assert roles.reward and roles.event
    cells, flags = chunk[roles.reward], numbers.read(chunk[roles.event], roles.event)
    duration = numbers.read(cells, roles.reward) / (DAY if cells.dtype == pl.Duration else 1)
    event = flags == (0 if _says_no_event(roles.event) else 1)
    empty = is_empty(chunk[roles.event], flags)
    good = {"event code": flags.is_in([0.0, 1.0]) | empty, "event": ~empty}
    return Durations({"duration": duration, "event": event}, good | {"duration": duration.is_between(0, LARGEST)})


def _from_dates(chunk: Chunk, roles: Roles, date_order: str | None) -> Durations:
    assert roles.reward and roles.since and roles.as_of
    start, end, [as_of] = (
        moments(cells)[date_order == "mdy"]
        for cells in (chunk[roles.since], chunk[roles.reward], pl.Series([roles.as_of]))
    )
    # A bare date stands for any time of its day.
    last = end.set(((end % DAY == 0) & (end == start // DAY * DAY)).fill_null(False), None).fill_null(start)
    last = last.set(end.is_null(), as_of)
    good = {
        "late start": (start <= as_of).fill_null(True),
        "late event": (end <= as_of).fill_null(True),
        "since": start.is_not_null(),
        "event date": end.is_not_null() | is_empty(chunk[roles.reward], end),
        "early event": (last >= start).fill_null(True),
    }
    return Durations({"duration": (last - start) / DAY, "event": end.is_not_null(), "since": start}, good)


def _says_no_event(column: str) -> bool:
    return bool((words := name_words(column)) & _NO_EVENT) and not words & _NEGATIONS


def event_notices(column: str | None) -> list[Notice]:
    """Where the name of the event's column leaves a doubt about what its yes means."""
    if column and _says_no_event(column):
        read = "a row that was cut off, and no as the event. If yes is the event, rename the column."
    elif column and name_words(column) & _EITHER_WAY:
        read = "the event. If yes means that the row was cut off, rename the column to 'censored'."
    else:
        return []
    return [Notice("event_meaning", f"A yes in {quote(column)} is read as {read}")]
