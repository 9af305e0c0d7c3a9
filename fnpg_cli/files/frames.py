"""Data frames of any library."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import polars as pl

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.files.source import Source, batch_rows, first_line, typed_source


class Frame(Protocol):
    """Anything with the Arrow stream interface: a frame of Polars or pandas, an Arrow table, a DuckDB result."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


def open_any_frame(frame: object, name: str) -> Source:
    """A stream may be readable only once, so it is loaded whole."""
    if isinstance(frame, pl.DataFrame) and not any(isinstance(own, pl.BaseExtension) for own in frame.dtypes):
        return open_frame(frame.lazy(), name)
    kind = type(frame).__name__
    if not hasattr(frame, "__arrow_c_stream__"):
        raise FnpgError(f"Cannot read a {kind}. Give a path, or a Polars, pandas or Arrow data frame.")
    import pyarrow as pa  # slow to import

    from fnpg_cli.files.batches import open_batches

    try:
        table = pa.RecordBatchReader.from_stream(frame).read_all()
    except (ValueError, TypeError, NotImplementedError, OverflowError, pa.ArrowException) as error:
        raise FnpgError(
            f"Cannot read the {kind} ({first_line(error)}). Give each column its own name and a single type."
        ) from error
    return open_batches(table.schema, lambda places, rows: table.select(places).to_batches(rows), name)


def open_frame(frame: pl.LazyFrame, name: str) -> Source:
    schema = frame.collect_schema()
    leaves = [leaf for place, item in enumerate(schema.items()) for leaf in _leaves(pl.nth(place), *item)]
    rows = frame.select(pl.len()).collect().item()

    def read(places: Sequence[int]) -> Iterator[pl.DataFrame]:
        # One query for each slice: a streaming query reads ahead, and its memory grows with the file.
        chosen, step = [leaves[place][2].alias(f"c{place}") for place in places], batch_rows(len(places))
        for start in range(0, rows, step):
            yield frame.slice(start, step).select(chosen).collect()

    return typed_source(name, [leaf[:2] for leaf in leaves], read)


def _leaves(column: pl.Expr, name: str, dtype: Any) -> Iterator[tuple[str, pl.DataType, pl.Expr]]:
    if isinstance(dtype, pl.Struct):
        for place, inner in enumerate(dtype.fields):
            yield from _leaves(column.struct[place], f"{name}.{inner.name}", inner.dtype)
    else:
        yield name, dtype, column


Sources = Sequence[str | Path | Frame]  # what a job can read from
