"""One writer for each family of output formats."""

import io
import math
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import IO, Any

import polars as pl
from polars.io.plugins import register_io_source

from fnpg_cli.core.atomic import writing_scratch
from fnpg_cli.core.messages import FnpgError, Notice, quote
from fnpg_cli.files.source import first_line, in_calendar

_FORMULA = r"^[\t\r ]*[=+\-@]."
_SIGNED_NUMBER = r"^\s*[+-][\d.,]+([eE][+-]?\d+)?%?\s*$"
_TIME_FORMATS = {date: "yyyy-mm-dd", datetime: "yyyy-mm-dd hh:mm:ss", time: "hh:mm:ss", timedelta: "[h]:mm:ss"}
_TIME_WIDTH = 20
_OUTPUT = "the output"
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LETTERS = 1_048_576, 16_384, 32_767


class Writer:
    def __init__(self) -> None:
        self.notices: list[Notice] = []
        self.converted: dict[str, Any] = {}  # the Arrow fields that columns came from, for a format that can hold them

    def write(self, frame: pl.DataFrame) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        """Complete a file that is not valid until its last batch is known."""


class TextWriter(Writer):
    def __init__(self, stream: IO[bytes], format: str) -> None:
        super().__init__()
        self._stream, self._format, self._started = stream, format, False

    def write(self, frame: pl.DataFrame) -> None:
        _check_dates(frame)
        if raw := [column.name for column in frame if column.dtype == pl.Binary]:
            raise FnpgError(f"Column {quote(raw[0])} holds bytes, which are no text. Use --output-format parquet.")
        # Through a buffer, because Polars would turn a closed pipe into an error of its own.
        buffer = io.BytesIO()
        try:
            if self._format == "jsonl":
                frame.write_ndjson(buffer)
            else:
                separator = "\t" if self._format == "tsv" else ","
                frame.write_csv(buffer, separator=separator, include_header=not self._started)
                self._check_formulas(frame)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise FnpgError(
                f"Cannot write these columns as {self._format}: {first_line(error)}. Use --output-format parquet."
            ) from error
        self._started = True
        unwritten = buffer.getbuffer()
        while unwritten:  # an unbuffered pipe may take only a part
            unwritten = unwritten[self._stream.write(unwritten) :]
        self._stream.flush()

    def _check_formulas(self, frame: pl.DataFrame) -> None:
        texts = [column for column in frame if column.dtype in (pl.String, pl.Categorical, pl.Enum)]
        for column in () if self.notices else [pl.Series("the header", frame.columns, pl.String), *texts]:
            cells = column.alias("v").cast(pl.String)
            risky = cells.filter(cells.str.contains(_FORMULA))
            if len(risky := risky.filter(~risky.str.contains(_SIGNED_NUMBER))):
                message = (
                    f"The cell {quote(risky[0])} in {quote(column.name)} would open in a spreadsheet as a formula. "
                    "It is written exactly as given; for a spreadsheet, write Excel with -o FILE.xlsx."
                )
                self.notices.append(Notice("csv_formula", message))
                return


class ColumnarWriter(Writer):
    """Polars pulls batches while our callers push them, so they wait on disk in between."""

    def __init__(self, path: Path, format: str, metadata: dict[str, str]) -> None:
        super().__init__()
        self._path, self._format, self._metadata = path, format, metadata
        self._schema = pl.Schema()
        self._parts: list[Path] = []

    def write(self, frame: pl.DataFrame) -> None:
        if not self._parts:
            self._schema = frame.schema
        self._parts.append(self._path.with_suffix(f".{len(self._parts)}"))
        with writing_scratch(_OUTPUT):
            self._parts[-1].write_bytes(frame.write_ipc(None, compression="lz4").getvalue())

    @writing_scratch(_OUTPUT, pl.exceptions.PolarsError)
    def finish(self) -> None:
        def parts(*pushed_down: Any) -> Iterator[pl.DataFrame]:
            for part in self._parts:
                yield pl.read_ipc(part.read_bytes())
                part.unlink()

        if self.converted and pl.Int128 not in self._schema.dtypes():
            from fnpg_cli.files.arrow.frames import write_restored  # slow to import

            return write_restored(parts(), self.converted, self._path, self._format)
        rows = register_io_source(parts, schema=self._schema)
        if self._format == "parquet":
            rows.sink_parquet(self._path, metadata=self._metadata or None)
        else:
            rows.sink_ipc(self._path)


class ExcelWriter(Writer):
    @writing_scratch(_OUTPUT)
    def __init__(self, path: Path) -> None:
        import xlsxwriter

        super().__init__()
        self._book = xlsxwriter.Workbook(path, {"constant_memory": True, "tmpdir": path.parent, "use_zip64": True})
        self._sheet, self._row = self._book.add_worksheet(), 0
        self._looks = {kind: self._book.add_format({"num_format": look}) for kind, look in _TIME_FORMATS.items()}

    @writing_scratch(_OUTPUT)
    def write(self, frame: pl.DataFrame) -> None:
        if max(self._row, 1) + frame.height > _SHEET_ROWS or frame.width > _SHEET_COLUMNS:
            raise FnpgError(
                f"An Excel sheet holds {_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} columns. Write CSV or Parquet."
            )
        _check_dates(frame)
        if not self._row:
            self._append(frame.columns, frame.columns)
            for place, dtype in enumerate(frame.dtypes):
                if dtype.is_temporal():  # a date that does not fit its cell shows as ####
                    self._sheet.set_column(place, place, _TIME_WIDTH)
        for row in frame.iter_rows():
            self._append(row, frame.columns)

    def _append(self, cells: Any, names: list[str]) -> None:
        for place, cell in enumerate(cells):
            if isinstance(cell, bool):
                self._sheet.write_boolean(self._row, place, cell)
            elif _is_sheet_number(cell):
                self._sheet.write_number(self._row, place, float(cell))
            elif _is_sheet_time(cell):
                self._sheet.write_datetime(self._row, place, cell, self._looks[type(cell)])
            elif cell is not None:
                self._write_text(place, str(cell), names[place])
        self._row += 1

    def _write_text(self, place: int, text: str, name: str) -> None:
        if len(text) > _CELL_LETTERS:
            raise FnpgError(
                f"Column {quote(name)}, row {self._row:,}, is longer than the {_CELL_LETTERS:,} characters "
                "that an Excel cell holds. Write CSV or Parquet."
            )
        if text.startswith("<r>") and text.endswith("</r>"):  # XlsxWriter would copy this into the sheet as markup
            self._sheet.write_rich_string(self._row, place, text[0], text[1], text[2:])
        else:
            self._sheet.write_string(self._row, place, text)

    def finish(self) -> None:
        from xlsxwriter.exceptions import FileCreateError

        with writing_scratch(_OUTPUT, FileCreateError):
            self._book.close()


def _is_sheet_number(cell: object) -> bool:
    """Excel keeps 15 digits, so a longer number, such as an id, is written as text."""
    if isinstance(cell, int | Decimal):
        return -(10**15) < cell < 10**15 and Decimal(f"{float(cell):.15g}") == cell
    return isinstance(cell, float) and math.isfinite(cell)


def _is_sheet_time(cell: object) -> bool:
    """Excel has no time zones, nothing finer than a millisecond, and no sound dates before March 1900."""
    if isinstance(cell, timedelta):
        return cell >= timedelta(0) and not cell.microseconds % 1000
    if isinstance(cell, datetime | time) and (cell.tzinfo or cell.microsecond % 1000):
        return False
    return isinstance(cell, time) or (isinstance(cell, date) and (cell.year, cell.month) >= (1900, 3))


def _check_dates(frame: pl.DataFrame) -> None:
    for column in frame:
        if in_calendar(column.alias("v")).null_count() > column.null_count():
            raise FnpgError(f"Column {quote(column.name)} has a date outside the years 1 to 9999. Write Parquet.")
