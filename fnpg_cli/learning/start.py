"""Step 1 of Algorithm 1: entropy-regularized empirical risk minimization."""

from itertools import islice

import numpy as np
from scipy.optimize import minimize

from fnpg_cli.learning.classes import field, linear_function
from fnpg_cli.learning.flow import flow
from fnpg_cli.learning.objective import Objective
from fnpg_cli.learning.tangent import Columns
from fnpg_cli.nuisance.sample import Inputs
from fnpg_cli.policies.terms import Sum

_TREE_ROUNDS = 40


def erm(policy_class: str, inputs: Inputs, objective: Objective, offset: np.ndarray) -> Sum:
    """The policy in the class with the highest J. For trees, a fixed number of rounds bounds the class."""
    if policy_class == "linear" or not len(objective):
        return _linear_erm(inputs, objective, offset)
    trees = field(policy_class, inputs, objective.rows)
    return trees.moved(sum(1 for _ in islice(flow(trees, objective, offset, rate=0.1), _TREE_ROUNDS)))


def _linear_erm(inputs: Inputs, objective: Objective, offset: np.ndarray) -> Sum:
    basis = Columns(inputs.dense[objective.rows].astype(np.float64))
    anchor = np.zeros((basis.dense.shape[1] + 1, inputs.actions))
    if objective.exposure is None:
        # J is not concave. Least squares on score / entropy is its maximizer when the scores are linear, and keeps
        # the logits in proportion to the value where the policy is saturated, which prices rely on.
        design = np.column_stack([basis.dense, np.ones(len(objective))])
        advantage = (objective.scores - objective.scores.mean(axis=1, keepdims=True)) / objective.entropy
        anchor = np.linalg.solve(design.T @ design + np.eye(len(anchor)) * 0.1, design.T @ advantage)
    stiffness = 1e-4 + 0.1 / max(len(objective), 1)  # keeps separable rows from sending the logits to infinity

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        change = flat.reshape(anchor.shape)
        point = objective.at(offset + basis.direction(anchor + change))
        slope = stiffness * change - basis.project(point.gradient) / (point.total * objective.entropy)
        return stiffness * float(flat @ flat) / 2 - point.value / objective.entropy, slope.ravel()

    if len(objective):
        found = minimize(loss, np.zeros(anchor.size), jac=True, method="L-BFGS-B", options={"maxiter": 60})
        anchor = anchor + found.x.reshape(anchor.shape)
    return linear_function(anchor)
