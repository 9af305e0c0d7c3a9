"""Theorem 1's terms and the true regret, where every action's mean reward is known."""

from typing import Any

import numpy as np

from fnpg_cli.evaluation.bound import Gradients, bound, exact_terms
from fnpg_cli.evaluation.diagnosis import saturated
from fnpg_cli.learning.learn import Learning
from fnpg_cli.learning.objective import Objective
from fnpg_cli.learning.start import erm
from fnpg_cli.learning.tangent import Columns, natural_gradient
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.sample import Inputs
from fnpg_cli.policies.terms import log_softmax


def exact_regret(learning: Learning, log_means: np.ndarray, population: Log, means: np.ndarray) -> dict[str, Any]:
    """`log_means` and `means` are the true (rows, actions) mean rewards on the log and on the population.

    Of the population only the features and weights are used. Trees can approach any policy, so for them
    pi_star is the best of all policies; for the linear class it is found numerically.
    """
    problem, scale, run = learning.problem, learning.scale, learning.final.run
    entropy, selected = run.flow_rows.entropy, run.selection_rows.rows
    inputs, gradients = Inputs(population, problem.inputs.design, problem.seed), Gradients.of(problem, run)
    scores, selected_scores = (
        (scale.sign * m - scale.shift) / scale.unit - problem.costs for m in (means, log_means[selected])
    )
    objective = Objective(np.arange(len(population)), scores, population.weights / population.weights.mean(), entropy)
    start, logits, deployed = (
        function(inputs.x, inputs.dense).astype(np.float64) + problem.caution
        for function in (run.start, run.policy, learning.final.logits)
    )
    if problem.policy_class == "tree" or saturated(population):
        best, selected_best = scores / entropy, selected_scores / entropy
        true_gradient = scores - entropy * log_softmax(logits)  # the paper's first remark
    else:
        function = erm("linear", inputs, objective, problem.caution)
        best = function(inputs.x, inputs.dense).astype(np.float64)
        selected_best = function(problem.inputs.x[selected], problem.inputs.dense[selected])
        basis = Columns(inputs.dense.astype(np.float64))
        true_gradient = basis.direction(natural_gradient(basis, objective.at(logits), 1e-6, 300))
    best, selected_best = best + problem.caution, selected_best + problem.caution
    flow_gradient = gradients.flow_function(inputs.x, inputs.dense)
    first, second, third = exact_terms(gradients, selected_best, objective, logits, best, true_gradient, flow_gradient)
    worst = float(np.average(np.ptp(scores, axis=1), weights=objective.weight))
    unit, top = scale.unit, objective.at(best).value
    soft_regrets = {"true_soft_regret": logits, "start_soft_regret": start, "policy_soft_regret": deployed}
    shortfall = scores.max(axis=1) - np.einsum("ia,ia->i", objective.at(logits).policy, scores)
    return (
        bound("exact", (first * unit, second * unit, third * unit), entropy * unit, inputs.actions, worst * unit)
        | {name: (top - objective.at(own).value) * unit for name, own in soft_regrets.items()}
        | {"true_hard_regret": float(np.average(shortfall, weights=objective.weight)) * unit}
    )
