"""The action as one-hot arms, and the propensity as a column for each action, read as the single columns would be."""

import numpy as np
import polars as pl
import pytest
from making import fnpg, fnpg_json, two_way, two_way_policy

import fnpg_cli
from fnpg_cli import FnpgError

RNG = np.random.default_rng(0)
CHANCES = RNG.dirichlet([4, 4, 4], 900)
ARM, NAMES = (RNG.random((900, 1)) > CHANCES.cumsum(axis=1)).sum(axis=1), np.array(["none", "mail", "call"])
PLAIN = two_way(900).with_columns(action=pl.Series(NAMES[ARM]), propensity=CHANCES[np.arange(900), ARM])
ONE_HOT = PLAIN.drop("action").with_columns(mail=1 * (ARM == 1), call=1 * (ARM == 2))


def with_chances(log=PLAIN, pattern="p_{}"):
    return log.drop("propensity").with_columns(**dict(zip(map(pattern.format, NAMES), CHANCES.T, strict=True)))


def ingested(log, tmp_path, **roles):
    fnpg_cli.ingest(log, output=tmp_path / "clean.parquet", **roles)
    return pl.read_parquet(tmp_path / "clean.parquet")


def with_cell(log, column, row, value):
    return log.with_columns(log[column].cast(pl.String).scatter(row, value))


@pytest.mark.parametrize(
    "spelled",
    [pl.col("mail", "call"), pl.col("mail", "call") == 1, pl.col("mail", "call").replace_strict({0: "No", 1: " yes"})],
)
def test_arms_are_the_action(spelled, tmp_path):
    assert ingested(ONE_HOT.with_columns(spelled), tmp_path, action="mail,call").equals(ingested(PLAIN, tmp_path))


@pytest.mark.parametrize("pattern", ["p_{}", "Prob {}", "{}_chance"])
def test_probabilities_are_the_propensity(pattern, tmp_path):
    log = with_chances(pattern=pattern)
    assert ingested(log, tmp_path).equals(ingested(PLAIN, tmp_path))
    assert fnpg_cli.ingest(log)["roles"]["propensity"] == pattern.format("<action>")


def test_with_decimal_commas(tmp_path):
    with_chances().write_csv(tmp_path / "log.csv", separator=";", decimal_comma=True)
    assert fnpg_cli.ingest(tmp_path / "log.csv")["propensity"] == pytest.approx(fnpg_cli.ingest(PLAIN)["propensity"])


def test_both_at_once_in_shards_and_again_on_a_fresh_log(tmp_path):
    log = with_chances(ONE_HOT).sort("mail")
    log.head(300).write_csv(tmp_path / "a.csv")
    log.tail(-300).rename(str.upper).write_parquet(tmp_path / "b.parquet")
    fitted = fnpg_json("fit", "a.csv", "b.parquet", "--action", "mail,call", cwd=tmp_path)
    assert (fitted["actions"], fitted["features"], fitted["control"]) == (["call", "mail", "none"], ["x", "z"], "none")
    wide, plain = (fnpg_cli.evaluate(tmp_path / "policy.pkl", one) for one in (with_chances(ONE_HOT), PLAIN))
    assert wide["value"] == pytest.approx(plain["value"]) and wide["roles"]["propensity"] == "p_<action>"
    assert "action" in fnpg("predict", "policy.pkl", "a.csv", cwd=tmp_path).stdout


@pytest.mark.parametrize(
    ("value", "row", "words"),
    [
        ("1", int(np.argmax(ARM == 2)), r"more than one yes in 1 row \(first at row \d+: 'mail and call'\). If arms"),
        ("maybe", int(np.argmax(ARM == 0)), r"neither yes nor no in 1 row \(first at row \d+: 'mail = maybe'\)"),
        (None, int(np.argmax(ARM == 0)), "'mail,call' is missing in 1 row"),
    ],
)
def test_a_row_without_one_clear_arm_is_refused(value, row, words):
    with pytest.raises(FnpgError, match=words):
        fnpg_cli.ingest(with_cell(ONE_HOT, "mail", row, value), action="mail,call")


def test_an_empty_cell_beside_a_yes_is_no():
    found = fnpg_cli.ingest(with_cell(ONE_HOT, "mail", int(np.argmax(ARM == 2)), None), action=["mail", "call"])
    assert found["by_action"]["call"]["rows"] == np.sum(ARM == 2)


@pytest.mark.parametrize(
    ("roles", "words"),
    [
        ({"action": "mail,cal"}, "no column 'cal' .* Did you mean 'call'"),
        ({"action": "mail,call", "features": "x,call"}, "'call' cannot be both the action and a feature"),
        ({"action": "mail,call", "reward": "mail"}, "'mail' cannot be both the action and the reward"),
        ({"action": "mail,call", "by": "mail"}, "'mail' cannot be both the action and in --by"),
        ({"action": "mail,call", "propensity": "q_<action>"}, "no column 'q_<action>'"),
    ],
)
def test_wrong_names_are_refused(roles, words):
    with pytest.raises(FnpgError, match=words):
        fnpg_cli.fit(ONE_HOT, **roles)


def test_a_column_whose_name_has_a_comma_is_still_one_column():
    assert len(fnpg_cli.ingest(PLAIN.rename({"action": "x,z"}), action="x,z")["actions"]) == 3


def test_a_gap_in_the_logged_actions_probability_is_an_error():
    log = with_chances().with_columns(pl.when(pl.int_range(900) != np.argmax(ARM == 1)).then("p_mail"))
    with pytest.raises(FnpgError, match=r"'p_<action>' is not a probability in \(0, 1\] in 1 row"):
        fnpg_cli.ingest(log)


def test_other_columns_may_share_the_prefix_and_an_action_may_never_have_come_up():
    found = fnpg_cli.ingest(with_chances().with_columns(p_churn=pl.col("x").abs()))
    assert (found["roles"]["propensity"], found["features"]) == ("p_<action>", ["p_churn", "x", "z"])
    assert fnpg_cli.ingest(with_chances().filter(ARM < 2))["roles"]["propensity"] == "p_<action>"


@pytest.mark.parametrize(
    ("log", "roles"),
    [
        (with_chances(), {"propensity": "estimate"}),
        (with_chances(), {"ignore": "p_none,p_mail,p_call"}),
        (with_chances().with_columns(pl.col("p_mail") / 2), {}),
        (with_chances().with_columns(**{f"p_{name}": 1 * (k == ARM) for k, name in enumerate(NAMES)}), {}),
    ],
    ids=["asked", "ignored", "no whole", "one-hot"],
)
def test_otherwise_they_are_estimated(log, roles):
    assert fnpg_cli.ingest(log, **roles)["roles"]["propensity"] == "estimate"


def test_what_predict_writes_gives_the_propensity_that_it_drew_with(tmp_path):
    drawn = two_way_policy().predict(two_way(), sample=True, explore=0.3, keep=["x"]).with_columns(reward=pl.col("x"))
    found = ingested(drawn.drop("propensity"), tmp_path)["propensity"]
    assert found.to_numpy() == pytest.approx(drawn["propensity"].to_numpy(), abs=1e-5)
