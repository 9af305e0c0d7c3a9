"""A table's folder holds more than its rows."""

import sys
from urllib.parse import quote

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake
from reading.delta_logs import added, deleting, field, write_log
from reading.samples import ingested, plain_log, refusal, write

import fnpg_cli
from fnpg_cli import FnpgError
from fnpg_cli.files.table import open_table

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


def cells(source):
    with open_table([source]) as table:
        return pl.concat(table.batches()).to_dict(as_series=False)


def test_deleted_rows_and_renamed_columns(tmp_path):
    """As Databricks writes by default: the file keeps its deleted rows, and names its columns by number."""
    log = LOG.drop("town")
    LOG.rename({name: f"col-{place + 1}" for place, name in enumerate(LOG.columns)}).write_parquet(tmp_path / "part")
    fields = [field(name, dtype, place + 1) for place, (name, dtype) in enumerate(log.schema.items())]
    write_log(tmp_path, fields, [added("part", 40, deleting(3, 17))], mode="name")
    assert ingested(tmp_path).rows() == [row for place, row in enumerate(log.rows()) if place not in (3, 17)]


def write_days(folder, vectors, log=None, prefix=""):
    """A partition of four rows for each deletion vector, in files of one name. `prefix` leads from the log to them."""
    for day in range(len(vectors)):
        pl.DataFrame({"x": range(4 * day, 4 * day + 4)}).write_parquet(write(folder, "", f"day={day}/a %41.parquet"))
    files = [
        added(prefix + quote(f"day={day}/a %41.parquet", "/="), 4, vector, day=str(day))
        for day, vector in enumerate(vectors)
    ]
    write_log(log or folder, [field("x", pl.Int64), field("day", pl.Int64)], files, ["day"])


@pytest.fixture(params=["disk", "store"])
def published(request, tmp_path):
    """The address of `tmp_path`, and a function that gives that of a folder in it, once it has been written."""
    if request.param == "disk":
        return tmp_path.as_uri(), lambda name: f"{tmp_path}/{name}"
    store, bucket = map(request.getfixturevalue, ("store", "bucket"))
    return f"s3a://{bucket}", lambda name: store.put(tmp_path, bucket) or f"s3://{bucket}/{name}"


def test_only_some_files_have_deleted_rows(tmp_path):
    write_days(tmp_path, [None, deleting(0, 2)])
    assert cells(tmp_path)["x"] == [0, 1, 2, 3, 5, 7]


def test_files_of_one_name_lose_their_own_rows(tmp_path):
    write_days(tmp_path, [deleting(1, 3), deleting(0, 1)])
    assert cells(tmp_path) == {"x": [0, 2, 6, 7], "day": ["0", "0", "1", "1"]}


@pytest.mark.parametrize("name", ["a%20b", "a#b", "a?b [1]"])
def test_a_table_with_odd_letters_in_its_path(tmp_path, published, name):
    write_days(tmp_path / "a b", [None])  # a decoy
    write_days(tmp_path / name, [deleting(1, 3, tmp_path / name), deleting(0, 1, tmp_path / name, "ab")])
    assert cells(published[1](name))["x"] == [0, 2, 6, 7]


@pytest.mark.parametrize("source", ["lake/clone", "lake", "lake/c*", "lake/clone/**"])
def test_a_shallow_clone(tmp_path, published, source):
    root, address = published
    vector = deleting(1, 3, tmp_path / "the source")
    [file] = (tmp_path / "the source").iterdir()
    vector |= {"storageType": "p", "pathOrInlineDv": f"{root}/the%20source/{file.name}"}
    write_days(tmp_path / "the source", [vector, None], tmp_path / "lake/clone", f"{root}/the%20source/")
    assert cells(address(source))["x"] == [0, 2, 4, 5, 6, 7]


def test_a_deletion_vector_that_is_missing_or_damaged(tmp_path):
    write_days(tmp_path, [deleting(1, 3, tmp_path)])
    [file] = tmp_path.glob("*.bin")
    file.write_bytes(file.read_bytes()[:-8] + bytes(8))
    assert "Cannot read the log" in refusal(tmp_path)
    file.unlink()
    assert f"{file.name} lists a table's deleted rows, but does not exist" in refusal(tmp_path)


@pytest.mark.parametrize("prefix", ["file:{}/", "{}/", "../source/"])
def test_other_ways_to_a_clones_files(tmp_path, prefix):
    write_days(tmp_path / "source", [deleting(1, 3)], tmp_path / "clone", prefix.format(tmp_path / "source"))
    assert cells(tmp_path / "clone")["x"] == [0, 2]
    with pytest.raises(FnpgError, match="one of the inputs"):
        fnpg_cli.ingest(tmp_path / "clone", output=tmp_path / "source/day=0/a %41.parquet")
    write(tmp_path, "", "clone/day=0/newer.parquet")
    assert "files outside its folder" in refusal(tmp_path / "clone/day=0")


def test_columns_by_field_id(tmp_path):
    def numbered(name, number, kind=None):
        return pa.field(name, kind or pa.int64(), metadata={"PARQUET:field_id": str(number)})

    user = numbered("u", 3, pa.struct([numbered("a", 4)]))
    schemas = [numbered("col-2", 1), numbered("col-1", 2), user], [numbered("dropped", 9), numbered("old", 1), user]
    for name, schema in zip("ab", schemas, strict=True):
        pq.write_table(pa.table([[1], [2], [{"a": 3}]], schema=pa.schema(schema)), tmp_path / f"{name}.parquet")
    fields = [field("x", pl.Int64, 1), field("y", pl.Int64, 2), field("user", [field("age", pl.Int64, 4)], 3)]
    files = [added(f"{name}.parquet", 1, **{"col-5": name}) for name in "ab"]
    write_log(tmp_path, [*fields, field("town", pl.String, 5)], files, ["town"], "id")
    assert cells(tmp_path) == {"x": [1, 2], "y": [2, None], "user.age": [3, 3], "town": ["a", "b"]}
    pl.DataFrame({"col-1": [1]}).write_parquet(tmp_path / "b.parquet")
    assert "b.parquet has no field ids" in refusal(tmp_path)


def test_the_log_decides_names_and_partition_values(tmp_path):
    pl.DataFrame({"X": [1], "town": ["stale"]}).write_parquet(tmp_path / "a.parquet")
    write_log(tmp_path, [field("x", pl.Int64), field("town", pl.String)], [added("a.parquet", 1, town="b")], ["town"])
    assert cells(tmp_path) == {"x": [1], "town": ["b"]}


def test_a_partition_that_took_the_name_of_another_column(tmp_path):
    pl.DataFrame({"town": [1]}).write_parquet(tmp_path / "a.parquet")
    fields = [field("x", pl.Int64, 1, "town"), field("town", pl.String, 2, "x")]
    write_log(tmp_path, fields, [added("a.parquet", 1, x="b")], ["town"], "name")
    assert cells(tmp_path) == {"x": [1], "town": ["b"]}


@pytest.mark.parametrize(
    ("source", "denied"),
    [
        ("", lambda address: "_delta_log" in address),
        ("/day=0", lambda address: "_delta_log" in address),
        ("/day=0", lambda address: "day" not in address),
        ("/day=0/a %41.parquet", lambda address: "_delta_log" in address),
        ("/day=0/a %41.parquet", lambda address: "list-type" in address),
    ],
)
def test_a_log_that_may_not_be_listed(store, bucket, tmp_path, source, denied):
    write_days(tmp_path, [deleting(1, 3)])
    store.put(tmp_path, f"{bucket}/table")
    store.fault = lambda method, address: "deny" * denied(address)
    assert "access was denied" in refusal(f"s3://{bucket}/table{source}")


def test_a_log_on_disk_that_may_not_be_listed(table, forbid):
    forbid(table / "_delta_log")
    assert "_delta_log: access was denied" in refusal(table)


@pytest.mark.parametrize("name", [f"_delta_log/{0:020}.json", "_delta_log/_last_checkpoint", "day=1/a %41.parquet"])
def test_no_output_may_replace_a_part_of_a_table_that_is_read(tmp_path, published, name):
    write_days(tmp_path / "t", [None, None])
    folder = published[1]("t")
    with pytest.raises(FnpgError, match="one of the inputs"):
        fnpg_cli.ingest(f"{folder}/day=0", output=f"{folder}/{name}", output_format="csv")


@pytest.mark.parametrize(
    ("marker", "kind"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")]
)
def test_other_tables_are_refused(tmp_path, marker, kind):
    write(tmp_path, "{}", f"t/{marker}")
    LOG.write_parquet(write(tmp_path, "", "t/data/0.parquet"))
    assert all(kind in refusal(tmp_path / source) for source in ("", "t", "t/data", "t/data/*.parquet"))
