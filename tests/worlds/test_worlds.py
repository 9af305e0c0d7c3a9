import numpy as np
import polars as pl
import pytest

from fnpg_cli.core.messages import FnpgError
from fnpg_cli.worlds.named import WORLDS, draw, population
from fnpg_cli.worlds.synthetic import nonlinear


def taken(drawn):
    return drawn.log["action"].replace_strict(drawn.actions, range(len(drawn.actions))).to_numpy()


def days_stayed(drawn):
    """Up to a year, over the true chance of being followed for so long; 0 if the row was cut off sooner."""
    days, churned, channel = (drawn.log[name].to_numpy() for name in ("days", "churned", "channel"))
    longest = np.array([900, 900, 500])[taken(drawn)] * np.where(channel == "partner", 0.9, 1)
    return (churned | (days >= 365)) * (days := np.minimum(days, 365)) / (1 - days / longest)


@pytest.mark.parametrize("name", WORLDS)
def test_a_log_agrees_with_its_truth(name):
    drawn, truth = draw(name, 20_000, 1), population(name, 20_000)
    action, propensity = taken(drawn), drawn.log["propensity"].to_numpy()
    reward = days_stayed(drawn) if name == "churn" else drawn.log["reward"].to_numpy()
    assert np.allclose(drawn.logging.sum(axis=1), 1)
    assert (propensity == drawn.logging[np.arange(20_000), action]).all()

    def near(terms, expected):
        return abs(terms.mean() - expected) < 5 * terms.std() / np.sqrt(20_000 / WORLDS[name].household)

    weight = (action == drawn.means.argmax(axis=1)) / propensity
    assert near(weight, 1)
    assert near(weight * reward, truth.share @ truth.means.max(axis=1))
    assert near(reward - drawn.means[np.arange(20_000), action], 0)
    assert drawn.log.equals(draw(name, 20_000, 1).log)
    assert not draw(name, 50, 1).log.equals(draw(name, 50, 2).log)


def test_a_world_is_the_same_for_every_seed_and_size():
    truth = population("saturated")
    assert len(truth.share) == 20
    for rows, seed in ((100, 0), (3000, 9)):
        drawn = draw("saturated", rows, seed)
        level = drawn.features["segment"].replace_strict(truth.features["segment"], range(20))
        assert (drawn.means == truth.means[level]).all()


def test_regret_runs_from_the_best_policy_to_a_uniform_one():
    truth = population("doses", 500)
    assert truth.regret(np.array(truth.actions)[truth.means.argmax(axis=1)]) == pytest.approx(0)
    assert np.mean([truth.regret([action] * 500) for action in truth.actions]) == pytest.approx(1)
    assert truth.value(pl.Series([30] * 500)) == pytest.approx(truth.means[:, 3].mean())
    with pytest.raises(FnpgError, match="no action '35'"):
        truth.value(["35"] * 500)
    with pytest.raises(FnpgError, match="one action for each"):
        truth.value(["30"])


def test_worlds_have_the_difficulty_they_are_named_for():
    assert len(set(population("null", 2000).means.argmax(axis=1))) == 1
    assert 0.007 < draw("rare", 20_000).log["reward"].mean() < 0.013
    poor = population("poor-overlap", 2000)
    assert (poor.logging[np.arange(2000), poor.means.argmax(axis=1)] < 0.02).mean() > 0.25
    spent = draw("heavy-tails", 20_000).log["reward"]
    assert spent.max() > spent.mean() + 20 * spent.std()


def test_no_single_feature_hints_at_the_interaction():
    truth = population("interaction")
    effect = truth.means[:, 1] - truth.means[:, 0]
    assert np.abs(effect).min() > 0.4
    for column in truth.features:
        fifth = (column // 20).cast(pl.Int64).to_numpy()
        assert np.abs(np.bincount(fifth, effect) / np.bincount(fifth)).max() < 0.05


def test_households_share_action_and_luck_and_batches_do_not_repeat():
    drawn = draw("clustered", 240_000)
    log = drawn.log.with_columns(luck=drawn.log["reward"] - drawn.means[np.arange(240_000), taken(drawn)])
    assert (log["household"].unique_counts() == 10).all()
    first, second = log[::10], log[1::10]
    assert (first["action"] == second["action"]).mean() > 0.9
    assert np.corrcoef(first["luck"], second["luck"])[0, 1] == pytest.approx(0.8, abs=0.02)
    assert abs(np.corrcoef(first["luck"][:12_000], first["luck"][12_000:])[0, 1]) < 0.05


@pytest.mark.parametrize(("features", "actions"), [(1, 2), (40, 50)])
def test_the_nonlinear_world_comes_in_any_size(features, actions):
    drawn = draw(nonlinear(features, actions), 3000)
    assert drawn.features.width == features
    assert drawn.log["action"].n_unique() == actions
