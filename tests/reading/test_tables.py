"""A table's folder holds more than its rows."""

import json
import struct
import sys
import uuid

import polars as pl
import pytest
from deltalake import DeltaTable, write_deltalake
from reading.samples import ingested, plain_log, refusal, write

LOG = plain_log(40, x=[place / 2 for place in range(40)], town=["São Paulo", "a/b=c", None, "50%"] * 10)


@pytest.fixture
def table(tmp_path):
    """Written, overwritten, and with its first eight rows deleted."""
    folder = tmp_path / "lake" / "my table"
    write_deltalake(folder, pl.concat([LOG] * 2).to_arrow(), partition_by=["town"])
    write_deltalake(folder, LOG.to_arrow(), partition_by=["town"], mode="overwrite")
    DeltaTable(folder).delete("x < 4")
    DeltaTable(folder).create_checkpoint()
    return folder


@pytest.mark.parametrize("spelling", ["{}", "{}/..", "{}/*/*.parquet", "{}/**"])
def test_only_live_files_count(table, spelling):
    assert ingested(spelling.format(table)).sort("x").select(LOG.columns).rows() == LOG[8:].rows()


def test_one_partition_and_one_file(table):
    assert len(ingested(next(table.glob("town=50*")), action="reward", reward="x")) == 8
    assert "no longer part" in refusal(*table.glob("*/*.parquet"))


def test_a_damaged_log_and_a_missing_extra(table, monkeypatch):
    write(table, "{ not json", "_delta_log/00000000000000000003.json")
    assert "Cannot read the log" in refusal(table)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    assert 'pip install ".[delta]"' in refusal(table)


def z85(data):
    letters = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    words = struct.unpack(f">{len(data) // 4}I", data)
    return "".join(letters[word // 85**power % 85] for word in words for power in range(4, -1, -1))


def test_deleted_rows_and_renamed_columns(tmp_path):
    """As Databricks writes by default: the file keeps its deleted rows, and names its columns by number."""
    log, stored = LOG.drop("town"), {name: f"col-{place}" for place, name in enumerate(LOG.columns)}
    LOG.rename(stored).write_parquet(file := tmp_path / "part.parquet")
    kinds = {pl.String: "string", pl.Int64: "long", pl.Float64: "double"}
    mapping = "delta.columnMapping."
    fields = [
        {"name": name, "type": kinds[dtype], "nullable": True}
        | {"metadata": {f"{mapping}id": place + 1, f"{mapping}physicalName": stored[name]}}
        for place, (name, dtype) in enumerate(log.schema.items())
    ]
    # A Roaring bitmap of the rows 3 and 17, behind Delta's own header.
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + struct.pack("<IIHHIHH", 12346, 1, 0, 1, 16, 3, 17)
    vector = {"storageType": "i", "pathOrInlineDv": z85(bitmap), "sizeInBytes": len(bitmap), "cardinality": 2}
    features = ["deletionVectors", "columnMapping"]
    about = {"id": str(uuid.uuid4()), "format": {"provider": "parquet", "options": {}}, "partitionColumns": []}
    added = {"path": file.name, "partitionValues": {}, "size": file.stat().st_size, "modificationTime": 0}
    actions = {
        "protocol": {
            "minReaderVersion": 3,
            "minWriterVersion": 7,
            "readerFeatures": features,
            "writerFeatures": features,
        },
        "metaData": about
        | {"schemaString": json.dumps({"type": "struct", "fields": fields})}
        | {"configuration": {f"{mapping}mode": "name", f"{mapping}maxColumnId": "5"}},
        "add": added | {"dataChange": True, "deletionVector": vector, "stats": '{"numRecords": 40}'},
    }
    write(tmp_path, "\n".join(json.dumps({kind: own}) for kind, own in actions.items()), f"_delta_log/{0:020}.json")
    assert ingested(tmp_path).rows() == [row for place, row in enumerate(log.rows()) if place not in (3, 17)]


@pytest.mark.parametrize(
    ("marker", "kind"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")]
)
def test_other_tables_are_refused(tmp_path, marker, kind):
    write(tmp_path, "{}", f"t/{marker}")
    LOG.write_parquet(write(tmp_path, "", "t/data/0.parquet"))
    assert all(kind in refusal(tmp_path / source) for source in ("", "t", "t/data", "t/data/*.parquet"))
