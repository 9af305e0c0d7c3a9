"""Parquet and Arrow files, and frames that are already in memory."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.notices import Notice
from fnpg_cli.files import maxima
from fnpg_cli.files.names import tidy
from fnpg_cli.files.source import Source, batch_rows, check_width, first_line

INGESTED_KEY = "fnpg"
INGESTED_VERSION = 2
_NAME_LISTS, _SWITCHES = ("features", "categories", "adjust", "automatic"), ("minimize", "no_cluster")


def open_parquet(path: Path, name: str) -> Source:
    with readable(name):
        source = open_frame(pl.scan_parquet(path, glob=False, hive_partitioning=False), name)
        stamp = pl.read_parquet_metadata(path).get(INGESTED_KEY)
    if stamp:
        source.roles, carried = _read_stamp(stamp, name)
        source.notices += carried
    return source


def open_arrow(path: Path, name: str) -> Source:
    with readable(name):
        return open_frame(pl.scan_ipc(path, glob=False, hive_partitioning=False), name)


def open_arrow_stream(path: Path, name: str) -> Source:
    if path.stat().st_size > maxima.ARROW_STREAM_BYTES:
        raise FnpgError(
            f"{name} is an Arrow stream of more than the limit of {maxima.ARROW_STREAM_BYTES >> 30} GiB. "
            "Save it as an Arrow file or as Parquet."
        )
    with readable(name):
        return open_frame(pl.read_ipc_stream(path).lazy(), name)


def open_frame(frame: pl.LazyFrame, name: str) -> Source:
    schema = frame.collect_schema()
    check_width(len(schema), name)
    leaves = [leaf for place, item in enumerate(schema.items()) for leaf in _leaves(pl.nth(place), *item)]
    given = [leaf_name for leaf_name, _, _ in leaves]
    names, notices = tidy(given, name)
    expressions = {column: leaf[1] for column, leaf in zip(names, leaves, strict=True)}
    rows = frame.select(pl.len()).collect().item()

    def read(columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        # One query for each slice: a streaming query reads ahead, and its memory grows with the file.
        chosen = [expressions[column].alias(f"c{place}") for place, column in enumerate(columns)]
        step = batch_rows(len(columns))
        for start in range(0, rows, step):
            with readable(name):
                batch = frame.slice(start, step).select(chosen).collect()
            batch.columns = list(columns)
            yield batch

    types = {column: leaf[2] for column, leaf in zip(names, leaves, strict=True)}
    spellings = {leaf[0].strip(): leaf[0] for leaf in leaves if leaf[0].strip() not in ("", *given)}
    return Source(name, types, read, notices, spellings=spellings)


def _leaves(column: pl.Expr, name: str, dtype: Any) -> Iterator[tuple[str, pl.Expr, pl.DataType]]:
    if isinstance(dtype, pl.Struct):
        for place, inner in enumerate(dtype.fields):
            yield from _leaves(column.struct[place], f"{name}.{inner.name}", inner.dtype)
    else:
        yield name, column, dtype


@contextmanager
def readable(name: str) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise FnpgError(f"{name} is cut short or damaged ({first_line(error)}). Copy or export it again.") from error


def _read_stamp(stamp: str, name: str) -> tuple[dict[str, Any], list[Notice]]:
    """The roles of an ingested file, and the warnings about what it no longer holds."""
    try:
        content = json.loads(stamp)
        if content["format_version"] > INGESTED_VERSION:
            raise FnpgError(f"{name} was ingested by a newer fnpg. Upgrade fnpg, or ingest the original log again.")
        roles = dict(content["roles"])
        for role, value in roles.items():
            names = value if role in _NAME_LISTS else [] if value is None or role in _SWITCHES else [value]
            if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
                raise TypeError(role)
        return roles, [Notice(found["code"], str(found["message"])) for found in content.get("warnings", ())]
    except (ValueError, KeyError, TypeError) as error:
        raise FnpgError(f"{name} has damaged fnpg metadata. Ingest the original log again.") from error
