"""Draws, lots, exploring and withdrawn actions: the next log must be true, and the limits must hold."""

import datetime as dt
import uuid

import numpy as np
import polars as pl
import pytest
from deciding.offers import OPTIONS, chances, customers, policy
from making import codes, fnpg, two_way, two_way_policy
from released.stored import FIXTURES, unpacked

import fnpg_cli
from fnpg_cli import FnpgError
from fnpg_cli.constraints.limits import Limit, Limits
from fnpg_cli.constraints.prices import set_prices
from fnpg_cli.constraints.repricing import PricingGroups
from fnpg_cli.constraints.tiers import PricingRows
from fnpg_cli.core.arrays import masked, softmax

pytestmark = pytest.mark.filterwarnings("ignore::fnpg_cli.api.arguments.NoticeWarning")


def test_rows_sent_one_at_a_time_are_drawn_with_their_propensities():
    rows = pl.DataFrame({"x": np.linspace(-0.05, 0.05, 150), "z": 0.0})
    alone = pl.concat(two_way_policy().predict(row, sample=True) for row in rows.iter_slices(1))
    right = (alone["action"] == "right").cast(pl.Int8)
    assert abs(right.mean() - alone["p_right"].mean()) < 0.13
    assert right.diff().abs().sum() > 40  # one draw for all would switch action only once


@pytest.mark.parametrize("sample", [False, True])
def test_a_key_gives_the_same_answer_in_any_batch_order_or_file(sample, tmp_path):
    rows = customers(20).sample(2000, with_replacement=True, seed=0).with_row_index("id")
    options = {"key": "id", "keep": "id", "sample": sample}
    whole = policy("linear").predict(rows, **options)
    rows.reverse()[::2].write_csv(tmp_path / "some.csv")
    assert policy("linear").predict(tmp_path / "some.csv", **options)["action"].equals(whole.reverse()[::2]["action"])
    alone = [policy("linear").decide(row, key=row["id"], sample=sample) for row in rows[:200].to_dicts()]
    assert [one["action"] for one in alone] == whole["action"][:200].to_list()
    assert [one["propensity"] for one in alone] == pytest.approx(whole["propensity"][:200].to_list(), abs=1e-4)


def test_a_key_is_the_same_however_a_file_spells_the_number(tmp_path):
    rows, options = pl.DataFrame({"id": range(-30, 30), "x": 0.0, "z": 0.0}), {"sample": True, "explore": 1}
    expected = two_way_policy().predict(rows, key="id", **options)["action"].to_list()
    rows.cast({"id": pl.Float64}).write_csv(path := tmp_path / "rows.csv", float_precision=2)
    assert two_way_policy().predict(path, key="id", **options)["action"].to_list() == expected
    alone = [two_way_policy().decide({"x": 0, "z": 0}, key=f" {key}.0", **options) for key in rows["id"]]
    assert [one["action"] for one in alone] == expected
    with pytest.raises(FnpgError, match=r"'id' is missing in 2 rows \(first at row 2: 'NULL'"):
        two_way_policy().predict(rows[:3].with_columns(id=pl.Series(["a", "NULL", "NA"])), key="id")


def test_equal_rows_keep_a_limit_whether_they_come_with_keys_or_with_none():
    fitted = fnpg_cli.fit(
        two_way(200).with_columns(reward=pl.col("action") == "right").drop("x", "z"), capacity={"right": 0.3}
    )
    for keys in (range(1500), [None] * 1500):
        assert np.mean([fitted.decide({}, key=key)["action"] == "right" for key in keys]) == pytest.approx(
            0.3, abs=0.06
        )
    one, other = (fitted.predict(two_way().with_row_index("id"), key="id", seed=seed) for seed in (1, 2))
    assert (one["action"] != other["action"]).mean() == pytest.approx(2 * 0.3 * 0.7, abs=0.07)
    assert ((one["p_right"] > one["p_left"]) == (one["action"] == "right")).all()


@pytest.mark.parametrize("name", OPTIONS)
def test_decide_reads_a_row_as_predict_does(name):
    plain = customers(1).to_dicts()[0] | {"id": 7}
    odd = [{"age": "1.5"}, {"age": None}, {"spend": None}, {"spend": np.inf}, {"town": "nowhere"}, {"town": " town 3"}]
    for change in [
        {},
        *odd,
        {"town": None},
        {"member": "yes"},
        {"member": 2},
        {"age": np.float32(2)},
        {"may_call": "no"},
    ]:
        found, expected = (
            policy(name).decide(plain | change, key="7"),
            policy(name).predict(pl.DataFrame(plain | change), key="id"),
        )
        assert found["action"] == expected["action"][0]
        assert list(found["probabilities"].values()) == pytest.approx(chances(expected)[0], abs=1e-5)


def test_decide_warns_and_refuses_as_predict_does():
    row = customers(1).to_dicts()[0]
    with pytest.warns(UserWarning, match="unseen_category"):
        policy("tree").decide(row | {"town": "nowhere"})
    with pytest.warns(UserWarning, match="missing_value"):
        policy("tree").decide(row | {"age": None})
    others = {"thing": object(), "huge": 2**200, "mixed": [1, "a"], "age": str(row["age"])}
    for key in (dt.date(2020, 1, 1), uuid.uuid4(), 7.5):
        assert policy("tree").decide(row | others, key=key) == policy("tree").decide(row)
    for bad, options, words in [
        ({"age": 1}, {}, "member"),
        ([row], {}, "as a dict"),
        (row, {"key": " "}, "is empty"),
        (row, {"key": "NULL"}, "stands for none"),
        (row | {"may_call": False}, {"exclude": ["none", "mail 2", "mail 10"]}, "limits|eligible"),
    ]:
        with pytest.raises(FnpgError, match=words):
            policy("limited").decide(bad, **options)


def test_exploring_mixes_in_an_even_choice_and_says_what_that_costs(tmp_path):
    rows, output = two_way(4000, seed=3), {"output": tmp_path / "out.parquet", "sample": True}
    soft, mixed = (two_way_policy().predict(rows, sample=True, explore=share) for share in (None, 0.4))
    np.testing.assert_allclose(chances(mixed), 0.6 * chances(soft) + 0.2)
    assert (1 / mixed["propensity"] * (mixed["action"] == "left")).mean() == pytest.approx(1, abs=0.07)
    true_cost = (rows["x"].clip(0) - mixed["p_right"] * rows["x"]).mean()
    assert two_way_policy().predict(rows, explore=0.4, **output)["sampling"]["cost"] == pytest.approx(
        true_cost, rel=0.2
    )
    assert "little_exploration" in codes(two_way_policy().predict(rows, **output))
    assert not codes(two_way_policy().predict(rows, explore=0, **output))


@pytest.mark.parametrize(
    "options",
    [
        {"sample": True, "explore": 0.2},
        {"sample": True, "explore": 0.9},
        {"sample": True, "explore": 1},
        {"exclude": "mail 10"},
        {"exclude": "mail 10", "sample": True, "explore": 0.2},
    ],
    ids=str,
)
def test_limits_hold_when_exploring_or_withdrawing(options):
    rows = customers(20_000, seed=7)
    found = policy("limited").predict(rows, **options)
    assert (found["action"] == "call").mean() == pytest.approx(0.1, abs=0.025)
    assert (found["action"] == "mail 2").mean() < 0.335
    allowed = rows.select(name.replace("p_", "may_") for name in found.columns[2:]).to_numpy()
    allowed &= [name != f"p_{options.get('exclude')}" for name in found.columns[2:]]
    assert not chances(found)[~allowed].any()
    if options.get("explore") == 0.2:  # the capacities leave room for all of it
        assert (chances(found) >= allowed * 0.2 / allowed.sum(axis=1, keepdims=True) - 1e-9).all()
    cost = policy("linear").predict(rows, **options)["action"].replace_strict(OPTIONS["linear"]["cost"], default=0.0)
    assert cost.mean() == pytest.approx(0.05, abs=0.007)


@pytest.mark.parametrize("actions", [3, 8, 30])
def test_the_groups_set_nearly_the_prices_that_the_rows_would(actions):
    rng = np.random.default_rng(actions)
    logits = 3 * rng.normal(size=(12_000, 4)) @ rng.normal(size=(4, actions)) / 2 + 2 * (np.arange(actions) == 0)
    logits[:, 1] += 4  # the action to be withdrawn is a favourite
    weight, use, bounds = np.ones(len(logits)), np.eye(actions)[None, :1], np.array([0.05])
    limits = Limits(np.zeros(actions), (Limit("capacity", use[0, 0], 0.05),))
    offered, fitted = np.arange(actions) != 1, set_prices(logits, weight, use, bounds)
    prices, exploring = PricingGroups.of(PricingRows(logits, weight, use), 0).repriced(fitted, limits, offered, 0.05)
    left = masked(logits, offered)
    assert fitted.expected(left, use)[:, 0].mean() > 0.06
    assert prices.expected(left, use)[:, 0].mean() == pytest.approx(0.05, abs=0.008)
    drawing = exploring.mixed(softmax(prices.sampling(left, use)), np.isfinite(left), use)
    assert drawing[:, 0].mean() == pytest.approx(0.05, abs=0.008)


def test_the_groups_do_not_lean_towards_too_low_a_price():
    def share(rng):
        age, spend, town = *rng.normal(size=(2, 1500)), rng.random(1500) < 0.4
        logits = 5 * np.column_stack([0 * age, age > 0.3, spend, 1.5 * town]) + 0.25 * rng.normal(size=(1500, 4))
        limits, offered = Limits.of(("none", "a", "b", "call"), {}, {"call": 0.1, "a": 0.3}, None), np.arange(4) != 2
        eligible = (rng.random((1500, 4)) < 0.8) | (np.arange(4) == 0)
        rows = PricingRows(masked(logits, eligible), np.ones(1500), limits.usage[None])
        prices = PricingGroups.of(rows, 0).repriced(rows.prices(limits.bounds), limits, offered, 0)[0]
        return prices.expected(masked(rows.logits, offered), rows.use)[:, 3].mean()

    assert np.mean([share(np.random.default_rng(seed)) for seed in range(10)]) == pytest.approx(0.1, abs=0.005)


def test_exploring_never_gives_a_banned_action():
    fitted = fnpg_cli.fit(two_way(100), capacity={"right": 0})
    assert fitted.predict(two_way(), sample=True, explore=0.5)["p_right"].max() == 0
    with pytest.raises(FnpgError, match="cannot keep the policy's limits"):
        fitted.predict(two_way(), exclude="left")


def test_a_withdrawn_action_needs_no_column_and_its_rows_get_their_next_best():
    rows = customers(500, seed=2)
    assert "call" not in policy("limited").predict(rows.drop("may_call"), exclude="call")["action"]
    before, after = policy("tree").predict(rows).drop("p_call"), policy("tree").predict(rows, exclude="call")
    assert [before.columns[2 + place][2:] for place in chances(before).argmax(axis=1)] == after["action"].to_list()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"explore": 0.1}, "Add --sample"),
        ({"sample": True, "explore": 10}, "from 0 to 1"),
        ({"sample": True, "explore": float("nan")}, "from 0 to 1"),
        ({"exclude": "up"}, "'up', which the log lacks"),
        ({"exclude": ["left", "right"]}, "every action"),
        ({"key": "customer"}, "no column 'customer'"),
        ({"key": "id"}, r"'id' is missing in 2 rows \(first at row 2"),
    ],
)
def test_what_cannot_work_is_refused(options, words):
    with pytest.raises(FnpgError, match=words):
        two_way_policy().predict(two_way(3).with_columns(id=pl.Series(["a", " ", None])), **options)


def test_an_older_policy_with_limits_cannot_set_new_prices(tmp_path):
    with pytest.raises(FnpgError, match="older policy file"):
        fnpg_cli.load(unpacked("policy-1", tmp_path)).predict(FIXTURES / "policy-1.csv", sample=True, explore=0.1)


def test_the_command_takes_the_flags_and_warns_of_a_lone_row_that_may_repeat(tmp_path):
    two_way_policy().save(path := tmp_path / "policy.pkl")
    done = fnpg("predict", path, "--sample", "--explore", "0.2", "--exclude", "left", input="x,z\n-1,2\n")
    assert done.stdout.splitlines()[1] == "right,1.0,0.0,1.0"
    assert "20% spread evenly" in done.stderr and "same_draws" in done.stderr
    row, options = pl.DataFrame({"x": 0, "z": 2}), {"sample": True, "output": tmp_path / "out.csv"}
    assert codes(two_way_policy().predict(row, **options)) == {"same_draws"}
    assert not codes(two_way_policy().predict(row, key="z", **options))


def test_new_prices_keep_a_capacity_on_the_logs_own_rows_where_scores_lie_in_clusters():
    found = policy("limited").predict(customers(1500), exclude="mail 10")
    assert (found["action"] == "call").mean() == pytest.approx(0.1, abs=0.012)
