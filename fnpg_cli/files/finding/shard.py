"""One file of a log, with what its folder or its table says about it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from fnpg_cli.core.objects import StoredObject
from fnpg_cli.files.names import find, match
from fnpg_cli.files.source import Source


@dataclass(frozen=True)
class Shard:
    path: str  # absolute, or a URL
    name: str  # as the user would write it, for messages
    hive: tuple[tuple[str, str | None], ...] = ()  # columns spelled in the path, as in day=3/
    stored: StoredObject | None = None
    renamed: Mapping[str, str] | None = None  # a table's name for each of the file's columns that it still has
    by_field_id: bool = False  # `renamed` knows the columns by their Parquet field ids, not their names
    deleted: bytes = b""  # a bit for each of the first rows, set if the table has deleted it

    def amended(self, source: Source) -> Source:
        """What the file's own rows and columns come to."""
        if self.deleted:
            source = _without_rows(source, np.unpackbits(np.frombuffer(self.deleted, np.uint8)).astype(bool))
        if self.renamed is not None:
            columns = self._field_ids(source) if self.by_field_id else match(self.renamed, source.schema)
            source = _renamed(source, {new: columns[old] for old, new in self.renamed.items() if old in columns})
        return _with_partitions(source, dict(self.hive))

    def _field_ids(self, source: Source) -> dict[str, str]:
        from fnpg_cli.files.arrow.columnar import field_ids  # PyArrow is slow to import

        return dict(zip(field_ids(self.stored or Path(self.path), self.name), source.schema, strict=True))


def _without_rows(source: Source, deleted: np.ndarray) -> Source:
    def read(columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        start = 0
        for frame in source.read(columns):
            gone = deleted[start : (start := start + len(frame))]
            yield frame.filter(pl.Series(~np.pad(gone, (0, len(frame) - len(gone)))))

    return replace(source, read=read)


def _renamed(source: Source, old_names: dict[str, str]) -> Source:
    def read(columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        for frame in source.read([old_names[name] for name in columns]):
            yield pl.DataFrame({name: frame[old_names[name]] for name in columns})

    schema = {new: source.schema[old] for new, old in old_names.items()}
    converted = {new: source.converted[old] for new, old in old_names.items() if old in source.converted}
    return replace(source, schema=schema, converted=converted, read=read)


def _with_partitions(source: Source, hive: dict[str, str | None]) -> Source:
    added = {key: value for key, value in hive.items() if find(key, source.schema) is None}
    if not added or not source.schema:
        return source

    def read(columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        for frame in source.read([name for name in columns if name not in added] or list(source.schema)[:1]):
            values = [pl.repeat(value, len(frame), dtype=pl.String, eager=True) for value in added.values()]
            yield frame.hstack([column.alias(key) for key, column in zip(added, values, strict=True)])

    return replace(source, schema=source.schema | dict.fromkeys(added, pl.String()), read=read)
