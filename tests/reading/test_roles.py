"""Roles, invalid rows, and a fresh log for a fitted policy."""

import pickle

import numpy as np
import polars as pl
import pytest
from reading.samples import codes, load, plain_log, refusal, sample

from fnpg_cli.core.messages import FnpgError
from fnpg_cli.files.table import open_table
from fnpg_cli.logs.read.logged import log_batches, read_log
from fnpg_cli.logs.roles import Reading, Roles
from fnpg_cli.logs.survey.resolve import find_layout
from fnpg_cli.store.records import from_stored, to_stored


def test_usual_names_and_no_features():
    layout, log = load(pl.DataFrame({"Arm": [1, 2], "Y": ["yes", "no"], "Propensity Score": [0.5, 0.5]}))
    assert (layout.roles.action, layout.roles.reward, layout.roles.propensity) == ("Arm", "Y", "Propensity Score")
    assert log.x.shape == (2, 0) and log.reward.tolist() == [1, 0]


@pytest.mark.parametrize(("given", "value"), [("1/3", 1 / 3), ("25%", 0.25), ("0,5", 0.5), (0.2, 0.2), (1, 1.0)])
def test_a_constant_propensity(given, value):
    layout, log = load(plain_log(), propensity=given)
    assert set(log.propensity) == {value} and "propensity" in layout.left_out


def test_estimated_propensities_warn_of_confounding():
    layout, log = load(plain_log().drop("propensity"))
    assert log.propensity is None and "hidden confounding" in layout.notices[0].message


@pytest.mark.parametrize(
    ("frame", "flags", "words"),
    [
        (plain_log().drop("action"), {}, "--action"),
        (plain_log(), {"reward": "rewards"}, "Did you mean 'reward'"),
        (plain_log(), {"ignore": ("nope",)}, "'nope'"),
        (plain_log(), {"reward": "action", "action": "action"}, "both"),
        (plain_log(), {"reward": "reward", "features": ("reward",)}, "both"),
        (plain_log(), {"propensity": "33"}, "(0, 1]"),
        (plain_log(), {"propensity": "1/0"}, "(0, 1]"),
        (plain_log(action=["a"] * 60), {}, "single action"),
        (plain_log(action=range(60)), {}, "looks like an id"),
        (plain_log(9000, action=np.arange(9000) // 3), {}, "limit of 2,000"),
        (plain_log(propensity=[50, 0.5, 50] * 20), {"drop_invalid": True}, "percentages"),
        (plain_log(reward=["good"] * 60), {"drop_invalid": True}, "no valid row"),
        (plain_log(reward=[[1]] * 60), {}, "lists"),
    ],
)
def test_refusals_say_why(frame, flags, words):
    assert words in refusal(frame, **flags)


def test_hundreds_of_actions_and_any_real_reward():
    layout, log = load(plain_log(3000, action=np.arange(3000) % 500, reward=[-1e30, 2.5] * 1500), minimize=True)
    assert layout.action_set.rows == (6,) * 500 and layout.reward_range == (-1e30, 2.5) == tuple(log.reward[:2])


@pytest.mark.parametrize(
    ("column", "bad"),
    [
        ("action", " "),
        ("reward", None),
        ("reward", "inf"),
        ("reward", "oops"),
        ("propensity", "0"),
        ("propensity", "1.2"),
        ("w", "-1"),
        ("who", None),
        ("when", "soon"),
    ],
)
def test_an_invalid_row_is_an_error_or_is_dropped_and_counted(column, bad):
    frame = plain_log(w=[2] * 60, who=[1, 2] * 30, when=["2024-01-01"] * 60, x=np.arange(60) / 2).cast(pl.String)
    frame = frame.with_columns(frame[column].scatter([6, 9], bad))
    flags = {"weight": "w", "cluster": "who", "time": "when"}
    message = refusal(frame, **flags)
    assert all(words in message for words in (repr(column), "2 rows", "row 7", "--drop-invalid"))
    layout, log = load(frame, drop_invalid=True, **flags)
    assert codes(layout) == ["dropped_rows"] and (2 * log.x[5:9, 0]).tolist() == [5, 7, 8, 10]


def test_weights_and_clusters():
    layout, log = load(plain_log(w=[2, 0, 0.5] * 20, who=[7, 8, 9] * 20), weight="w", cluster="who")
    assert log.weight[:2].tolist() == [2, 0.5] and codes(layout) == ["zero_weight"] and not layout.features
    as_text = load(plain_log(who=["7", "9"] * 30), cluster="who")[1].cluster
    assert log.cluster.dtype == np.uint64 and log.cluster[0] != log.cluster[1] and (as_text[:40] == log.cluster).all()


def test_eligibility():
    frame = plain_log(can_a=["yes", "no"] * 30, can_b=[1] * 60, can_c=[True] * 60)
    layout, log = load(frame, eligible="can_")
    assert log.eligible[:2].tolist() == [[True, True], [False, True]]
    assert not layout.features and list(layout.left_out) == ["can_c"]
    assert "'can_b'" in refusal(frame.drop("can_b"), eligible="can_")
    assert "not eligible" in refusal(frame.with_columns(can_b=0), eligible="can_")
    assert "neither yes nor no" in refusal(frame.with_columns(can_b=2), eligible="can_")
    assert "starts with 'may_'" in refusal(frame, eligible="may_")


def test_a_layout_is_plain_data():
    layout, _ = load(sample(), minimize=True)
    assert from_stored(to_stored(layout)) == layout == pickle.loads(pickle.dumps(layout))
    assert b"fnpg_cli" not in pickle.dumps(to_stored(layout))


def test_given_roles_win_and_flags_about_one_file_are_not_inherited():
    roles = Roles(reward="new").over(Roles("arm", "old", 0.5, minimize=True, drop_invalid=True))
    assert roles == Roles("arm", "new", 0.5, minimize=True)


def test_a_fresh_log_keeps_the_known_codes():
    known, _ = load(plain_log(city=["x", "x", "y"] * 20))
    layout, log = load(plain_log(3, action=["c", "b", "b"], city=["y", "z", "y"], extra=[1, 2, 3]), known=known)
    assert (
        layout.features == known.features and layout.actions == ("a", "b", "c") and layout.action_set.rows == (0, 2, 1)
    )
    np.testing.assert_equal(log.x[:, 0], [1, np.nan, 1])
    assert codes(layout) == ["unseen_category"]
    assert load(plain_log(action=["b"] * 60, city=["x"] * 60), known=known)[0].action_set.rows == (0, 60)
    assert "'city'" in refusal(plain_log(), known=known)


def test_stored_roles_yield_to_what_a_fresh_log_has():
    first = plain_log(w=[1] * 60).drop("propensity").rename({"action": "segment"})
    known, _ = load(first, action="segment", propensity="1/4", weight="w")
    layout, log = load(plain_log(), known=known)
    assert (layout.roles.action, set(log.propensity), codes(layout)) == ("action", {0.5}, ["missing_role"])
    assert set(load(plain_log(), known=known, propensity="1/4")[1].propensity) == {0.25}
    overruled, _ = load(plain_log(), propensity="estimate")
    assert load(plain_log(), known=overruled)[1].propensity is None


def test_extra_columns_follow_the_valid_rows():
    roles = Roles(ignore=("choice",), drop_invalid=True)
    with open_table([plain_log(4, reward=[1, None, 0, 1], choice=[7.0, 8.0, None, 9.0])]) as table:
        [(log, extra)] = log_batches(table, find_layout(table, Reading(roles)), ["Choice", "action"])
    assert len(log) == 3 and extra.to_dict(as_series=False) == {"Choice": ["7", None, "9"], "action": ["a", "a", "b"]}


@pytest.mark.parametrize("later", [plain_log(58), plain_log(62), plain_log(action=["a", "z"] * 30)])
def test_a_log_that_changes_between_passes_is_refused(later):
    with open_table([later]) as table, pytest.raises(FnpgError, match="changed"):
        read_log(table, load(plain_log())[0])
