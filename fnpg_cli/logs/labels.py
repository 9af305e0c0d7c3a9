"""Cells as text, as yes or no, and as missing."""

import polars as pl

from fnpg_cli.files.calendar import in_calendar
from fnpg_cli.logs.words import MISSING_NUMBER, NO, YES

_YES_NO = dict.fromkeys(YES, 1.0) | dict.fromkeys(NO, 0.0)


def label_text(cells: pl.Series) -> pl.Series:
    """Text stays as it is. A whole number is spelled the same whether a file stores it as 7 or as 7.0."""
    if cells.dtype == pl.Duration:
        cells = cells.dt.total_microseconds() / 1e6
    if cells.dtype.is_float() or (isinstance(cells.dtype, pl.Decimal) and cells.dtype.scale):
        cells = cells.cast(pl.Float64) if cells.dtype.is_decimal() else cells
        return cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if cells.dtype == pl.Binary:
        try:
            return cells.cast(pl.String)
        except pl.exceptions.PolarsError:
            return pl.Series(cells.name, [None if cell is None else _decoded(cell) for cell in cells], pl.String)
    return in_calendar(cells).cast(pl.String)


def _decoded(cell: bytes) -> str:
    try:
        return cell.decode()
    except UnicodeDecodeError:
        return "0x" + cell.hex()


def level_text(cells: pl.Series) -> pl.Series:
    """Text as a category's level: without stray spaces, and with one spelling for each accented letter."""
    return label_text(cells).str.strip_chars().str.normalize("NFC")


def key_text(cells: pl.Series) -> pl.Series:
    """A column's values as the labels of groups; null where one is missing."""
    if cells.dtype.is_nested() or cells.dtype == pl.Object:
        return pl.Series("v", [], pl.String).clear(len(cells))
    text = level_text(cells)
    return text if cells.dtype.is_numeric() else text.set(is_missing(text), None)


def lot_text(cells: pl.Series) -> pl.Series:
    """An id for draws and lots, which must agree between files: one that spells 7 as 7.0 means the same customer."""
    return key_text(cells).str.replace(r"^(-?\d+)\.0+$", "$1")


def is_missing(text: pl.Series, words: list[str] = MISSING_NUMBER) -> pl.Series:
    return text.str.strip_chars().str.to_lowercase().is_in(words).fill_null(True)


def yes_no(text: pl.Series) -> pl.Series:
    """1.0 or 0.0; null for any other word."""
    return text.str.strip_chars().str.to_lowercase().replace_strict(_YES_NO, default=None, return_dtype=pl.Float64)
