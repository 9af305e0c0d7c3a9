"""The files of Stata, SPSS and SAS, which store codes and keep their labels apart."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.extras import require
from fnpg_cli.files.source import Source, batch_rows, check_width, first_line
from fnpg_cli.files.spooled import spell, spool_frames

# How each kind of file starts: its maker, and the function of pyreadstat that reads it.
KINDS = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00-\x08]": ("Stata", "read_dta"),
    rb"\$FL[23]@": ("SPSS", "read_sav"),
    rb".{40}ASCII SPSS PORT FILE": ("SPSS", "read_por"),
    rb"\0{12}\xc2\xea\x81\x60": ("SAS", "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": ("SAS", "read_xport"),
}
# Of a column's distinct values. With fewer, as on a scale whose ends are labelled, it stays a number.
_LABELLED = 2 / 3


def open_statistical(path: Path, name: str, kind: tuple[str, str], encoding: str | None, scratch: Path) -> Source:
    maker, reader = kind
    require("stats", f"{name} is a {maker} file")
    file = _File(path, name, maker, reader, encoding)
    about = file.read(metadataonly=True)[1]
    check_width(len(about.column_names), name)
    labels = about.variable_value_labels
    if reader == "read_sas7bdat" and (catalogue := _catalogue(path)):
        formats = _File(catalogue, str(catalogue), maker, "read_sas7bcat", encoding).read()[1].value_labels
        formats = {_format_name(own): texts for own, texts in formats.items()}
        used = {column: _format_name(own) for column, own in about.variable_to_label.items()}
        labels = {column: formats[own] for column, own in used.items() if own in formats}
    seen: dict[str, set[Any]] = {column: set() for column in labels}
    whole = dict.fromkeys(about.column_names, True)

    def frames() -> Iterator[pl.DataFrame]:
        for frame in file.frames(about):
            for column in frame:
                cells = column.alias("v").drop_nulls()
                if column.name in seen:
                    seen[column.name].update(cells.unique().head(2 * len(labels[column.name]) + 1))
                if cells.dtype.is_float():
                    whole[column.name] &= bool(((cells == cells.floor()) & (cells.abs() < 2**53)).all())
            yield frame

    source = spool_frames(frames(), name, scratch)
    texts = {
        column: _texts(labels[column], codes)
        for column, codes in seen.items()
        if codes and len(codes & set(labels[column])) >= _LABELLED * len(codes)
    }
    # These formats store every number as a float, but an id of 7 must not come back as 7.0.
    schema = {column: pl.Int64() if own.is_float() and whole[column] else own for column, own in source.schema.items()}
    schema |= dict.fromkeys(texts, pl.Categorical())

    def typed(cells: pl.Series) -> pl.Series:
        name, cells = cells.name, cells.alias("v")
        if name in texts and cells.count():
            cells = cells.replace_strict(texts[name], default=None, return_dtype=pl.String)
        return cells.cast(schema[name] if cells.count() else pl.Null).cast(schema[name]).alias(name)

    def read(columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        return (pl.DataFrame([typed(column) for column in frame]) for frame in source.read(columns))

    numbered = {column: own for column, own in texts.items() if source.schema[column].is_numeric()}
    codes = {column: {text: float(code) for code, text in own.items()} for column, own in numbered.items()}
    return replace(source, schema=schema, read=read, codes=codes)


def _texts(labels: Mapping[Any, str], codes: set[Any]) -> dict[Any, str]:
    """A text for each code. Two codes with one label stay apart."""
    # Stata's numlabel puts the code before each label.
    plain = {code: re.sub(rf"^{re.escape(spell(code))}\. ", "", labels.get(code, "")).strip() for code in sorted(codes)}
    repeated = {text for text in plain.values() if [*plain.values()].count(text) > 1}
    return {
        code: f"{text} ({spell(code)})" if text and text in repeated else text or spell(code)
        for code, text in plain.items()
    }


def _catalogue(path: Path) -> Path | None:
    """SAS keeps its labels in a file of their own."""
    return next(filter(Path.is_file, (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))), None)


def _format_name(written: str) -> str:
    """Without the width that a column may add, as in YESNO3."""
    return written.upper().rstrip("0123456789.")


class _File:
    def __init__(self, path: Path, name: str, maker: str, reader: str, encoding: str | None) -> None:
        self._path, self._name, self._maker, self._reader = path, name, maker, reader
        self._options = {"encoding": encoding} if encoding and reader != "read_por" else {}

    def read(self, **options: Any) -> Any:
        import pyreadstat

        try:
            return getattr(pyreadstat, self._reader)(
                str(self._path), output_format="polars", **self._options, **options
            )
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
            coded = isinstance(error, UnicodeError) or "encoding" in str(error)
            remedy = "Name its encoding with --encoding" if coded else "Check that it is whole, or export it as CSV"
            raise FnpgError(
                f"Cannot read the {self._maker} file {self._name} ({first_line(error)}). {remedy}."
            ) from error

    def frames(self, about: Any) -> Iterator[pl.DataFrame]:
        """Special missing values, such as Stata's .a and those that SPSS lets users define, come as nulls."""
        step, start = batch_rows(len(about.column_names)), 0
        single = {column for column, kind in about.readstat_variable_types.items() if kind == "float"}
        while True:
            frame = self.read(row_offset=start, row_limit=step)[0]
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
