"""What one run of Algorithm 1 shows: its path, its regret bound, and whether the theorem's assumptions hold."""

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.evaluation.bound import Gradients, estimated_terms
from fnpg_cli.evaluation.diagnosis import Assumption, FlowPath, RegretBound
from fnpg_cli.learning.algorithm import Run
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.scale import RewardScale


def flow_path(run: Run, gradients: Gradients, scale: RewardScale) -> FlowPath:
    path, shift = run.path, scale.shift if run.flow_rows.exposure is None else 0.0
    return FlowPath(
        times=[time / scale.spread for time in path.times],
        flow_values=[shift + scale.spread * value for value in path.flow_values],
        selection_values=[shift + scale.spread * value for value in path.selection_values],
        chosen=run.chosen,
        cut_off=path.cut_off,
        angle=gradients.angle,
    )


def estimated_bound(run: Run, gradients: Gradients, log: Log, gains: np.ndarray, scale: RewardScale) -> RegretBound:
    """`gains` are the reward model's (rows, actions) predictions, net of costs."""
    terms = estimated_terms(gradients, run.entropy, log.units()[run.selection_rows.rows])
    return RegretBound.of(terms, run.entropy, len(log.actions), float(np.ptp(gains, axis=1).mean()), scale.spread)


def saturated(log: Log) -> bool:
    """Whether the class can give every distinct row any probabilities, which alone makes a softmax class convex."""
    return not log.features or (len(log.features) == 1 and log.features[0].kind != "number")


def assumptions(
    run: Run, gradients: Gradients, log: Log, scale: RewardScale, limits: Limits, settings: Settings
) -> list[Assumption]:
    at_maximum, independent = not run.path.cut_off and gradients.stationary, log.cluster is None and log.time is None
    return [
        Assumption("convex class", saturated(log), "a softmax class is convex only when it is saturated"),
        Assumption("t is a maximum", at_maximum, "J on the selection rows has stopped rising at t"),
        Assumption("disjoint splits", settings.as_printed, "only --method paper keeps start, flow and selection apart"),
        Assumption("independent rows", independent, "no --cluster or --time"),
        Assumption("known propensities", log.propensity is not None, "they are logged, not estimated"),
        Assumption("bounded reward", scale.binary or None, "certain only for a yes/no reward"),
        Assumption("no limits", not limits, "the bound is about the policy before capacities and budget"),
    ]
