import numpy as np
import polars as pl
import pytest
from making import codes, inside, two_way, two_way_policy

import fnpg_cli
from fnpg_cli import FnpgError, evaluate

FRESH = two_way(1500, 5)


def test_fresh_value_and_lifts_cover_the_truth():
    found = evaluate(two_way_policy(), FRESH, against="always=left")
    assert inside(found["value"], 0.399)
    assert all(inside(lift, 0.399) and lift["lower"] > 0.3 for lift in found["lift"].values())
    assert found["warnings"] == []
    assert found["overlap"]["effective_rows"] == found["overlap"]["matched_rows"]


def test_ips_and_snips_match_the_frame():
    found = evaluate("always=right", FRESH)["estimators"]
    right = FRESH.filter(action="right")["reward"]
    assert found["ips"]["estimate"] == pytest.approx(2 * right.sum() / len(FRESH))
    assert found["snips"]["estimate"] == pytest.approx(right.mean())


def test_a_column_of_a_policys_decisions_is_that_policy():
    log = FRESH.with_columns(chosen=two_way_policy().predict(FRESH)["action"])
    found = evaluate("column=chosen", log, against=two_way_policy())
    assert found["lift"]["against"] | {"policy": 0} == {
        "estimate": 0,
        "lower": 0,
        "upper": 0,
        "relative": None,
        "policy": 0,
    }
    assert found["value"] == evaluate(two_way_policy(), FRESH)["value"]


def test_against_a_policy_with_other_features_and_another_order_of_actions():
    other = fnpg_cli.fit(two_way(300, 7).sort("action", descending=two_way()["action"][0] == "left"), features="x")
    log = FRESH.with_columns(chosen=other.predict(FRESH)["action"])
    by_file, by_column = (
        evaluate(two_way_policy(), log, against=rival)["lift"]["against"] for rival in (other, "column=chosen")
    )
    assert by_file["estimate"] == pytest.approx(by_column["estimate"])
    assert by_file["lower"] < by_file["upper"]


def test_stored_evaluation_at_another_confidence():
    usual, sure = (evaluate(two_way_policy(), confidence=level)["value"] for level in (0.95, 0.999))
    assert usual == two_way_policy().summary["value"]
    assert (sure["upper"] - sure["lower"]) / (usual["upper"] - usual["lower"]) == pytest.approx(3.29 / 1.96, rel=0.05)


def test_sampled_decisions_plus_a_reward_are_the_next_log():
    rows = two_way(4000, 6).select("x", "z")
    drawn = two_way_policy().predict(rows, sample=True, keep=["x", "z"], seed=3)
    right = drawn["action"] == "right"
    assert drawn["propensity"].equals(drawn["p_right"].zip_with(right, drawn["p_left"]), check_names=False)
    assert abs((right - drawn["p_right"]).sum()) < 3 * np.sqrt((drawn["p_right"] * drawn["p_left"]).sum())
    assert not drawn.equals(two_way_policy().predict(rows, sample=True, keep=["x", "z"], seed=4))
    assert inside(evaluate(two_way_policy(), drawn.with_columns(reward=right * pl.col("x")))["value"], 0.4)


def misweighted(shift, *allowed):
    """With the cause allowed, its symptoms show."""
    log = FRESH.with_columns(pl.col("reward") + shift)
    return evaluate("always=left", log, propensity=0.25, allow=["propensity_of_treated", *allowed])


OPPOSITE = pl.col("action").replace({"left": "right", "right": "left"})
WARNINGS = {
    "training_log": lambda: evaluate(two_way_policy(), two_way().reverse()),
    "poor_overlap": lambda: evaluate("column=other", FRESH.with_columns(other=OPPOSITE)),
    "too_small": lambda: evaluate(two_way_policy(), FRESH.head(60)),
    "estimators_disagree": lambda: misweighted(9),
    "outside_range": lambda: misweighted(99, "estimators_disagree"),
    "estimated_propensity": lambda: evaluate(two_way_policy(), FRESH.drop("propensity"), propensity="estimate"),
}


@pytest.mark.parametrize("code", WARNINGS)
def test_warns(code):
    assert code in codes(WARNINGS[code]())


def test_part_of_the_training_log_is_recognized():
    assert "training_log" in codes(evaluate(two_way_policy(), pl.concat([two_way().head(300), FRESH.head(600)])))


def test_a_fresh_log_of_few_distinct_rows_is_not_taken_for_the_training_log():
    first, second = (two_way(400, seed).select("action", "propensity", pl.col("x", "reward") > 0) for seed in (1, 2))
    policy = fnpg_cli.fit(first)
    assert "training_log" not in codes(evaluate(policy, second))
    assert "training_log" in codes(evaluate(policy, first))


def test_a_runner_up_constant_is_not_the_bar():
    """The policy's own log favoured one action; where the other is better, personalizing has to beat that."""
    chosen = two_way_policy().summary["lift"]["best_constant"]["action"]
    found = evaluate(two_way_policy(), FRESH.with_columns(pl.col("reward") + 3 * (pl.col("action") != chosen)))
    assert found["lift"]["best_constant"]["estimate"] > 1
    assert found["lift"]["best_constant"]["lower"] < -0.8


@pytest.mark.parametrize(
    ("policy", "logs", "options", "message"),
    [
        ("always=up", FRESH, {}, "'up', which the log lacks"),
        ("always=left", None, {}, "needs a log"),
        ("column=z", FRESH, {}, "is not a logged action"),
        ("column=nowhere", FRESH, {}, "no column 'nowhere'"),
        (None, None, {"against": "always=left"}, "--against needs a log"),
        (None, None, {"confidence": 95}, "--confidence is 95"),
        (None, FRESH.drop("x"), {}, "no column 'x'"),
        (None, FRESH, {"minimize": True}, "Leave out --minimize"),
    ],
)
def test_refuses(policy, logs, options, message):
    with pytest.raises(FnpgError, match=message):
        evaluate(policy or two_way_policy(), logs, **options)


def test_either_policy_of_a_comparison_knows_its_own_log():
    other = fnpg_cli.fit(two_way(200, 5), features="x", policy_class="linear")
    for pair in ((other, two_way_policy()), (two_way_policy(), other)):
        for log, trained in ((two_way(), True), (two_way(200, 5), True), (two_way(200, 6), False)):
            found = fnpg_cli.evaluate(pair[0], log, against=pair[1])
            assert found["verdict"]["reasons"] == ["training_log"] * trained
