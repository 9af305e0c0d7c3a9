"""The linear class: a softmax of standardized numbers, is-missing flags and one-hot levels.

For a catalogue it is a softmax of their products, and of what each logged item's own record adds: see `ProductSpace`.
"""

import numpy as np
from scipy.optimize import minimize

from fnpg_cli.core.randomness import Stream, some_rows
from fnpg_cli.learning.field import ByRows, Field
from fnpg_cli.learning.objective import Objective, Point
from fnpg_cli.learning.problem import PolicyClass, Problem, Start
from fnpg_cli.learning.projection import least_squares
from fnpg_cli.learning.tangent import Columns, Damping, TangentSpace
from fnpg_cli.models.terms import Linear, Sum, as_sum
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.products import Products, ProductSpace
from fnpg_cli.nuisance.scores import Scores

_DAMPING = 5.0  # rows; less than for trees, since a slope is shared by all the rows
_ITEM_DAMPING = 100.0  # rows; a catalogue has so many items that some would always be lucky
_START_CELLS, _LEAST_START_ROWS = 100_000, 5000  # rows * actions; the start fits noiseless predictions, so few will do
_START_PAIRS = 200_000  # more for a catalogue, each of whose items should be met a few times
_RIDGE = 0.1  # rows; only there to make one-hot levels, which sum to the constant, solvable
_STIFFNESS = 1e-4  # a pull towards the least-squares fit, so that separable rows cannot send the logits to infinity
_ITERATIONS = 60  # of L-BFGS; by then the gradient is under 1% of its first size


class LinearClass:
    saturation = 1e18  # it stays linear as far as single precision goes
    universal = False

    def field(self, contexts: Contexts, rows: np.ndarray) -> Field:
        return LinearField(contexts, rows)

    def maximize(self, problem: Problem, objective: Objective) -> Sum:
        field, offset = LinearField(problem.contexts, objective.rows, precise=True), problem.offset(objective.rows)
        basis, anchor = field.elsewhere(objective.rows), np.zeros(field.shape)
        if objective.exposure is None:
            # J is not concave. Least squares on score / entropy is its maximizer when the scores are linear, and keeps
            # the logits in proportion to the value where the policy is saturated, which prices rely on.
            advantage = (objective.scores - objective.scores.mean(axis=1, keepdims=True)) / objective.entropy
            if isinstance(basis, Products):
                anchor = least_squares(basis, advantage, offset)
            else:
                design = np.column_stack([problem.contexts.dense[objective.rows], np.ones(len(objective))])
                anchor = np.linalg.solve(design.T @ design + np.eye(len(anchor)) * _RIDGE, design.T @ advantage)
        stiffness = _STIFFNESS + _RIDGE / max(len(objective), 1)

        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            change = flat.reshape(anchor.shape)
            point = objective.at(offset + basis.direction(anchor + change))
            slope = stiffness * change - basis.project(point.gradient) / (point.total * objective.entropy)
            return stiffness * float(flat @ flat) / 2 - point.value / objective.entropy, slope.ravel()

        if len(objective):
            found = minimize(loss, np.zeros(anchor.size), jac=True, method="L-BFGS-B", options={"maxiter": _ITERATIONS})
            anchor = anchor + found.x.reshape(anchor.shape)
        return field.function(anchor)

    def plug_in(self, problem: Problem, scores: Scores, model: Sum, entropy: float) -> Start:
        cells = _START_CELLS if problem.contexts.candidates is None else _START_PAIRS
        most = max(cells // problem.contexts.slots, _LEAST_START_ROWS)
        some = some_rows(len(scores.rows), most, Stream.START_ROWS.seed(problem.seed))
        # Averaged over its models the reward model is one smooth function; out of fold it is a patchwork.
        gains = problem.nuisance_contexts.apply(model, scores.rows[some]) - problem.costs_on(scores.rows[some])
        start = self.maximize(
            problem, Objective(scores.rows[some], gains, scores.weight[some].astype(np.float32), entropy)
        )
        return Start(start, start)


class LinearField:
    iterations = 12  # the columns are correlated, so the diagonal is only a rough guide

    def __init__(self, contexts: Contexts, rows: np.ndarray, damping: float = _DAMPING, precise: bool = False) -> None:
        self.contexts, self._rows = contexts, rows
        self._space = space = None if contexts.candidates is None else ProductSpace.of(contexts, rows)
        self.shape = (space.size,) if space else (contexts.dense.shape[1] + 1, contexts.actions)
        self._totals = [np.zeros(self.shape)]
        self.damping: Damping = np.where(space.of_items, _ITEM_DAMPING, damping) if space else damping

        def basis(own: np.ndarray) -> TangentSpace:
            if space:
                return Products.at_all(space, contexts, own)
            return Columns(contexts.dense[own].astype(np.float64 if precise else np.float32, copy=False))

        self._bases = ByRows(basis)

    def tangent(self, point: Point) -> TangentSpace:
        return self._bases(self._rows)

    def elsewhere(self, rows: np.ndarray) -> TangentSpace:
        return self._bases(rows)

    def move(self, coefficients: np.ndarray) -> None:
        self._totals.append(self._totals[-1] + coefficients)

    def moved(self, steps: int) -> Sum:
        return self.function(self._totals[steps])

    def function(self, coefficients: np.ndarray) -> Sum:
        if self._space:
            return as_sum(self._space.function(coefficients), 1)
        return linear_function(coefficients)


def linear_function(coefficients: np.ndarray) -> Sum:
    slopes = coefficients[:-1].astype(np.float32)
    return Sum(coefficients[-1], (1.0,), (Linear(slopes, np.zeros(slopes.shape[1], np.float32)),))


POLICY_CLASS: PolicyClass = LinearClass()
