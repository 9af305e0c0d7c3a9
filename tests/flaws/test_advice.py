"""A log that cannot be used as it stands gets advice that leads to the right answer."""

import numpy as np
import polars as pl
import pytest
from making import codes, fnpg_json, inside, two_way

import fnpg_cli
from fnpg_cli import FnpgError


def test_an_empty_reward_may_mean_zero():
    """One action sells three times as often, but for less, so among buyers alone it looks worse."""
    rng, log = np.random.default_rng(0), two_way(3000)
    right = (log["action"] == "right").to_numpy()
    spend = np.where(rng.random(3000) < np.where(right, 0.3, 0.1), np.where(right, 20.0, 30.0), np.nan)
    log = log.with_columns(reward=pl.Series(spend, nan_to_null=True))
    with pytest.raises(FnpgError, match="--missing-reward 0"):
        fnpg_cli.ingest(log)
    assert "missing_rewards" in codes(fnpg_cli.ingest(log, drop_invalid=True))
    found = fnpg_cli.evaluate("always=right", log, against="always=left", missing_reward=0)
    assert found["scored_rows"] == 3000 and inside(found["lift"]["against"], 3) and found["verdict"]["beats_logging"]


@pytest.mark.parametrize(("step", "warned"), [(0.25, True), (1, False)])
def test_amounts_as_actions_but_not_item_numbers(step, warned):
    log = two_way(4000).with_columns(action=pl.int_range(4000) % 80 * step, propensity=1 / 80)
    assert ("continuous_action" in codes(fnpg_cli.ingest(log))) == warned


def test_an_eligibility_column_that_is_named_as_a_feature():
    log = two_way().with_columns(may_left=True, may_right=(pl.col("action") == "right") | (pl.col("z") > -1))
    found = fnpg_cli.ingest(log, eligible="may_", features=["x", "may_right"], propensity="estimate")
    assert found["features"] == ["may_right", "x"] and "role_as_feature" in codes(found)


def test_a_repeated_flag_names_the_value_that_is_used(tmp_path):
    two_way().with_columns(banner=pl.int_range(600) % 2).write_csv(tmp_path / "log.csv")
    found = fnpg_json("ingest", "log.csv", "--action", "banner", "--action", "action", cwd=tmp_path)
    assert found["actions"] == ["left", "right"]
    assert [warning["code"] for warning in found["warnings"] if "the last, 'action'" in warning["message"]] == [
        "repeated_flag"
    ]
