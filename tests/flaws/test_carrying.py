"""What the inspection finds is the same however the log arrives, and outlives `ingest`."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from flawed import WORLDS
from making import codes, fnpg_json, two_way

import fnpg_cli
from fnpg_cli.core.messages import WITHDRAWING, Notice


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


def verdict_of(summary):
    return summary["verdict"], codes(summary) & set(WITHDRAWING)


def spread_of_flags(case, rng):
    """One of each kind at random. They hide a flaw's evidence, misstate the propensities, or drop rows."""
    others = [name for name in case.log.columns if name not in ("u", "action", "reward", "propensity")]
    hidden = [name for name in others if name not in ("v", "w") and not name.startswith("ok_")] or ["w"]
    kinds = [
        [{"ignore": hidden}, {"ignore": hidden}, {"features": "u"}, {"adjust": hidden[:1], "ignore": []}, {}],
        [{"propensity": 0.5}, {"propensity": "estimate"}, {"propensity": 0.3}, {}],
        [{"no_cluster": True}, {"minimize": True}, {"drop_invalid": True}, {}, {}],
    ]
    return case.roles | {flag: value for kind in kinds for flag, value in kind[rng.integers(len(kind))].items()}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("world", WORLDS)
def test_ingest_then_fit_gives_the_verdict_of_fit_alone(world, seed, tmp_path):
    rng, case = np.random.default_rng([seed, *world.encode()]), WORLDS[world](seed, gain=seed)
    flags, log = spread_of_flags(case, rng), case.log.head(900)
    if "drop_invalid" in flags:
        log = log.with_columns(pl.when(pl.int_range(900) % 5 < 2).then("reward"))
    fnpg_cli.ingest(log, output=tmp_path / "clean.parquet", **flags)
    alone, after = (
        fnpg_cli.fit(log, policy_class="linear", **flags),
        fnpg_cli.fit(tmp_path / "clean.parquet", policy_class="linear"),
    )
    assert verdict_of(after.summary) == verdict_of(alone.summary)


@pytest.mark.parametrize("name", ["log.parquet", "log.csv", "log.jsonl", "log.arrow", "log.xlsx"])
def test_a_warning_travels_in_every_format_and_through_a_second_ingest(name, tmp_path):
    log = WORLDS["rollout"]().log.head(600)
    fnpg_cli.ingest(log, output=tmp_path / name, propensity=0.5, ignore="d")
    again = fnpg_cli.ingest(tmp_path / name, output=tmp_path / "again.parquet")
    assert again["features"] == ["u", "v", "w"] and not again["left_out"]
    for found in (again, fnpg_cli.ingest(tmp_path / "again.parquet", propensity="estimate")):
        (warning,) = [warning for warning in found["warnings"] if warning["code"] == "propensity_mismatch"]
        assert warning["message"].count("mend the original log") == 1


def test_a_code_that_is_added_later_travels_too(monkeypatch, tmp_path):
    def inspect(sample, layout, fresh):
        new = [Notice("new_code", "The notes say so.")] * ("notes" in sample.columns)
        return replace(layout, notices=(*layout.notices, *new))

    monkeypatch.setattr("fnpg_cli.jobs.shards.inspect", inspect)
    monkeypatch.setitem(WITHDRAWING, "new_code", "the notes say so")
    for name in ("log.parquet", "log.csv"):
        fnpg_cli.ingest(two_way(100).with_columns(notes=1), output=tmp_path / name, ignore="notes")
        assert fnpg_cli.evaluate("always=left", tmp_path / name)["verdict"]["reasons"] == ["new_code"]
    monkeypatch.delitem(WITHDRAWING, "new_code")
    with pytest.raises(fnpg_cli.FnpgError, match="'new_code', which this fnpg does not know"):
        fnpg_cli.ingest(tmp_path / "log.csv")


def test_a_flaw_that_the_file_still_shows_can_be_mended_by_a_flag(tmp_path):
    assert "leaking_reward" in codes(fnpg_cli.ingest(WORLDS["net-of-postage"]().log, output=tmp_path / "log.parquet"))
    assert not codes(fnpg_cli.ingest(tmp_path / "log.parquet", ignore="m"))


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
