"""Delta tables written by hand, with what Databricks writes and the deltalake library does not."""

import json
import struct
import uuid
import zlib

import polars as pl
from reading.samples import write

MAPPING = "delta.columnMapping."
_KINDS = {pl.String: "string", pl.Int64: "long", pl.Float64: "double"}


def z85(data):
    letters = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    words = struct.unpack(f">{len(data) // 4}I", data)
    return "".join(letters[word // 85**power % 85] for word in words for power in range(4, -1, -1))


def deleting(first, second, folder=None, prefix=""):
    """A deletion vector of two rows: in a file in `folder`, or in its subfolder `prefix`; or else inline."""
    # A Roaring bitmap, behind Delta's own header.
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + struct.pack("<IIHHIHH", 12346, 1, 0, 1, 16, first, second)
    vector = {"sizeInBytes": len(bitmap), "cardinality": 2}
    if folder is None:
        return vector | {"storageType": "i", "pathOrInlineDv": z85(bitmap)}
    name = uuid.uuid4()
    content = struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap))
    write(folder / prefix, content, f"deletion_vector_{name}.bin")
    return vector | {"storageType": "u", "pathOrInlineDv": prefix + z85(name.bytes), "offset": 1}


def field(name, kind, number=None, stored=None):
    kind = {"type": "struct", "fields": kind} if isinstance(kind, list) else _KINDS[kind]
    metadata = {f"{MAPPING}id": number, f"{MAPPING}physicalName": stored or f"col-{number}"} if number else {}
    return {"name": name, "type": kind, "nullable": True, "metadata": metadata}


def added(uri, rows, vector=None, **partition):
    file = {"path": uri, "partitionValues": partition, "size": 1, "modificationTime": 0, "dataChange": True}
    return file | {"stats": json.dumps({"numRecords": rows})} | ({"deletionVector": vector} if vector else {})


def write_log(folder, fields, files, partitions=(), mode=None):
    features = ["deletionVectors", *["columnMapping"] * bool(mode)]
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7, "readerFeatures": features, "writerFeatures": features}
    about = {
        "id": str(uuid.uuid4()),
        "format": {"provider": "parquet", "options": {}},
        "partitionColumns": list(partitions),
        "schemaString": json.dumps({"type": "struct", "fields": fields}),
        "configuration": {f"{MAPPING}mode": mode, f"{MAPPING}maxColumnId": "99"} if mode else {},
    }
    actions = [{"protocol": protocol}, {"metaData": about}, *({"add": file} for file in files)]
    write(folder, "\n".join(map(json.dumps, actions)), f"_delta_log/{0:020}.json")
