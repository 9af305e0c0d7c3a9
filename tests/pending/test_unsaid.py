"""Rewards that are not all in, where nobody said so."""

import numpy as np
import polars as pl
import pytest
from making import codes, figures_of, fnpg, inside
from pending_worlds import durations

import fnpg_cli


def noticed(log, **flags):
    return "censored_reward" in codes(fnpg_cli.ingest(log, **flags))


@pytest.mark.parametrize(
    ("reward", "flag", "expected"),
    [
        ("days", "relapsed", True),
        ("rfstime", "status", True),
        ("tenureMonths", "Churn", True),
        ("hours_to_purchase", "purchased", True),
        ("reward", "censored", True),
        ("spend", "churned", False),
        ("reward", "member", False),
        ("days", "member", False),
        ("days", "marital_status", False),
        ("days", "prior_relapse", False),
        ("overtime", "left", False),
    ],
)
def test_two_names_must_agree(reward, flag, expected):
    assert noticed(durations(300, 0).log.rename({"reward": reward, "event": flag}), reward=reward) == expected


@pytest.mark.parametrize("flags", [{"ignore": "died"}, {"outcome": "died"}, {"features": "risk"}])
def test_it_is_noticed_whatever_the_flag_is_used_for(flags):
    log = durations(300, 0).log.rename({"reward": "days", "event": "died"})
    said = fnpg_cli.evaluate("always=yes", log, reward="days", **flags)
    assert "censored_reward" in said["verdict"]["reasons"] and "--event died" in said["warnings"][0]["message"]


def test_the_end_of_a_study_stands_in_for_one_name():
    log = durations(600, 0).log.rename({"reward": "days", "event": "d"}).with_columns(pl.col("days").clip(0, 90))
    ended = log.with_columns(d=1 + (pl.col("d") & (pl.col("days") < 90)))
    assert noticed(ended, reward="days")
    assert not noticed(log, reward="days") and not noticed(ended.rename({"days": "spend"}), reward="spend")
    assert not noticed(log.with_columns(d=pl.col("days") == 90), reward="days")


def with_gaps(effect, lost, rows=4000, seed=0):
    """Yes/no rewards. The shares `lost` of each arm are failures, and go missing. Also returns the whole log."""
    rng = np.random.default_rng(seed)
    treated, luck = rng.random(rows) < 0.5, rng.random(rows)
    whole = pl.DataFrame({"x": rng.normal(size=rows), "action": np.where(treated, "new", "old"), "propensity": 0.5})
    whole = whole.with_columns(reward=1.0 * (luck < 0.4 + effect * treated))
    gone = pl.Series(luck > 1 - np.where(treated, *lost))
    return whole.with_columns(reward=pl.when(~gone).then("reward")), whole


def gated(log, **flags):
    return fnpg_cli.evaluate("always=new", log, against="always=old", require_lift=0, drop_invalid=True, **flags)


def test_a_gain_that_drop_out_made_is_withdrawn_and_its_worst_case_holds_the_truth():
    said = gated(with_gaps(0, (0.2, 0.02))[0])
    assert said["lift"]["against"]["lower"] > 0 and said["verdict"]["reasons"] == ["uneven_drop_out"]
    assert said["drop_out"]["by_action"] == pytest.approx({"new": 0.2, "old": 0.02}, abs=0.02)
    assert said["drop_out"]["worst_case"]["lower"] < 0 and not said["gate"]["met"]
    assert gated(with_gaps(0, (0.2, 0.02))[0], allow="uneven_drop_out")["gate"]["met"]


@pytest.mark.parametrize("minimize", [False, True])
def test_a_large_gain_survives_and_its_lower_limits_are_those_of_the_worst_case(minimize):
    log = with_gaps(0.4, (0.1, 0.02))[0]
    worst = log.with_columns(pl.col("reward").fill_null(1.0 * (pl.col("action") == "old")))
    reward = 1 - pl.col("reward") if minimize else "reward"
    said, filled = (gated(one.with_columns(reward=reward), minimize=minimize) for one in (log, worst))
    assert said["gate"]["met"] and said["drop_out"]["survived"] and "uneven_drop_out" not in codes(said)
    for baseline in "logging", "against":
        assert -0.03 < said["lift"][baseline]["lower"] - filled["lift"][baseline]["lower"] < 0.002
    assert said["lift"]["logging"]["lower"] == said["drop_out"]["worst_case"]["lower"]


def test_fit_says_what_the_worst_case_is(tmp_path):
    with_gaps(0.4, (0.1, 0.02))[0].write_csv(tmp_path / "log.csv")
    screen = " ".join(fnpg("fit", "log.csv", "--drop-invalid", cwd=tmp_path).stdout.split())
    assert "In the worst case for those rows, the lift is +0.1" in screen and "is better than the logging" in screen


def test_a_reward_without_bounds_has_no_worst_case():
    said = gated(with_gaps(0.4, (0.1, 0.02))[0].with_columns(pl.col("reward") + pl.col("x") / 10))
    assert said["drop_out"]["worst_case"] is None and said["verdict"]["reasons"] == ["uneven_drop_out"]


@pytest.mark.parametrize("seed", range(3))
def test_a_few_even_gaps_change_nothing(seed):
    log = with_gaps(0.1, (0.04, 0.04), seed=seed)[0]
    said, without = gated(log), gated(log.drop_nulls())
    assert said["drop_out"] is None and said["verdict"]["trusted"] and inside(said["lift"]["against"], 0.1)
    assert figures_of(said["lift"]["against"]) == pytest.approx(figures_of(without["lift"]["against"]))
