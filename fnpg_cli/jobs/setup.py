"""What every partition of a log must agree on. One machine has a single partition."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.constraints.feasibility import check_feasible
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.rare_actions import cutoff_penalty, rare_action_penalty
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.learning.problem import Problem, find_policy_class
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.models.design import Design
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.folds import check_enough
from fnpg_cli.nuisance.scale import RewardScale

# In units of the reward's spread. Beyond these, single precision would lose the rewards beside a cost, or the logits.
_LARGEST_COST = 1e12
_ENTROPY_RANGE = 1e-6, 1e6


@dataclass(frozen=True)
class Setup:
    layout: Layout
    settings: Settings
    limits: Limits
    design: Design  # of the features
    nuisance_design: Design  # of the features and the adjusters
    scale: RewardScale

    @staticmethod
    def of(log: Log, layout: Layout, settings: Settings) -> "Setup":
        """`log` may be any fair sample of the rows."""
        check_enough(log)
        saturation, wide = find_policy_class(settings.policy_class).saturation, log.widened()
        design = Design.of(log.x, log.features, saturation)
        nuisance_design = design if wide is log else Design.of(wide.x, wide.features, saturation)
        scale = RewardScale.of(log.reward, layout.reward_range, layout.roles.minimize)
        return Setup(layout, settings, limits_for(layout, settings), design, nuisance_design, scale)

    @property
    def seed(self) -> int:
        return self.settings.seed

    def contexts(self, log: Log) -> Contexts:
        """As the nuisance models see them."""
        return Contexts(log.widened(), self.nuisance_design, self.seed)

    def problem(self, log: Log, contexts: Contexts, examples: Examples) -> Problem:
        return Problem(
            Contexts(log, self.design, self.seed) if log.adjusters else contexts,
            contexts,
            find_policy_class(self.settings.policy_class),
            log.eligible,
            rare_action_penalty(self.layout.action_rows),
            self._standard_costs(),
            self._standard_entropy(),
            float(examples.target.std()) or 1.0,
            self.seed,
            cutoff_penalty(self.layout),
        )

    def _standard_costs(self) -> np.ndarray:
        if np.abs(self.limits.costs).max() > _LARGEST_COST * self.scale.spread:
            raise FnpgError("A --cost is over a trillion times the spread of the reward. Give costs in its units.")
        return (self.limits.costs / self.scale.spread).astype(np.float32)

    def _standard_entropy(self) -> float | None:
        entropy, (low, high) = self.settings.entropy, (end * self.scale.spread for end in _ENTROPY_RANGE)
        if entropy is None:
            return None
        if not low <= entropy <= high:
            raise FnpgError(f"--entropy is out of scale with the reward. Give one from {low:.1g} to {high:.1g}.")
        return float(np.float32(entropy / self.scale.spread))


def limits_for(layout: Layout, settings: Settings) -> Limits:
    """Needs no rows, so that limits which nothing could meet are refused before the log is loaded."""
    limits = Limits.of(layout.actions, settings.costs, settings.capacities, settings.budget)
    check_feasible(limits, None, np.ones(1))
    return limits
