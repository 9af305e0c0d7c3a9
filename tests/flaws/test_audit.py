"""The audit finds what is wrong with a log, and leaves an honest one alone."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from fnpg_cli.flaws.audit import audit
from fnpg_cli.logs.actions import ActionSet
from fnpg_cli.logs.log import Feature, Log


def honest(seed=0, rows=5000, actions=2, sharpness=1.0, tilt=0.0):
    """Logging that depends on the features. Also returns every action's probability."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 6)).astype(np.float32)
    chances = softmax(sharpness * x[:, :3] @ rng.normal(size=(3, actions)) + tilt * np.arange(actions), axis=1)
    action = (rng.random((rows, 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1).astype(np.int32)
    features = tuple(Feature(f"x{place}", "number") for place in range(6))
    names = tuple(f"a{place}" for place in range(actions))
    return Log(features, names, x, action, rng.normal(size=rows), chances[np.arange(rows), action]), chances


def findings(log):
    found = audit(log, ActionSet(log.actions, tuple(np.bincount(log.action))), (log.reward.min(), log.reward.max()))
    return {notice.code: notice.message for notice in found}


@pytest.mark.parametrize(("actions", "sharpness"), [(2, 0), (2, 1), (2, 5), (5, 1), (5, 4), (40, 1.5)])
def test_honest_logs_raise_few_alarms(actions, sharpness):
    logs = (honest(seed, 3000, actions, sharpness)[0] for seed in range(40))
    assert sum(bool(set(findings(log)) - {"rare_action"}) for log in logs) <= 1


def test_rounded_propensities_are_honest():
    log, _ = honest(rows=100_000, actions=3, sharpness=0)
    assert not findings(replace(log, propensity=log.propensity.round(2)))


@pytest.mark.parametrize(("sharpness", "tilt"), [(1, 0), (0.2, 0), (0, -1)])
def test_the_probability_of_treatment(sharpness, tilt):
    log, chances = honest(sharpness=sharpness, tilt=tilt)
    found = findings(replace(log, propensity=chances[:, 1]))
    assert list(found) == ["propensity_of_treated"] and "probability of 'a1'" in found["propensity_of_treated"]


@pytest.mark.parametrize(("value", "code"), [(1, "all_one"), (0.5, "mismatch"), (0.2, "mismatch")])
def test_a_wrong_constant(value, code):
    log, _ = honest(actions=3, sharpness=0)
    assert list(findings(replace(log, propensity=np.full(len(log), float(value))))) == [f"propensity_{code}"]


def test_later_outcomes_and_copies_of_the_action_are_named():
    log, _ = honest(rows=60_000, actions=3, sharpness=0)
    bought = np.random.default_rng(1).random(len(log)) < np.array([0.005, 0.009, 0.014])[log.action]
    log.x[:, 4] = bought * np.abs(log.x[:, 4])
    log.x[:, 5] = log.action > 0
    assert "from 'x5', 'x4' better" in findings(log)["leaking_feature"]
    assert "by 'x5', and" in findings(replace(log, propensity=None))["leaking_feature"]
    assert not findings(replace(honest()[0], propensity=None))


def test_a_rare_action_and_a_constant_reward():
    log, _ = honest(rows=10_000)
    log.action[:3] = 2
    found = findings(replace(log, actions=("a0", "a1", "odd"), reward=np.zeros(len(log)), propensity=None))
    assert list(found) == ["rare_action", "constant_reward"] and "'odd' (3 rows)" in found["rare_action"]
