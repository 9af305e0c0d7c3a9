"""Arrow's record batches as a source, and back. A struct becomes columns named like `user.age`."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fnpg_cli.files.arrow_types import extension, plain, restored
from fnpg_cli.files.source import Source, batch_rows, coalesce, typed_source

Batches = Callable[[list[int], int], Iterable[pa.RecordBatch]]  # of the fields at these places, of at most so many rows


@dataclass(frozen=True)
class _Leaf:
    name: str
    field: pa.Field
    path: tuple[int, ...]  # its place in the schema, then in each struct

    def of(self, column: pa.Array) -> pa.Array:
        return plain(pc.struct_field(column, list(self.path[1:])) if self.path[1:] else column, self.field)


def open_batches(schema: pa.Schema, batches: Batches, name: str) -> Source:
    leaves = [leaf for place, field in enumerate(schema) for leaf in _leaves(field, field.name, (place,))]
    empty = [plain(pa.nulls(0, leaf.field.type), leaf.field) for leaf in leaves]
    # Polars keeps an Enum's levels in the field.
    same = [
        own.type == leaf.field.type and not extension(leaf.field)[0] for own, leaf in zip(empty, leaves, strict=True)
    ]
    fields = [
        (leaf.field if kept else pa.field("", own.type)).with_name(f"c{place}").with_nullable(True)
        for place, (leaf, own, kept) in enumerate(zip(leaves, empty, same, strict=True))
    ]

    def frame(places: Sequence[int], columns: list[pa.Array]) -> pl.DataFrame:
        return pl.DataFrame(pa.Table.from_arrays(columns, schema=pa.schema([fields[place] for place in places])))

    def read(places: Sequence[int]) -> Iterator[pl.DataFrame]:
        tops = sorted({leaves[place].path[0] for place in places})
        for batch in batches(tops, batch_rows(len(places))):
            columns = dict(zip(tops, batch.columns, strict=True))
            yield frame(places, [leaves[place].of(columns[leaves[place].path[0]]) for place in places])

    types = zip((leaf.name for leaf in leaves), frame(range(len(leaves)), empty).dtypes, strict=True)
    source = typed_source(name, list(types), lambda places: coalesce(read(places)))
    source.converted = {
        own: leaf.field
        for own, leaf, kept in zip(source.schema, leaves, same, strict=True)
        if not kept and leaf.field.type != pa.string_view()  # which is how Polars itself writes text
    }
    return source


def write_restored(frames: Iterable[pl.DataFrame], converted: Mapping[str, pa.Field], path: Path, format: str) -> None:
    """As Parquet or Arrow, with the `converted` columns in the types that they were read from."""
    with ExitStack() as stack:
        writer = None
        for frame in frames:
            table = frame.to_arrow(compat_level=pl.CompatLevel.oldest())
            for name, field in converted.items():
                if (column := restored(table[name].combine_chunks(), field)) is not None:
                    own = field.with_name(name).with_type(column.type).with_nullable(True)
                    table = table.set_column(table.column_names.index(name), own, column)
            if writer is None:
                opener = pq.ParquetWriter if format == "parquet" else pa.ipc.new_file
                writer = stack.enter_context(opener(str(path), table.schema))
            writer.write_table(table)


def _leaves(field: pa.Field, name: str, path: tuple[int, ...]) -> Iterator[_Leaf]:
    if pa.types.is_struct(field.type) and extension(field)[0] != "pandas.interval":
        for place, inner in enumerate(field.type):
            yield from _leaves(inner, f"{name}.{inner.name}", (*path, place))
    else:
        yield _Leaf(name, field, path)
