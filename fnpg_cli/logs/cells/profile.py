"""What one column holds, in counts that add up across batches and files."""

import math
from dataclasses import dataclass, field

import polars as pl

from fnpg_cli.files import maxima
from fnpg_cli.files.names import find
from fnpg_cli.files.table import Chunk
from fnpg_cli.logs.cells.dates import STAMP, as_lists, holds_numbers
from fnpg_cli.logs.cells.faults import Fault
from fnpg_cli.logs.cells.values import NumberReader, is_missing, label_text, level_text, yes_no
from fnpg_cli.logs.words import LARGEST_FEATURE, Conversion

_MANY_FRACTIONS = 200  # a column with more is a measurement, and no set of codes


def _no_levels() -> pl.DataFrame:
    return pl.DataFrame(schema={"v": pl.String, "n": pl.Int64})


@dataclass
class Profile:
    numbers: int = 0  # cells that hold a number, or yes or no
    yes_no: int = 0
    dates: int = 0
    words: Fault = field(default_factory=Fault)  # cells that hold anything else, dates included
    infinite: Fault = field(default_factory=Fault)
    low: float = math.inf
    high: float = -math.inf
    fractions: set[float] = field(default_factory=set)  # distinct numbers that are not whole, until there are many
    coded: bool = False  # stored as a category
    typed: bool = False  # stored as numbers or booleans
    nested: bool = False  # holds lists or objects that are not lists of numbers
    lists: int = 0  # cells that hold a list of numbers
    lengths: tuple[float, float] = (math.inf, -math.inf)  # of those lists
    leading: tuple[int, int] = (0, 0)  # the largest first, and second, number of the dates that are like 01/02/2024
    conversions: set[Conversion] = field(default_factory=set)  # that some cell needed
    # The rows of each value; None past the limit, or once the column is `measured`.
    levels: pl.DataFrame | None = field(default_factory=_no_levels)

    @property
    def present(self) -> int:
        return self.numbers + self.words.count + self.infinite.count

    @property
    def whole(self) -> bool:
        return not self.fractions

    @property
    def measured(self) -> bool:
        """True once there are too many distinct fractions for codes; counting levels can then stop."""
        return len(self.fractions) > _MANY_FRACTIONS and not self.coded

    def add(self, later: "Profile") -> None:
        self.numbers += later.numbers
        self.yes_no += later.yes_no
        self.dates += later.dates
        self.words += later.words
        self.infinite += later.infinite
        self.low, self.high = min(self.low, later.low), max(self.high, later.high)
        self.fractions |= set() if self.measured else later.fractions
        self.coded |= later.coded
        self.typed |= later.typed
        self.nested |= later.nested
        self.conversions |= later.conversions
        self._add_lists(later.lists, *later.lengths)
        self._add_leading(*later.leading)
        self._add_levels(later.levels)

    def observe(self, chunk: Chunk, column: str, reader: NumberReader) -> None:
        cells = chunk[column]
        if holds_numbers(cells.dtype):
            self._observe_lists(cells)
        elif cells.dtype.is_nested() or cells.dtype == pl.Object:
            self.nested = True
        elif cells.dtype in (pl.Date, pl.Datetime, pl.Time):
            self.dates += cells.count()
            self.words += Fault.where(cells.is_not_null(), chunk, cells)
            self.levels = None
        else:
            self._note("duration", cells.dtype == pl.Duration)
            self._note("value labels", find(column, chunk.source.codes) is not None)
            self._note("codes", bool(reader.codes(column)))
            self.coded |= cells.dtype in (pl.Categorical, pl.Enum)
            if cells.dtype.is_numeric() or cells.dtype in (pl.Boolean, pl.Duration):
                self.typed = True
                self.yes_no += cells.count() if cells.dtype == pl.Boolean else 0
                self._observe_numbers(reader.read(cells, column), chunk, cells)
            else:
                self._observe_text(label_text(cells), chunk, column, reader)
            self._count_levels(cells)

    def _observe_text(self, text: pl.Series, chunk: Chunk, column: str, reader: NumberReader) -> None:
        values = reader.plain(text)
        if values is None:
            values = reader.read(text, column)
            counts = text.drop_nulls().value_counts(name="n")
            distinct, rows = counts["v"].str.strip_chars(), counts["n"]
            self.yes_no += int(rows.filter(yes_no(distinct).is_not_null()).sum())
            dated = distinct.str.contains(STAMP)
            self.dates += int(rows.filter(dated).sum())
            self._observe_dates(distinct.filter(dated))
            if distinct.str.starts_with("[").any():
                self._observe_lists(text)
            blank = counts["v"].filter(is_missing(distinct))
            as_written = text.str.strip_chars().cast(pl.Float64, strict=False).fill_null(yes_no(text))
            self._note(
                "formatted", not reader.codes(column) and (values.ne_missing(as_written) & values.is_not_null()).any()
            )
            self.words += Fault.where(values.is_null() & ~text.is_in(blank.implode()).fill_null(True), chunk, text)
        self._observe_numbers(values, chunk, text)

    def _observe_dates(self, text: pl.Series) -> None:
        first, second = (text.str.extract(r"^(\d\d?)[-/](\d\d?)[-/]", group).cast(pl.Float64) for group in (1, 2))
        self._add_leading(int(max(span(first)[1], 0)), int(max(span(second)[1], 0)))

    def _add_leading(self, first: int, second: int) -> None:
        self.leading = max(self.leading[0], first), max(self.leading[1], second)

    def _observe_lists(self, cells: pl.Series) -> None:
        lengths = as_lists(cells).list.len().cast(pl.Float64)
        self._add_lists(lengths.count(), *span(lengths))

    def _add_lists(self, count: int, shortest: float, longest: float) -> None:
        self.lists, self.lengths = self.lists + count, (min(self.lengths[0], shortest), max(self.lengths[1], longest))

    def _observe_numbers(self, values: pl.Series, chunk: Chunk, cells: pl.Series) -> None:
        low, high = span(values)
        if max(-low, high) > LARGEST_FEATURE:
            self.infinite += Fault.where(values.abs() > LARGEST_FEATURE, chunk, cells)
            values = values.filter(values.abs() <= LARGEST_FEATURE)
            low, high = span(values)
        self.numbers += values.count()
        self.low, self.high = min(self.low, low), max(self.high, high)
        for part in () if cells.dtype.is_integer() else (values.head(4 * _MANY_FRACTIONS), values):
            if len(self.fractions) <= _MANY_FRACTIONS:
                self.fractions.update(part.filter(part != part.floor()).unique().head(_MANY_FRACTIONS + 1))

    def _count_levels(self, cells: pl.Series) -> None:
        if self.levels is None or self.measured:
            self.levels = None
            return
        if cells.dtype.is_numeric() and cells.drop_nulls().head(maxima.LEVELS * 9 // 8).n_unique() > maxima.LEVELS + 1:
            self.levels = None
            return
        counts = cells.value_counts(name="n")
        levels = written = label_text(counts["v"])
        if not cells.dtype.is_numeric():
            levels, stripped = level_text(written), written.str.strip_chars()
            self._note("spaces", ((written != stripped) & ~is_missing(stripped)).any())
            self._note("accents", ((stripped != levels) & (stripped != levels.str.normalize("NFD"))).any())
        found = pl.DataFrame({"v": levels, "n": counts["n"].cast(pl.Int64)})
        self._add_levels(found.drop_nulls() if levels.null_count() else found)

    def _note(self, conversion: Conversion, needed: bool) -> None:
        if needed:
            self.conversions.add(conversion)

    def _add_levels(self, counts: pl.DataFrame | None) -> None:
        if self.levels is None or counts is None or self.measured:
            self.levels = None
            return
        total = pl.concat([self.levels, counts]).group_by("v").sum()
        self.levels = total if len(total) <= maxima.LEVELS else None


def span(values: pl.Series) -> tuple[float, float]:
    """The least and greatest value; (inf, -inf) if there is none."""
    low, high = values.min(), values.max()
    return (low, high) if isinstance(low, float) and isinstance(high, float) else (math.inf, -math.inf)
