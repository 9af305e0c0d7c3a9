"""Estimating the logging policy, when the log does not record it."""

from dataclasses import dataclass

import lightgbm
import numpy as np
from scipy.optimize import minimize

from fnpg_cli.core.arrays import BARRED, log_softmax, masked, softmax
from fnpg_cli.core.cores import Cores, checkpoint
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.notices import Notice
from fnpg_cli.core.randomness import Stream, thinned
from fnpg_cli.logs.log import Log
from fnpg_cli.models.lightgbm_text import read_forest
from fnpg_cli.models.terms import Linear, Sum, Trees
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.folds import assign_folds

_TRAINING_CELLS, _LEAST_TRAINING_ROWS = 1_000_000, 10_000  # rows * actions; the booster grows a tree for each action
_FLOOR = 0.02  # of an action's share of the log: a smaller estimate is mostly the model's error
_MOST_TRUST = 1.5  # in either model's logits; above 1, because their penalties make both too timid
_LOGISTIC_ITERATIONS = 50  # further ones change the probabilities by less than their noise
# Small, strongly penalized trees: a propensity that is too sharp does more harm than one that is too smooth.
_TREES = {"objective": "multiclass", "num_leaves": 8, "min_data_in_leaf": 30, "lambda_l2": 10, "learning_rate": 0.15}
PROPENSITY_FOLDS = 4  # more would cost time, and each model already sees three quarters of the rows
_LEAST_PROPENSITY = 1e-12  # the squares and cubes of its inverse must stay finite in single precision
_TREES_FROM_ROWS = 100  # fewer cannot fill two leaves and a check
_CHECK_ONE_IN, _PATIENCE, _MOST_ROUNDS = 6, 8, 200  # early stopping


@dataclass(frozen=True)
class Propensities:
    logged: np.ndarray  # (rows,) of the logged actions
    clipped: int = 0  # how many of those were estimated, and raised to their floor
    estimated: np.ndarray | None = None  # (rows, actions) of every action, if they were estimated


@dataclass(frozen=True)
class PropensityModel:
    logits: tuple[Sum, ...]  # for each fold, trained on the others
    floor: np.ndarray  # (actions,)

    def __call__(self, log: Log, x: np.ndarray, dense: np.ndarray, fold: np.ndarray) -> Propensities:
        chances = np.empty((len(log), len(log.actions)), np.float32)
        for k, model in enumerate(self.logits):
            rows = np.flatnonzero(fold == k)
            logits = masked(model(x[rows], dense[rows]), None if log.eligible is None else log.eligible[rows])
            chances[rows] = softmax(logits)
        found, floor = chances[np.arange(len(log)), log.action], self.floor[log.action]
        return Propensities(
            np.maximum(found, floor), int((found < floor).sum()), np.maximum(chances, self.floor, out=chances)
        )


def propensities_of(log: Log, contexts: Contexts, model: PropensityModel | None, seed: int) -> Propensities:
    """As logged, or by the model. It may have been fitted on this very log, with this seed."""
    if model:
        return model(log, contexts.x, contexts.dense, propensity_folds(log, seed))
    assert log.propensity is not None
    if (least := log.propensity.min(initial=1)) < _LEAST_PROPENSITY:
        raise FnpgError(f"A propensity of {least:.3g} would give one row all the weight. Check that column.")
    return Propensities(log.propensity)


def propensity_folds(log: Log, seed: int) -> np.ndarray:
    return assign_folds(log, PROPENSITY_FOLDS, Stream.PROPENSITY_FOLDS.seed(seed))


def clipping_notices(clipped: int, rows: int) -> list[Notice]:
    message = (
        f"The estimated propensity of {clipped:,} of {rows:,} rows was below {_FLOOR:.0%} of its action's share of the "
        "log, and was raised to that. The value of those decisions leans on the reward model; log true propensities."
    )
    return [Notice("clipped_propensity", message)] if clipped else []


def fit_propensities(
    contexts: Contexts,
    examples: Examples,
    eligible: np.ndarray | None,
    fold: np.ndarray,
    folds: int,
    seed: int,
    cores: Cores,
) -> PropensityModel:
    """A logistic model and a booster, blended with the weights that are best out of fold.

    The blend is the calibration: it cools a model that is too sure, and falls back on the actions' shares
    when the features say nothing.
    """
    actions = contexts.actions
    counts = np.bincount(examples.action, examples.weight, actions) + 0.5  # Jeffreys' prior
    prior = np.log(counts / counts.sum()).astype(np.float32)
    most = max(_TRAINING_CELLS // actions, _LEAST_TRAINING_ROWS)
    used = examples.take(thinned(examples.rows, most, Stream.PROPENSITY_ROWS.seed(seed)))
    offset = np.tile(prior, (len(used), 1))
    if eligible is not None:
        offset[~eligible[used.rows]] = BARRED
    tasks = [(trainer, fold[used.rows] != k) for k in range(folds) for trainer in (_logistic, _boosted)]
    models = cores.map(lambda task: task[0](contexts, used.take(task[1]), offset[task[1]]), tasks)
    out_of_fold = np.zeros((2, len(used), actions))
    for place, (model, (_, train)) in enumerate(zip(models, tasks, strict=True)):
        out_of_fold[place % 2, ~train] = contexts.apply(model, used.rows[~train])

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = _deviance(offset + theta[2:] + np.tensordot(theta[:2], out_of_fold, 1), used)
        gradient = np.concatenate([np.tensordot(out_of_fold, slope), slope.sum(axis=0)]) + theta
        return (value + theta @ theta / 2) / len(used), gradient / len(used)

    bounds = [(0, _MOST_TRUST)] * 2 + [(None, None)] * actions
    theta = minimize(loss, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-8).x
    blends = (Sum(prior + theta[2:]) + models[2 * k] * theta[0] + models[2 * k + 1] * theta[1] for k in range(folds))
    return PropensityModel(tuple(blends), _FLOOR * counts / counts.sum())


def _deviance(logits: np.ndarray, examples: Examples) -> tuple[float, np.ndarray]:
    log_chance, logged = log_softmax(logits), (np.arange(len(examples)), examples.action)
    slope = np.exp(log_chance)
    slope[logged] -= 1
    return -float(examples.weight @ log_chance[logged]), slope * examples.weight[:, None]


def _logistic(contexts: Contexts, train: Examples, offset: np.ndarray) -> Sum:
    dense = np.column_stack([contexts.dense[train.rows], np.ones(len(train))])
    shape, size = (dense.shape[1], contexts.actions), max(len(train), 1)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        checkpoint()
        value, slope = _deviance(offset + dense @ flat.reshape(shape), train)
        return (value + flat @ flat) / size, ((dense.T @ slope).ravel() + 2 * flat) / size

    options = {"maxiter": _LOGISTIC_ITERATIONS}
    found = minimize(loss, np.zeros(np.prod(shape)), jac=True, method="L-BFGS-B", options=options)
    theta = found.x.reshape(shape).astype(np.float32)
    return Sum(np.zeros(contexts.actions), (1.0,), (Linear(theta[:-1], theta[-1]),))


def _boosted(contexts: Contexts, examples: Examples, offset: np.ndarray) -> Sum:
    nothing = np.zeros(contexts.actions, np.float32)
    if not contexts.splittable or len(examples) < _TREES_FROM_ROWS or contexts.actions < 2:
        return Sum(nothing)
    aside = np.arange(len(examples)) % _CHECK_ONE_IN == 0
    train, check = (
        contexts.binned(examples.rows[own], examples.action[own], examples.weight[own]).set_init_score(offset[own])
        for own in (~aside, aside)
    )
    params = contexts.params | _TREES | {"num_class": contexts.actions}
    booster, losses = lightgbm.Booster(params, train).add_valid(check, "check"), list[float]()
    while len(losses) < _MOST_ROUNDS and (not losses or len(losses) - np.argmin(losses) <= _PATIENCE):
        checkpoint()
        booster.update()
        losses.append(booster.eval_valid()[0][2])
    text = booster.model_to_string(num_iteration=int(np.argmin(losses)) + 1)
    return Sum(nothing, (1.0,), (Trees(read_forest([text]), nothing),))
