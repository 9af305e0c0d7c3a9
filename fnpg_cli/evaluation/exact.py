"""Theorem 1's terms and the true regret, where every action's mean reward is known."""

from dataclasses import replace

import numpy as np

from fnpg_cli.core.arrays import log_softmax
from fnpg_cli.evaluation.bound import Gradients, exact_terms
from fnpg_cli.evaluation.diagnosis import ExactRegret, RegretBound
from fnpg_cli.evaluation.run_checks import saturated
from fnpg_cli.learning.algorithm import Run
from fnpg_cli.learning.objective import Objective
from fnpg_cli.learning.problem import Problem
from fnpg_cli.learning.tangent import natural_gradient
from fnpg_cli.logs.log import Log
from fnpg_cli.models.terms import Sum
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.scale import RewardScale

_DAMPING, _ITERATIONS = 1e-6, 300  # the population has no noise to damp, so its gradient is solved for exactly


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
    shortfall = scores.max(axis=1) - np.einsum("ia,ia->i", objective.at(logits).policy, scores)

    def soft_regret(own_logits: np.ndarray) -> float:
        return (objective.at(best).value - objective.at(own_logits).value) * scale.spread

    return ExactRegret(
        RegretBound.of(terms, entropy, contexts.actions, worst, scale.spread),
        soft_regret=soft_regret(logits),
        hard_regret=float(np.average(shortfall, weights=objective.weight)) * scale.spread,
        start_soft_regret=soft_regret(on_population(run.start.first_logits)),
        policy_soft_regret=soft_regret(on_population(final)),
    )
