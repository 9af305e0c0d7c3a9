"""Dates outside the years 1 to 9999, such as DuckDB's "infinity". Neither Python nor Polars can spell them."""

import polars as pl

_FIRST_DAY, _LAST_DAY = -719_162, 2_932_896  # counted from 1970
_PER_DAY = {"ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}


def in_calendar(cells: pl.Series) -> pl.Series:
    """With null for each such date. Other types stay as they are."""
    if cells.dtype not in (pl.Date, pl.Datetime):
        return cells
    days = cells.to_physical() // (_PER_DAY[cells.dtype.time_unit] if isinstance(cells.dtype, pl.Datetime) else 1)
    beyond = ((days < _FIRST_DAY) | (days > _LAST_DAY)).fill_null(False)
    return cells.zip_with(~beyond, cells.clear(len(cells))) if beyond.any() else cells
