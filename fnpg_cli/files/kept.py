"""The one type in which a column of several files can be copied to the output, with no value changed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import polars as pl

from fnpg_cli.core.messages import FnpgError, quote
from fnpg_cli.files.names import find
from fnpg_cli.files.source import EXACT, Source, common_type


@dataclass(frozen=True)
class KeptType:
    dtype: pl.DataType
    converted: Any = None  # the Arrow field that it came from, if Polars cannot hold that
    whole: bool = False  # every number would also fit an Int64
    short: bool = False  # every number would also fit a Float64

    @staticmethod
    def of(source: Source, name: str, *, measured: bool) -> "KeptType":
        """With `measured` it reads the column, to see which other types would hold it."""
        if (column := find(name, source.schema)) is None:
            return KeptType(pl.Null())
        dtype = source.schema[column]
        whole = short = measured and (dtype.is_integer() or dtype.is_float())
        for frame in source.read([column]) if whole else ():
            numbers = frame[column].alias("v").cast(pl.Float64)
            whole &= bool(((numbers == numbers.floor()) & (numbers.abs() < 2**63)).all())
            short &= dtype.is_float() or bool((numbers.abs() < EXACT).all())
        return KeptType(dtype, source.converted.get(column), whole, short)

    def __add__(self, other: "KeptType") -> "KeptType":
        if pl.Null in (self.dtype, other.dtype):
            return other if self.dtype == pl.Null else self
        whole = self.whole and other.whole
        short = self.short and other.short
        dtype = common_type(self.dtype, other.dtype)
        if dtype.is_float() and not (self.dtype.is_float() and other.dtype.is_float()):
            dtype = pl.Int64() if whole else pl.Float64() if short else pl.String()
        elif dtype == pl.Int128 and self.dtype != other.dtype:  # which few other tools can read
            dtype = pl.Int64() if whole else pl.Decimal(38, 0)
        return KeptType(dtype, self.converted if self.converted == other.converted else None, whole, short)


def kept_types(sources: Sequence[Source], names: Iterable[str], *, measured: bool = False) -> dict[str, KeptType]:
    """A column is read beforehand only if the files differ on its type, or if `measured`."""

    def of(name: str) -> KeptType:
        differ = len({KeptType.of(source, name, measured=False).dtype for source in sources} - {pl.Null}) > 1
        return reduce(KeptType.__add__, (KeptType.of(source, name, measured=measured or differ) for source in sources))

    return {name: of(name) for name in names}


def as_kept(cells: pl.Series, name: str, kind: KeptType, file: str) -> pl.Series:
    dtype = pl.String() if kind.dtype == pl.Null else kind.dtype
    try:
        return cells.cast(dtype).alias(name) if cells.count() else pl.Series(name, [], dtype).clear(len(cells))
    except pl.exceptions.PolarsError as error:
        raise FnpgError(
            f"{file}: column {quote(name)} has a type that the other files cannot share. Read the files one at a time."
        ) from error
