"""An effect that changes with the date is told from a season, and from luck."""

import re

import lookalikes
import numpy as np
import polars as pl
import pytest
from accidents import WORLDS, moments
from making import codes, two_way

import fnpg_cli
from fnpg_cli.core.messages import WITHDRAWING

DAY = np.random.default_rng(5).uniform(0, 28, 4000)


def fading(early=1.0, late=0.0):
    effect = pl.Series(np.where(DAY < 7, early, late))
    return two_way(4000).with_columns(
        at=moments(24 * DAY), reward=pl.col("reward") + effect * (pl.col("action") == "right")
    )


def drift(summary):
    return next((warning["message"] for warning in summary["warnings"] if warning["code"] == "effect_drift"), None)


def evaluated(log, **roles):
    return fnpg_cli.evaluate("always=right", log, control="left", **roles)


@pytest.mark.parametrize(
    "roles", [{}, {"ignore": "at"}, {"time": "at"}, {"minimize": True}, {"propensity": "estimate"}]
)
def test_the_early_and_the_late_effect_are_given(roles):
    for found in (evaluated(fading(), **roles), fnpg_cli.fit(fading(), control="left", **roles).summary):
        early, start, late = re.search(r"'at': it is (\S+) before (\S+), and (\S+) from then", drift(found)).groups()
        assert (float(early), float(late)) == pytest.approx((1, 0), abs=0.15) and start == "2025-05-12"
        assert found["verdict"]["trusted"] and "--since" not in drift(found) and "drift" not in codes(found)


def test_a_change_too_small_to_matter_is_not_told():
    assert not drift(evaluated(fading(3.4, 3.0)))


def test_a_date_of_birth_is_not_the_decisions_and_the_latest_date_is():
    log = fading()
    assert not drift(evaluated(log.rename({"at": "date_of_birth"})))
    assert "'at'" in drift(evaluated(log.with_columns(joined=pl.col("at").shuffle(0) - pl.duration(days=400))))


def test_rows_with_no_date_are_in_no_period():
    assert drift(evaluated(fading().with_columns(pl.when(pl.col("z") > -0.5).then("at"))))


def test_clusters_are_not_counted_as_their_rows():
    """Each day has a luck of its own, and whole days got one action."""
    rng, day = np.random.default_rng(0), (4 * DAY).astype(int)
    log = two_way(4000).with_columns(at=moments(24.0 * day), action=pl.Series(rng.choice(["left", "right"], 112)[day]))
    log = log.with_columns(reward=pl.col("reward") + pl.Series(rng.normal(size=112)[day]))
    assert not drift(evaluated(log, ignore="at"))
    assert drift(evaluated(log, ignore="at", no_cluster=True, allow=list(WITHDRAWING)))


@pytest.mark.parametrize("world", lookalikes.WORLDS)
def test_sound_logs_that_look_like_flawed_ones_raise_no_alarm(world):
    case = lookalikes.WORLDS[world]()
    assert codes(fnpg_cli.evaluate("always=mail", case.log, **case.roles)) <= {"estimated_propensity", "model_error"}


def test_windows_that_are_still_open_point_to_since():
    log = WORLDS["open-windows"]().log
    assert "pass --reward paid --since sent --chance" in drift(fnpg_cli.evaluate("always=mail", log))
    assert "--since sent" in drift(fnpg_cli.evaluate("always=mail", log.drop("paid")))
