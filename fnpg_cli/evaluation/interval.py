"""Confidence intervals for a ratio of sums, that hold up where the normal one does not.

The limits are quantiles of the Bayesian bootstrap of the estimate, matched by three moments, so they lean the way
the data are skewed. Each side also admits part of one extreme row that the log could have missed by chance. For
a plain rate this gives nearly the Jeffreys interval; as the log grows it becomes the normal one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

MISSED_ROWS = 0.65


@dataclass(frozen=True)
class Tail:
    """How far the truth may lie to one side of an estimate: shift + spread * a standardized gamma variable."""

    shift: float
    spread: float = 0.0
    skew: float = 1.0

    @staticmethod
    def of(influence: np.ndarray, unseen: float, unseen_opposite: float) -> "Tail":
        extreme = float(max(influence.max(), unseen))
        if extreme <= 0:
            return Tail(0.0)
        relative = influence / extreme  # keeps the cubes finite for huge rewards
        own, opposite = (float(np.linalg.norm(side)) for side in (relative[relative > 0], relative[relative < 0]))
        # Where the log shows both tails and they can reach equally far, missed rows cancel and need no allowance.
        balance = min(1.2 * max(-float(relative.min()), unseen_opposite / extreme), 6 * own, 6 * opposite)
        missed = MISSED_ROWS * max(1 - balance, 0.05)
        spread = float(np.sqrt(own**2 + opposite**2 + missed))
        # A short tail earns no narrower limit than the normal one: skewness is noisy just when it matters.
        skew = max(2 * float((relative * relative) @ relative + missed) / spread**3, 1e-4)
        return Tail(missed * extreme, spread * extreme, skew)

    def reach(self, level: float, stretch: float) -> float:
        shape = 4 / self.skew**2
        return max(self.shift + self.spread * stretch * float((gammaincinv(shape, level) - shape) / np.sqrt(shape)), 0)


@dataclass(frozen=True)
class Estimate:
    """Enough to give an interval at any confidence, without the rows."""

    estimate: float
    below: Tail
    above: Tail
    groups: int
    floor: "Estimate | None" = None  # the lower limit is never above this one's

    @staticmethod
    def of_ratio(sums: np.ndarray, masses: np.ndarray, down: float, up: float) -> "Estimate":
        """sum(sums) / sum(masses) over independent groups. One unseen row could move the numerator `down` or `up`."""
        total = float(masses.sum())
        estimate = float(sums.sum() / total)
        influence = (sums - estimate * masses) / total
        down, up = down / total, up / total
        return Estimate(estimate, Tail.of(-influence, down, up), Tail.of(influence, up, down), len(sums))

    def widened(self, down: float, up: float) -> "Estimate":
        below, above = (replace(t, shift=t.shift + float(more)) for t, more in ((self.below, down), (self.above, up)))
        return replace(self, below=below, above=above)

    def signed(self, sign: float) -> "Estimate":
        return self if sign > 0 else Estimate(-self.estimate, self.above, self.below, self.groups)

    def interval(self, confidence: float = 0.95) -> dict[str, float]:
        level, freedom = (1 + confidence) / 2, max(self.groups - 1, 1)
        # Student's correction matters when there are only a few clusters.
        stretch = float(stdtrit(freedom, level) / ndtri(level) * np.sqrt(max(self.groups, 2) / freedom))
        lower = self.estimate - self.below.reach(level, stretch)
        if self.floor:
            lower = min(lower, self.floor.interval(confidence)["lower"])
        upper = self.estimate + self.above.reach(level, stretch)
        return {"estimate": self.estimate + 0.0, "lower": lower + 0.0, "upper": upper + 0.0}  # + 0.0 mends -0.0
