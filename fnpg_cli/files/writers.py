"""One writer for each family of output formats."""

import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import polars as pl
from polars.io.plugins import register_io_source

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.notices import Notice
from fnpg_cli.core.text import quote
from fnpg_cli.files.source import first_line

_FORMULA = r"^[\t\r ]*[=+\-@]."
_SIGNED_NUMBER = r"^\s*[+-][\d.,]+([eE][+-]?\d+)?%?\s*$"
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LETTERS = 1_048_576, 16_384, 32_767


class Writer:
    def __init__(self) -> None:
        self.notices: list[Notice] = []

    def write(self, frame: pl.DataFrame) -> None:
        raise NotImplementedError

    def finish(self) -> None:
        """Complete a file that is not valid until its last batch is known."""


class TextWriter(Writer):
    def __init__(self, stream: IO[bytes], format: str) -> None:
        super().__init__()
        self._stream, self._format, self._started = stream, format, False

    def write(self, frame: pl.DataFrame) -> None:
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
        frame.write_ipc(self._parts[-1], compression="lz4")

    def finish(self) -> None:
        def parts(*pushed_down: Any) -> Iterator[pl.DataFrame]:
            for part in self._parts:
                yield pl.read_ipc(part.read_bytes())
                part.unlink()

        rows = register_io_source(parts, schema=self._schema)
        if self._format == "parquet":
            rows.sink_parquet(self._path, metadata=self._metadata or None)
        else:
            rows.sink_ipc(self._path)


class ExcelWriter(Writer):
    def __init__(self, path: Path) -> None:
        import xlsxwriter

        super().__init__()
        self._book = xlsxwriter.Workbook(path, {"constant_memory": True, "tmpdir": path.parent, "use_zip64": True})
        self._sheet, self._row = self._book.add_worksheet(), 0

    def write(self, frame: pl.DataFrame) -> None:
        if max(self._row, 1) + frame.height > _SHEET_ROWS or frame.width > _SHEET_COLUMNS:
            raise FnpgError(
                f"An Excel sheet holds {_SHEET_ROWS:,} rows and {_SHEET_COLUMNS:,} columns. Write CSV or Parquet."
            )
        if not self._row:
            self._append(frame.columns, frame.columns)
        for row in frame.iter_rows():
            self._append(row, frame.columns)

    def _append(self, cells: Any, names: list[str]) -> None:
        for place, cell in enumerate(cells):
            if isinstance(cell, bool):
                self._sheet.write_boolean(self._row, place, cell)
            # Excel keeps 15 digits, so a longer whole number, such as an id, is written as text.
            elif (isinstance(cell, float) and math.isfinite(cell)) or (isinstance(cell, int) and abs(cell) < 10**15):
                self._sheet.write_number(self._row, place, cell)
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
        self._book.close()
