"""The windows of a switchback are found from its timestamps, and each counts as one observation."""

import numpy as np
import polars as pl
import pytest
from accidents import WORLDS, moments
from making import two_way

import fnpg_cli


def switchback(hours, windows=80, towns=1, start=0.0, rows=3000, slips=0.0, seed=0):
    """Also returns each row's true window."""
    rng = np.random.default_rng(seed)
    town, time = rng.integers(towns, size=rows), rng.uniform(0, windows, rows)
    window = town * windows + time.astype(int)
    right = (rng.random(towns * windows) < 0.5)[window] ^ (rng.random(rows) < slips)
    log = two_way(rows, seed).with_columns(
        at=moments(start + time * hours),
        town=pl.Series(np.char.add("t", town.astype(str))),
        action=pl.Series(np.where(right, "right", "left")),
        reward=pl.Series(rng.normal(size=towns * windows)[window] + rng.normal(size=rows)),
    )
    return log, window


def clusters(log, tmp_path, **roles):
    found = fnpg_cli.ingest(log, output=tmp_path / "clean.parquet", **roles)
    return found, pl.read_parquet(tmp_path / "clean.parquet")["cluster"].to_numpy()


def same_groups(one, other):
    return len(set(one)) == len(set(other)) == len(set(zip(one, other, strict=True)))


@pytest.mark.parametrize(
    ("hours", "more"),
    [(0.25, {}), (6, {"towns": 4}), (8 / 3, {"start": 1}), (24, {"start": 5}), (48, {}), (1, {"windows": 1000})],
)
def test_the_true_windows_are_found(hours, more, tmp_path):
    log, window = switchback(hours, **more)
    found, cluster = clusters(log, tmp_path)
    assert (found["noticed"]["window_seconds"], found["warnings"]) == (3600 * hours, [])
    assert found["noticed"]["cluster"] == ["at", "town"][: 1 + ("towns" in more)]
    assert same_groups(cluster, window)


@pytest.mark.parametrize(
    "spelled",
    [
        pl.col("at").dt.strftime("%d/%m/%Y %H:%M"),
        pl.col("at").dt.epoch("s"),
        pl.col("at").dt.epoch("ms"),
        pl.col("at").dt.date(),
    ],
    ids=["text", "seconds", "milliseconds", "day"],
)
@pytest.mark.parametrize("roles", [{}, {"ignore": ["at", "town"]}, {"time": "at"}], ids=["plain", "ignored", "time"])
def test_however_the_time_is_given(spelled, roles, tmp_path):
    log, window = switchback(24, windows=40, towns=3)
    log.with_columns(spelled).write_csv(tmp_path / "log.csv")
    assert same_groups(clusters(tmp_path / "log.csv", tmp_path, **roles)[1], window)


def test_a_few_slips_do_not_hide_them(tmp_path):
    log, window = switchback(2, slips=0.03)
    assert same_groups(clusters(log, tmp_path)[1], window)


def test_the_interval_is_that_of_naming_the_windows():
    log, window = switchback(6, towns=3)
    found, named = (
        fnpg_cli.evaluate("always=right", one, **roles)
        for one, roles in ((log, {}), (log.with_columns(w=window), {"cluster": "w"}))
    )
    assert found["standard_error"] == pytest.approx(named["standard_error"], rel=0.15)
    assert found["standard_error"] > 2 * fnpg_cli.evaluate("always=right", log, no_cluster=True)["standard_error"]


def test_irregular_windows_are_covered_by_longer_blocks():
    found = fnpg_cli.ingest(WORLDS["uneven-switchback"]().log, propensity=0.5)
    assert found["noticed"]["cluster"] == ["at", "town"] and 12 < found["noticed"]["window_seconds"] / 3600 < 30


def test_windows_of_several_whole_hours_are_not_cut_into_hours():
    log, hour = switchback(1, windows=900, rows=6000)
    rng = np.random.default_rng(0)
    window = np.searchsorted(rng.integers(2, 7, 400).cumsum(), hour)
    log = log.with_columns(action=pl.Series(rng.choice(["left", "right"], 400)[window]))
    assert fnpg_cli.ingest(log)["noticed"]["window_seconds"] > 6 * 3600


def test_few_windows_withdraw_the_verdict():
    (warning,) = fnpg_cli.ingest(switchback(12, windows=14, seed=1)[0])["warnings"]
    assert warning["code"] == "too_few_clusters" and "14 windows" in warning["message"]


@pytest.mark.parametrize("late_share", [0.5, 0.9, 0.98])
def test_rows_that_were_drawn_singly_are_not_grouped(late_share):
    log, window = switchback(6)
    right = np.random.default_rng(1).random(len(log)) < np.where(window < 40, 1 - late_share, late_share)
    found = fnpg_cli.ingest(log.drop("propensity").with_columns(action=pl.Series(right)))
    assert found["noticed"]["cluster"] == []


def test_a_policy_file_remembers_them(tmp_path):
    (policy := fnpg_cli.fit(switchback(6, rows=800)[0])).save(tmp_path / "policy.pkl")
    assert fnpg_cli.load(tmp_path / "policy.pkl").summary == policy.summary
    assert policy.summary["noticed"]["window_seconds"] == 21_600
