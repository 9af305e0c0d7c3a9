import numpy as np
import pytest
from making import examples_of

from fnpg_cli.models.terms import Outputs, Sum
from fnpg_cli.nuisance.trainers.linear import train_linear
from fnpg_cli.nuisance.trainers.posterior import learned_variances, posterior


def fitted(x, action, reward, categories=()):
    contexts, examples = examples_of(x, action, reward, categories)
    model = next(train_linear(contexts, examples, [], 0)).model()
    return model, model(contexts.x, contexts.dense)


def ridge_problem(x, action, y, shared, own):
    """The arguments of `posterior`, and the same model as one wide ridge."""
    gram = np.array([x[action == a].T @ x[action == a] for a in range(2)])
    moment = np.array([y[action == a] @ x[action == a] for a in range(2)])
    wide, penalty = np.hstack([x, x * (action == 0)[:, None], x * (action == 1)[:, None]]), 1 / np.r_[shared, own, own]
    covariance = np.linalg.inv(wide.T @ wide + np.diag(penalty))
    means, used = (covariance @ wide.T @ y).reshape(3, -1), (1 - penalty * np.diag(covariance)).reshape(3, -1)
    return (gram, moment, shared, own), means, [used[0], used[1:].sum(axis=0)]


def test_the_posterior_is_that_of_one_big_ridge():
    rng = np.random.default_rng(1)
    x, y, action = rng.normal(size=(80, 3)), rng.normal(size=80), np.arange(80) % 2
    given, means, used = ridge_problem(x, action, y, *rng.uniform(0.1, 1, (2, 3)))
    found = posterior(*given, np.ones(3, bool), np.zeros((2, 3)))
    np.testing.assert_allclose([found.shared, *found.theta], [means[0], *(means[0] + means[1:])])
    np.testing.assert_allclose([found.shared_used, found.own_used], used)


def test_columns_that_are_not_solved_jointly_come_to_the_same_means():
    rng = np.random.default_rng(2)
    level, action = rng.integers(30, size=400), np.arange(400) % 2
    x = np.column_stack([np.ones(400), rng.normal(size=400) + level / 10, np.eye(30)[level]])
    given, means, used = ridge_problem(x, action, rng.normal(size=400) + level % 3, *rng.uniform(0.01, 0.3, (2, 32)))
    theta = np.zeros((2, 32))
    for _ in range(6):
        theta = (found := posterior(*given, np.arange(32) < 2, theta)).theta
    np.testing.assert_allclose(theta, means[0] + means[1:], atol=1e-3)
    np.testing.assert_allclose([found.shared_used[2:], found.own_used[2:]], np.array(used)[:, 2:], atol=0.1)


@pytest.mark.parametrize("sparse", [False, True])
def test_features_are_shrunk_alike_if_all_matter_and_dropped_if_few_do(sparse):
    rng, noise, size = np.random.default_rng(3), 0.001, 4
    true = np.where(np.arange(41) < 4, 0.1, 0) if sparse else np.full(41, noise)
    alone, variance = (true + noise) * rng.chisquare(size, 41), np.full(41, 0.01)
    for _ in range(12):
        kept = variance / (variance + noise)
        variance = learned_variances(variance, np.arange(41), kept**2 * alone, size * kept, np.full(41, size))
    if sparse:
        assert np.median(kept[1:4]) > 0.95 and np.median(kept[4:]) < 0.1
    else:
        assert np.quantile(kept[1:], [0.1, 0.9]) == pytest.approx([0.5, 0.5], abs=0.17)


@pytest.mark.parametrize("cuts", [(0, 0), (0.5, -0.4)])
def test_an_effect_that_needs_two_features_is_found_under_a_larger_main_effect(cuts):
    rng = np.random.default_rng(4)
    x, action = rng.normal(size=(4000, 10)), rng.integers(2, size=4000)
    effect = np.sign((x[:, 3] - cuts[0]) * (x[:, 7] - cuts[1]))
    reward = 2 * np.abs(x[:, 0]) + x[:, 1] * x[:, 2] + 0.3 * effect * (2 * action - 1) + rng.normal(size=4000)
    _, predicted = fitted(x, action, reward)
    assert np.mean(np.sign(predicted[:, 1] - predicted[:, 0]) == effect) > 0.93


def test_a_linear_log_seldom_gets_an_interaction():
    found = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x, action = rng.normal(size=(1000, 8)), rng.integers(3, size=1000)
        found += bool(fitted(x, action, x[:, 0] * action + rng.normal(size=1000))[0].interactions)
    assert found <= 3


def test_a_category_of_hundreds_of_levels_is_shrunk_as_its_true_spread_says():
    rng = np.random.default_rng(5)
    level, action, effects = rng.integers(300, size=6000), rng.integers(2, size=6000), 0.3 * rng.normal(size=(300, 2))
    reward = effects[level, action] + rng.normal(size=6000)
    _, predicted = fitted(level[:, None], action, reward, categories=[0])
    cell = 2 * level + action
    best = (np.bincount(cell, reward, 600) / (np.bincount(cell, minlength=600) + 1 / 0.3**2)).reshape(300, 2)
    assert np.mean((predicted - effects[level]) ** 2) < 1.06 * np.mean((best - effects)[level] ** 2)


def test_outputs_are_not_those_of_an_earlier_term_that_is_gone():
    outputs = Outputs(np.zeros((1, 0)), np.zeros((1, 0)))
    assert [outputs(Sum(np.array([bias])))[0, 0] for bias in range(20)] == list(range(20))
