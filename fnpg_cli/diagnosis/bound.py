"""Theorem 1 on one run of Algorithm 1: its regret bound, estimated or exact, its path, and its assumptions."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.core.arrays import einsum, log_softmax
from fnpg_cli.diagnosis.expected_gains import ExpectedGains
from fnpg_cli.diagnosis.headroom import widest_gap
from fnpg_cli.diagnosis.result import Assumption, ExactRegret, FlowPath, RegretBound
from fnpg_cli.learning.algorithm import Run
from fnpg_cli.learning.field import Objective, Point, gradient, natural_gradient
from fnpg_cli.learning.problem import Problem
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.models.terms import Sum
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.rewards import RewardScale
from fnpg_cli.nuisance.scores import Scores

_ADVANTAGE_ITERATIONS = 20  # so that only its prior shrinks the advantage, and not an unfinished solve
_LARGEST_LOG_RATIO = 30  # of two probabilities; the bound is long trivial by then, and its square must stay finite
_DAMPING, _ITERATIONS = 1e-6, 300  # the population has no noise to damp, so its gradient is solved for exactly
# Times the reward model's usual errors. Chosen on simulated worlds: with less, the bound too often misses the regret.
_PRIOR_ERRORS = 2.4
_MISFITS = ("propensity_mismatch", "propensity_of_treated", "propensity_all_one", "action_period")


@dataclass(frozen=True)
class Gradients:
    """The natural gradients at a run's policy, in one tangent space, on the selection rows."""

    logits: np.ndarray
    point: Point
    flow: np.ndarray  # the paper's G(P_N^0), (rows, actions)
    selection: np.ndarray  # G(P_N^1)
    flow_function: Sum  # G(P_N^0) for other rows
    flow_logits: np.ndarray  # the policy on the flow rows

    @staticmethod
    def of(problem: Problem, run: Run) -> "Gradients":
        flow_logits, logits = (
            problem.contexts.apply(run.policy, rows) + problem.offset(rows)
            for rows in (run.flow_rows.rows, run.selection_rows.rows)
        )
        at_flow, point = run.flow_rows.at(flow_logits), run.selection_rows.at(logits)
        space = problem.policy_class.field(problem.contexts, run.flow_rows.rows)
        first = gradient(space, space.tangent(at_flow), at_flow)
        basis = space.elsewhere(run.selection_rows.rows)
        second = gradient(space, basis, point)
        return Gradients(
            logits, point, basis.direction(first), basis.direction(second), space.function(first), flow_logits
        )

    def norm(self, direction: np.ndarray) -> float:
        return float(np.sqrt(self.point.inner(direction, direction)))

    @property
    def angle(self) -> float | None:
        """In degrees. It is 90 at an interior t, and more when the flow was best left at the start."""
        lengths = self.norm(self.flow) * self.norm(self.selection)
        cosine = np.clip(self.point.inner(self.flow, self.selection) / lengths, -1, 1) if lengths else None
        return None if cosine is None else float(np.degrees(np.arccos(cosine)))

    @property
    def stationary(self) -> bool:
        """What the proof needs from the selection of t."""
        return self.norm(self.flow) <= self.norm(self.flow - self.selection) * (1 + 1e-6)


def shrunken_advantage(problem: Problem, run: Run, gradients: Gradients, prior_rows: float) -> np.ndarray:
    """score - lambda log pi, projected on the class on the selection rows, with every allowed action counting alike.

    G1 weighs the actions by pi, so it is blind to a better action that the policy has ruled out. Each coefficient is
    shrunk as if `prior_rows` more rows had shown no advantage, since its noise would go into an exponential.
    """

    def even(objective: Objective, own_logits: np.ndarray) -> Point:
        scores = objective.scores - objective.entropy * log_softmax(own_logits)
        return replace(objective, scores=scores, entropy=0.0).at(problem.offset(objective.rows))

    space = problem.policy_class.field(problem.contexts, run.flow_rows.rows)
    space.tangent(even(run.flow_rows, gradients.flow_logits))
    basis = space.elsewhere(run.selection_rows.rows)
    point, damping = even(run.selection_rows, gradients.logits), prior_rows / problem.contexts.slots
    return basis.direction(natural_gradient(basis, point, damping, _ADVANTAGE_ITERATIONS))


def relative_score(best: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """The paper's phi_star = pi_star / pi - 1, from the two policies' logits."""
    return np.expm1(
        np.minimum(log_softmax(best.astype(np.float64)) - log_softmax(logits.astype(np.float64)), _LARGEST_LOG_RATIO)
    )


def estimated_terms(gradients: Gradients, advantage: np.ndarray, entropy: float, unit: np.ndarray) -> tuple[float, ...]:
    """I, II and III, with the advantage H standing in for the population's gradient and pi exp(H / lambda) for pi_star.

    Term I is a one-sided 95% normal limit over independent `unit`s.
    """
    point, flow, selection = gradients.point, gradients.flow, gradients.selection
    score = relative_score(gradients.logits + advantage / entropy, gradients.logits)
    sums = np.bincount(np.unique(unit, return_inverse=True)[1], point.products(flow, score))
    first = float(ndtri(0.95) * sums.std() * np.sqrt(len(sums)))
    # Short of stationarity the proof's last step fails, and its Cauchy-Schwarz bound stands in.
    error = max(gradients.norm(flow - selection), gradients.norm(flow))
    return first, point.inner(advantage - flow, score), error * gradients.norm(score)


def exact_terms(
    gradients: Gradients,
    selection_best: np.ndarray,
    population: Objective,
    logits: np.ndarray,
    best: np.ndarray,
    true_gradient: np.ndarray,
    flow_gradient: np.ndarray,
) -> tuple[float, float, float]:
    """I, II and III as printed. All but the first two arguments are on the population's rows; `best` is pi_star."""
    point, score = population.at(logits), relative_score(best, logits)
    selection_score = relative_score(selection_best, gradients.logits)
    first = point.inner(flow_gradient, score) - gradients.point.inner(gradients.flow, selection_score)
    third = gradients.norm(gradients.flow - gradients.selection) * gradients.norm(selection_score)
    return first, point.inner(true_gradient - flow_gradient, score), third


def exact_regret(
    problem: Problem,
    run: Run,
    final: Sum,
    scale: RewardScale,
    log_means: np.ndarray,
    population: Log,
    means: np.ndarray,
) -> ExactRegret:
    """`log_means` and `means` are the true (rows, actions) mean rewards on the log and on the population.

    Of the population only the features and weights are used. If the class can approach any policy, pi_star is the
    best of all policies; otherwise it is found numerically.
    """
    entropy, selected, penalty = run.entropy, run.selection_rows.rows, problem.penalty
    contexts, gradients = Contexts(population, problem.contexts.design, problem.seed), Gradients.of(problem, run)
    scores, selected_scores = (scale.standard(rewards) - problem.costs for rewards in (means, log_means[selected]))
    objective = Objective(np.arange(len(population)), scores, population.weights / population.weights.mean(), entropy)

    def on_population(function: Sum) -> np.ndarray:
        return function(contexts.x, contexts.dense).astype(np.float64) + penalty

    logits = on_population(run.policy)
    if problem.policy_class.universal or saturated(population):
        best, selected_best = scores / entropy + penalty, selected_scores / entropy + penalty
        true_gradient = scores - entropy * log_softmax(logits)  # the paper's first remark
    else:
        function = problem.policy_class.maximize(replace(problem, contexts=contexts, eligible=None), objective)
        best, selected_best = on_population(function), problem.contexts.apply(function, selected) + penalty
        point = objective.at(logits)
        basis = problem.policy_class.field(contexts, objective.rows).tangent(point)
        true_gradient = basis.direction(natural_gradient(basis, point, _DAMPING, _ITERATIONS))
    flow_gradient = gradients.flow_function(contexts.x, contexts.dense)
    terms = exact_terms(gradients, selected_best, objective, logits, best, true_gradient, flow_gradient)
    worst = float(np.average(np.ptp(scores, axis=1), weights=objective.weight))
    shortfall = scores.max(axis=1) - einsum("ia,ia->i", objective.at(logits).policy, scores)

    def soft_regret(own_logits: np.ndarray) -> float:
        return (objective.at(best).value - objective.at(own_logits).value) * scale.spread

    return ExactRegret(
        RegretBound.of(terms, entropy, contexts.actions, worst, scale.spread),
        soft_regret=soft_regret(logits),
        hard_regret=float(np.average(shortfall, weights=objective.weight)) * scale.spread,
        start_soft_regret=soft_regret(on_population(run.start.first_logits)),
        policy_soft_regret=soft_regret(on_population(final)),
    )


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
    problem: Problem,
    run: Run,
    gradients: Gradients,
    log: Log,
    scores: Scores,
    expected: ExpectedGains,
    scale: RewardScale,
) -> RegretBound:
    advantage = shrunken_advantage(problem, run, gradients, _prior_rows(run, scores, expected))
    terms = estimated_terms(gradients, advantage, run.entropy, log.units()[run.selection_rows.rows])
    return RegretBound.of(terms, run.entropy, log.slots, widest_gap(expected), scale.spread)


def _prior_rows(run: Run, scores: Scores, expected: ExpectedGains) -> float:
    """The variance of one row's score over that of the advantage, which is the size of the reward model's error."""
    selection = run.selection_rows
    noise = (
        scores.doubly_robust - scores.predicted if selection.exposure is None else selection.scores * selection.exposure
    )
    spread = np.mean((_PRIOR_ERRORS * expected.errors) ** 2, where=expected.allowed)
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
