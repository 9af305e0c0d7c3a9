"""Estimating the logging policy, when the log does not record it."""

from dataclasses import dataclass

import lightgbm
import numpy as np
from scipy.optimize import minimize

from fnpg_cli.errors import Notice
from fnpg_cli.nuisance.folds import thinned
from fnpg_cli.nuisance.sample import Inputs
from fnpg_cli.parallel import Cores, checkpoint
from fnpg_cli.policies.terms import Linear, Sum, Trees, log_softmax, softmax

_CELLS = 1_000_000  # rows * actions to train on
_FLOOR = 0.02  # of an action's share of the log
_TREES = {"objective": "multiclass", "num_leaves": 8, "min_data_in_leaf": 30, "lambda_l2": 10, "learning_rate": 0.15}


@dataclass(frozen=True)
class PropensityModel:
    logits: tuple[Sum, ...]  # for each fold, trained on the others
    floor: np.ndarray  # (actions,)

    def __call__(
        self, x: np.ndarray, dense: np.ndarray, action: np.ndarray, eligible: np.ndarray | None, fold: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """(rows,) probabilities of the logged actions, and how many were raised to the floor."""
        found = np.empty(len(x))
        for k, model in enumerate(self.logits):
            rows = np.flatnonzero(fold == k)
            logits = model(x[rows], dense[rows]).astype(np.float64) + _barred(eligible, rows)
            found[rows] = softmax(logits)[np.arange(len(rows)), action[rows]]
        return np.maximum(found, self.floor[action]), int((found < self.floor[action]).sum())


def clipping_notices(clipped: int, rows: int) -> list[Notice]:
    message = (
        f"The estimated propensity of {clipped:,} of {rows:,} rows was below {_FLOOR:.0%} of its action's share of the "
        "log, and was raised to that. The value of those decisions leans on the reward model; log true propensities."
    )
    return [Notice("clipped_propensity", message)] if clipped else []


def fit_propensities(
    inputs: Inputs, weight: np.ndarray, eligible: np.ndarray | None, fold: np.ndarray, folds: int, cores: Cores
) -> PropensityModel:
    """A logistic model and a booster, pooled with the weights that are best out of fold.

    The pooling is the calibration: it cools a model that is too sure, and falls back on the actions' shares
    when the features say nothing.
    """
    counts = np.bincount(inputs.action, weight, inputs.actions) + 0.5
    prior = np.log(counts / counts.sum()).astype(np.float32)
    used = thinned(np.arange(len(fold)), max(_CELLS // inputs.actions, 10_000), inputs.params["seed"])
    offset = prior + np.zeros((len(used), 1), np.float32) + _barred(eligible, used)
    outside = [fold[used] != k for k in range(folds)]
    tasks = [(trainer, train) for train in outside for trainer in (_logistic, _boosted)]
    models = cores.map(lambda task: task[0](inputs, used[task[1]], weight[used[task[1]]], offset[task[1]]), tasks)
    parts = np.zeros((2, len(used), inputs.actions))
    for place, (model, (_, train)) in enumerate(zip(models, tasks, strict=True)):
        parts[place % 2, ~train] = model(inputs.x[used[~train]], inputs.dense[used[~train]])

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        logits = offset + theta[2:] + np.tensordot(theta[:2], parts, 1)
        value, slope = _deviance(logits, inputs.action[used], weight[used])
        gradient = np.concatenate([np.tensordot(parts, slope), slope.sum(axis=0)]) + theta
        return (value + theta @ theta / 2) / len(used), gradient / len(used)

    bounds = [(0, 1.5)] * 2 + [(None, None)] * inputs.actions
    theta = minimize(loss, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-8).x
    pooled = (Sum(prior + theta[2:]) + models[2 * k] * theta[0] + models[2 * k + 1] * theta[1] for k in range(folds))
    return PropensityModel(tuple(pooled), _FLOOR * counts / counts.sum())


def _barred(eligible: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    return np.zeros(1, np.float32) if eligible is None else np.where(eligible[rows], 0, -50).astype(np.float32)


def _deviance(logits: np.ndarray, action: np.ndarray, weight: np.ndarray) -> tuple[float, np.ndarray]:
    log_chance, logged = log_softmax(logits), (np.arange(len(action)), action)
    slope = np.exp(log_chance)
    slope[logged] -= 1
    return -float(weight @ log_chance[logged]), slope * weight[:, None]


def _logistic(inputs: Inputs, rows: np.ndarray, weight: np.ndarray, offset: np.ndarray) -> Sum:
    dense = np.column_stack([inputs.dense[rows], np.ones(len(rows))])
    shape, size = (dense.shape[1], inputs.actions), max(len(rows), 1)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        checkpoint()
        value, slope = _deviance(offset + dense @ flat.reshape(shape), inputs.action[rows], weight)
        return (value + flat @ flat) / size, ((dense.T @ slope).ravel() + 2 * flat) / size

    found = minimize(loss, np.zeros(np.prod(shape)), jac=True, method="L-BFGS-B", options={"maxiter": 50})
    theta = found.x.reshape(shape).astype(np.float32)
    return Sum(np.zeros(inputs.actions), (1.0,), (Linear(theta[:-1], theta[-1]),))


def _boosted(inputs: Inputs, rows: np.ndarray, weight: np.ndarray, offset: np.ndarray) -> Sum:
    nothing = np.zeros(inputs.actions, np.float32)
    if not inputs.splittable or len(rows) < 100 or inputs.actions < 2:
        return Sum(nothing)
    aside = np.arange(len(rows)) % 6 == 0
    train, check = (
        inputs.binned(rows[part], inputs.action[rows[part]], weight[part]).set_init_score(offset[part])
        for part in (~aside, aside)
    )
    booster = lightgbm.Booster(inputs.params | _TREES | {"num_class": inputs.actions}, train).add_valid(check, "check")
    losses: list[float] = []
    while len(losses) < 200 and (not losses or len(losses) - np.argmin(losses) <= 8):
        checkpoint()
        booster.update()
        losses.append(booster.eval_valid()[0][2])
    text = booster.model_to_string(num_iteration=int(np.argmin(losses)) + 1)
    return Sum(nothing, (1.0,), (Trees((text,), nothing),))
