"""Excel workbooks."""

import io
import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import fastexcel
import polars as pl

from fnpg_cli.core.messages import FnpgError, Notice, listing, quote
from fnpg_cli.files import maxima
from fnpg_cli.files.arrow.frames import open_frame
from fnpg_cli.files.formats.header import find_header, proven_decimal
from fnpg_cli.files.names import find, tidy
from fnpg_cli.files.source import EXACT, Source, empty_source, first_line
from fnpg_cli.files.streams import BLOCK

_ERROR_VALUE = re.compile(rb'( t="e"[^>]*(?<!/)>(?:<(?:\w+:)?f\b[^>]*>(?:[^<]*</(?:\w+:)?f>)?)?<(?:\w+:)?v>)[^<]*')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,7})(\d{1,10})"[^>]*(?<!/)>')


def open_excel(path: Path, name: str, sheet: str | None) -> Source:
    try:
        if zipfile.is_zipfile(path):
            _check_size(path, name)
        try:
            return _open(path.read_bytes(), name, sheet)  # given a path, the library would trust the extension
        except fastexcel.CalamineError as error:
            if "cell error value" not in str(error):
                raise
            return _open(_with_old_errors(path), name, sheet)
    except (fastexcel.FastExcelError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise FnpgError(
            f"{name} cannot be opened as an Excel workbook ({first_line(error)}). "
            "Save it again as .xlsx without a password, or as CSV."
        ) from error


def _open(content: bytes, name: str, sheet: str | None) -> Source:
    book = fastexcel.read_excel(content)
    sheet, notices = _choose_sheet(book, name, sheet)
    top = book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=300, dtypes="string").to_polars().rows()
    if (header := find_header(top)) is None:
        return empty_source(name)
    frame = _cells(book, sheet, header + 1, len(top[header]))
    names, repeats = tidy(top[header], name)
    columns = zip(names, map(_whole_numbers, frame), strict=True)
    frame = pl.DataFrame(dict(columns)) if frame.width else pl.DataFrame(schema=dict.fromkeys(names, pl.String))
    texts = [column.head(300).to_list() for column in frame if column.dtype == pl.String]
    return replace(
        open_frame(frame.lazy(), name), notices=notices + repeats, sheet_like=True, decimal=proven_decimal(texts)
    )


def _cells(book: fastexcel.ExcelReader, sheet: str, first_row: int, width: int) -> pl.DataFrame:
    def load(**options: Any) -> pl.DataFrame:
        return book.load_sheet(
            sheet, header_row=None, skip_rows=first_row, schema_sample_rows=None, **options
        ).to_polars()

    def column(place: int) -> pl.Series:
        try:
            return load(use_columns=[place]).to_series()
        except fastexcel.UnsupportedColumnTypeCombinationError:  # such as a word among durations
            times, texts = (load(use_columns=[place], dtypes=kind).to_series() for kind in ("duration", "string"))
            return times if 2 * times.count() > texts.count() else texts

    try:
        return load()
    except fastexcel.UnsupportedColumnTypeCombinationError:
        return pl.DataFrame({str(place): column(place) for place in range(width)})


def _with_old_errors(path: Path) -> bytes:
    """The library knows Excel's old error values, as missing, but stops at a newer one such as #SPILL!."""
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(content := io.BytesIO(), "w") as new:
        for item in old.namelist():
            new.writestr(
                item, _ERROR_VALUE.sub(rb"\1#N/A", old.read(item)) if item.endswith(".xml") else old.read(item)
            )
    return content.getvalue()


def _whole_numbers(column: pl.Series) -> pl.Series:
    """Excel stores every number as a float, but an id of 7 must not come back as 7.0."""
    column = column.alias("v")
    if column.dtype == pl.Float64 and ((column == column.floor()) & (column.abs() < EXACT)).all():
        return column.cast(pl.Int64)
    return column


def _choose_sheet(book: fastexcel.ExcelReader, name: str, wanted: str | None) -> tuple[str, list[Notice]]:
    if wanted is not None:
        if (found := find(wanted, book.sheet_names)) is None:
            raise FnpgError(f"{name} has no sheet {quote(wanted)}. Pass --sheet one of {listing(book.sheet_names)}.")
        return found, []
    if not book.sheet_names:
        raise FnpgError(f"{name} is a damaged workbook with no sheets. Save it again.")
    if len(book.sheet_names) == 1:
        return book.sheet_names[0], []
    sheets = [book.load_sheet(title, header_row=None, n_rows=1, dtypes="string") for title in book.sheet_names]
    chosen = max(
        sheets, key=lambda sheet: (sheet.visible == "visible" and sheet.width > 0, sheet.total_height * sheet.width)
    )
    others = [other.name for other in sheets if other.width and other is not chosen]
    which = f"largest {chosen.visible.removeprefix('very')} sheet"
    message = f"Read the {which} of {name}, {quote(chosen.name)}, and not {listing(others)}. Choose with --sheet."
    return chosen.name, [Notice("sheet_chosen", message)] if others else []


def _check_size(path: Path, name: str) -> None:
    """A sheet is loaded whole, as a dense grid: one far-off cell could take all the memory there is."""
    with zipfile.ZipFile(path) as archive:
        if not any(item.filename.startswith("xl/") or item.filename == "content.xml" for item in archive.infolist()):
            raise FnpgError(f"{name} is a zip archive, not a workbook. Unzip it and name the files or their folder.")
        too_large = sum(item.file_size for item in archive.infolist()) > maxima.WORKBOOK_BYTES
        sheets = [item for item in archive.namelist() if item.startswith("xl/worksheets/") and item.endswith(".xml")]
        if too_large or any(_grid_cells(archive, sheet) > maxima.SHEET_CELLS for sheet in sheets):
            raise FnpgError(
                f"{name} is past the limit for a workbook ({maxima.WORKBOOK_BYTES >> 30} GiB unpacked, "
                f"{maxima.SHEET_CELLS:,} cells from A1 to a sheet's farthest cell). Save the log as CSV or Parquet."
            )


def _grid_cells(archive: zipfile.ZipFile, sheet: str) -> int:
    height, letters, tail = 0, {b"A"}, b""
    with archive.open(sheet) as xml:
        while block := xml.read(BLOCK):
            cells = _FILLED_CELL.findall(tail + block)
            letters.update(column for column, _ in cells)
            height, tail = max([height, *(int(row) for row in {row for _, row in cells})]), block[-200:]
    return height * max(sum((code - 64) * 26**place for place, code in enumerate(word[::-1])) for word in letters)
