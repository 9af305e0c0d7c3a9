"""What the policy may not use must still remove confounding."""

import numpy as np
import polars as pl
import pytest
from flawed import WORLDS, days
from making import codes, inside, two_way
from scipy.special import expit

import fnpg_cli
from fnpg_cli.nuisance.reward.strata import Strata, StrataEffects
from fnpg_cli.nuisance.rewards import NUMBER, Examples


def effect_of_mail(log, **roles):
    return fnpg_cli.evaluate("always=mail", log, against="always=none", **roles)


def warning(summary, code):
    return next(warning["message"] for warning in summary["warnings"] if warning["code"] == code)


def protected(seed, rows=2000):
    """`group` sways action and reward, and goes with x. Given x alone, "right" is better where x is above 0."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    group = 1.0 * (rng.random(rows) < expit(3 * x))
    right = rng.random(rows) < 0.25 + 0.5 * group
    reward = 3 * group + right * (2 * group - 1) + rng.normal(0, 0.5, rows)
    return pl.DataFrame({"x": x, "group": group, "action": np.where(right, "right", "left"), "reward": reward})


@pytest.mark.parametrize("policy_class", ["tree", "linear"])
def test_an_adjusted_column_removes_confounding_and_is_not_needed_to_decide(policy_class):
    policy, fresh = fnpg_cli.fit(protected(0), adjust="group", policy_class=policy_class), protected(1, 20_000)
    right = policy.predict(fresh.select("x"))["action"] == "right"
    truth = (3 * fresh["group"] + right * (2 * fresh["group"] - 1)).mean() - fresh["reward"].mean()
    assert (policy.features, policy.summary["adjusted"]) == (["x"], ["group"])
    assert (right == (fresh["x"] > 0)).mean() > 0.9
    assert inside(policy.summary["lift"]["logging"], truth)
    lacking = fnpg_cli.evaluate(policy, fresh.head(500).drop("group"))
    assert "missing_adjuster" in lacking["verdict"]["reasons"]


@pytest.mark.parametrize(("world", "column"), [("rollout", "d"), ("history-list", "h"), ("keen-outlets", "loc")])
def test_dates_lists_and_codes_adjust_unless_ignored(world, column):
    log = WORLDS[world]().log
    found, ignoring = effect_of_mail(log), effect_of_mail(log, ignore=column)
    assert column in found["noticed"]["adjusted"] + found["noticed"]["codes"]
    assert inside(found["lift"]["against"], 0) and found["verdict"]["trusted"]
    assert ignoring["adjusted"] == [] and ignoring["lift"]["against"]["lower"] > 0


def test_an_ignored_site_that_confounds_is_named_and_mended_by_adjust():
    log = WORLDS["keen-outlets"]().log
    assert "'loc'" in warning(fnpg_cli.ingest(log, ignore="loc"), "group_confounding")
    assert codes(fnpg_cli.ingest(log, adjust="loc")) == {"estimated_propensity"}


def test_sites_that_a_policy_never_saw_still_adjust():
    policy = fnpg_cli.fit(WORLDS["keen-outlets"](0).log, policy_class="linear")
    found = fnpg_cli.evaluate(policy, WORLDS["keen-outlets"](1).log, against="always=none")
    assert found["adjusted"] == ["loc"] and inside(found["lift"]["logging"], 0) and inside(found["lift"]["against"], 0)


def test_eligibility_adjusts():
    case = WORLDS["members-only"]()
    found = effect_of_mail(case.log, **case.roles)
    assert found["adjusted"] == ["ok_mail"] and inside(found["lift"]["against"], 0)


def test_a_policy_needs_no_automatic_adjuster_later():
    log = WORLDS["rollout"](0, 1.0).log
    policy = fnpg_cli.fit(log)
    assert inside(policy.summary["lift"]["logging"], 0.5) and policy.summary["verdict"]["personalizing_pays"]
    assert (policy.predict(log.drop("d"))["action"] == policy.predict(log)["action"]).all()
    fresh = WORLDS["copies"](0, 1.0).log
    assert fnpg_cli.evaluate(policy, fresh)["verdict"]["beats_logging"]


def test_a_named_date_or_list_is_a_feature():
    rng, log = np.random.default_rng(0), two_way(1500)
    log = log.with_columns(day=days(rng.integers(70, size=1500)), pair=pl.concat_list("z", "x"))
    better = (pl.col("day").dt.weekday() > 5) | (pl.col("x") > 0.5)
    log = log.with_columns(reward=((pl.col("action") == "right") == better) + pl.Series(rng.normal(0, 0.3, 1500)))
    policy = fnpg_cli.fit(log, features=["day", "pair"])
    later = log.with_columns(pl.col("day").dt.offset_by("70d").cast(pl.String))
    right = policy.predict(later.select("day", "pair"))["action"] == "right"
    assert (right == log.select(better).to_series()).mean() > 0.95
    assert "rules_omit_columns" in codes(policy.explain())


def test_a_date_that_only_buyers_have_is_left_out():
    log = two_way(1500).with_columns(reward=1 * (pl.col("reward") > 0.8), day=days(np.arange(1500) % 90))
    found = fnpg_cli.ingest(log.with_columns(paid=pl.when(pl.col("reward") == 1).then("day")))
    assert (found["adjusted"], found["warnings"]) == (["day"], [])
    assert "gives away the reward" in found["left_out"]["paid"]


def test_amounts_stay_numbers_unless_called_codes():
    rng, log = np.random.default_rng(0), two_way(4000)
    age = rng.integers(18, 90, 4000)
    log = log.with_columns(age=age, reward=pl.col("reward") + pl.Series(np.sin(age / 10)))
    assert fnpg_cli.ingest(log)["feature_types"]["age"]["kind"] == "number"
    assert fnpg_cli.ingest(log, category="age")["feature_types"]["age"]["levels"] == 72


@pytest.mark.parametrize("with_id", [True, False])
def test_a_number_that_follows_a_person_through_a_panel_is_no_code(with_id):
    rng, person = np.random.default_rng(0), np.arange(4000) // 10
    log = two_way(4000).with_columns(
        v=rng.integers(20, 70, 400)[person],
        fixed=rng.normal(size=400)[person],
        reward=pl.col("reward") + pl.Series(2 * rng.normal(size=400)[person]),
        **({"who": pl.Series(np.char.add("p", person.astype(str)))} if with_id else {}),
    )
    assert fnpg_cli.ingest(log)["feature_types"]["v"]["kind"] == "number"
    of_site = log.with_columns(pl.col("reward") + pl.Series(4 * rng.normal(size=70)).gather(log["v"]))
    assert fnpg_cli.ingest(of_site)["noticed"]["codes"] == ["v"]


def test_nor_is_one_that_is_named_as_an_amount_or_is_mostly_zero():
    log = WORLDS["keen-outlets"]().log
    assert not fnpg_cli.ingest(log.rename({"loc": "unit_price"}))["noticed"]["codes"]
    others = pl.concat([WORLDS["keen-outlets"](seed).log for seed in (1, 2, 3)]).with_columns(loc=pl.lit(0, pl.Int64))
    assert not fnpg_cli.ingest(pl.concat([log, others]))["noticed"]["codes"]


@pytest.mark.parametrize(("name", "kept"), [("pid", False), ("USUBJID", False), ("paid", True), ("bid", True)])
def test_a_patients_number_is_no_feature(name, kept):
    log = two_way().with_columns(pl.Series(name, np.random.default_rng(0).permutation(2000)[:600]))
    assert (name in fnpg_cli.ingest(log)["features"]) == kept


def test_given_propensities_are_tested_against_time():
    log = WORLDS["rollout"]().log
    assert "'d'" in warning(fnpg_cli.ingest(log, propensity=0.5), "propensity_mismatch")
    day = (log["d"].str.to_date("%d %b %Y") - days(np.zeros(1, int))[0]).dt.total_days()
    mailing = 0.15 + 0.7 * day / 55
    assert not codes(
        fnpg_cli.ingest(log.with_columns(propensity=mailing.zip_with(log["action"] == "mail", 1 - mailing)))
    )


def test_a_retired_action_is_named_and_mended_by_eligibility():
    log = WORLDS["retired-action"]().log
    assert "'call' was never logged where 'd' is after 2024-10-11" in warning(fnpg_cli.ingest(log), "action_period")
    log = log.with_columns(ok_call=pl.col("d") <= pl.date(2024, 10, 11), ok_mail=True, ok_none=True)
    assert codes(fnpg_cli.ingest(log, eligible="ok_")) == {"estimated_propensity"}


def test_an_action_is_not_given_beyond_its_age_limit():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 80, 1500)
    drug = (age < 60) & (rng.random(1500) < 0.5)
    log = pl.DataFrame({"age": age, "action": np.where(drug, "drug", "none"), "reward": drug + rng.normal(size=1500)})
    policy = fnpg_cli.fit(log)
    assert "action_range" in codes(policy.summary)
    assert policy.predict(pl.DataFrame({"age": [30, 59, 61, 75]}))["action"].to_list() == ["drug"] * 2 + ["none"] * 2
    assert inside(policy.summary["lift"]["logging"], 1 / 3)


def test_the_effects_of_strata_are_least_squares():
    rng = np.random.default_rng(0)
    site, weight = rng.integers(12, size=400), rng.uniform(0.5, 2, 400)
    action, residual = 1 * (rng.random(400) < 0.2 + site / 20), rng.normal(size=400) + site
    x, design = site[:, None].astype(np.float32), np.column_stack([np.eye(12)[site], action])
    examples = Examples(np.arange(400), action, residual, weight, NUMBER)
    effects = StrataEffects.of([Strata(0, np.arange(12) + 0.5)], x, examples, residual, 2)
    theta = np.linalg.lstsq(design * weight[:, None] ** 0.5, residual * weight**0.5)[0]
    assert effects(x)[np.arange(400), action] == pytest.approx(design @ theta, abs=1e-4)
