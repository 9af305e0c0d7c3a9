"""A lift as a share of its baseline's value."""

import numpy as np
import polars as pl
import pytest
from making import fnpg, two_way

import fnpg_cli
from fnpg_cli.evaluation.interval import Base, Estimate, Tail

LOG = two_way(2000).with_columns(reward=(pl.col("reward") + 0.3 * (pl.col("action") == "right")).exp())


def normal(estimate, error, **more):
    return Estimate(estimate, Tail(0, error, 1e-4), Tail(0, error, 1e-4), 10**9, **more)


def against_left(log, **options):
    return fnpg_cli.evaluate("always=right", log, against="always=left", **options)


@pytest.mark.parametrize("seed", range(20))
def test_for_normal_errors_it_is_fiellers_interval(seed):
    rng = np.random.default_rng(seed)
    lift, error, base_error, correlation = rng.normal(), rng.uniform(0.1, 1), rng.uniform(0, 0.9), rng.uniform(-1, 1)
    found = normal(lift, error, base=Base(normal(2, base_error), correlation)).relative(0.95, 1)
    shares = np.linspace(-40, 40, 400_001)
    variance = error**2 - 2 * shares * correlation * error * base_error + (shares * base_error) ** 2
    held = shares[(lift - 2 * shares) ** 2 <= 1.959964**2 * variance]
    assert (found.estimate, found.lower, found.upper) == pytest.approx(
        (lift / 2, held[0], held[-1]), rel=3e-3, abs=1e-3
    )


def test_it_is_each_lift_over_that_baselines_value():
    found, left = against_left(LOG, by="z"), fnpg_cli.evaluate("always=left", LOG)["value"]["estimate"]
    for lift, base in ((found["lift"]["against"], left), (found["lift"]["logging"], LOG["reward"].mean())):
        assert lift["relative"]["estimate"] == pytest.approx(lift["estimate"] / base)
    group, rows = next(iter(found["groups"]["z"].values())), LOG.sort("z").head(400)
    assert group["lift"]["relative"]["estimate"] == pytest.approx(
        group["lift"]["estimate"] / rows["reward"].mean(), rel=0.02
    )


def test_it_allows_for_the_error_of_the_baseline():
    """If only the control varies, a lift of 10 on 1 could well be a lift of 10.1 on 0.9."""
    rng, log = np.random.default_rng(0), two_way(2000)
    log = log.with_columns(reward=pl.Series(np.where(log["action"] == "right", 11, rng.exponential(size=2000))))
    lift = against_left(log)["lift"]["against"]
    assert lift["relative"]["upper"] == pytest.approx(lift["upper"] / (11 - lift["upper"]), rel=0.01)


def test_units_do_not_matter_and_a_saving_is_positive():
    plain, scaled = (against_left(LOG.with_columns(pl.col("reward") * unit))["lift"]["against"] for unit in (1, 1000))
    assert scaled["relative"] == pytest.approx(plain["relative"], rel=1e-3)
    saved = against_left(LOG, minimize=True)["lift"]["against"]["relative"]
    assert (-saved["upper"], -saved["lower"]) == pytest.approx(
        (plain["relative"]["lower"], plain["relative"]["upper"]), rel=0.02
    )


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999999])
def test_it_claims_a_gain_just_when_the_lift_does(confidence, tmp_path):
    fnpg_cli.fit(LOG.head(500)).save(tmp_path / "policy.pkl")
    for lift in fnpg_cli.evaluate(tmp_path / "policy.pkl", confidence=confidence)["lift"].values():
        assert np.sign(lift["relative"]["lower"]) == np.sign(lift["lower"])


def test_there_is_none_unless_the_baseline_is_surely_positive():
    assert against_left(two_way())["lift"]["logging"]["relative"] is None
    assert against_left(LOG, cost={"left": 5})["lift"]["against"]["relative"] is None
    never = LOG.with_columns(reward=pl.col("reward") * (pl.col("action") == "right"))
    assert against_left(never)["lift"]["against"]["relative"] is None


def test_the_screen_has_it_only_where_there_is_one(tmp_path):
    LOG.write_csv(tmp_path / "positive.csv")
    two_way().write_csv(tmp_path / "signed.csv")
    positive, signed = (
        fnpg("evaluate", "always=right", f"{name}.csv", cwd=tmp_path).stdout for name in ("positive", "signed")
    )
    assert "Relative" in positive and "% to +" in positive and "Relative" not in signed
