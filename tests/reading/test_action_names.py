"""An action is the same however a file spells it."""

import polars as pl
from making import codes, two_way
from reading.samples import load, plain_log

import fnpg_cli


def test_a_no_break_space_is_a_space():
    mixed = plain_log(
        action=["free\u00a0shipping", "free shipping", "none"] * 20, may_free_shipping=True, may_none=True
    )
    layout, log = load(mixed, eligible="may_")
    assert (layout.actions, layout.action_set.rows, log.action[:3].tolist()) == (
        ("free shipping", "none"),
        (40, 20),
        [0, 0, 1],
    )
    assert (
        load(mixed.with_columns(may_free_shipping=pl.int_range(60) > 5), eligible="may_", drop_invalid=True)[0].rows
        == 56
    )
    alone = load(plain_log(action=["free\u00a0shipping", "none"] * 30))[0]
    assert alone.actions == load(mixed, known=alone)[0].actions == ("free\u00a0shipping", "none")


def test_one_is_one_point_zero(tmp_path):
    two_way(300, labels=("0.0", "1.0")).with_columns(rule=1).write_csv(path := tmp_path / "log.csv")
    exact, *others = (
        fnpg_cli.evaluate(policy, path, ignore="rule") for policy in ("always=1.0", "always=1", "column=rule")
    )
    assert [found["value"] for found in others] == [exact["value"]] * 2
    policy = fnpg_cli.fit(two_way(300, 1, labels=(0.0, 1.0)), cost={"1.0": 0.1}, policy_class="linear")
    found = fnpg_cli.evaluate(policy, path)
    assert found["actions"] == policy.actions and not codes(found)


def test_labels_that_differ_stay_apart():
    assert load(plain_log(action=["7", "007", "7.0"] * 20))[0].actions == ("7", "007", "7.0")
