"""What the inspection finds is the same however the log arrives, and outlives `ingest`."""

import polars as pl
import pytest
from flawed import WORLDS
from making import codes, fnpg_json

import fnpg_cli


def findings(summary):
    return (
        summary["features"],
        summary["adjusted"],
        bool(summary["roles"].get("cluster") or summary["noticed"]["cluster"]),
    )


@pytest.mark.parametrize("world", WORLDS)
def test_an_ingested_log_is_read_as_the_original_was(world, tmp_path):
    case = WORLDS[world]()
    first = fnpg_cli.ingest(case.log, output=tmp_path / "clean.parquet", **case.roles)
    again = fnpg_cli.ingest(tmp_path / "clean.parquet")
    assert (findings(again), codes(again)) == (findings(first), codes(first))
    assert again["feature_types"] == first["feature_types"]


def test_an_ingested_log_keeps_a_warning_about_a_column_that_it_lacks(tmp_path):
    fnpg_cli.ingest(WORLDS["keen-outlets"]().log, output=tmp_path / "clean.parquet", ignore="loc")
    assert "loc" not in pl.read_parquet_schema(tmp_path / "clean.parquet")
    assert "group_confounding" in fnpg_cli.evaluate("always=mail", tmp_path / "clean.parquet")["verdict"]["reasons"]


def test_a_group_is_whole_across_shards_and_on_standard_input(tmp_path):
    log = WORLDS["copies"]().log
    log.head(700).write_parquet(tmp_path / "a.parquet")
    log.tail(-700).write_csv(tmp_path / "b.csv")
    whole = fnpg_cli.evaluate("always=mail", log)
    for found in (
        fnpg_cli.evaluate("always=mail", tmp_path),
        fnpg_json("evaluate", "always=mail", "-", input=log.write_csv()),
    ):
        assert (found["noticed"], found["value"]) == (whole["noticed"], pytest.approx(whole["value"]))
