"""The numbers that a date or a list stands for, since a model can use neither as it is."""

import numpy as np
import polars as pl

from fnpg_cli.logs.dates import seconds
from fnpg_cli.logs.labels import label_text
from fnpg_cli.logs.log import Feature

DAY = 86_400  # seconds
NUMBER_LIST = r"^\[[-+\d.eE,\s]*(?:(?:null|nan|NaN)[-+\d.eE,\s]*)*\]$"  # as a text file spells one
_DATE_PARTS = ("time", "weekday", "hour", "month")
_MOST_ENTRIES = 1024  # of a list; a longer one is summarized, like one whose length varies


def date_features(column: str, date_order: str) -> list[Feature]:
    return [Feature(f"{column} ({part})", "number", (), column, part, date_order) for part in _DATE_PARTS]


def list_features(column: str, shortest: int, longest: int) -> list[Feature]:
    """Each entry, if the lists are all as long, as embeddings are. Otherwise an entry's place means little."""
    entries = shortest == longest <= _MOST_ENTRIES
    parts = [str(place) for place in range(longest)] if entries else ["length", "mean", "last"]
    return [Feature(f"{column} ({part})", "number", (), column, part) for part in parts]


def is_date(feature: Feature) -> bool:
    return feature.part in _DATE_PARTS


def as_dates(cells: pl.Series, date_order: str) -> pl.Series:
    """Datetimes in UTC, with null for what is no date. Numbers are seconds since 1970."""
    if cells.dtype == pl.Time:
        cells = cells.cast(pl.Int64) / 1e9
    if not cells.dtype.is_numeric():
        day_first, month_first = seconds(cells)
        cells = month_first.fill_null(day_first) if date_order == "mdy" else day_first.fill_null(month_first)
    return (cells.cast(pl.Float64) * 1e6).round().cast(pl.Int64, strict=False).cast(pl.Datetime("us")).alias("v")


def holds_numbers(dtype: pl.DataType) -> bool:
    """Whether this is the type of a list of numbers."""
    return isinstance(dtype, pl.List | pl.Array) and dtype.inner.is_numeric()


def as_lists(cells: pl.Series) -> pl.Series:
    """Lists of Float64, with null for what is no list of numbers."""
    if holds_numbers(cells.dtype):
        return cells.cast(pl.List(pl.Float64))
    if cells.dtype.is_nested() or cells.dtype == pl.Object:
        return pl.Series("v", [], pl.List(pl.Float64)).clear(len(cells))
    text = label_text(cells).str.strip_chars()
    text = text.set(~text.str.contains(NUMBER_LIST).fill_null(False), None)
    return text.str.extract_all(r"[^\[\],\s]+").cast(pl.List(pl.Float64), strict=False)


def part_of(column: pl.Series, part: str) -> pl.Series:
    """One number from each cell of `as_dates` or `as_lists`."""
    match part:
        case "time":
            return column.dt.epoch("us") / (1e6 * DAY)  # in days, which single precision holds to three minutes
        case "weekday" | "hour" | "month":
            values: pl.Series = getattr(column.dt, part)()
        case "length":
            values = column.list.len()
        case "mean":
            values = column.list.mean()
        case _:
            values = column.list.get(-1 if part == "last" else int(part), null_on_oob=True)
    values = values.cast(pl.Float64).fill_nan(None)
    return values.set((values.abs() > float(np.finfo(np.float32).max)).fill_null(False), None)
