"""Estimating the logging policy, when the log does not record it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from fnpg_cli.core.arrays import BARRED, masked, softmax
from fnpg_cli.core.cores import Cores
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.notices import Notice
from fnpg_cli.core.randomness import Stream, thinned
from fnpg_cli.logs.log import Log
from fnpg_cli.models.design import Design
from fnpg_cli.models.scorer import applied
from fnpg_cli.models.terms import Sum
from fnpg_cli.nuisance.choice import TRAINING_CELLS, choice_deviance, choice_trainers
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.folds import assign_folds

_LEAST_TRAINING_ROWS = 10_000
_FLOOR = 0.02  # of an action's share of the log: a smaller estimate is mostly the model's error
_MOST_TRUST = 1.5  # in either model's logits; above 1, because their penalties make both too timid
PROPENSITY_FOLDS = 4  # more would cost time, and each model already sees three quarters of the rows
_LEAST_PROPENSITY = 1e-12  # the squares and cubes of its inverse must stay finite in single precision


@dataclass(frozen=True)
class Propensities:
    logged: np.ndarray  # (rows,) of the logged actions
    clipped: int = 0  # how many of those were estimated, and raised to their floor
    estimated: np.ndarray | None = None  # (rows, actions) of every action, if they were estimated
    modelled: bool = False  # whether they were; a catalogue keeps only those of its logged candidates


@dataclass(frozen=True)
class PropensityModel:
    logits: tuple[Sum, ...]  # for each fold, trained on the others
    floor: np.ndarray  # (outputs,) of an even choice among the slots that share one

    def __call__(self, log: Log, design: Design, fold: np.ndarray) -> Propensities:
        """`log` is widened."""
        found, estimated = np.empty(len(log)), np.empty((len(log), len(log.compared)), np.float32)
        for k, model in enumerate(self.logits):
            for rows in log.offers.alike_in_width(np.flatnonzero(fold == k), TRAINING_CELLS):
                part = log.take(rows).padded()
                chances = softmax(masked(applied(model, design, part.x, part.offers), part.eligible))
                found[rows], estimated[rows] = (
                    chances[np.arange(len(part)), part.action],
                    chances[:, : len(log.compared)],
                )
        if log.compared:  # in the precision that they are kept in
            found = estimated[np.arange(len(log)), log.action]
        floor = self.floor[log.offers.output_at(log.action)] / log.offers.repeats
        every_action = np.maximum(estimated, self.floor, out=estimated) if log.compared else None
        return Propensities(np.maximum(found, floor), int((found < floor).sum()), every_action, modelled=True)


def propensities_of(log: Log, design: Design, model: PropensityModel | None, seed: int) -> Propensities:
    """As logged, or by the model. It may have been fitted on this very log, with this seed."""
    if model:
        return model(log.widened(), design, propensity_folds(log, seed))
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
    actions, (trainers, cells) = contexts.actions, choice_trainers(contexts)
    counts = np.bincount(contexts.offers.output_at(examples.action), examples.weight, actions) + 0.5  # Jeffreys' prior
    prior = np.log(counts / counts.sum()).astype(np.float32)
    most = max(cells // contexts.slots, _LEAST_TRAINING_ROWS)
    used = examples.take(thinned(examples.rows, most, Stream.PROPENSITY_ROWS.seed(seed)))
    offset = np.zeros((len(used), contexts.slots), np.float32) + prior
    if eligible is not None:
        offset[~eligible[used.rows]] = BARRED
    tasks = [(trainer, fold[used.rows] != k) for k in range(folds) for trainer in trainers]
    models = cores.map(lambda task: task[0](contexts, used.take(task[1]), offset[task[1]]), tasks)
    out_of_fold = np.zeros((2, len(used), contexts.slots))
    for place, (model, (_, train)) in enumerate(zip(models, tasks, strict=True)):
        out_of_fold[place % 2, ~train] = contexts.apply(model, used.rows[~train])

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = choice_deviance(offset + theta[2:] + np.tensordot(theta[:2], out_of_fold, 1), used)
        gradient = np.concatenate([np.tensordot(out_of_fold, slope), slope.reshape(-1, actions).sum(axis=0)]) + theta
        return (value + theta @ theta / 2) / len(used), gradient / len(used)

    bounds = [(0, _MOST_TRUST)] * 2 + [(None, None)] * actions
    theta = minimize(loss, np.zeros(len(bounds)), jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-8).x
    blends = (Sum(prior + theta[2:]) + models[2 * k] * theta[0] + models[2 * k + 1] * theta[1] for k in range(folds))
    return PropensityModel(tuple(blends), _FLOOR * counts / counts.sum())
