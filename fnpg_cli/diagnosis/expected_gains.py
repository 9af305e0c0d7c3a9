"""What the reward model expects on a sample of rows, and how wrong it may be."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import chances_within, on_rows
from fnpg_cli.constraints.rare_actions import preferred
from fnpg_cli.core.arrays import einsum, masked, one_hot
from fnpg_cli.learning.field import Objective, gradient
from fnpg_cli.learning.methods import LearnedPolicy
from fnpg_cli.learning.problem import Problem
from fnpg_cli.learning.projection import projected, swayed
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.nuisance.uncertainty import Uncertainty


@dataclass(frozen=True)
class ExpectedGains:
    """Gains are (rows, actions), on the standard scale and net of costs. Errors have draws in front."""

    gains: np.ndarray  # given the policy's features alone
    errors: np.ndarray
    class_gains: np.ndarray  # as the best policy of the class sees them: the entropy times its logits
    class_errors: np.ndarray  # the part of the errors that the class can follow
    policy_gains: np.ndarray  # as the policy itself sees them
    allowed: np.ndarray  # (rows, actions) eligible, and no last resort
    weight: np.ndarray  # (rows,)
    limits: Limits  # `value` needs their uses to be known
    use: np.ndarray  # see prices.py
    entropy: float

    @staticmethod
    def of(
        problem: Problem, scores: Scores, uncertainty: Uncertainty, policy: LearnedPolicy, limits: Limits, plug_in: bool
    ) -> "ExpectedGains":
        """`plug_in` says that the policy starts from the reward model."""
        rows, contexts, model = uncertainty.rows, problem.contexts, scores.model.contrasts()
        places = np.searchsorted(scores.rows, rows)
        gains, weight = scores.predicted[places], scores.weight[places]
        if swayed(problem, model, scores.rows):
            gains = contexts.apply(projected(problem, model, scores.rows), rows)
        gains, errors = gains - problem.costs_on(rows), uncertainty.noise + uncertainty.unseen
        class_gains, class_errors = gains, errors
        if not problem.policy_class.universal:
            start = (
                policy.start if plug_in else problem.policy_class.plug_in(problem, scores, model, policy.entropy).logits
            )
            class_gains = policy.entropy * contexts.apply(start, rows)
            class_errors = _within_class(problem, rows, uncertainty.noise) + uncertainty.unseen
        # The flow's departure from the model was chosen for being a gain, so the model may not count it as a loss.
        policy_gains = class_gains if plug_in else policy.entropy * contexts.apply(policy.logits, rows)
        allowed, use = preferred(problem.offset(rows)), contexts.on_slots(limits.usage, rows)
        return ExpectedGains(
            gains, errors, class_gains, class_errors, policy_gains, allowed, weight, limits, use, policy.entropy
        )

    def mean(self, values: np.ndarray) -> float:
        """Over the rows, and over any draws."""
        return float(np.average(values.reshape(-1, len(self.weight)).mean(axis=0), weights=self.weight))

    def value(self, gains: np.ndarray, chosen_by: np.ndarray | None = None) -> float:
        """Of giving each row its best action, by the gains themselves or by others, within the limits."""
        actions = self.allowed.shape[1]
        logits = masked((gains if chosen_by is None else chosen_by) / self.entropy, self.allowed).reshape(-1, actions)
        if self.limits:
            weight = np.resize(self.weight, len(logits))
            use = on_rows(self.use, np.arange(len(logits)) % len(self.weight))
            chances = chances_within(logits, weight, use, self.limits.bounds)
        else:
            chances = one_hot(logits.argmax(axis=1), actions)
        return self.mean(einsum("ia,ia->i", chances, gains.reshape(-1, actions)))


def _within_class(problem: Problem, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Each draw's least-squares projection on the class, which is its natural gradient at the even policy."""
    field, found = problem.policy_class.field(problem.contexts, rows), []
    for draw in draws:
        point = Objective(rows, draw, np.ones(len(rows), np.float32), 0.0).at(np.zeros_like(draw))
        basis = field.tangent(point)
        found.append(basis.direction(gradient(field, basis, point)))
    return np.array(found)
