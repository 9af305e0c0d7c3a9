"""Trees whose leaves hold a value for each action, alone and on their way through a log's partitions."""

from itertools import islice

import numpy as np
import pytest
from making import examples_of

from fnpg_cli.logs.log import Feature, Log
from fnpg_cli.models.design import Design
from fnpg_cli.models.terms import Sum
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.pooling import averaged, grown_further, leaf_values
from fnpg_cli.nuisance.reward.components import components_for, main_effect_for
from fnpg_cli.nuisance.reward.stopping import best_step
from fnpg_cli.nuisance.rewards import NUMBER, YES_NO, Examples
from fnpg_cli.nuisance.trainers import trees

ACTIONS = 8


def bordered(rows, seed, binary=False):
    """Inside one box, every other action gains and the rest lose."""
    rng = np.random.default_rng(seed)
    x, action = rng.uniform(size=(rows, 6)).astype(np.float32), rng.integers(ACTIONS, size=rows)
    means = 0.5 + 0.4 * np.outer((x[:, 0] > 0.4) & (x[:, 1] < 0.7), (-1) ** np.arange(ACTIONS))
    at_logged = means[np.arange(rows), action]
    reward = 1.0 * (rng.random(rows) < at_logged) if binary else at_logged + rng.normal(size=rows) / 2
    log = Log(tuple(Feature(str(name), "number") for name in range(6)), tuple("abcdefgh"), x, action, reward)
    contexts = Contexts(log, Design.of(x, log.features), 0)
    return contexts, Examples(np.arange(rows), action, reward, np.ones(rows), YES_NO if binary else NUMBER), means


def component(name, contexts):
    return next(part for part in components_for(contexts, bordered(1000, 0)[1], False, False) if part.name == name)


def error(model):
    contexts, _, means = bordered(1000, 99)
    return np.mean((model(contexts.x, contexts.dense) - means) ** 2)


def test_leaf_values_solve_the_ridge_on_a_level_and_the_actions():
    pulls, masses = np.random.default_rng(0).uniform(0, 30, (2, 1, 4))
    design = np.column_stack([np.ones(4), np.eye(4)])
    penalties = np.diag([20 * trees._LEVEL_PENALTY, 20, 20, 20, 20])
    solved = np.linalg.solve(design.T * masses[0] @ design + penalties, design.T @ pulls[0])
    np.testing.assert_allclose(trees._leaf_values(pulls, masses, 20)[0], design @ solved)


@pytest.mark.parametrize("binary", [False, True])
def test_the_model_of_each_step_loses_what_training_said(binary):
    contexts, examples, _ = bordered(900, 0, binary)
    train, check = examples.take(slice(600)), examples.take(slice(600, None))
    training = component("shared trees", contexts).trainer(contexts, train, [check], 0)
    steps = list(islice(training, 3))
    training.close()
    for step in steps:
        assert check.loss(contexts.apply(step.model(), check.rows)) == pytest.approx(step.losses[0], rel=1e-5)


def test_leaves_of_equal_value_are_valued_as_training_took_them():
    x = np.tile(np.float32([[0, 0], [0, 1], [1, 0], [1, 1]]), (60, 1))
    contexts, examples = examples_of(x, np.arange(240) // 4 % 2, x.sum(axis=1).astype(float))
    training = component("shared trees", contexts).trainer(contexts, examples, [examples], 0)
    step = next(training)
    training.close()
    predicted = contexts.apply(step.model(), examples.rows)
    assert examples.loss(predicted) == pytest.approx(step.losses[0], rel=1e-5)
    np.testing.assert_allclose(predicted[1], predicted[2], atol=1e-6)


def test_a_shared_border_is_learned_better_than_by_trees_of_each_action():
    contexts, examples, _ = bordered(2400, 1)
    shared = best_step(component("shared trees", contexts), contexts, examples, 0, 2400)
    alone = [
        best_step(main_effect_for(contexts, 300), contexts, examples.take(examples.action == a), 0, 300)
        for a in range(8)
    ]
    assert error(shared) < 0.6 * error(lambda *rows: np.hstack([model(*rows) for model in alone]))


def test_a_booster_of_many_partitions_beats_both_the_first_one_and_its_own_unaveraged_leaves():
    partitions, grown = [bordered(1500, seed)[:2] for seed in range(4)], []
    booster = component("shared trees", partitions[0][0])
    for seed, (contexts, examples) in enumerate(partitions):
        grown = grown_further(grown, booster, contexts, examples, 2, seed)
    pooled = averaged(grown, [leaf_values(grown, booster.rate, part.x, examples) for part, examples in partitions])
    alone, unaveraged = best_step(booster, *partitions[0], 0, 1500), Sum(np.zeros(ACTIONS), (1.0,) * 4, tuple(grown))
    assert error(pooled) < 0.8 * min(error(alone), error(unaveraged))
    assert sum(len(term.forest) for term in pooled.terms) <= 40


def test_leaves_are_valued_as_plain_boosting_would():
    contexts, examples, _ = bordered(300, 0)
    grown = grown_further([], component("shared trees", contexts), contexts, examples, 1, 0)
    valued = leaf_values(grown, 0.3, contexts.x, examples)
    left = examples.target - valued.bias[examples.action]
    for leaf in grown[0].forest.leaves(contexts.x, examples.rows):
        for cell in set(zip(leaf, examples.action, strict=True)):
            in_cell = (leaf == cell[0]) & (examples.action == cell[1])
            left[in_cell] -= 0.3 * left[in_cell].sum() / (in_cell.sum() + 5)
    again = averaged(grown, [valued])(contexts.x, contexts.dense)
    np.testing.assert_allclose(examples.residuals(again), left, atol=1e-5)
