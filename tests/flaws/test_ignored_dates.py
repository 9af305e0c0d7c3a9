"""A date that is ignored is not adjusted for, but what it shows about the log is still said."""

import numpy as np
import polars as pl
import pytest
from catalogue import markets
from flawed import WORLDS, days
from making import codes, two_way

import fnpg_cli


def dated(world, form):
    log = WORLDS[world]().log
    day = log["d"].str.to_date("%d %b %Y") if log["d"].dtype == pl.String else log["d"]
    moment = day.cast(pl.Datetime("us")) + pl.Series(np.random.default_rng(0).integers(864e8, size=len(log))).cast(
        pl.Duration("us")
    )
    return log.with_columns(d={"date": day, "text": day.cast(pl.String), "moment": moment}[form])


@pytest.mark.parametrize("form", ["date", "text", "moment"])
@pytest.mark.parametrize(
    ("world", "roles", "code"),
    [
        ("retired-action", {}, "action_period"),
        ("rollout", {"propensity": 0.5}, "propensity_mismatch"),
        ("rollout", {}, "group_confounding"),
    ],
)
def test_a_change_over_time_withdraws_the_verdict(world, roles, code, form):
    found = fnpg_cli.ingest(dated(world, form), ignore="d", **roles)
    assert [warning["code"] for warning in found["warnings"]].count(code) == 1 and found["adjusted"] == []


def test_so_it_does_in_a_short_log_with_few_rows_a_day():
    assert "group_confounding" in codes(fnpg_cli.ingest(dated("rollout", "moment").head(400), ignore="d"))


def test_and_among_candidates():
    log = markets.log(3000, count=4, slots=(2, 2))
    late = log.filter("shown").select(
        "visit", d=days(np.zeros(3000, int)) + pl.duration(days=40 * (pl.col("action") == "i0") + pl.col("visit") % 60)
    )
    found = fnpg_cli.ingest(log.join(late, on="visit", maintain_order="left"), ignore="d", **markets.LONG)
    assert "propensity_mismatch" in codes(found)


def test_whole_days_with_one_action_are_grouped():
    log = two_way(900).with_columns(d=days(np.arange(900) // 15))
    log = log.with_columns(action=pl.first("action").over("d"))
    assert fnpg_cli.ingest(log, ignore="d")["noticed"]["cluster"] == ["d"]


def test_a_harmless_date_and_one_that_follows_the_given_time_raise_nothing():
    day = np.random.default_rng(1).integers(60, size=1500)
    log = two_way(1500).with_columns(sent=days(day))
    assert not codes(fnpg_cli.ingest(log, ignore="sent"))
    log = log.with_columns(arrived=days(day + 20 * (log["action"] == "left").to_numpy()))
    assert not codes(fnpg_cli.ingest(log, ignore="arrived", time="sent"))
