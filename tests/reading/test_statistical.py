"""Stata, SPSS and SAS files, tables separated by spaces, and formats that are only recognized."""

import gzip
import sys
from datetime import date
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from reading.samples import codes, ingested, kinds, load, new_rows, plain_log, refusal, write

import fnpg_cli
from fnpg_cli.files.table import open_table
from fnpg_cli.logs.roles import Reading
from fnpg_cli.logs.survey.counts import merge
from fnpg_cli.logs.survey.resolve import survey_table

TRIAL = pd.DataFrame(
    {
        "arm": [1.0, 2.0] * 20,
        "y": [1.0, 2.0, 2.0, 2.0] * 10,
        "age": [20.0, 35.5, 41.0, 67.0, 90.0] * 8,
        "stage": [1.0, 2.0, 3.0, 3.0] * 10,
        "seen": [date(2024, 3, 1 + place % 9) for place in range(40)],
    }
)
LABELS = {
    "arm": {1: "placebo", 2: "drug"},
    "y": {1: "Yes", 2: "No"},
    "age": {90: "90 or over"},
    "stage": {1: "1. early", 2: "late", 3: "late"},
}
WRITERS = [pyreadstat.write_dta, pyreadstat.write_sav]


@pytest.mark.parametrize("writer", WRITERS)
def test_labels_replace_codes_in_every_role(tmp_path, writer):
    writer(TRIAL, path := tmp_path / "trial", variable_value_labels=LABELS)
    assert ingested(path).head(5).to_dict(as_series=False) == {
        "action": ["placebo", "drug", "placebo", "drug", "placebo"],
        "reward": [1, 0, 0, 0, 1],
        "age": [20, 35.5, 41, 67, 90],
        "stage": ["early", "late (2)", "late (3)", "late (3)", "early"],
    }
    assert ingested(write(tmp_path, gzip.compress(path.read_bytes()), "trial.gz")).equals(ingested(path))


def test_a_number_stays_one_where_only_its_labelled_values_occur(tmp_path):
    for name, rows in (("log", TRIAL), ("rows", TRIAL[TRIAL.age == 90])):
        pyreadstat.write_dta(rows, tmp_path / name, variable_value_labels=LABELS)
    [batch], warned = new_rows(load(tmp_path / "log")[0], tmp_path / "rows")
    assert set(batch.x[:, 0]) == {90} and not warned


def test_special_missing_values(tmp_path):
    stata, spss = (TRIAL.assign(age=[missing, *TRIAL.age[1:]]) for missing in ("a", -99.0))
    pyreadstat.write_dta(
        stata, tmp_path / "1", missing_user_values={"age": ["a"]}, variable_value_labels={"age": {"a": "refused"}}
    )
    pyreadstat.write_sav(spss, tmp_path / "2", missing_ranges={"age": [{"lo": -99, "hi": -90}]})
    for name in "12":
        assert ingested(tmp_path / name)["age"].head(2).to_list() == [None, 35.5]


def test_sas_keeps_its_labels_in_a_catalogue(tmp_path):
    """pyreadstat cannot write these two, so ReadStat's C library did. The outcome is 1 = yes, 2 = no."""
    for packed in (Path(__file__).parent / "fixtures").glob("*.sas7b*.gz"):
        (tmp_path / packed.stem).write_bytes(gzip.decompress(packed.read_bytes()))
    rows = ingested(tmp_path)
    assert rows["reward"].to_list() == [1, 1, 0, 1, 0, 1, 0, 1]
    assert rows["action"].to_list() == ["1", "2"] * 4
    assert rows["age"].tail(3).to_list() == [57.5, None, None]  # .A and .


def test_a_reward_whose_labels_are_words(tmp_path):
    pyreadstat.write_dta(TRIAL, path := tmp_path / "1", variable_value_labels={"y": {1: "mild", 2: "severe"}})
    layout, log = load(path)
    assert (
        log.reward[:2].tolist() == [1, 2] and "'1 = mild'" in layout.notices[codes(layout).index("coded_role")].message
    )
    unsure = TRIAL.assign(y=[9.0, *TRIAL.y[1:]])
    pyreadstat.write_dta(unsure, path, variable_value_labels={"y": LABELS["y"] | {9: "Don't know"}})
    assert "Don't know" in refusal(path)


@pytest.mark.parametrize("writer", [*WRITERS, pyreadstat.write_xport, pyreadstat.write_por])
def test_each_kind_is_read_in_batches(tmp_path, writer, monkeypatch):
    monkeypatch.setattr("fnpg_cli.files.source._BATCH_ROWS", 8)
    writer(TRIAL, tmp_path / "trial")
    layout, log = load(tmp_path / "trial")
    assert layout.actions == ("1", "2") and log.x[:, 0].tolist() == TRIAL.age.tolist()
    assert [*layout.left_out.values()] == ["a timestamp"]


@pytest.mark.parametrize("writer", WRITERS)
def test_a_file_that_is_cut_short_and_a_missing_extra(tmp_path, writer, monkeypatch):
    writer(TRIAL, path := tmp_path / "trial")
    assert "Check that it is whole" in refusal(write(tmp_path, path.read_bytes()[:-400], "short"))
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert 'pip install ".[stats]"' in refusal(path)


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_that_is_cut_short_or_holds_two_tables(tmp_path, version):
    pyreadstat.write_xport(TRIAL[["arm", "y", "age"]], path := tmp_path / "trial", file_format_version=version)
    whole = path.read_bytes()  # its rows have 24 bytes
    assert "80-byte record" in refusal(write(tmp_path, whole[:-48], "short"))
    assert "middle of row 37" in refusal(write(tmp_path, whole[:-80], "short"))
    assert "several data sets" in refusal(write(tmp_path, whole + whole[240:], "two"))
    if version == 8:
        assert "30 of its 40 rows" in refusal(write(tmp_path, whole[:-240], "short"))


@pytest.mark.parametrize("version", [12, 15])
def test_a_stata_file_that_is_cut_in_its_labels(tmp_path, version):
    pyreadstat.write_dta(TRIAL, path := tmp_path / "trial", variable_value_labels=LABELS, version=version)
    assert load(path)[0].actions == ("placebo", "drug")
    assert "cut short" in refusal(write(tmp_path, path.read_bytes()[:-50], "short"))


@pytest.mark.parametrize("encoding", ["latin-1", "Latin_1", "iso8859_15", "windows_1252", "mac_roman", "utf_8_sig"])
def test_an_encoding_under_any_of_its_names(tmp_path, encoding):
    pyreadstat.write_xport(TRIAL.assign(town="Z@@@rich"), path := tmp_path / "trial")
    path.write_bytes(path.read_bytes().replace(b"Z@@@rich", "Zürich".encode(encoding.removesuffix("_sig")).ljust(8)))
    assert ingested(path, encoding=encoding)["town"][0] == "Zürich"
    assert "not valid ascii" in refusal(path, encoding="ascii")
    assert "--encoding klingon is not known" in refusal(path, encoding="klingon")


def regions(path, values, labels, writer=pyreadstat.write_dta, column="region"):
    rows = plain_log(len(values), **{column: list(map(float, values))}).to_pandas()
    writer(rows, path, variable_value_labels={column: labels})
    return path


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize(
    ("labels", "logged", "new", "meant"),
    [
        ({1: "north", 2: "south", 3: "east"}, [1, 2, 3, 9], [1, 9], ["north", "9"]),
        ({1: "early", 2: "late", 3: "late"}, [1, 2, 3, 3], [3, 3], ["late (3)", "late (3)"]),
        ({1: "early", 2: "late", 3: "late"}, [1, 2, 2, 2], [2, 3], ["late", "late"]),
        ({1: "north"}, [1, 2, 3, 4], [1, 1], ["1", "1"]),
        ({1: "2", 2: "4"}, [1, 2, 3, 4], [1, 2], ["1", "2"]),
        ({1: "2", 2: "4"}, [1, 2, 1, 2], [1, 2], ["2", "4"]),
    ],
)
def test_new_rows_have_labels_if_the_policys_log_had(tmp_path, writer, labels, logged, new, meant):
    layout, _ = load(regions(tmp_path / "log", logged * 15, labels, writer), category=("region",))
    [batch], warned = new_rows(layout, regions(tmp_path / "rows", new, labels, writer))
    assert [layout.features[0].levels[int(code)] for code in batch.x[:, 0]] == meant and not warned


def test_yes_and_no_among_other_codes_and_at_the_ends_of_a_scale(tmp_path):
    for labels, logged, new, meant in (
        ({1: "no", 2: "yes"}, [1, 2, 1, 2], [1, 2, 8, 9], [0, 1]),
        ({1: "no", 7: "yes"}, [1, 3, 5, 7], [1, 7], [1, 7]),
    ):
        layout, _ = load(regions(tmp_path / "log", logged * 15, labels))
        [batch], _ = new_rows(layout, regions(tmp_path / "rows", new, labels))
        assert batch.x[:2, 0].tolist() == meant


@pytest.mark.parametrize("column", ["region", "action"])
def test_a_fresh_log_has_labels_if_the_policys_log_had(tmp_path, column):
    labels = {1: "north", 2: "south", 3: "east"}
    known, _ = load(regions(tmp_path / "log", [1, 2, 3, 9] * 15, labels, column=column))
    layout, log = load(regions(tmp_path / "fresh", [1, 9] * 30, labels, column=column), known=known)
    names, places = (layout.actions, log.action) if column == "action" else (layout.features[0].levels, log.x[:, 0])
    assert [names[int(place)] for place in places[:2]] == ["north", "9"] and "unseen_category" not in codes(layout)


def test_shards_count_their_labels_together(tmp_path):
    labels = {1: "north", 2: "south", 3: "east"}
    shards = [regions(tmp_path / "1", [1, 2, 3] * 20, labels), regions(tmp_path / "2", [1, 9] * 30, labels)]
    assert ingested(*shards)["region"].gather([0, 60, 61]).to_list() == ["north", "north", "9"]
    with (
        open_table(shards[:1]) as one,
        open_table(shards[1:]) as other,
        pytest.raises(fnpg_cli.FnpgError, match="--scheduler"),
    ):
        merge(survey_table(table, Reading()) for table in (one, other))


def test_times_that_pass_a_day_in_one_shard_are_seconds_in_all(tmp_path):
    for name, stay in (("1", 600.0), ("2", 108_000.0)):
        pyreadstat.write_sav(TRIAL.assign(stay=stay), tmp_path / name, variable_format={"stay": "TIME8"})
    assert ingested(tmp_path)["stay"].gather([0, 40]).to_list() == [600, 108_000]


def test_a_binary_file_is_not_blamed_on_its_encoding(tmp_path):
    with duckdb.connect(tmp_path / "log.db") as database:
        database.execute("create table log as select 'a' as action, 1 as reward")
    assert "is a DuckDB database" in refusal(tmp_path / "log.db")
    assert "not a table" in refusal(write(tmp_path, bytes(range(256))))


@pytest.mark.parametrize(
    ("start", "name"),
    [
        (gzip.compress(b"X\n\0\0\0\x03\0\4", mtime=0), "an R data"),
        (b"RDX3\nX\n", "an R data"),
        (b"ORC\x11", "ORC"),
        (b"Obj\x01", "Avro"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, start, name):
    assert name in refusal(write(tmp_path, start))


@pytest.mark.parametrize(
    "text",
    [
        "action reward  town \na 1.5 Oslo\nb -2 NA\n",
        "  action   reward town\r\n       a \t    1.5 Oslo  \r\n\r\n       b       -2 NA\r\n",
        '"action" "reward" "town"\n"1" "a" 1.5 "Oslo"\n"2" "b" -2 NA\n',
    ],
)
def test_runs_of_spaces(tmp_path, text):
    assert ingested(write(tmp_path, text, "log.dat")).rows() == [("a", 1.5, "Oslo"), ("b", -2, None)]


def test_spaces_within_cells_and_a_short_line(tmp_path):
    assert ingested(write(tmp_path, 'action reward\n"free  shipping" 1\nnone 2\n'))["action"][0] == "free  shipping"
    assert "line 22 has 2 cells" in refusal(write(tmp_path, "action reward x\n" + "a 1 2\nb 3 4\n" * 10 + "a 1\n"))
    layout, _ = load(plain_log(**{"home town": ["New York", "San Juan"] * 30}))
    [batch], _ = new_rows(layout, write(tmp_path, pl.DataFrame({"home town": ["San Juan"]}).write_csv()))
    assert kinds(layout) == {"home town": "category"} and batch.x.tolist() == [[1]]
