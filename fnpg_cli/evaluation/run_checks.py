"""What one run of Algorithm 1 shows: its path, its regret bound, and whether the theorem's assumptions hold."""

from collections.abc import Collection

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.evaluation.bound import Gradients, estimated_terms, shrunken_advantage
from fnpg_cli.evaluation.diagnosis import Assumption, FlowPath, RegretBound
from fnpg_cli.evaluation.headroom import widest_gap
from fnpg_cli.evaluation.outlook import Outlook
from fnpg_cli.learning.algorithm import Run
from fnpg_cli.learning.problem import Problem
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.scale import RewardScale
from fnpg_cli.nuisance.scores import Scores

# Times the reward model's usual errors. Chosen on simulated worlds: with less, the bound too often misses the regret.
_PRIOR_ERRORS = 2.4
_MISFITS = ("propensity_mismatch", "propensity_of_treated", "propensity_all_one", "action_period")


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


def estimated_bound(
    problem: Problem, run: Run, gradients: Gradients, log: Log, scores: Scores, outlook: Outlook, scale: RewardScale
) -> RegretBound:
    advantage = shrunken_advantage(problem, run, gradients, _prior_rows(run, scores, outlook))
    terms = estimated_terms(gradients, advantage, run.entropy, log.units()[run.selection_rows.rows])
    return RegretBound.of(terms, run.entropy, log.slots, widest_gap(outlook), scale.spread)


def _prior_rows(run: Run, scores: Scores, outlook: Outlook) -> float:
    """The variance of one row's score over that of the advantage, which is the size of the reward model's error."""
    selection = run.selection_rows
    noise = (
        scores.doubly_robust - scores.predicted if selection.exposure is None else selection.scores * selection.exposure
    )
    spread = np.mean((_PRIOR_ERRORS * outlook.errors) ** 2, where=outlook.allowed)
    return max(float((noise**2).sum() / max(noise.size, 1) / (spread or 1)), 1.0)


def saturated(log: Log) -> bool:
    """Whether the class can give every distinct row any probabilities, which alone makes a softmax class convex."""
    return not log.features or (len(log.features) == 1 and log.features[0].kind != "number")


def assumptions(
    run: Run, gradients: Gradients, log: Log, layout: Layout, scale: RewardScale, limits: Limits, settings: Settings
) -> list[Assumption]:
    at_maximum, codes = not run.path.cut_off and gradients.stationary, {notice.code for notice in layout.notices}
    fitting = log.propensity is not None and not codes & {"leaking_feature", *_MISFITS}
    return [
        Assumption("convex class", saturated(log), "a softmax class is convex only when it is saturated"),
        Assumption("t is a maximum", at_maximum, "J on the selection rows has stopped rising at t"),
        Assumption("disjoint splits", settings.as_printed, "only --method paper keeps start, flow and selection apart"),
        _independence(log, layout, codes),
        Assumption("known propensities", fitting, "they are logged, not estimated, and they fit the log"),
        Assumption("bounded reward", scale.family.bounded or None, "certain only for a yes/no reward"),
        Assumption("no limits", not limits, "the bound is about the policy before capacities and budget"),
    ]


def _independence(log: Log, layout: Layout, codes: Collection[str]) -> Assumption:
    name = "independent rows"
    if log.cluster is not None or log.time is not None or "too_few_clusters" in codes:
        return Assumption(name, False, "rows belong together in clusters, or follow each other in --time")
    if layout.roles.no_cluster:
        return Assumption(name, None, "not checked, because of --no-cluster")
    return Assumption(name, None, "no related rows were found, but a log without ids may hide them")
