"""Limits hold, or say that they cannot, when actions are withdrawn or explored."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from catalogue import markets
from making import codes, two_way

import fnpg_cli
from fnpg_cli import FnpgError


def three_way(rows=500, seed=0):
    """Either offer is worth about 1 more than none. Each raises the chance of harm from 5% to 30%."""
    rng = np.random.default_rng(seed)
    x, action = rng.normal(size=rows).round(2), rng.integers(3, size=rows)
    log = pl.DataFrame({"x": x, "action": np.array(["none", "cheap", "dear"])[action], "propensity": 1 / 3})
    harm = rng.random(rows) < np.where(action > 0, 0.3, 0.05)
    return log.with_columns(reward=(action > 0) * (1 + x / 3) + 0.3 * rng.normal(size=rows), harm=harm)


@pytest.mark.parametrize("dear", [2, 300, 5e4, 1e8])
def test_a_dear_action_does_not_hide_an_overspent_budget(dear, tmp_path):
    costs, rows = {"cheap": 0.6, "dear": dear}, three_way(5000, 1)
    options = {"cost": costs, "budget": 0.25, "reward_value": 1000 * dear, "policy_class": "linear"}
    policy = fnpg_cli.fit(three_way().drop("harm"), **options)
    for excluded in ([], ["dear"]):
        spent = policy.predict(rows, exclude=excluded)["action"].replace_strict(costs, default=0.0).mean()
        assert spent == pytest.approx(0.25, abs=0.05)
    with pytest.raises(FnpgError, match="cannot keep the policy's limits: the budget would be broken"):
        policy.predict(rows, exclude="none")
    keen = policy.predict(rows.with_columns(x=pl.col("x").abs().clip(0.5, 1)), output=tmp_path / "out.csv")
    assert "limit_exceeded" in codes(keen)


@cache
def out_of_reach():
    return fnpg_cli.fit(three_way(), guardrail="harm<=0.02", policy_class="linear")


def test_a_guardrail_that_is_just_out_of_reach_is_named_and_nothing_else_is_blamed():
    assert "limit_unmet" in codes(out_of_reach().summary)
    with pytest.raises(FnpgError, match=r"^--explore would break the guardrail harm<=0.02"):
        out_of_reach().predict(three_way(), sample=True, explore=0.1)
    assert (
        out_of_reach()
        .predict(three_way(), exclude="dear")["action"]
        .equals(out_of_reach().predict(three_way())["action"])
    )
    with pytest.raises(FnpgError, match=r"--exclude leaves .* the guardrail harm<=0.02 would be broken"):
        out_of_reach().predict(three_way(), exclude="none")


@pytest.mark.parametrize(
    "options",
    [
        {"guardrail": ["harm<=0.2", "harm>=0.21"]},
        {"guardrail": ["harm>=0.9", "harm<=logged"]},
        {"guardrail": "harm>=0.21", "cost_column": "harm", "budget": 0.2},
    ],
)
def test_limits_that_leave_nothing_between_them_are_refused(options):
    with pytest.raises(FnpgError, match="contradict each other"):
        fnpg_cli.fit(three_way(), **options)


@pytest.mark.parametrize("unit", [1e39, 1e-50])
def test_a_limit_beyond_single_precision_is_refused(unit):
    log = three_way(100).with_columns(harm=pl.col("harm") * unit)
    with pytest.raises(FnpgError, match=r"cannot be priced: column 'harm' reaches .* other units"):
        fnpg_cli.fit(log, guardrail=f"harm<={0.2 * unit}")
    with pytest.raises(FnpgError, match="cannot be priced: --cost reaches"):
        fnpg_cli.fit(two_way(100), cost={"right": unit}, budget=unit / 4, reward_value=unit)


@pytest.mark.parametrize("unit", [1e29, 1e-29])
def test_the_units_of_a_guardrail_change_no_decision(unit):
    plain, scaled = (
        fnpg_cli.fit(log, guardrail=f"harm<={0.15 * scale}", policy_class="linear").predict(three_way(2000, 1))[
            "action"
        ]
        for scale in (1, unit)
        for log in [three_way().with_columns(harm=pl.col("harm") * scale)]
    )
    assert (plain == scaled).mean() > 0.98


@pytest.mark.parametrize("options", [{}, {"sample": True, "explore": 0.1}], ids=str)
def test_a_capacity_holds_when_an_items_rivals_are_withdrawn(options):
    """Where x is high, the largest item comes first and i2 next."""
    items = pl.DataFrame({"action": [f"i{k}" for k in range(8)], "size": [1.0, 0.9, 0.8, 0.3, 0, -0.3, -0.6, -1]})
    rng = np.random.default_rng(0)
    x, item = rng.normal(size=1500).round(2), rng.integers(8, size=1500)
    log = items[item].with_columns(
        x=x, reward=x * items["size"].to_numpy()[item] + rng.normal(0, 0.2, 1500), propensity=1 / 8
    )
    policy = fnpg_cli.fit(log.drop("size"), items=items, capacity={"i2": 0.1}, policy_class="linear")
    found = policy.predict(two_way(20_000, 1), exclude=["i0", "i1"], **options)
    assert (found["action"] == "i2").mean() == pytest.approx(0.1, abs=0.02)  # at the prices of the fit, it is 0.4


def test_withdrawing_items_that_the_prices_cannot_follow_is_warned_of(tmp_path):
    policy, rows = markets.policy("limited"), markets.log(50, 1, slots=(4, 5))
    favourite = next(iter(policy.summary["action_shares"]))
    for item, warned in ((favourite, True), ("never offered", False)):
        assert ("limit_unmet" in codes(policy.predict(rows, exclude=item, output=tmp_path / "out.csv"))) == warned


def test_prices_are_set_on_a_random_sample_of_a_sorted_log(monkeypatch):
    monkeypatch.setattr("fnpg_cli.jobs.fit.deploy.PRICING_ROWS", 600)
    log = two_way(3000).with_columns(day=pl.Series(np.random.default_rng(1).permutation(3000))).sort("x")
    policy = fnpg_cli.fit(log, time="day", capacity={"right": 0.1}, policy_class="linear")
    assert policy.summary["basis"] == "later rows"
    assert (policy.predict(two_way(20_000, 1))["action"] == "right").mean() == pytest.approx(0.1, abs=0.035)
