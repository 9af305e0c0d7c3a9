"""What `diagnose` shows: the path, the regret bound and its assumptions, and how well the nuisance models fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fnpg_cli.evaluation.bound import Gradients, bound, estimated_terms
from fnpg_cli.evaluation.heldout import Fold, Scoring
from fnpg_cli.evaluation.result import by_label
from fnpg_cli.learning.learn import Learning, Settings
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.folds import units

_ABOUT = {
    "paper": "the policy in the file, drawn from as by predict --sample, against the best policy in its class",
    "debiased": "one rotation's policy, drawn from as by predict --sample, against the best policy in its class; "
    "the policy in the file averages all the rotations",
}


def diagnosis(scoring: Scoring, folds: Sequence[Fold], settings: Settings) -> dict[str, Any]:
    learning, log = scoring.learning, scoring.log
    final, unit = learning.final, learning.scale.unit
    gradients, entropy = Gradients.of(learning.problem, final.run), final.run.flow_rows.entropy
    first, second, third = estimated_terms(gradients, entropy, units(log)[final.run.selection_rows.rows])
    worst = float(np.ptp(final.rewards.predicted - learning.problem.costs, axis=1).mean())
    regret = bound(
        "estimated", (first * unit, second * unit, third * unit), entropy * unit, len(log.actions), worst * unit
    )
    return {
        "basis": learning.basis,
        "path": _path(learning, gradients, settings.method),
        "regret": regret
        | {"about": _ABOUT[settings.method], "assumptions": _assumptions(scoring, gradients, settings)},
        "nuisance": {"reward": _reward_fit(learning, folds), "propensity": _propensity_fit(learning, log)},
    }


def saturated(log: Log) -> bool:
    """Whether the class can give every distinct row any probabilities, which alone makes a softmax class convex."""
    return not log.features or (len(log.features) == 1 and log.features[0].kind != "number")


def _path(learning: Learning, gradients: Gradients, method: str) -> dict[str, Any]:
    """J is in units of gain; the importance-weighted one is measured from the lowest gain."""
    path, scale = learning.final.run.path, learning.scale
    shift = scale.shift if method == "debiased" else 0.0
    return {
        "t": [time / scale.unit for time in path.times],
        "flow": [shift + scale.unit * value for value in path.flow_values],
        "selection": [shift + scale.unit * value for value in path.selection_values],
        "chosen_t": path.times[path.chosen] / scale.unit,
        "chosen_step": path.chosen,
        "interior": path.interior,
        "cut_off": path.cut_off,
        "angle": gradients.angle,
    }


def _assumptions(scoring: Scoring, gradients: Gradients, settings: Settings) -> list[dict[str, Any]]:
    log, path = scoring.log, scoring.learning.final.run.path
    checks = {
        "convex class": (saturated(log), "a softmax class is convex only when it is saturated"),
        "t is a maximum": (
            not path.cut_off and gradients.stationary,
            "J on the selection rows has stopped rising at t",
        ),
        "disjoint splits": (settings.method == "paper", "only --method paper keeps start, flow and selection apart"),
        "independent rows": (log.cluster is None and log.time is None, "no --cluster or --time"),
        "known propensities": (log.propensity is not None, "they are logged, not estimated"),
        "bounded reward": (scoring.learning.scale.binary or None, "certain only for a yes/no reward"),
        "no limits": (not scoring.limits, "the bound is about the policy before capacities and budget"),
    }
    return [{"name": name, "holds": holds, "meaning": meaning} for name, (holds, meaning) in checks.items()]


def _reward_fit(learning: Learning, folds: Sequence[Fold]) -> dict[str, Any]:
    scale, model = learning.scale, learning.final.rewards.model
    predicted = np.concatenate([fold.predicted[np.arange(len(fold.rows)), fold.log.action] for fold in folds])
    rows = learning.problem.sample.take(np.concatenate([fold.rows for fold in folds]))
    spread = rows.weight @ (rows.target - np.average(rows.target, weights=rows.weight)) ** 2
    band = np.unique(np.searchsorted(np.quantile(predicted, np.arange(1, 10) / 10), predicted), return_inverse=True)[1]
    means = [
        scale.sign * scale.restored(np.bincount(band, rows.weight * values) / np.bincount(band, rows.weight))
        for values in (predicted, rows.target)
    ]
    return {
        "r2": float(1 - rows.weight @ (rows.target - predicted) ** 2 / spread) if spread else None,
        "parts": {
            name: {"level": float(level), "contrast": float(contrast)}
            for name, level, contrast in zip(model.names, model.stack.level, model.stack.contrast, strict=True)
        },
        "calibration": [
            {"predicted": float(expected), "observed": float(observed), "rows": int(count)}
            for expected, observed, count in zip(*means, np.bincount(band), strict=True)
        ],
    }


def _propensity_fit(learning: Learning, log: Log) -> dict[str, Any]:
    """An action's `balance` is its rows' total of 1/p over the rows that could have had it: 1 if calibrated."""
    propensity, weights, actions = learning.problem.propensity, log.weights, len(log.actions)
    could = weights.sum() if log.eligible is None else np.maximum(np.einsum("i,ia->a", weights, log.eligible), 1e-300)
    shares = np.bincount(log.action, weights, actions) / weights.sum()
    return {
        "source": "estimated" if log.propensity is None else "logged",
        "log_loss": float(-np.average(np.log(propensity), weights=weights)),
        "log_loss_of_shares": float(-np.average(np.log(shares[log.action]), weights=weights)),
        "balance": by_label(log.actions, np.bincount(log.action, weights / propensity, actions) / could),
    }
