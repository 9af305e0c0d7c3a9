"""Costs that are outcomes, other outcomes, and guardrails."""

import json
from functools import cache

import numpy as np
import polars as pl
import pytest
from making import codes, inside, two_way, two_way_policy
from rules.applying import apply_rules
from scipy import sparse
from scipy.optimize import linprog

import fnpg_cli
from fnpg_cli import FnpgError
from fnpg_cli.constraints.guardrails import Guardrail
from fnpg_cli.constraints.limits import Limit, Limits
from fnpg_cli.constraints.prices import chances_within
from fnpg_cli.constraints.uses import ObservedUse
from fnpg_cli.jobs.fit.uses import learn_uses
from fnpg_cli.logs.log import Log

RIGHT, X, Z = pl.col("action") == "right", pl.col("x"), pl.col("z")
# What the second action adds to each. It is paid for in cents, of which a unit of reward is worth 100.
PAID, HARM = 10 + 20 * (X > 1), 0.2 + (Z > 0)
NEW = two_way(4000, 8).with_columns(paid=PAID, harm=HARM)
MANY = two_way(60_000, 9).with_columns(paid=PAID, harm=HARM)  # so that their own luck is nothing beside a fit's
OPTIONS = {"cost_column": "paid", "reward_value": 100, "budget": 4.0, "guardrail": "calm>=-0.1"}


def priced_log(rows=3000, seed=0):
    rng = np.random.default_rng(seed + 100)
    used, noise = pl.Series(2 * (rng.random(rows) < 0.5)), pl.Series(0.3 * rng.normal(size=rows))
    return two_way(rows, seed).with_columns(paid=RIGHT * PAID * used, calm=noise - RIGHT * HARM)


@cache
def guarded():
    return fnpg_cli.fit(priced_log(24_000), **OPTIONS)


def truly(chosen, rows=MANY):
    """The true means of the net reward, the cost and the harm."""
    means = {"value": X - PAID / 100, "cost": PAID, "harm": HARM}
    return (
        rows.with_columns(action=pl.Series(chosen))
        .select(**{key: (RIGHT * values).mean() for key, values in means.items()})
        .row(0)
    )


def test_the_policy_nears_the_linear_programme_and_keeps_both_limits():
    value, paid, harm = truly(guarded().predict(MANY)["action"])
    gains, uses = (NEW["x"] - NEW["paid"] / 100).to_numpy(), sparse.csr_array(NEW.select("paid", "harm").to_numpy().T)
    best = -linprog(-gains, uses, np.array([4.0, 0.1]) * len(NEW), bounds=(0, 1)).fun / len(NEW)
    summary = guarded().summary
    assert value > 0.93 * best and inside(summary["value"], value)
    assert summary["outcomes"]["paid"]["policy"] == summary["limits"]["budget"]["use"]
    assert paid == pytest.approx(4.0, abs=0.35) and harm == pytest.approx(0.1, abs=0.01)  # three standard errors
    assert summary["limits"]["guardrail calm>=-0.1"]["limit"] == -0.1 and summary["features"] == ["x", "z"]
    assert inside(summary["outcomes"]["calm"]["change"], 0.35 - 0.1)
    assert summary["regret"]["headroom"] is None and "modelled outcome" in summary["regret"]["no_headroom"]


def test_draws_rules_and_baselines_keep_them_too():
    rules = apply_rules(json.loads(guarded().export("json")), MANY)
    for chosen in (guarded().predict(MANY, sample=True, explore=0)["action"], rules):
        value, paid, harm = truly(chosen)
        assert value > 0.17 and paid < 4.35 and harm < 0.11
    lift = guarded().summary["lift"]
    assert lift["logging"]["share"] == pytest.approx(0.1 / 0.35, abs=0.02)
    assert lift["best_constant"]["shares"].get("right", 0) < 0.17


def test_a_fresh_log_is_held_to_the_same_costs_and_limits(tmp_path):
    guarded().save(path := tmp_path / "policy.pkl")
    fresh = priced_log(3000, 1)
    value, paid, _ = truly(guarded().predict(fresh)["action"], fresh)
    found = fnpg_cli.evaluate(path, fresh, confidence=0.99)
    assert inside(found["value"], value) and inside(found["limits"]["budget"]["use"], paid) and not found["warnings"]
    worse = fnpg_cli.evaluate(path, fresh.with_columns(pl.col("calm") - RIGHT, other=1.0), outcome="other")
    assert "breaks the guardrail calm>=-0.1" in worse["warnings"][0]["message"]
    assert "missing_role" in codes(fnpg_cli.evaluate(path, fresh.head(300).drop("calm")))
    with pytest.raises(FnpgError, match=r"no column 'paid' \(for --cost-column"):
        fnpg_cli.evaluate(path, fresh.drop("paid"))


def test_evaluate_prices_a_rule_made_elsewhere():
    log = priced_log(3000, 2).with_columns(rule=pl.when(X > 1).then(pl.lit("right")).otherwise(pl.lit("left")))
    found = fnpg_cli.evaluate(
        "column=rule", log, cost={"right": 20}, cost_column="paid", reward_value=100, outcome="calm"
    )
    assert inside(found["value"], 0.242 - 0.1587 * 0.5) and inside(found["outcomes"]["paid"]["policy"], 0.1587 * 30)
    assert found["outcomes"]["calm"]["logged"] == pytest.approx(log["calm"].mean())


def test_prices_follow_the_true_use_where_the_prediction_can_be_exploited():
    rng, rows = np.random.default_rng(0), 20_000
    logits, true = np.c_[np.zeros(rows), 5 + rng.normal(size=rows)], np.tile([0.0, 1.0], (rows, 1, 1))
    predicted, weight = true * rng.uniform(0.1, 1.9, (rows, 1, 1)), np.ones(rows)  # right on average
    limits = Limits(np.zeros(2), (Limit("harm", np.zeros(2), 0.2, "harm"),))
    log = Log((), ("a", "b"), np.zeros((rows, 0)), np.zeros(rows, np.int32), np.zeros(rows))
    observed = ObservedUse(log, np.arange(rows), limits, np.zeros(1), true * rng.normal(1, 0.5, (rows, 1, 1)))
    naive, corrected = (
        chances_within(logits, weight, predicted, limits.bounds - shift)[:, 1].mean()
        for shift in (0, observed.corrections(logits, predicted, 0)[0])
    )
    assert naive > 0.35 and corrected == pytest.approx(0.2, abs=0.01)


def test_a_budget_holds_where_the_final_cost_model_is_less_shrunk_than_the_folds(monkeypatch):
    def overstating(*arguments, final_models=None, **options):
        larger = final_models and {name: lambda model=model: model() * 1.2 for name, model in final_models.items()}
        return learn_uses(*arguments, final_models=larger, **options)

    monkeypatch.setattr("fnpg_cli.jobs.fit.train.learn_uses", overstating)
    policy = fnpg_cli.fit(priced_log(20_000).drop("calm"), cost_column="paid", reward_value=100, budget=2.5)
    assert truly(policy.predict(MANY)["action"])[1] == pytest.approx(2.5, abs=0.3)  # uncorrected, it spends 3.2


def test_an_outcome_that_no_action_moves_changes_no_decision():
    """Its guardrail gets no price, which could only chase noise, and so small a log cannot vouch for it."""
    log = two_way().with_columns(left_us=pl.Series(np.random.default_rng(1).random(600) < 0.03))
    policy = fnpg_cli.fit(log, guardrail="left_us <= logged")
    limit = policy.summary["limits"]["guardrail left_us<=logged"]
    assert (limit["limit"], limit["price"]) == (pytest.approx(log["left_us"].mean()), 0)
    assert (policy.predict(NEW)["action"] == two_way_policy().predict(NEW)["action"]).mean() > 0.99  # but for lots
    assert "limit_uncertain" in codes(policy.summary)


def test_a_guardrail_that_cannot_be_met_is_refused():
    with pytest.raises(FnpgError, match=r"guardrail calm>=0.5 cannot be met: the nearest that the log shows is -?0.0"):
        fnpg_cli.fit(priced_log(500), guardrail="calm>=0.5", ignore="paid", policy_class="linear")


def test_money_is_the_same_as_reward_units_and_other_units_get_a_warning():
    log = two_way(400)
    plain = fnpg_cli.fit(log, cost={"right": 0.25}, budget=0.0625)
    money = fnpg_cli.fit(log, cost={"right": 16}, budget=4, reward_value=64)
    assert money.predict(NEW)["action"].equals(plain.predict(NEW)["action"])
    assert money.summary["value"] == pytest.approx(plain.summary["value"]) and not codes(money.summary) - codes(
        plain.summary
    )
    assert money.diagnose()["budget_curve"][1]["budget"] == pytest.approx(
        64 * plain.diagnose()["budget_curve"][1]["budget"]
    )
    for options in ({"cost": {"right": 16}}, {"cost_column": "paid"}):
        assert "costs_dwarf_reward" in codes(fnpg_cli.evaluate("always=left", priced_log(200).drop("calm"), **options))


def test_an_ingested_log_remembers_its_outcomes(tmp_path):
    roles, log = {"cost_column": "paid", "outcome": ["calm", "reward"]}, priced_log(200)
    fnpg_cli.ingest(log, output=tmp_path / "log.parquet", **roles)
    again, direct = (
        fnpg_cli.evaluate("always=right", tmp_path / "log.parquet"),
        fnpg_cli.evaluate("always=right", log, **roles),
    )
    assert (again["outcomes"], again["value"], again["features"]) == (direct["outcomes"], direct["value"], ["x", "z"])


@pytest.mark.parametrize(
    ("text", "expected"),
    [("a b <= 2%", ("a b", False, 0.02)), ("x<=y>=-1e3", ("x<=y", True, -1000)), ("u<=Logged", ("u", False, None))],
)
def test_guardrails_are_read(text, expected):
    assert Guardrail.parse(text) == Guardrail(*expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"guardrail": text}, "not of the form") for text in ("calm", "calm<1", "calm<=nan", "<=1", "calm<=lots")),
        ({"guardrail": "clam<=1"}, "no column 'clam'"),
        ({"outcome": "calm", "features": "x,calm"}, "both an outcome and a feature"),
        ({"cost_column": "reward"}, "both the reward and the cost"),
        ({"outcome": "action"}, "both an outcome and the action"),
        ({"cost_column": "gappy", "drop_invalid": True}, r"'gappy' is missing.* in 1 row \(first at row 4: empty"),
        ({"reward_value": 0}, "positive amount"),
    ],
)
def test_bad_costs_and_outcomes_are_refused(options, message):
    log = priced_log(50)
    with pytest.raises(FnpgError, match=message):
        fnpg_cli.fit(log.with_columns(gappy=log["paid"].scatter(3, None)), **options)
