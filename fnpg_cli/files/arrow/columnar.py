"""Parquet and Arrow files. PyArrow reads them, since it knows every type that other tools write."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from fnpg_cli.core.messages import FnpgError
from fnpg_cli.core.objects import StoredObject
from fnpg_cli.files.arrow.frames import open_any_frame, open_batches, open_frame
from fnpg_cli.files.arrow.types import PARQUET_INTERVAL
from fnpg_cli.files.ingested import INGESTED_KEY, read_stamp
from fnpg_cli.files.source import Source, first_line


def open_parquet(path: Path | StoredObject, name: str) -> Source:
    def by_polars() -> pl.LazyFrame:
        with path.open("rb") as file:
            return pl.scan_parquet(path if isinstance(path, Path) else file.read(), glob=False, hive_partitioning=False)

    return _open(name, lambda: _parquet(path, name), by_polars)


def field_ids(path: Path | StoredObject, name: str) -> list[str]:
    """Of each column of a Parquet file, in order. That of a struct's field follows the struct's, as in "4.5"."""

    def ids(fields: Iterable[pa.Field], prefix: str) -> Iterator[str]:
        for field in fields:
            number = prefix + (field.metadata or {}).get(b"PARQUET:field_id", b"").decode()
            yield from ids(field.type, f"{number}.") if pa.types.is_struct(field.type) else [number]

    with _readable(name), path.open("rb") as file:
        found = list(ids(pq.read_schema(file), ""))
    if not any(number.strip(".") for number in found):
        raise FnpgError(f"{name} has no field ids, by which its table tells the columns. Write it again with them.")
    return found


def open_arrow(path: Path, name: str, *, stream: bool) -> Source:
    def by_polars() -> pl.LazyFrame:
        return pl.read_ipc_stream(path).lazy() if stream else pl.scan_ipc(path, glob=False, hive_partitioning=False)

    return _open(name, lambda: _arrow(path, name, stream), by_polars)


def _open(name: str, by_arrow: Callable[[], Source], by_polars: Callable[[], pl.LazyFrame]) -> Source:
    with _readable(name):
        try:
            source = by_arrow()
        except pa.ArrowNotImplementedError as error:
            if "more than 64 bits" not in str(error):  # the one type that only Polars has
                raise
            source = open_frame(by_polars(), name)
        except (TypeError, pa.ArrowInvalid) as error:
            # Once pandas is imported, it stops PyArrow at the categories that pandas.cut makes.
            if isinstance(error, pa.ArrowInvalid) and "field metadata" not in str(error):
                raise
            source = open_any_frame(by_polars().collect(), name)

    def read(columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        with _readable(name):
            yield from source.read(columns)
        pa.default_memory_pool().release_unused()  # or it would hold a row group's worth all through a fit

    return replace(source, read=read)


def _parquet(path: Path | StoredObject, name: str) -> Source:
    @contextmanager
    def opened() -> Iterator[pq.ParquetFile]:
        with pa.OSFile(str(path)) if isinstance(path, Path) else path.open("rb") as file:
            # Spark's timestamps run to the year 9999, which nanoseconds cannot hold.
            yield pq.ParquetFile(file, coerce_int96_timestamp_unit="us", pre_buffer=False)

    with opened() as file:
        schema, footer = file.schema_arrow, file.metadata.metadata or {}
        intervals = {column.path for column in file.schema if str(column.logical_type) == "Interval"}
    names = set(schema.names)
    # Columns can be asked for only by name, and a name with a dot may also be a struct's field.
    distinct = len(names) == len(schema) and not any(
        name[:end] in names for name in names for end, letter in enumerate(name) if letter == "."
    )

    def batches(places: list[int], rows: int) -> Iterator[pa.RecordBatch]:
        wanted = [schema.field(place).name for place in places] if distinct else None
        with opened() as file:
            for batch in file.iter_batches(rows, columns=wanted, use_threads=False):
                yield batch.select(wanted or places)

    marked = [field.with_metadata(PARQUET_INTERVAL) if field.name in intervals else field for field in schema]
    source = open_batches(pa.schema(marked), batches, name)
    if stamp := footer.get(INGESTED_KEY.encode()):
        source.roles, carried = read_stamp(stamp, name)
        source.notices += carried
    return source


def _arrow(path: Path, name: str, stream: bool) -> Source:
    opener = pa.ipc.open_stream if stream else pa.ipc.open_file

    def batches(places: list[int], rows: int) -> Iterator[pa.RecordBatch]:
        with pa.OSFile(str(path)) as file:
            reader = opener(file, options=pa.ipc.IpcReadOptions(included_fields=places, use_threads=False))
            for batch in reader if stream else map(reader.get_batch, range(reader.num_record_batches)):
                batch.validate(full=True)  # the format has no checks of its own, and a wrong offset would crash
                yield from (batch.slice(start, rows) for start in range(0, len(batch), rows))

    with pa.OSFile(str(path)) as file:
        schema = opener(file).schema
    if any(isinstance(kind, pa.ExtensionType) for kind in schema.types):
        next(batches([], 1), None)  # one of pandas' that PyArrow has misread fails now, while there is a way round
    return open_batches(schema, batches, name)


@contextmanager
def _readable(name: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError) as error:
        cause = first_line(error)
        if isinstance(error, NotImplementedError) or any(word in cause for word in ("ncrypt", "not supported")):
            raise FnpgError(f"{name} uses something that fnpg cannot read ({cause}). Export it without.") from error
        raise FnpgError(f"{name} is cut short or damaged ({cause}). Copy or export it again.") from error
