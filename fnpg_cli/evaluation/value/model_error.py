"""How far the nuisance models' own errors may bias an estimate, where the propensities are estimated.

The bias of a doubly robust estimate is the product of the two models' errors, which no log shows directly. Two things
that it does show stand in for it:

- the imbalance: how far the importance weights fail to balance the reward model's predictions. They are taken to fail
  as badly on what that model misses.
- the adjustment: how much confounding the reward model has removed. A small share of it is taken to be left.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chndtrix, ndtri

from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.evaluation.value.tally import PolicySums, Tally

# These two were tuned by simulation. See "Where the allowances come from" in docs/evaluation.md.
_EXPLOITED = 1.8  # times the imbalance, because a learned policy leans towards the rows where the models err upwards
_LEFT = 0.65  # over the cube root of the rows: 5% of the adjustment at 2,000 rows, and 1% at 250,000
_LEVEL = 0.95
_CERTAIN = 30  # standard errors; beside a larger bias, the other tail of the sampling error is nothing


@dataclass(frozen=True)
class Confounding:
    """Sums about one policy. They subtract, so that two policies cancel on the rows where they agree."""

    imbalance: np.ndarray  # (groups,)
    adjustment: float
    mass: np.ndarray  # (groups,) of the rows that they are over

    @staticmethod
    def of(tally: Tally, policy: PolicySums) -> "Confounding":
        # A constant in the predictions would only add the noise of the weights' mean.
        level = tally.predicted_moments[0] / tally.mass.sum()
        rows, predicted = policy.matched
        seen = np.divide(predicted, rows, out=np.full(len(rows), level), where=rows > 0)
        imbalance = policy.imbalance - level * (policy.importance - tally.mass)
        return Confounding(imbalance, policy.predicted - float(policy.shares @ seen), tally.mass)

    def less(self, other: "Confounding", share: float = 1.0) -> "Confounding":
        imbalance, adjustment = self.imbalance - share * other.imbalance, self.adjustment - share * other.adjustment
        return Confounding(imbalance, adjustment, self.mass)

    def bias(self, tally: Tally) -> float:
        mass, whole = float(self.mass.sum()), float(tally.mass.sum())
        imbalance = self.imbalance.sum() / mass
        noise = np.hypot.reduce(self.imbalance - imbalance * self.mass) / mass
        missed, predicted = math.sqrt(tally.residual_squares / whole), math.sqrt(tally.predicted_variance)
        unbalanced = max(abs(imbalance) - noise, 0) * (missed / predicted if missed < predicted else 1)
        return float(_EXPLOITED * unbalanced + _LEFT / tally.rows ** (1 / 3) * abs(self.adjustment) / mass)


def allowed_for(estimate: Estimate, bias: float) -> Estimate:
    """With an interval that holds with such a bias."""
    more = _allowance(estimate, bias) if bias else 0.0
    return estimate.widened(more, more)


def _allowance(estimate: Estimate, bias: float) -> float:
    """What each side of an interval needs, to hold with such a bias: Armstrong and Kolesár's critical value."""
    normal = float(ndtri((1 + _LEVEL) / 2))
    error = estimate.interval(_LEVEL).width / (2 * normal)
    if bias >= _CERTAIN * error:
        return bias
    return max(math.sqrt(chndtrix(_LEVEL, 1, (bias / error) ** 2)) - normal, 0) * error
