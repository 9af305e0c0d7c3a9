"""The files that make up a Delta table, by its log. Its folder also holds files and rows that it has removed."""

import json
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

import numpy as np

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.extras import require
from fnpg_cli.core.objects import is_url, options_for
from fnpg_cli.core.text import listing
from fnpg_cli.files.shard import Shard
from fnpg_cli.files.source import first_line

_FEATURES = {"columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck"}


def delta_shards(folder: str) -> list[Shard]:
    """Of the latest version, oldest first. `folder` is absolute, or a URL."""
    require("delta", f"{folder} is a Delta table, which must be read by its log")
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaError

    try:
        return _shards(DeltaTable(folder, storage_options=options_for(folder) if is_url(folder) else None), folder)
    except (DeltaError, OSError, ValueError) as error:
        cause = type(error).__name__ if is_url(folder) else first_line(error)  # which may quote a credential
        raise FnpgError(f"Cannot read the log of the Delta table {folder} ({cause}). Check that it is whole.") from None


def _shards(table: Any, folder: str) -> list[Shard]:
    import pyarrow as pa

    features = set(table.protocol().reader_features or ())
    if unknown := sorted(features - _FEATURES):
        raise FnpgError(
            f"The Delta table {folder} uses {listing(unknown)}, which fnpg cannot read. Export it as Parquet."
        )
    metadata = table.metadata()
    mapped = metadata.configuration.get("delta.columnMapping.mode", "none") != "none"
    names = dict(_names(json.loads(table.schema().to_json()), mapped))
    deleted = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()) if "deletionVectors" in features else ():
        for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            deleted[_file_name(uri)] = np.packbits(~kept.values.to_numpy(zero_copy_only=False)).tobytes()
    files = pa.table(table.get_add_actions(flatten=True))
    if not len(files):
        return []
    files = files.sort_by([("modification_time", "ascending"), ("path", "ascending")])
    partitions = {
        names.get(column, column): files[title].cast(pa.string()).to_pylist()
        for title in files.column_names
        if (column := title.removeprefix("partition.")) != title
    }
    shards = []
    for row, written in enumerate(files["path"].to_pylist()):
        path = unquote(written).removeprefix("file://")
        path = path if is_url(path) or path.startswith("/") else f"{folder}/{path}"
        hive = tuple((column, values[row]) for column, values in partitions.items())
        shards.append(Shard(path, path, hive, renamed=names, deleted=deleted.get(_file_name(written), b"")))
    return shards


def _file_name(uri: str) -> str:
    """Writers put a UUID in it, and with its folder it is unique."""
    return unquote(uri).rpartition("/")[2]


def _names(struct: dict[str, Any], mapped: bool) -> Iterator[tuple[str, str]]:
    """Each column's name in the files, and in the table."""
    for field in struct["fields"]:
        stored = field["metadata"]["delta.columnMapping.physicalName"] if mapped else field["name"]
        if isinstance(field["type"], dict) and field["type"]["type"] == "struct":
            yield from ((f"{stored}.{old}", f"{field['name']}.{new}") for old, new in _names(field["type"], mapped))
        else:
            yield stored.strip(), field["name"].strip()
