"""Cells as text, as yes or no, and as missing."""

import re
from datetime import UTC, datetime
from decimal import Decimal

import polars as pl

from fnpg_cli.files.source import in_calendar
from fnpg_cli.logs.words import MISSING_NUMBER, NO, YES

_YES_NO = dict.fromkeys(YES, 1.0) | dict.fromkeys(NO, 0.0)
# The keys that programs spell in several ways: truth values, padded or scientific numbers, and ISO times
RESPELLED = (
    r"^(?:True|TRUE|False|FALSE|-?(?:0|[1-9][0-9]*)\.[0-9]*0|-?[0-9](?:\.[0-9]+)?[eE][+-][0-9]{1,3}"
    r"|[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9:.]+ ?(?:Z|UTC|[+-][0-9:]+)?)$"
)


def label_text(cells: pl.Series) -> pl.Series:
    """Text stays as it is. A whole number is spelled the same whether a file stores it as 7 or as 7.0."""
    if cells.dtype == pl.Duration:
        cells = cells.dt.total_microseconds() / 1e6
    if isinstance(cells.dtype, pl.Decimal) and cells.dtype.scale:  # a whole one may be an id, too long for a float
        return cells.cast(pl.String).str.extract(r"^(-?\d+)\.0+$").fill_null(label_text(cells.cast(pl.Float64)))
    if cells.dtype.is_float():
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


def id_text(cells: pl.Series) -> pl.Series:
    """An id, which must agree between files: one that spells 7 as 7.0 means the same customer."""
    return key_text(cells).str.replace(r"^(-?\d+)\.0+$", "$1")


def lot_text(cells: pl.Series) -> pl.Series:
    """An id for draws and lots. A number, a time or a truth value has one spelling, however a file stores it."""
    text = id_text(cells)
    if not len(places := text.str.contains(RESPELLED).fill_null(False).arg_true()):
        return text
    odd = text.gather(places)
    return text.scatter(places, odd.replace_strict({cell: _respelled(cell) for cell in odd.unique()}))


def _respelled(text: str) -> str:
    if ":" in text:
        try:
            moment = datetime.fromisoformat(re.sub(" ?UTC$| (?=[+-])", "", text))
            moment = moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
        except (ValueError, OverflowError):  # it only looks like a time
            return text
        return str(moment).removesuffix(" 00:00:00")
    if text.isalpha():
        return text.lower()
    digits = f"{Decimal(text):f}"
    return digits.rstrip("0").removesuffix(".") if "." in digits else digits


def is_missing(text: pl.Series, words: list[str] = MISSING_NUMBER) -> pl.Series:
    return text.str.strip_chars().str.to_lowercase().is_in(words).fill_null(True)


def yes_no(text: pl.Series) -> pl.Series:
    """1.0 or 0.0; null for any other word."""
    return text.str.strip_chars().str.to_lowercase().replace_strict(_YES_NO, default=None, return_dtype=pl.Float64)
