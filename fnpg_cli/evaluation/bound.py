"""Theorem 1's regret bound: estimated from a log, or exact where the truth is known."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from fnpg_cli.core.arrays import log_softmax
from fnpg_cli.learning.algorithm import Run
from fnpg_cli.learning.field import gradient
from fnpg_cli.learning.objective import Objective, Point
from fnpg_cli.learning.problem import Problem
from fnpg_cli.learning.tangent import natural_gradient
from fnpg_cli.models.terms import Sum

_ADVANTAGE_ITERATIONS = 20  # so that only its prior shrinks the advantage, and not an unfinished solve
_LARGEST_LOG_RATIO = 30  # of two probabilities; the bound is long trivial by then, and its square must stay finite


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
