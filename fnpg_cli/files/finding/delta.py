"""The files that make up a Delta table, by its log. Its folder also holds files and rows that it has removed."""

import base64
import json
import os
import posixpath
import re
import string
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote
from uuid import UUID, uuid4

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable

from fnpg_cli.core.extras import require
from fnpg_cli.core.messages import FnpgError, listing
from fnpg_cli.core.objects import (
    absolute,
    client_settings,
    find_object,
    is_url,
    objects_under,
    split_url,
    storage_error,
)
from fnpg_cli.files.finding.listing import DELTA_LOG
from fnpg_cli.files.finding.shard import Shard
from fnpg_cli.files.source import first_line
from fnpg_cli.files.streams import on_disk

_FEATURES = {"columnMapping", "deletionVectors", "timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck"}
_MAPPING, _KNOWN_BY = "delta.columnMapping.", {"name": "physicalName", "id": "id"}
_Z85_TO_BASE85 = str.maketrans(
    string.digits + string.ascii_lowercase + string.ascii_uppercase + ".-:+=^!/*?&<>()[]{}@%$#",
    string.digits + string.ascii_uppercase + string.ascii_lowercase + "!#$%&()*+-;<=>?@^_`{|}~",
)
_UUID_LETTERS = 20
_VECTOR_FEATURES = {"readerFeatures": ["deletionVectors"], "writerFeatures": ["deletionVectors"]}
_SCHEMA = {"type": "struct", "fields": [{"name": "any", "type": "long", "nullable": True, "metadata": {}}]}
_METADATA = {"id": "stand-in", "format": {"provider": "parquet", "options": {}}, "schemaString": json.dumps(_SCHEMA)}
_START = [
    {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | _VECTOR_FEATURES},
    {"metaData": _METADATA | {"partitionColumns": [], "configuration": {}}},
]


def delta_shards(folder: str) -> list[Shard]:
    """Of the latest version, oldest first. `folder` is absolute, or a URL."""
    require("delta", f"{folder} is a Delta table, which must be read by its log")
    from deltalake.exceptions import DeltaError

    try:
        with _opened(folder) as table:
            return _shards(table, folder)
    except (DeltaError, OSError, ValueError) as error:
        verb, remedy = "read the log of the Delta table", "Check that it is whole"
        if is_url(folder):  # the library's words may quote a credential
            raise storage_error(error, folder, verb, f"{type(error).__name__}. {remedy}") from None
        raise FnpgError(f"Cannot {verb} {folder} ({first_line(error)}). {remedy}.") from None


@contextmanager
def _opened(folder: str) -> Iterator[Any]:
    from deltalake import DeltaTable

    if re.search("%[0-9A-Fa-f]{2}", folder if is_url(folder) else os.path.realpath(folder)):
        # The library decodes a table's path twice, and would look for the log of a%20b in "a b".
        with tempfile.TemporaryDirectory(prefix="fnpg-") as scratch:
            _mirror(f"{folder}/{DELTA_LOG}", Path(scratch, DELTA_LOG))
            yield DeltaTable(scratch)
    elif is_url(folder):
        bucket, options = client_settings(folder)
        yield DeltaTable(f"{bucket}/{quote(split_url(folder)[1])}", storage_options=options)
    else:
        yield DeltaTable(folder)


def _mirror(log: str, mirror: Path) -> None:
    if not is_url(log):
        return mirror.symlink_to(log)
    for stored in objects_under(log):
        if stored.size:  # or it only marks a folder
            (copy := mirror / stored.url[len(log) + 1 :]).parent.mkdir(parents=True, exist_ok=True)
            with stored.open("rb") as file:
                on_disk(file, copy, stored.url)


def _shards(table: Any, folder: str) -> list[Shard]:
    import pyarrow as pa

    pass

    protocol, metadata = table.protocol(), table.metadata()
    features = set(protocol.reader_features or ())
    if unknown := sorted(features - _FEATURES):
        raise FnpgError(
            f"The Delta table {folder} uses {listing(unknown)}, which fnpg cannot read. Export it as Parquet."
        )
    mappable = protocol.min_reader_version == 2 or "columnMapping" in features
    mode = metadata.configuration.get(_MAPPING + "mode", "none").lower() if mappable else "none"
    # A partition's value is that in the log, even if the file has the column too.
    fields = json.loads(table.schema().to_json())["fields"]
    names = dict(_names([field for field in fields if field["name"] not in metadata.partition_columns], mode))
    files = pa.table(table.get_add_actions())  # flattening fails unless all or none have a deletion vector
    if not len(files):
        return []
    files = files.sort_by([("modification_time", "ascending"), ("path", "ascending")])
    flat, deleted = files.flatten(), deleted_rows(files, lambda uri: _path(uri, folder))
    partitions = {name: flat[f"partition.{name}"].cast(pa.string()).to_pylist() for name in metadata.partition_columns}
    shards = []
    for row, uri in enumerate(files["path"].to_pylist()):
        path, hive = _path(uri, folder), tuple((name.strip(), values[row]) for name, values in partitions.items())
        shards.append(Shard(path, path, hive, renamed=names, by_field_id=mode == "id", deleted=deleted.get(row, b"")))
    return shards


def _path(uri: str, folder: str) -> str:
    """What a URI in the log stands for. It is relative to the table's folder or, as in a shallow clone, absolute."""
    if on_this_disk := re.fullmatch(r"file:(?://(?:localhost)?)?(/.*)", uri):
        return os.path.normpath(unquote(on_this_disk[1]))
    if re.match(r"[A-Za-z][\w+]+:/", uri):
        return absolute(re.sub(":/+", "://", unquote(uri), count=1))
    bucket, key = split_url(folder) if is_url(folder) else ("", folder)
    return bucket + posixpath.normpath(posixpath.join("/", key, unquote(uri)))


def _names(fields: list[dict[str, Any]], mode: str) -> Iterator[tuple[str, str]]:
    """Each column's name or field id in the files, and its name in the table."""
    for field in fields:
        stored = field["name"] if mode == "none" else field["metadata"][_MAPPING + _KNOWN_BY[mode]]
        if isinstance(field["type"], dict) and field["type"]["type"] == "struct":
            inner = _names(field["type"]["fields"], mode)
            yield from ((f"{stored}.{old}", f"{field['name']}.{new}") for old, new in inner)
        else:
            yield str(stored).strip(), field["name"].strip()


# The rows that a Delta table has deleted from files that it keeps.
#
# The deltalake library decodes a deletion vector, but fetches none from outside the table's bucket, where those of a
# shallow clone may be. So the vectors are brought to this disk, and shown to it as those of a stand-in table.


def deleted_rows(files: pa.Table, locate: Callable[[str], str]) -> dict[int, bytes]:
    """By the place of each of the `files` that has a vector, a bit for each row. `locate` turns a URI into a path."""
    vectors: Sequence[Any] = files["deletion_vector"].to_pylist() if "deletion_vector" in files.column_names else ()
    if not any(vectors):
        return {}
    with tempfile.TemporaryDirectory(prefix="fnpg-") as scratch:
        fetched = cache(lambda uri: _fetched(locate(uri), Path(scratch, uuid4().hex)).as_uri())  # many share a file
        actions = list(_START)
        for place, (vector, rows) in enumerate(zip(vectors, files["num_records"].to_pylist(), strict=True)):
            if not vector:
                continue
            if vector["storageType"] != "i":  # not inline
                vector |= {"storageType": "p", "pathOrInlineDv": fetched(_uri(vector))}
            file = {"path": str(place), "partitionValues": {}, "size": 1, "modificationTime": 0, "dataChange": True}
            actions.append({"add": file | {"stats": json.dumps({"numRecords": rows}), "deletionVector": vector}})
        (log := Path(scratch, DELTA_LOG)).mkdir()
        (log / f"{0:020}.json").write_text("\n".join(map(json.dumps, actions)))
        return {
            int(uri.rpartition("/")[2]): np.packbits(~kept.values.to_numpy(zero_copy_only=False)).tobytes()
            for batch in pa.RecordBatchReader.from_stream(DeltaTable(scratch).deletion_vectors())
            for uri, kept in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True)
        }


def _uri(vector: dict[str, Any]) -> str:
    """It is given in full, or as a folder in the table's followed by a UUID."""
    given: str = vector["pathOrInlineDv"]
    if vector["storageType"] == "p":
        return given
    name = UUID(bytes=base64.b85decode(given[-_UUID_LETTERS:].translate(_Z85_TO_BASE85)))
    return f"{quote(given[:-_UUID_LETTERS]) or '.'}/deletion_vector_{name}.bin"


def _fetched(path: str, copy: Path) -> Path:
    if not is_url(path) and Path(path).exists():
        return Path(path)
    if not (is_url(path) and (stored := find_object(path))):
        raise FnpgError(f"{path} lists a table's deleted rows, but does not exist. Restore it, or repair the table.")
    with stored.open("rb") as file:
        return on_disk(file, copy, path)
