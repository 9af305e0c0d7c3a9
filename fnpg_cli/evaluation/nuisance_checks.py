"""How well the nuisance models fit."""

from collections.abc import Sequence

import numpy as np

from fnpg_cli.core.text import by_label
from fnpg_cli.evaluation.diagnosis import CalibrationBand, PropensityFit, RewardFit
from fnpg_cli.evaluation.heldout import HeldOut
from fnpg_cli.logs.candidates import Candidates
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.stack import RewardModel

_BANDS = 10  # of the predicted reward, for the calibration plot
_BALANCED_ITEMS = 20  # those most often offered; a rare one's balance is only noise


def reward_fit(examples: Examples, folds: Sequence[HeldOut], model: RewardModel) -> RewardFit:
    scale, held = folds[0].scale, examples.take(np.concatenate([fold.rows for fold in folds]))
    predicted = np.concatenate([fold.predicted[0, np.arange(len(fold.rows)), fold.log.action] for fold in folds])
    variation = held.weight @ (held.target - np.average(held.target, weights=held.weight)) ** 2
    edges = np.quantile(predicted, np.arange(1, _BANDS) / _BANDS)
    band = np.unique(np.searchsorted(edges, predicted), return_inverse=True)[1]
    expected, observed = (
        scale.sign * scale.restored(np.bincount(band, held.weight * values) / np.bincount(band, held.weight))
        for values in (predicted, held.target)
    )
    return RewardFit(
        float(1 - held.weight @ (held.target - predicted) ** 2 / variation) if variation else None,
        model.weights,
        list(map(CalibrationBand, expected.tolist(), observed.tolist(), np.bincount(band).tolist())),
    )


def propensity_fit(log: Log, propensity: np.ndarray) -> PropensityFit:
    weights, actions = log.weights, len(log.actions)
    if log.candidates is not None:
        return _among_candidates(log, log.candidates, propensity)
    could = weights.sum() if log.eligible is None else np.maximum(np.einsum("i,ia->a", weights, log.eligible), 1e-300)
    shares = np.bincount(log.action, weights, actions) / weights.sum()
    return PropensityFit(
        estimated=log.propensity is None,
        log_loss=float(-np.average(np.log(propensity), weights=weights)),
        log_loss_of_shares=float(-np.average(np.log(shares[log.action]), weights=weights)),
        balance=by_label(log.actions, np.bincount(log.action, weights / propensity, actions) / could),
    )


def _among_candidates(log: Log, candidates: Candidates, propensity: np.ndarray) -> PropensityFit:
    """An even choice stands for the actions' shares."""
    could, got = (
        candidates.item_offers(log.weights, len(log.actions)),
        np.bincount(log.logged, log.weights / propensity, len(log.actions)),
    )
    commonest = np.argsort(-could, kind="stable")[: min(_BALANCED_ITEMS, np.count_nonzero(could > 1e-6 * could.max()))]
    return PropensityFit(
        estimated=log.propensity is None,
        log_loss=float(-np.average(np.log(propensity), weights=log.weights)),
        log_loss_of_shares=float(np.average(np.log(candidates.count), weights=log.weights)),
        balance={log.actions[item]: float(got[item] / could[item]) for item in commonest.tolist()},
    )
