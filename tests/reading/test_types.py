"""Every type of column is read or left out by name, and comes back from --keep as it was."""

import zipfile
from datetime import date, datetime, time, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import duckdb
import fastexcel
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
import zstandard
from making import two_way, two_way_policy
from reading.samples import ingested, load, plain_log, write

import fnpg_cli
from fnpg_cli import FnpgError

LOG = two_way(60)
CYCLE = np.arange(60) % 3
QUARTERS = [Decimal(int(number)) / 4 for number in CYCLE]
ZONE = timezone(timedelta(hours=5, minutes=30))
# Each column, and how its first two cells read; None if it is left out.
TYPES = {
    "uuid": (
        pa.array([UUID(int=int(number)).bytes for number in CYCLE], pa.uuid()),
        [str(UUID(int=number)) for number in (0, 1)],
    ),
    "long decimal": (pa.array(QUARTERS, pa.decimal256(76, 38)), [0, 0.25]),
    "wide decimal": (pa.array(QUARTERS, pa.decimal256(20, 2)), [0, 0.25]),
    "half": (pa.array(CYCLE.astype("f2") / 4), [0, 0.25]),
    "bytes": (pa.array([b"\xff", b"a", b"b"] * 20, pa.binary(1)), ["0xff", "a"]),
    "json": (pa.array(['"a"', "{}", "{}"] * 20, pa.json_()), ['"a"', "{}"]),
    "month": (pa.array(pd.Series(pd.period_range("2020-01", periods=3, freq="M")[CYCLE])), ["2020-01", "2020-02"]),
    "quarter": (pa.array(pd.Series(pd.period_range("1969Q4", periods=3, freq="Q")[CYCLE])), ["1969Q4", "1970Q1"]),
    "interval": (pa.array(pd.Series(pd.interval_range(0, 3)[CYCLE])), ["(0, 1]", "(1, 2]"]),
    "offset": (pa.array([datetime(2024, 1, 1, 9, tzinfo=ZONE)] * 60), None),
    "infinity": (pa.array([2**31 - 1, 0, 0] * 20, pa.date32()), None),
    "map": (pa.array([[("k", 1)]] * 60, pa.map_(pa.string(), pa.int8())), None),
    "decimals": (pa.array([[Decimal(1)]] * 60, pa.list_(pa.decimal256(50, 0))), None),
    "tensor": (pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((60, 2, 2))), None),
}
ONLY_READ = {
    "cut": (pa.Table.from_pandas(pd.DataFrame({"c": pd.cut(CYCLE, [-1, 0, 2])}))["c"], ["(-1, 0]", "(0, 2]"]),
    "runs": (pa.RunEndEncodedArray.from_arrays([1, 60], ["x", "y"]), ["x", "y"]),
    "union": (
        pa.UnionArray.from_sparse(pa.array(CYCLE % 2, pa.int8()), [pa.array(CYCLE), pa.array(["x"] * 60)]),
        ["0", "x"],
    ),
    "views": (pa.array([[1]] * 60, pa.list_view(pa.int8())), None),
}


def saved(column, path):
    table = LOG.to_arrow().append_column("c", column)
    with (pq.ParquetWriter if path.suffix == ".parquet" else pa.ipc.new_file)(path, table.schema) as writer:
        writer.write_table(table)
    return path


@pytest.mark.parametrize("kind", TYPES | ONLY_READ)
def test_a_column_is_read_or_left_out_by_name(tmp_path, kind, capfd):
    column, cells = (TYPES | ONLY_READ)[kind]
    files = [saved(column, tmp_path / f"log.{end}") for end in ("arrow", "parquet")[: 1 + (kind in TYPES)]]
    for source in (*files, LOG.to_arrow().append_column("c", column)):
        found = fnpg_cli.ingest(source)
        assert (
            ingested(source)["c"].head(2).to_list() == cells
            if cells
            else "c" in (*found["left_out"], *found["adjusted"])
        )
    assert not capfd.readouterr().err


@pytest.mark.parametrize("kind", TYPES)
def test_a_kept_column_comes_back_unchanged(tmp_path, kind):
    rows = saved(TYPES[kind][0], tmp_path / "rows.parquet")
    two_way_policy().predict(rows, keep="c", output=tmp_path / "out.parquet")
    given, kept = (pq.read_table(path)["c"] for path in (rows, tmp_path / "out.parquet"))
    assert kept.to_pylist() == given.to_pylist() if kind == "map" else kept.equals(given)


def test_what_duckdb_spark_and_polars_write(tmp_path):
    duckdb.from_arrow(LOG.to_arrow()).project("*, to_days(2) as wait, uuid() as id, x::variant as v").to_parquet(
        str(tmp_path / "duck.parquet")
    )
    assert ingested(tmp_path / "duck.parquet")["wait"][0] == 2 * 86_400
    table = LOG.with_columns(until=datetime(9999, 12, 31)).to_arrow()
    pq.write_table(table, tmp_path / "spark.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert two_way_policy().predict(tmp_path / "spark.parquet", keep="until")["until"][0] == datetime(9999, 12, 31)
    LOG.with_columns(id=pl.lit(2**100, pl.Int128)).write_parquet(tmp_path / "polars.parquet")
    assert two_way_policy().predict(tmp_path / "polars.parquet", keep="id")["id"][0] == 2**100


@pytest.mark.parametrize(
    ("others", "kept"),
    [
        (pl.Series([1.0, None]), [2**60 + 1, 7, 1, None]),
        (pl.Series([1.5, None]), [str(2**60 + 1), "7", "1.5", None]),
        (pl.Series([2**64 - 1, 1], dtype=pl.UInt64), [2**60 + 1, 7, 2**64 - 1, 1]),
    ],
)
def test_ids_survive_shards_of_another_type(others, kept):
    shards = [LOG.head(2).with_columns(id=ids) for ids in (pl.Series([2**60 + 1, 7]), others)]
    assert two_way_policy().predict(shards, keep="id")["id"].to_list() == kept


def test_excel_gets_dates_and_numbers_unless_it_would_change_them(tmp_path):
    exact = {"d": date(2024, 3, 1), "t": datetime(2024, 3, 1, 10), "m": Decimal("12.50"), "w": timedelta(hours=30)}
    texts = {"old": date(1850, 1, 1), "long": Decimal("1234567890.123456789"), "fine": time(1, 2, 3, 4)}
    rows = LOG.head(1).hstack(pl.DataFrame([exact | texts]))
    two_way_policy().predict(rows, keep=[*exact, *texts], output=tmp_path / "out.xlsx")
    found = fastexcel.read_excel(tmp_path / "out.xlsx").load_sheet(0).to_polars().row(0, named=True)
    expected = exact | {"d": datetime(2024, 3, 1)} | {name: str(text) for name, text in texts.items()}
    assert {name: found[name] for name in expected} == expected


def test_what_text_cannot_hold_is_refused(tmp_path):
    for kind in ("infinity", "bytes"):
        with pytest.raises(FnpgError, match="Column 'c'"):
            two_way_policy().predict(
                saved(TYPES[kind][0], tmp_path / "a.parquet"), keep="c", output=tmp_path / "b.jsonl"
            )


def test_odd_cells_are_missing_and_a_hidden_sheet_is_passed_over(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "old.xlsx") as book:
        plain_log(4).write_excel(book, sheet := book.add_worksheet())
        sheet.write_row(0, 3, ["cost", "wait"])
        sheet.write_column(1, 3, [1, 2, 3])
        sheet.write_formula(4, 3, "=A1:A9", value="#REF!")
        sheet.write_column(1, 4, ["unknown", 0.5, 1, 2], book.add_format({"num_format": "[h]:mm"}))
        plain_log(90).write_excel(book, hidden := book.add_worksheet())
        hidden.hide()
    with zipfile.ZipFile(tmp_path / "old.xlsx") as old, zipfile.ZipFile(tmp_path / "log.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"#REF!", b"#SPILL!"))
    found = ingested(tmp_path / "log.xlsx")
    assert (found["cost"].to_list(), found["wait"].to_list()) == ([1, 2, 3, None], [None, 43_200, 86_400, 172_800])


def test_zstd_with_a_long_window(tmp_path):
    packer = zstandard.ZstdCompressor(
        compression_params=zstandard.ZstdCompressionParameters(window_log=30)
    ).compressobj()
    assert load(write(tmp_path, packer.compress(LOG.write_csv().encode()) + packer.flush()))[0].rows == 60


@pytest.mark.parametrize("gap", [1, 200_000])
def test_a_long_id_among_fractions_keeps_its_digits(tmp_path, gap):
    """The two may be in one block of the file, or in different ones."""
    lines = ['{"id":1234567890123456789,"x":0,"z":0}\n'] * gap + ['{"id":0.5,"x":0,"z":0}\n']
    kept = two_way_policy().predict(write(tmp_path, "".join(lines), "rows.jsonl"), keep="id")["id"]
    assert (kept[0], kept[-1]) == ("1234567890123456789", "0.5")


def test_a_long_id_that_is_stored_as_a_decimal_keeps_its_digits():
    ids = ["1234567890123456789", "1234567890123456790", "0.5"]
    rows = ingested(plain_log(action=[Decimal(text).quantize(Decimal("0.01")) for text in ids] * 20))
    assert rows["action"].head(3).to_list() == ids
