import pickle
from dataclasses import replace

import numpy as np
import pytest
from making import examples_of

from fnpg_cli.models.curves import Warp
from fnpg_cli.nuisance.reward.components import components_for
from fnpg_cli.nuisance.reward.stopping import after_steps
from fnpg_cli.nuisance.rewards import YES_NO, Examples
from fnpg_cli.nuisance.trainers import network
from fnpg_cli.nuisance.trainers.adam import Adam, Weights
from fnpg_cli.nuisance.trainers.ramps import Ramps


def smooth_network(contexts, examples):
    return next(part for part in components_for(contexts, examples, False, False) if part.name == "smooth network")


@pytest.mark.parametrize("competing", [False, True])
def test_backpropagation_matches_finite_differences(competing):
    rng = np.random.default_rng(0)
    dense, action, target = rng.normal(size=(30, 4)).astype("f4"), rng.integers(3, size=30), rng.integers(2, size=30)
    dense[:, 1] = dense[:, 1] > 0  # which is not warped
    ramps = Ramps(dense)
    gradient = (theta := Weights([4, 5, 6, 3 + (not competing)], ramps.unit.slopes.shape)).like()
    theta.flat[:], theta.span[:] = rng.normal(size=len(theta.flat)) / 2, (0.1, 0.8)
    theta.warp /= 4
    batch = Examples(np.arange(30), action, target, np.ones(30), YES_NO)
    network._backpropagate(theta, gradient, dense.copy(), (ramps.unit, ramps(dense)), batch, competing)

    def loss(place, change):
        theta.flat[place] += change
        chance = network._frozen(theta, ramps, YES_NO, competing)(dense, dense)[np.arange(30), action].astype(float)
        theta.flat[place] -= change
        return -np.log(np.where(target, chance, 1 - chance)).sum()

    slopes = [(loss(place, 0.004) - loss(place, -0.004)) / 0.008 for place in range(len(theta.flat))]
    assert gradient.warp.shape[0] == 3 and np.abs(gradient.warp).max() > 0.5
    np.testing.assert_allclose(gradient.flat, slopes, atol=0.02, rtol=0.01)


def test_a_warp_is_the_line_through_its_knots():
    rng = np.random.default_rng(1)
    knots, slopes, dense = np.sort(rng.normal(size=(2, 6))), rng.normal(size=(2, 5)), 2 * rng.normal(size=(50, 4))
    found = Warp(np.array([3, 1]), knots, slopes)(dense)
    for place, column in enumerate((3, 1)):
        heights = slopes[place] @ knots[place, :-1] + np.append(0, np.cumsum(slopes[place] * np.diff(knots[place])))
        np.testing.assert_allclose(found[:, place], np.interp(dense[:, column], knots[place], heights))


def test_rotating_makes_the_steps_the_same_whichever_way_the_outputs_are_turned():
    rng = np.random.default_rng(2)
    turn, gradients = np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(100, 9, 3)) * [1, 0.3, 3]

    def moved(by, rotating):
        adam = Adam(Weights([8, 3], (0, 1)), 0.01, 10, rotating)
        for layer in gradients:
            (gradient := adam.theta.like()).layers[0][:] = layer @ by
            adam.update(gradient)
        return adam.theta.layers[0] @ by.T

    np.testing.assert_allclose(moved(turn, True), moved(np.eye(3), True), atol=2e-4)
    assert np.abs(moved(turn, False) - moved(np.eye(3), False)).max() > 0.02


def test_a_threshold_is_learned_on_a_late_column_among_more_than_can_be_warped():
    rng = np.random.default_rng(3)
    x, action = rng.normal(size=(4000, 25)), rng.integers(2, size=4000)
    means = np.outer(np.sign(x[:, 22] - 0.3), [-1, 1])
    contexts, examples = examples_of(x, action, means[np.arange(4000), action] + rng.normal(size=4000) / 2)
    model = after_steps(smooth_network(contexts, examples).trainer(contexts, examples, [], 0), 20)
    errors = [np.mean((one(x, contexts.dense) - means) ** 2) for one in (model, replace(model, warp=None))]
    assert 22 in model.warp.columns and errors[0] < 0.06 < errors[1]


def test_a_trainer_goes_on_alike_after_a_journey_to_another_worker():
    rng = np.random.default_rng(4)
    contexts, examples = examples_of(x := rng.normal(size=(900, 14)), np.arange(900) % 2, np.abs(x[:, 12]))
    home = network.NetworkTrainer(contexts, examples, 900, 0, smooth_network(contexts, examples).network)
    list(home.one_pass(contexts, examples))
    away = pickle.loads(pickle.dumps(home))
    for trainer in (home, away):
        list(trainer.one_pass(contexts, examples))
    np.testing.assert_allclose(*(trainer.model()(x, contexts.dense) for trainer in (home, away)), atol=1e-4)
