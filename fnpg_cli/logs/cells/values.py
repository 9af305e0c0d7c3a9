"""Cells as text, as yes or no, as missing, and as numbers as people write them: 1,234.5 and 1.234,5, 12%, (4)."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal

import polars as pl

from fnpg_cli.core.messages import FnpgError, counted, quote
from fnpg_cli.files.names import find
from fnpg_cli.files.source import Source, in_calendar
from fnpg_cli.logs.words import MISSING_NUMBER, NO, YES

_YES_NO = dict.fromkeys(YES, 1.0) | dict.fromkeys(NO, 0.0)
# The keys that programs spell in several ways: truth values, padded or scientific numbers, and ISO times
RESPELLED = (
    r"^(?:True|TRUE|False|FALSE|-?(?:0|[1-9][0-9]*)\.[0-9]*0|-?[0-9](?:\.[0-9]+)?[eE][+-][0-9]{1,3}"
    r"|[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9:.]+ ?(?:Z|UTC|[+-][0-9:]+)?)$"
)
MARKS = {"point": ".", "comma": ","}
_CURRENCY = r"(?:(?:US|[RCA])?\p{Sc}|USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|kr\.?|zł)"
_POSSIBLE = r"^(?:[^\p{L}:/_]|[A-Zekrzł])*$|^\s*[+-]?(?i:inf)"  # spares ids, dates and prose the slow way
_POINT = r"^[+-]?(\d*|[1-9]\d{0,2}(,\d{2,3})*,\d{3})(\.\d*)?([eE][+-]?\d+)?$"
_COMMA = r"^[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][+-]?\d+)?$"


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


def is_empty(cells: pl.Series, values: pl.Series) -> pl.Series:
    """Those of the cells that were read as no value because they hold none, and not because they are unreadable."""
    return values.is_null() & is_missing(label_text(cells)) if values.has_nulls() else values.is_null()


def yes_no(text: pl.Series) -> pl.Series:
    """1.0 or 0.0; null for any other word."""
    return text.str.strip_chars().str.to_lowercase().replace_strict(_YES_NO, default=None, return_dtype=pl.Float64)


@dataclass(frozen=True)
class NumberReader:
    """Reads one file's numbers. Only a value like 1,234, which reads two ways, depends on anything but itself."""

    source: Source
    given: str | None = None  # --decimal
    usual: str | None = None  # the decimal mark of the log that the policy came from: the last resort

    def read(self, cells: pl.Series, column: str) -> pl.Series:
        """Float64, with null for what is missing or is no number; infinities stay."""
        if cells.dtype == pl.Duration:
            return cells.dt.total_microseconds() / 1e6
        if cells.dtype.is_numeric() or cells.dtype == pl.Boolean:
            return _without_nan(cells.cast(pl.Float64))
        text = label_text(cells)
        if codes := self.codes(column):
            return text.replace_strict(codes, default=None, return_dtype=pl.Float64)
        if (plain := self.plain(text)) is not None:
            return plain
        distinct = text.drop_nulls().unique(maintain_order=True)
        values = yes_no(distinct)
        if len(places := distinct.str.contains(_POSSIBLE).arg_true()):
            spelled = self._spelled(distinct.gather(places), column, len(distinct))
            values = values.scatter(places, spelled.fill_null(values.gather(places)))
        return text.replace_strict(distinct, values, default=None, return_dtype=pl.Float64)

    def codes(self, column: str) -> dict[str, float]:
        """The number behind each of a column's value labels, unless the labels are numbers or yes and no themselves."""
        if not self.source.codes or not (codes := self.source.codes.get(find(column, self.source.codes) or "")):
            return {}
        labels = pl.Series("v", list(codes))
        proven = (
            yes_no(labels).drop_nulls().n_unique() == 2
            or not yes_no(labels).fill_null(labels.cast(pl.Float64, strict=False)).has_nulls()
        )
        return {} if proven else codes

    def plain(self, text: pl.Series) -> pl.Series | None:
        """The quick way, if every cell is a plain number or is missing."""
        natural = "," if self.source.separator == ";" else "."
        if (MARKS.get(self.given or "") or self.source.decimal or natural) != ".":
            return None
        for cells in (text.head(16), text):  # most columns of words show it at once
            values = cells.cast(pl.Float64, strict=False)
            if values.null_count() > cells.null_count() and not is_missing(cells.filter(values.is_null())).all():
                return None
        return _without_nan(values)

    def _spelled(self, text: pl.Series, column: str, distinct: int) -> pl.Series:
        cell = pl.col("v")
        bare = (
            cell.str.normalize("NFKC")
            .str.strip_chars()
            .str.replace_all("[−–]", "-")
            .str.replace(rf"^([(+-]?)\s*{_CURRENCY}\s*", "${1}")
            .str.replace(rf"\s*{_CURRENCY}([)-]?)$", "${1}")
            .str.replace(r"^\((.+)\)$|^([\d.,]+)-$", "-${1}${2}")
            .str.replace(r"\s*%$", "e-2")
        )
        grouped = cell.str.contains(r"^[+-]?\d{1,3}([ '’]\d{3})+([.,]\d+)?$")
        both = (
            text.to_frame("v")
            .select(bare)
            .select(pl.when(grouped).then(cell.str.replace_all("[ '’]", "")).otherwise(cell))
            .select(
                point=pl.when(cell.str.contains(_POINT)).then(cell.str.replace_all(",", "")),
                comma=pl.when(cell.str.contains(_COMMA)).then(cell.str.replace_all(r"\.", "").str.replace(",", ".")),
                infinite=pl.when(cell.str.contains(r"(?i)^[+-]?inf(inity)?$")).then(cell),
            )
            .cast(pl.Float64, strict=False)
        )
        order = ["point", "comma"] if self._mark(text, both, column, distinct) == "." else ["comma", "point"]
        return both.select(pl.coalesce(*order, "infinite").alias("v")).to_series()

    def _mark(self, text: pl.Series, both: pl.DataFrame, column: str, distinct: int) -> str:
        point, comma = both["point"], both["comma"]
        doubtful = text.filter(point != comma)
        if self.given or not len(doubtful):
            return MARKS[self.given or "point"]
        proofs = {
            ".": (point.is_not_null() & comma.is_null()).sum(),
            ",": (comma.is_not_null() & point.is_null()).sum(),
        }
        proven = [mark for mark, count in proofs.items() if count]
        if len(proven) == 1 and (self.source.decimal in (None, proven[0]) or proofs[proven[0]] >= len(doubtful)):
            return proven[0]
        if len(proven) != 1 and self.source.decimal:
            return self.source.decimal
        natural, other = ",." if self.source.separator == ";" else ".,"
        if not proven and (self.source.separator == "," or not doubtful.str.contains(other, literal=True).any()):
            return natural
        if self.usual or point.fill_null(comma).count() < distinct / 2:  # mostly words: no number column
            return self.usual or natural
        raise FnpgError(
            f"{self.source.name}: column {quote(column)} has {counted(len(doubtful), 'value')} like "
            f"{quote(doubtful[0])}, where the mark could be a decimal or a thousands separator. "
            "Pass --decimal point or --decimal comma."
        )


def _without_nan(values: pl.Series) -> pl.Series:
    return values.fill_nan(None) if math.isnan(values.sum()) else values  # the sum is much the cheaper
