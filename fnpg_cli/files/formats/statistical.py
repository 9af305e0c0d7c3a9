"""The files of Stata, SPSS and SAS, which keep labels apart from codes, and can be cut short unnoticed."""

import codecs
import io
import math
import mmap
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from encodings.aliases import aliases
from pathlib import Path
from typing import IO, Any

import polars as pl

from fnpg_cli.core.extras import require
from fnpg_cli.core.messages import FnpgError
from fnpg_cli.files.formats.codings import decoded, format_name, label_texts, mostly_labelled, time_decoder, with_labels
from fnpg_cli.files.formats.spooled import spool_frames
from fnpg_cli.files.source import EXACT, Coding, Source, batch_rows, check_width, first_line

# How each kind of file starts: its maker, and the function of pyreadstat that reads it.
KINDS = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00-\x08]": ("Stata", "read_dta"),
    rb"\$FL[23]@": ("SPSS", "read_sav"),
    rb".{40}ASCII SPSS PORT FILE": ("SPSS", "read_por"),
    rb"\0{12}\xc2\xea\x81\x60": ("SAS", "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": ("SAS", "read_xport"),
}
_RECORD = 80  # bytes; a transport file is filled with spaces to a whole number of these
_STATA_END = b"</stata_dta>"
_TABLE_START = 4  # the most bytes that state the length of a table of labels, in the formats before Stata 13


def open_statistical(path: Path, name: str, kind: tuple[str, str], encoding: str | None, scratch: Path) -> Source:
    maker, reader = kind
    require("stats", f"{name} is a {maker} file")
    file = _File(path, name, maker, reader, encoding)
    about = file.read(metadataonly=True)[1]
    check_width(len(about.column_names), name)
    labels = about.variable_value_labels
    if reader == "read_xport":
        check_transport(path, name, sum(about.variable_storage_width.values()))
    elif reader == "read_dta":
        check_stata(path, name, lambda stream: file.read(stream, metadataonly=True))
    elif reader == "read_sas7bdat" and (catalogue := _catalogue(path)):
        formats = _File(catalogue, str(catalogue), maker, "read_sas7bcat", encoding).read()[1].value_labels
        formats = {format_name(written): texts for written, texts in formats.items()}
        used = {column: format_name(written) for column, written in about.variable_to_label.items()}
        labels = {column: formats[format] for column, format in used.items() if format in formats}
    values = {column: _Values(labels.get(column, {})) for column in about.column_names}

    def frames() -> Iterator[pl.DataFrame]:
        for frame in file.frames(about):
            for column in frame:
                values[column.name].observe(column.alias("v").drop_nulls())
            yield frame

    source = spool_frames(frames(), name, scratch)
    # These formats store every number as a float, but an id of 7 must not come back as 7.0.
    schema = {
        column: pl.Int64() if dtype.is_float() and values[column].whole else dtype
        for column, dtype in source.schema.items()
    }

    def typed(cells: pl.Series) -> pl.Series:
        name, cells = cells.name, cells.alias("v")
        return cells.cast(schema[name] if cells.count() else pl.Null).cast(schema[name]).alias(name)

    def read(columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        return (pl.DataFrame([typed(column) for column in frame]) for frame in source.read(columns))

    return _with_meanings(replace(source, schema=schema, read=read), maker, about.original_variable_types, values)


@dataclass
class _Values:
    """What a column's rows hold."""

    labels: Mapping[Any, str]
    seen: set[Any] = field(default_factory=set)  # as in Coding
    whole: bool = True
    low: float = math.inf
    high: float = -math.inf

    def observe(self, cells: pl.Series) -> None:
        if self.labels:
            self.seen.update(cells.unique().head(2 * len(self.labels) + 1))
        if cells.dtype.is_float():
            self.whole &= bool(((cells == cells.floor()) & (cells.abs() < EXACT)).all())
        if cells.dtype.is_numeric() and len(cells):
            numbers = cells.to_numpy()
            self.low, self.high = min(self.low, float(numbers.min())), max(self.high, float(numbers.max()))


def _with_meanings(source: Source, maker: str, formats: Mapping[str, Any], values: Mapping[str, _Values]) -> Source:
    """With dates for the numbers that stand for them, and labels for the codes."""
    times, texts, codings = {}, {}, {}
    for column, dtype in source.schema.items():
        found = values[column]
        if dtype.is_numeric() and (decoder := time_decoder(maker, formats[column] or "", found.low, found.high)):
            times[column], codings[column] = decoder, Coding(dtype)
        elif found.seen:
            # A special missing value, such as .a, may have a label too.
            labels = {code: text for code, text in found.labels.items() if isinstance(code, str) != dtype.is_numeric()}
            codings[column] = coding = Coding(dtype, labels, frozenset(found.seen))
            if mostly_labelled([coding]):
                texts[column] = label_texts(coding, coding.seen)
    return with_labels(decoded(replace(source, codings=codings), times), texts)


def _catalogue(path: Path) -> Path | None:
    """SAS keeps its labels in a file of their own."""
    return next(filter(Path.is_file, (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))), None)


def _spellings(encoding: str) -> list[str]:
    """The library asks the system's iconv, which knows most encodings under only some of their names in Python."""
    names = [encoding]
    with suppress(LookupError, ValueError):
        usual = codecs.lookup(encoding).name.removesuffix("-sig")
        names += [usual, *(alias for alias, codec in aliases.items() if codec == usual.replace("-", "_"))]
    return [spelled for name in names for spelled in (name, name.replace("_", "-"))]


class _File:
    def __init__(self, path: Path, name: str, maker: str, reader: str, encoding: str | None) -> None:
        self._path, self._name, self._maker, self._reader = path, name, maker, reader
        self._encoding = encoding if reader != "read_por" else None
        self._spellings = _spellings(self._encoding) if self._encoding else []

    def read(self, stream: IO[bytes] | None = None, **options: Any) -> Any:
        import pyreadstat

        encoding = {"encoding": self._spellings[0]} if self._spellings else {}
        try:
            return getattr(pyreadstat, self._reader)(
                stream or str(self._path), output_format="polars", **encoding, **options
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
            if "character set" in str(error) and len(self._spellings) > 1:
                del self._spellings[0]
                return self.read(stream, **options)
            raise self._unreadable(error) from error

    def _unreadable(self, error: Exception) -> FnpgError:
        cause, remedy = first_line(error), "Check that it is whole, or export it as CSV"
        if "character set" in cause or "encoding" in cause or isinstance(error, UnicodeError):
            remedy = "Name its encoding with --encoding, such as cp1252, utf-8 or shift_jis"
            if self._encoding and "character set" in cause:
                cause = f"--encoding {self._encoding} is not known for such files"
            elif self._encoding:
                cause = f"its text is not valid {self._encoding}"
        return FnpgError(f"Cannot read the {self._maker} file {self._name} ({cause}). {remedy}.")

    def frames(self, about: Any) -> Iterator[pl.DataFrame]:
        """Special missing values, such as Stata's .a and those that SPSS lets users define, come as nulls."""
        step, start = batch_rows(len(about.column_names)), 0
        single = {column for column, kind in about.readstat_variable_types.items() if kind == "float"}
        while True:
            frame = self.read(row_offset=start, row_limit=step, disable_datetime_conversion=True)[0]
            yield pl.DataFrame([_plain(column, column.name in single) for column in frame])
            start += len(frame)
            if len(frame) < step:
                return


def _plain(column: pl.Series, single: bool) -> pl.Series:
    cells = column.alias("v")
    if cells.dtype.is_float():
        # Through its shortest text, or a 0.1 in single precision would become 0.10000000149.
        cells = (cells.cast(pl.Float32).cast(pl.String).cast(pl.Float64) if single else cells).fill_nan(None)
    elif cells.dtype == pl.String:
        cells = cells.replace("", None)
    return cells.alias(column.name)


def check_transport(path: Path, name: str, row_bytes: int) -> None:
    """A cut that falls between two rows and between two records shows only if the file states its rows."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if len(content) % _RECORD:
            raise _cut_short(name, "SAS", f"it does not end on an {_RECORD}-byte record")
        header = content.find(b"HEADER RECORD*******OBS")
        if content.find(b"HEADER RECORD*******MEMB", header) >= 0:  # which would be read as further rows
            raise FnpgError(f"The SAS file {name} holds several data sets. Export only the one that you need.")
        rows, rest = divmod(len(content) - header - _RECORD, max(row_bytes, 1))
        if rest >= _RECORD or content[len(content) - rest :].strip(b" \0"):
            raise _cut_short(name, "SAS", f"it ends in the middle of row {rows + 1:,}")
        stated = re.search(rb"OBSV8 +HEADER RECORD!{7} *(\d{1,15})", content[header : header + _RECORD])
        if stated and rows < int(stated[1]):
            raise _cut_short(name, "SAS", f"it holds {rows:,} of its {int(stated[1]):,} rows")


def check_stata(path: Path, name: str, read_labels: Callable[[io.FileIO], object]) -> None:
    """The value labels come last, and the library takes the end of the file for the end of those."""
    with _Watched(path) as file:
        if file.read(1) == b"<":
            file.seek(-_RECORD, io.SEEK_END)
            whole = _STATA_END in file.readall()
        else:  # the older formats have no mark at their end
            file.seek(0)
            read_labels(file)
            whole = not file.ran_out
    if not whole:
        raise _cut_short(name, "Stata", "its end is missing")


class _Watched(io.FileIO):
    ran_out = False

    def read(self, size: int | None = -1) -> bytes:
        found = super().read(size)
        if size and len(found) < size and (found or size > _TABLE_START):
            self.ran_out = True
        return found


def _cut_short(name: str, maker: str, sign: str) -> FnpgError:
    return FnpgError(f"The {maker} file {name} is cut short: {sign}. Check that it is whole, or export it again.")
