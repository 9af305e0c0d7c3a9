"""A column recorded after the decision is named, and a merely good one is not."""

import numpy as np
import polars as pl
import pytest
from making import two_way
from scipy.special import expit

import fnpg_cli

RNG = np.random.default_rng(1)
LOG = two_way(3000).with_columns(luck=RNG.random(3000), amount=RNG.gamma(2, 20, 3000))
BOUGHT = LOG.with_columns(reward=1 * (pl.col("luck") < 0.15))
REWARD, AMOUNT, RIGHT = pl.col("reward"), pl.col("amount"), pl.col("action") == "right"


def warnings(log, column, **roles):
    found = fnpg_cli.ingest(log.with_columns(c=column).drop("luck", "amount"), **roles)
    return {
        warning["code"]: warning["message"]
        for warning in found["warnings"]
        if warning["code"] != "estimated_propensity"
    }


@pytest.mark.parametrize(
    ("log", "column"),
    [
        (LOG, 3 - 2 * REWARD),
        (LOG, (3 * REWARD).exp()),
        (BOUGHT, REWARD * AMOUNT),
        (BOUGHT, pl.when(REWARD == 1).then(AMOUNT)),
        (BOUGHT, pl.when(REWARD == 0).then(AMOUNT)),
        (BOUGHT, pl.when(REWARD == 1, AMOUNT > 30).then(pl.lit("card")).otherwise(pl.lit("none"))),
    ],
    ids=["rescaled", "monotone", "spend", "present", "absent", "category"],
)
def test_a_column_that_gives_away_the_reward(log, column):
    assert "given away by 'c'" in warnings(log, column)["leaking_reward"]
    known_before = warnings(log, column, adjust="c")
    assert "leaking_reward" not in known_before and "--ignore" not in known_before.get("leaking_feature", "")
    assert not warnings(log, column, ignore="c")


@pytest.mark.parametrize("propensity", [None, "estimate"])
@pytest.mark.parametrize(
    "column", [pl.when(RIGHT, AMOUNT > 40).then(AMOUNT), 1 * (RIGHT & (AMOUNT > 40))], ids=["gaps", "flag"]
)
def test_a_column_that_gives_away_the_action(column, propensity):
    assert "'c'" in warnings(LOG, column, propensity=propensity)["leaking_feature"]


def test_strong_features_are_no_leaks():
    assert not warnings(LOG.with_columns(reward=REWARD + AMOUNT / 10), AMOUNT)
    steep = pl.Series(1 * (LOG["luck"].to_numpy() < expit((LOG["amount"].to_numpy() - 60) / 4)))
    assert not warnings(LOG.with_columns(reward=steep), AMOUNT)
    assert not warnings(BOUGHT.with_columns(reward=REWARD * (AMOUNT > 30)), AMOUNT > 30)
