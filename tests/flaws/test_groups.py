"""Rows that belong together are noticed, and independent ones are left alone."""

import numpy as np
import polars as pl
import pytest
from flawed import WORLDS
from making import codes, inside, two_way, two_way_policy

import fnpg_cli
from fnpg_cli.flaws.groups import Groups


def noticed(log, **roles):
    return fnpg_cli.ingest(log, **roles)["noticed"]["cluster"]


def always_right(log, **options):
    return fnpg_cli.evaluate("always=right", log, **options)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("world", "columns"),
    [
        ("copies", {"u", "v", "w"}),
        ("visits", {"ref"}),
        ("two-outcomes", {"age", "u", "v", "w"}),
        ("whole-towns", {"place"}),
    ],
)
def test_groups_are_found_without_a_telling_name_and_raise_no_alarm(world, columns, seed):
    case = WORLDS[world](seed)
    found = fnpg_cli.ingest(case.log, **case.roles)
    assert set(found["noticed"]["cluster"]) == columns
    assert codes(found) <= {"estimated_propensity"}
    assert noticed(case.log, no_cluster=True, **case.roles) == []


def test_remembering_a_copy_is_no_gain_but_a_real_gain_is_found():
    empty, real = (fnpg_cli.fit(WORLDS["copies"](0, gain).log).summary for gain in (0, 1))
    assert inside(empty["lift"]["logging"], 0) and not empty["verdict"]["beats_logging"]
    assert inside(real["lift"]["logging"], 0.5) and real["verdict"]["personalizing_pays"]


def test_four_copies_of_a_log_say_no_more_than_one():
    log = two_way(800, 3)
    once, copied = (always_right(pl.concat([log] * copies)) for copies in (1, 4))
    assert copied["scored_rows"] == 4 * len(log)
    assert copied["standard_error"] == pytest.approx(once["standard_error"], rel=0.1)
    assert copied["estimators"]["ips"]["estimate"] == pytest.approx(once["estimators"]["ips"]["estimate"])


def test_an_oversampled_action_is_noticed():
    log = two_way(1500)
    assert set(noticed(pl.concat([log, *[log.filter(action="right").head(200)] * 3]))) >= {"x", "z"}


@pytest.mark.parametrize("blank", [None, 0])
def test_rows_without_an_id_are_kept_and_are_not_one_group(blank):
    people = two_way(600).with_columns(user_id=pl.int_range(1, 601))
    strangers = two_way(1200, 1).with_columns(user_id=pl.lit(blank, pl.Int64))
    log = pl.concat([people, people.with_columns(z=-pl.col("z")), strangers])
    found = always_right(log)
    named = always_right(log.with_columns(user_id=pl.Series(np.r_[1:601, 1:1801])), cluster="user_id")
    assert (found["noticed"]["cluster"], found["scored_rows"], found["warnings"]) == (["user_id"], len(log), [])
    assert found["standard_error"] == pytest.approx(named["standard_error"], rel=0.05)


def test_an_id_is_a_feature_only_when_it_is_named():
    log = two_way(900).with_columns(customer=pl.int_range(900) // 5)
    assert fnpg_cli.ingest(log)["features"] == ["x", "z"]
    found = fnpg_cli.ingest(log, features=["x", "customer"])
    assert (found["features"], found["noticed"]["cluster"]) == (["customer", "x"], ["customer"])


def test_whole_days_that_got_one_action():
    rng = np.random.default_rng(0)
    moment = rng.integers(80 * 24, size=2000)
    log = two_way(2000).with_columns(
        at=pl.Series(np.datetime64("2024-01-01", "ms") + moment * np.timedelta64(1, "h")),
        action=pl.Series(rng.choice(["left", "right"], 80)[moment // 24]),
    )
    found = fnpg_cli.ingest(log)
    assert (found["noticed"]["cluster"], found["noticed"]["by_day"], found["warnings"]) == (["at"], True, [])


@pytest.mark.parametrize("seed", range(5))
def test_coarse_features_and_a_rule_by_age_are_no_groups(seed):
    rng, rows = np.random.default_rng(seed), 3000
    log = pl.DataFrame(
        {"age": rng.integers(18, 90, rows), "kids": rng.poisson(1, rows), "tier": rng.integers(3, size=rows)}
    )
    log = log.with_columns(reward=pl.Series(1 * (rng.random(rows) < log["age"].to_numpy() / 100)))
    assert noticed(log.with_columns(action=pl.Series(rng.integers(2, size=rows))), propensity=0.5) == []
    assert noticed(log.with_columns(action=pl.col("age") > 50)) == []


@pytest.mark.parametrize("clusters", [1, 6, 19])
def test_too_few_clusters_close_the_gate(clusters):
    log = two_way(2000, 1).with_columns(ward=pl.int_range(2000) % clusters)
    found = fnpg_cli.evaluate(two_way_policy(), log, cluster="ward", require_lift=-9)
    assert found["verdict"]["reasons"] == ["too_few_clusters"] and not found["gate"]["met"]


def test_few_sites_that_each_got_one_action_are_named():
    found = fnpg_cli.ingest(WORLDS["few-towns"]().log.rename({"place": "store"}))
    assert "10 values of 'store'" in next(
        warning["message"] for warning in found["warnings"] if "few" in warning["code"]
    )


@pytest.mark.parametrize("seed", range(5))
def test_dependence_is_that_of_a_loop_over_pairs(seed):
    rng = np.random.default_rng(seed)
    key = rng.integers(20, size=80)
    values = rng.normal(size=20)[key] + rng.normal(size=80)
    centred = values - values.mean()
    products = np.array([centred[i] * centred[j] for i in range(80) for j in range(i) if key[i] == key[j]])
    assert Groups.of(key).dependence(values[None]) == pytest.approx(products.sum() / np.hypot.reduce(products))
