"""Models of which action was logged. Each is given (rows, slots) logits to start from, and returns what it adds."""

from collections.abc import Callable
from functools import partial, singledispatch

import lightgbm
import numpy as np
from scipy.optimize import minimize

from fnpg_cli.core.arrays import log_softmax, softmax
from fnpg_cli.core.cores import checkpoint
from fnpg_cli.models.lightgbm_text import read_forest
from fnpg_cli.models.terms import Linear, Sum, Trees, as_sum
from fnpg_cli.nuisance.bilinear import Deviance, fit_bilinear
from fnpg_cli.nuisance.contexts import CandidateContexts, Contexts
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.products import Products, ProductSpace

TRAINING_CELLS = 1_000_000  # rows * actions; the booster grows a tree for each action
_TRAINING_PAIRS = 300_000  # of a row and a candidate, each of which is a row to a catalogue's booster
_LOGISTIC_ITERATIONS = 50  # further ones change the probabilities by less than their noise
# Small, strongly penalized trees: a propensity that is too sharp does more harm than one that is too smooth.
_TREES = {"objective": "multiclass", "num_leaves": 8, "min_data_in_leaf": 30, "lambda_l2": 10, "learning_rate": 0.15}
_CANDIDATE_TREES = _TREES | {"objective": "none", "learning_rate": 0.3}  # a round is one tree, not one for each action
_TREES_FROM_ROWS = 100  # fewer cannot fill two leaves and a check
_CHECK_ONE_IN, _PATIENCE, _MOST_ROUNDS = 6, 8, 200  # early stopping
Boosting = tuple[lightgbm.Booster, Callable[[], float]]  # and what takes a round, and returns the loss on the check


ChoiceTrainer = Callable[[Contexts, Examples, np.ndarray], Sum]


@singledispatch
def choice_trainers(contexts: Contexts) -> tuple[tuple[ChoiceTrainer, ChoiceTrainer], int]:
    """A linear one and a booster, and the rows * slots that they can afford."""
    return (logistic_choice, partial(_boosted_choice, _of_actions)), TRAINING_CELLS


@choice_trainers.register
def _for_candidates(contexts: CandidateContexts) -> tuple[tuple[ChoiceTrainer, ChoiceTrainer], int]:
    return (bilinear_choice, partial(_boosted_choice, _of_pairs)), _TRAINING_PAIRS


def choice_deviance(logits: np.ndarray, examples: Examples) -> tuple[float, np.ndarray]:
    log_chance, logged = log_softmax(logits), (np.arange(len(examples)), examples.action)
    slope = np.exp(log_chance)
    slope[logged] -= 1
    return -float(examples.weight @ log_chance[logged]), slope * examples.weight[:, None]


def logistic_choice(contexts: Contexts, train: Examples, offset: np.ndarray) -> Sum:
    dense = np.column_stack([contexts.dense[train.rows], np.ones(len(train))])
    shape, size = (dense.shape[1], contexts.actions), max(len(train), 1)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        checkpoint()
        value, slope = choice_deviance(offset + dense @ flat.reshape(shape), train)
        return (value + flat @ flat) / size, ((dense.T @ slope).ravel() + 2 * flat) / size

    options = {"maxiter": _LOGISTIC_ITERATIONS}
    found = minimize(loss, np.zeros(np.prod(shape)), jac=True, method="L-BFGS-B", options=options)
    theta = found.x.reshape(shape).astype(np.float32)
    return Sum(np.zeros(contexts.actions), (1.0,), (Linear(theta[:-1], theta[-1]),))


def bilinear_choice(contexts: Contexts, train: Examples, offset: np.ndarray) -> Sum:
    """A conditional logit. It stays consistent on a random shortlist of the candidates (McFadden, 1978)."""
    space = ProductSpace.of(contexts)
    basis = Products.at_all(space, contexts, train.rows)
    theta = fit_bilinear(basis, contexts.design.groups, lambda out: _with_curvature(offset + out, train))
    return as_sum(space.function(theta), 1)


def _with_curvature(logits: np.ndarray, examples: Examples) -> Deviance:
    (value, slope), chances = choice_deviance(logits, examples), softmax(logits)
    mass = chances * examples.weight[:, None].astype(np.float32)

    def times(change: np.ndarray) -> np.ndarray:
        return mass * (change - np.einsum("is,is->i", chances, change)[:, None])

    return Deviance(value, -slope, mass * (1 - chances), times)


def _boosted_choice(start: Callable[..., Boosting], contexts: Contexts, examples: Examples, offset: np.ndarray) -> Sum:
    nothing = np.zeros(contexts.actions, np.float32)
    if not contexts.splittable or len(examples) < _TREES_FROM_ROWS or contexts.slots < 2:
        return Sum(nothing)
    aside = np.arange(len(examples)) % _CHECK_ONE_IN == 0
    (booster, advance), losses = start(contexts, examples, offset, aside), list[float]()
    while len(losses) < _MOST_ROUNDS and (not losses or len(losses) - np.argmin(losses) <= _PATIENCE):
        checkpoint()
        losses.append(advance())
    text = booster.model_to_string(num_iteration=int(np.argmin(losses)) + 1)
    return Sum(nothing, (1.0,), (Trees(read_forest([text]), nothing),))


def _of_actions(contexts: Contexts, examples: Examples, offset: np.ndarray, aside: np.ndarray) -> Boosting:
    train, check = (
        contexts.binned(examples.rows[own], examples.action[own], examples.weight[own]).set_init_score(offset[own])
        for own in (~aside, aside)
    )
    params = contexts.params | _TREES | {"num_class": contexts.actions}
    booster = lightgbm.Booster(params, train).add_valid(check, "check")

    def advance() -> float:
        booster.update()
        return float(booster.eval_valid()[0][2])

    return booster, advance


def _of_pairs(contexts: Contexts, examples: Examples, offset: np.ndarray, aside: np.ndarray) -> Boosting:
    train, check = examples.take(~aside), examples.take(aside)
    booster = lightgbm.Booster(contexts.params | _CANDIDATE_TREES, contexts.binned_pairs(train.rows))
    booster.add_valid(contexts.binned_pairs(check.rows), "check")

    def derivatives(out: np.ndarray, data: lightgbm.Dataset) -> tuple[np.ndarray, np.ndarray]:
        found = _with_curvature(offset[~aside] + out.reshape(len(train), -1).astype(np.float32), train)
        return -found.pull.ravel(), found.diagonal.ravel() + 1e-12

    def loss(out: np.ndarray, data: lightgbm.Dataset) -> tuple[str, float, bool]:
        return "deviance", choice_deviance(offset[aside] + out.reshape(len(check), -1), check)[0], False

    def advance() -> float:
        booster.update(fobj=derivatives)
        return float(booster.eval_valid(loss)[-1][2])

    return booster, advance
