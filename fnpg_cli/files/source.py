"""One opened file, whatever its format."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from fnpg_cli.core.messages import FnpgError, Notice
from fnpg_cli.files import maxima
from fnpg_cli.files.names import tidy

EXACT = 2**53  # a float holds every whole number up to this
_BATCH_CELLS = 4_500_000
_BATCH_BYTES = 32 * 2**20
_BATCH_ROWS = 125_000  # the row group that Polars writes
_FIRST_DAY, _LAST_DAY = -719_162, 2_932_896  # counted from 1970
_PER_DAY = {"ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}


@dataclass(frozen=True)
class Coding:
    """How a column of Stata, SPSS or SAS is stored, if its values stand for labels or dates."""

    dtype: pl.DataType
    labels: Mapping[Any, str] = field(default_factory=dict)  # by code
    seen: frozenset[Any] = frozenset()  # the codes in its rows; only some if they far outnumber the labels


@dataclass
class Source:
    name: str
    schema: dict[str, pl.DataType]  # empty for a file that holds nothing at all
    read: Callable[[Sequence[str]], Iterator[pl.DataFrame]]  # frames with at least these columns
    notices: list[Notice] = field(default_factory=list)
    sheet_like: bool = False  # may have blank rows and stray spaces
    separator: str | None = None
    decimal: str | None = None  # the decimal mark that the first rows prove
    sparse: bool = False  # an absent number is 0 and an absent action is not allowed, as in Vowpal Wabbit
    roles: dict[str, Any] = field(default_factory=dict)  # roles that the format itself declares
    padded_names: dict[str, str] = field(default_factory=dict)  # as the file has those with stray spaces
    action_key: str | None = None  # what names the actions of Vowpal Wabbit's events
    codes: dict[str, dict[str, float]] = field(default_factory=dict)  # by column, the number behind each value label
    codings: dict[str, Coding] = field(default_factory=dict)  # by column; see codings.py
    converted: dict[str, Any] = field(default_factory=dict)  # the Arrow field of each column that Polars cannot hold


def empty_source(name: str) -> Source:
    return Source(name, {}, lambda columns: iter(()))


def typed_source(
    name: str, columns: Sequence[tuple[str, pl.DataType]], read: Callable[[list[int]], Iterator[pl.DataFrame]]
) -> Source:
    """For a file that states its columns' names and types. `read` gives those at some places, under any names."""
    check_width(len(columns), name)
    given = dict.fromkeys(column for column, _ in columns)
    names, notices = tidy((column for column, _ in columns), name)
    places = {column: place for place, column in enumerate(names)}

    def named(wanted: Sequence[str]) -> Iterator[pl.DataFrame]:
        for frame in read([places[column] for column in wanted]):
            frame.columns = list(wanted)
            yield frame

    padded_names = {column.strip(): column for column in given if column.strip() and column.strip() not in given}
    return Source(
        name, {plain: columns[place][1] for plain, place in places.items()}, named, notices, padded_names=padded_names
    )


def batch_rows(width: int) -> int:
    return min(_BATCH_ROWS, _BATCH_CELLS // max(width, 1))


def coalesce(frames: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Join small frames into batches: a block of a wide file holds too few rows to pay for a pass over its columns."""
    waiting: list[pl.DataFrame] = []
    rows = size = 0
    for frame in frames:
        if waiting and (
            rows + frame.height > batch_rows(frame.width) or size > _BATCH_BYTES or frame.schema != waiting[0].schema
        ):
            yield pl.concat(waiting)
            waiting, rows, size = [], 0, 0
        waiting.append(frame)
        rows, size = rows + frame.height, size + int(frame.estimated_size())
    if waiting:
        yield pl.concat(waiting)


def check_width(width: int, name: str) -> None:
    if width > maxima.COLUMNS:
        raise FnpgError(f"{name} has more than the limit of {maxima.COLUMNS:,} columns. Keep only those you need.")


def frame_of(columns: dict[str, pl.Series], height: int) -> pl.DataFrame:
    return pl.DataFrame(columns) if columns else pl.DataFrame(height=height)


def common_type(one: pl.DataType, other: pl.DataType) -> pl.DataType:
    if one == other or other == pl.Null:
        return one
    if one == pl.Null:
        return other
    if one.is_numeric() and other.is_numeric():
        return pl.concat([pl.DataFrame(schema={"v": t}) for t in (one, other)], how="vertical_relaxed").dtypes[0]
    return pl.String()


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0][:200]


def in_calendar(cells: pl.Series) -> pl.Series:
    """With null for dates outside the years 1 to 9999, such as DuckDB's "infinity", which Python cannot spell."""
    if cells.dtype not in (pl.Date, pl.Datetime):
        return cells
    days = cells.to_physical() // (_PER_DAY[cells.dtype.time_unit] if isinstance(cells.dtype, pl.Datetime) else 1)
    beyond = ((days < _FIRST_DAY) | (days > _LAST_DAY)).fill_null(False)
    return cells.zip_with(~beyond, cells.clear(len(cells))) if beyond.any() else cells
