import json
import sqlite3
from functools import cache

import numpy as np
import polars as pl
import pytest
from making import codes, inside, two_way, two_way_policy
from rules.applying import apply_rules
from scipy.optimize import linprog

import fnpg_cli
from fnpg_cli import FnpgError
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import chances_within
from fnpg_cli.worlds.named import draw

NEW = two_way(20_000, 8)


@pytest.mark.parametrize("seed", range(10))
def test_prices_reach_the_linear_programme(seed):
    rng, actions = np.random.default_rng(seed), "abcd"
    logits = rng.normal(size=(300, 4)) * 10 ** rng.uniform(0.5, 3)
    logits = logits[np.arange(300) % 3] if seed % 2 else logits  # ties
    costs = dict(zip(actions[1:], rng.uniform(1, 3, 3), strict=True))
    limits = Limits.of(actions, costs, {"b": rng.uniform(0, 0.2), "c": 0.3}, rng.uniform(0.3, 1))
    use = limits.usage[None]
    if seed >= 6:  # a use that depends on the row, over a level that no action changes
        use = use * rng.uniform(0.2, 2, (300, 3, 4)) + 50 * (
            rng.normal(size=(150, 3, 1)) * [[[[1]]], [[[-1]]]]
        ).reshape(300, 3, 1)
    chances, one_each = chances_within(logits, np.ones(300), use, limits.bounds), np.kron(np.eye(300), np.ones(4))
    by_cell = np.broadcast_to(use, (300, 3, 4)).transpose(1, 0, 2).reshape(3, -1)
    best = -linprog(-logits.ravel(), by_cell, 300 * limits.bounds, one_each, np.ones(300)).fun
    assert (by_cell @ chances.ravel() / 300 <= limits.bounds + 1e-4).all()
    assert (chances * logits).sum() == pytest.approx(best, abs=0.005 * np.abs(logits).sum() / 4)


@cache
def scarce():
    return fnpg_cli.fit(two_way(2000), cost={"right": 0.2}, budget=0.04)


@pytest.mark.parametrize("sample", [False, True])
def test_a_budget_holds_on_new_rows_and_goes_to_those_who_gain_most(sample):
    right = scarce().predict(NEW, sample=sample)["action"] == "right"
    assert right.mean() == pytest.approx(0.2, abs=0.025)
    assert NEW.filter(right)["x"].mean() > (1.25 if sample else 1.35)


def test_value_price_and_baselines_under_a_budget():
    summary = scarce().summary
    assert inside(summary["value"], 0.28 - 0.04)  # the mean of x over its top fifth, net of cost
    assert inside(summary["limits"]["budget"]["use"], 0.04)
    assert summary["limits"]["budget"]["price"] == pytest.approx((0.84 - 0.2) / 0.2, rel=0.2)
    assert summary["lift"]["logging"]["share"] == pytest.approx(0.4, abs=0.03)
    assert inside(summary["lift"]["logging"], 0.24 + 0.04)
    assert inside(fnpg_cli.evaluate(scarce(), NEW.head(3000))["lift"]["best_constant"], 0.24)


def test_value_rises_with_the_budget():
    curve = scarce().diagnose()["budget_curve"]
    assert curve[0]["budget"] == 0
    assert inside(curve[0]["value"], 0)
    assert inside(curve[-1]["value"], 0.307)


def test_rows_unlike_the_logs_overshoot_with_a_warning():
    keen = NEW.filter(pl.col("x") > 0).head(2000)
    with pytest.warns(match="limit_exceeded"):
        scarce().predict(keen)
    assert "limit_exceeded" in codes(fnpg_cli.evaluate(scarce(), keen))


def test_rules_keep_the_budget():
    chosen = np.array(apply_rules(json.loads(scarce().export("json", depth=2)), NEW))
    assert 0.12 < (chosen == "right").mean() < 0.225


def test_ties_are_settled_by_lot():
    log = two_way().select(
        "action", "propensity", group=pl.col("x") > 0, reward=pl.col("reward") + 3 * (pl.col("action") == "right")
    )
    policy = fnpg_cli.fit(log, capacity={"right": 0.3})
    decided = policy.predict(NEW.select(group=pl.col("x") > 0), keep="group")
    assert (decided["action"] == "right").mean() == pytest.approx(0.3, abs=0.035)
    assert decided.filter(action="right")["group"].all()
    assert ((decided["p_right"] > 0.5) == (decided["action"] == "right")).all()
    assert policy.summary["lift"]["best_constant"]["shares"] == pytest.approx({"left": 0.7, "right": 0.3}, abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_capacity_of_zero_is_a_ban():
    policy = fnpg_cli.fit(two_way(300), capacity={"right": 0}, policy_class="linear")
    assert (policy.predict(NEW.with_columns(pl.col("x") * 100), sample=True)["action"] == "left").all()
    assert policy.summary["limits"]["capacity right"]["price"] is None


def test_a_cost_moves_the_threshold():
    right = fnpg_cli.fit(two_way(1500), cost={"right": 1}).predict(NEW)["action"] == "right"
    assert (right == (NEW["x"] > 1)).mean() > 0.96


def with_eligibility(frame):
    """Where z is high only one action is allowed."""
    forced = pl.col("z") > 0.5
    return (
        frame.with_columns(may_left=True, may_right=~forced)
        .filter(~forced | (pl.col("action") == "left"))
        .with_columns(propensity=pl.when(forced).then(1.0).otherwise(0.5))
    )


@pytest.mark.parametrize("options", [{}, {"method": "paper", "policy_class": "linear"}])
def test_no_row_gets_an_action_that_it_may_not_have(options):
    policy, rows = (
        fnpg_cli.fit(with_eligibility(two_way(1500)), eligible="may_", **options),
        with_eligibility(NEW.head(2000)),
    )
    database = sqlite3.connect(":memory:")
    database.execute("create table rows (x, z, may_left, may_right)")
    database.executemany("insert into rows values (?, ?, ?, ?)", rows.select("x", "z", "may_left", "may_right").rows())
    by_sql = pl.Series([found[-1] for found in database.execute(policy.export("sql", depth=2))])
    for chosen in (policy.predict(rows)["action"], policy.predict(rows, sample=True)["action"], by_sql):
        assert rows.filter(chosen == "right")["may_right"].all()
        assert (chosen == "right").mean() > 0.2
    always = fnpg_cli.evaluate("always=right", rows, eligible="may_")
    assert always["action_shares"]["right"] == pytest.approx(rows["may_right"].mean())
    with pytest.raises(FnpgError, match="no action is eligible in 1 row"):
        policy.predict(rows.head(1).with_columns(may_left=False, may_right=False))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"capacity": {"left": 0.4, "right": 0.5}}, "capacities cannot be met"),
        ({"capacity": {"left": 0.01}, "eligible": "may_"}, "that it is eligible for"),
        ({"cost": {"left": 1, "right": 2}, "budget": 0.5}, "costs at least 1 a row"),
        ({"budget": 1}, "no action has one"),
        ({"capacity": {"right": 30}}, "share of rows from 0 to 1"),
        ({"cost": {"Right": 1}}, "which the log lacks"),
        ({"cost": {"right": float("nan")}}, "finite"),
    ],
)
def test_impossible_limits_are_refused(options, message):
    with pytest.raises(FnpgError, match=message):
        fnpg_cli.fit(with_eligibility(two_way(100)), **options)


def test_explain_recovers_a_depth_two_tree_with_no_marginal_signal():
    drawn = draw("interaction", 6000, 1)
    policy = fnpg_cli.fit(drawn.log, policy_class="linear")
    chosen = apply_rules(json.loads(policy.export("json", depth=2)), drawn.features)
    assert np.mean(np.array(drawn.actions)[drawn.means.argmax(axis=1)] == np.array(chosen)) > 0.93
    assert policy.explain(depth=2)["loss"]["upper"] < 0  # fitted for value, the rules beat this linear policy


def test_rules_that_cannot_keep_the_limits_say_so():
    """Two leaves cannot give each of three actions at most 40% of the rows."""
    policy = fnpg_cli.fit(
        fnpg_cli.simulate("null", rows=400), capacity=dict.fromkeys("ABC", 0.4), policy_class="linear"
    )
    assert "rules_exceed_limits" in codes(policy.explain(depth=1))
    assert "rules_exceed_limits" not in codes(two_way_policy().explain(depth=1))
