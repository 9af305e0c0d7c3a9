"""The rows that a Delta table has deleted from files that it keeps.

The deltalake library decodes a deletion vector, but fetches none from outside the table's bucket, where those of a
shallow clone may be. So the vectors are brought to this disk, and shown to it as those of a stand-in table.
"""

import base64
import json
import string
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote
from uuid import UUID, uuid4

import numpy as np
import pyarrow as pa
from deltalake import DeltaTable

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.objects import find_object, is_url
from fnpg_cli.files.listing import DELTA_LOG
from fnpg_cli.files.streams import on_disk

_Z85_TO_BASE85 = str.maketrans(
    string.digits + string.ascii_lowercase + string.ascii_uppercase + ".-:+=^!/*?&<>()[]{}@%$#",
    string.digits + string.ascii_uppercase + string.ascii_lowercase + "!#$%&()*+-;<=>?@^_`{|}~",
)
_UUID_LETTERS = 20
_FEATURES = {"readerFeatures": ["deletionVectors"], "writerFeatures": ["deletionVectors"]}
_SCHEMA = {"type": "struct", "fields": [{"name": "any", "type": "long", "nullable": True, "metadata": {}}]}
_METADATA = {"id": "stand-in", "format": {"provider": "parquet", "options": {}}, "schemaString": json.dumps(_SCHEMA)}
_START = [
    {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | _FEATURES},
    {"metaData": _METADATA | {"partitionColumns": [], "configuration": {}}},
]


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
