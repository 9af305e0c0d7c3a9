"""The flow is the natural gradient flow: against its closed form, a dense solve, and finite differences."""

from functools import partial
from itertools import islice

import numpy as np
import polars as pl
import pytest
from making import codes, two_way
from scipy.special import log_softmax, softmax

import fnpg_cli
from fnpg_cli.learning.algorithm import MAX_KL, flow, follow
from fnpg_cli.learning.classes.linear import LinearClass, LinearField
from fnpg_cli.learning.classes.tree import TreeField
from fnpg_cli.learning.field import Columns, Objective, gradient, natural_gradient
from fnpg_cli.learning.problem import Problem
from fnpg_cli.logs.log import Feature, Log
from fnpg_cli.models.design import Design
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.reward.components import components_for

ENTROPY, ACTIONS = 0.3, 3


def contexts_of(x, kind="number"):
    features = tuple(Feature(f"f{i}", kind) for i in range(x.shape[1]))
    log = Log(features, tuple("abc"), x.astype(np.float32), np.zeros(len(x), np.int32), np.zeros(len(x)))
    return Contexts(log, Design.of(log.x, features), 0)


def random_objective(rng, rows, weighted, means=0.0):
    scores, weight = means + rng.normal(size=(rows, ACTIONS)), rng.uniform(0.5, 1.5, rows)
    exposure = np.eye(ACTIONS)[rng.integers(ACTIONS, size=rows)] * ACTIONS if weighted else None
    return Objective(np.arange(rows), scores, weight, ENTROPY, exposure)


def exact(field):
    field.iterations = 100
    return field


@pytest.mark.parametrize("field", [LinearField, TreeField])
def test_saturated_flow_follows_the_closed_form(field):
    rng, level = np.random.default_rng(0), np.arange(2400) % 4
    means, start = rng.uniform(size=(4, ACTIONS)), rng.normal(size=(4, ACTIONS)) / 2
    contexts, rows = contexts_of(level[:, None], "number" if field is TreeField else "category"), np.arange(len(level))
    space = exact(field(contexts, rows, damping=1e-6))
    moves = list(
        islice(flow(space, Objective(rows, means[level], np.ones(len(rows)), ENTROPY), start[level], 0.01), 120)
    )
    decay = np.exp(-ENTROPY * sum(move.duration for move in moves))
    reached = start + space.moved(len(moves))(contexts.x[:4], contexts.dense[:4])
    assert 0.25 < decay < 0.35
    np.testing.assert_allclose(
        softmax(reached, 1), softmax(decay * start + (1 - decay) * means / ENTROPY, 1), atol=2e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_soft_regret_is_entropy_times_kl(seed):
    rng = np.random.default_rng(seed)
    objective, logits = random_objective(rng, 20, False), rng.normal(size=(20, ACTIONS))
    best = objective.scores / ENTROPY
    divergence = (softmax(logits, 1) * (log_softmax(logits, 1) - log_softmax(best, 1))).sum(axis=1)
    regret = objective.at(best).value - objective.at(logits).value
    assert regret == pytest.approx(ENTROPY * np.average(divergence, weights=objective.weight))


def test_importance_weighted_value_is_as_printed():
    rng = np.random.default_rng(1)
    action, reward, propensity = rng.integers(3, size=50), rng.random(50), rng.uniform(0.2, 0.6, 50)
    logits = rng.normal(size=(50, 3))
    chance = softmax(logits, 1)[np.arange(50), action]
    objective = Objective(np.arange(50), reward[:, None], np.ones(50), ENTROPY, np.eye(3)[action] / propensity[:, None])
    assert objective.at(logits).value == pytest.approx(
        np.mean(chance / propensity * (reward - ENTROPY * np.log(chance)))
    )


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("field", [LinearField, TreeField])
def test_natural_gradient_represents_the_derivative_of_j(field, weighted):
    """dJ along any direction of the tangent space is its inner product with G."""
    rng = np.random.default_rng(2)
    contexts, objective = contexts_of(rng.normal(size=(900, 3))), random_objective(rng, 900, weighted)
    logits, space = rng.normal(size=(900, ACTIONS)) / 2, exact(field(contexts, objective.rows, damping=1e-7))
    point = objective.at(logits)
    basis = space.tangent(point)
    coefficients = gradient(space, basis, point)
    for _ in range(3):
        direction = basis.direction(rng.normal(size=coefficients.shape)).astype(np.float64)
        slope = (objective.at(logits + 1e-5 * direction).value - objective.at(logits - 1e-5 * direction).value) / 2e-5
        assert point.inner(basis.direction(coefficients), direction) == pytest.approx(slope, rel=5e-3, abs=2e-5)


@pytest.mark.parametrize("weighted", [False, True])
def test_conjugate_gradients_match_the_dense_fisher_solve(weighted):
    rng = np.random.default_rng(3)
    x, objective, logits = rng.normal(size=(60, 2)), random_objective(rng, 60, weighted), rng.normal(size=(60, ACTIONS))
    policy, fisher, pull = softmax(logits, 1), 0.1 * np.eye(9), np.zeros(9)
    for i in range(60):
        for a in range(ACTIONS):
            score = np.outer(np.append(x[i], 1), np.eye(ACTIONS)[a] - policy[i]).ravel()
            mass = objective.weight[i] * policy[i, a] * (objective.exposure[i, a] if weighted else 1)
            fisher += mass * np.outer(score, score)
            pull += mass * score * (objective.scores[i, a] - ENTROPY * np.log(policy[i, a]) - ENTROPY)
    found = natural_gradient(Columns(x), objective.at(logits), 0.1, 100)
    np.testing.assert_allclose(found.ravel(), np.linalg.solve(fisher, pull), atol=2e-3)


@pytest.mark.parametrize("weighted", [False, True])
def test_gradients_are_orthogonal_at_an_interior_t(weighted):
    rng = np.random.default_rng(4)
    x = rng.normal(size=(400, 6))
    contexts, whole = contexts_of(x), random_objective(rng, 400, weighted, 0.2 * x[:, :3])
    first, second, start = whole.take(np.arange(200)), whole.take(np.arange(200, 400)), np.zeros((200, ACTIONS))
    space = exact(LinearField(contexts, first.rows, 1e-6))
    path = follow(space, (first, start), (second, start), rate=0.004, max_steps=2000)

    def cosine(steps):
        logits = space.moved(steps)(contexts.x, contexts.dense)
        basis, point = space.elsewhere(second.rows), second.at(logits[200:])
        g0 = basis.direction(gradient(space, space.elsewhere(first.rows), first.at(logits[:200])))
        g1 = basis.direction(gradient(space, basis, point))
        return point.inner(g0, g1) / np.sqrt(point.inner(g0, g0) * point.inner(g1, g1))

    chosen = int(np.argmax(path.selection_values))
    assert 0 < chosen < len(path.times) - 1
    assert cosine(0) > 0.3
    assert abs(cosine(chosen)) < 0.01


@pytest.mark.parametrize("field", [LinearField, TreeField])
def test_stored_steps_are_the_steps_that_were_selected(field):
    rng = np.random.default_rng(5)
    x = rng.normal(size=(1200, 3))
    contexts, whole = contexts_of(x), random_objective(rng, 1200, False, x)
    first, second, start = whole.take(np.arange(600)), whole.take(np.arange(600, 1200)), np.zeros((600, ACTIONS))
    space = field(contexts, first.rows)
    path = follow(space, (first, start), (second, start), max_steps=12)
    logits = space.moved(7)(contexts.x, contexts.dense)
    assert first.at(logits[:600]).value == pytest.approx(path.flow_values[7], rel=1e-4)
    assert second.at(logits[600:]).value == pytest.approx(path.selection_values[7], rel=1e-4)
    assert path.cut_off
    assert (np.diff(path.flow_values) > 0).all()


def test_steps_are_capped_in_kl():
    rng = np.random.default_rng(6)
    x = rng.normal(size=(300, 3))
    contexts, objective = contexts_of(x), random_objective(rng, 300, False, 50 * x)
    space = LinearField(contexts, objective.rows)
    next(flow(space, objective, np.zeros((300, ACTIONS))))
    after = log_softmax(space.moved(1)(contexts.x, contexts.dense), 1)
    assert (-np.log(ACTIONS) - after).mean() == pytest.approx(MAX_KL, rel=0.1)


@pytest.mark.parametrize("weighted", [False, True])
def test_linear_start_is_a_stationary_point_of_j(weighted):
    rng = np.random.default_rng(7)
    x = rng.normal(size=(3000, 3))
    contexts, objective = contexts_of(x), random_objective(rng, 3000, weighted, 0.3 * np.abs(x) + 0.2 * x)
    zeros = np.zeros(ACTIONS)
    problem = Problem(contexts, contexts, LinearClass(), None, zeros, zeros, ENTROPY, 1.0, 0)
    logits = LinearClass().maximize(problem, objective)(contexts.x, contexts.dense)
    slopes = [np.abs(Columns(contexts.dense).project(objective.at(at).gradient)).max() for at in (logits, 0 * logits)]
    assert slopes[0] < 0.01 * slopes[1]


def test_the_default_method_mends_a_wrong_start_and_says_by_how_much(monkeypatch):
    def only_linear(*arguments):
        return [component for component in components_for(*arguments) if component.linear]

    monkeypatch.setattr("fnpg_cli.nuisance.stacker.components_for", only_linear)
    monkeypatch.setattr("fnpg_cli.nuisance.trainers.linear._SEARCH_ROUNDS", 0)
    x, second = pl.col("x"), pl.col("action") == "right"
    log = two_way(2500).with_columns(reward=pl.col("reward") + second * ((4 * x).sin().sign() - x))
    policy, rows = fnpg_cli.fit(log), two_way(2000, seed=1)
    value = np.mean(np.sign(np.sin(4 * rows["x"].to_numpy())) * (policy.predict(rows)["action"] == "right").to_numpy())
    gain = policy.diagnose()["path"]["gain"]
    assert value > 0.42  # the best is 0.5, and no line earns 0.2
    assert 0.2 < gain["lower"] < gain["upper"] < 0.55


def test_a_flow_that_is_stopped_while_it_improves_is_warned_of(monkeypatch):
    def warned():
        policy = fnpg_cli.fit(two_way(), method="paper", policy_class="linear")
        return "path_cut_off" in codes(policy.summary), policy.diagnose()["path"]["cut_off"]

    assert warned() == (False, False)
    monkeypatch.setattr("fnpg_cli.learning.algorithm.follow", partial(follow, max_steps=2))
    assert warned() == (True, True)
