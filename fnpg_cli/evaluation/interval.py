"""Confidence intervals for a ratio of sums, that hold up where the normal one does not.

The limits are quantiles of the Bayesian bootstrap of the estimate, matched by three moments, so they lean the way
the data are skewed. Each side also admits part of one extreme row that the log could have missed by chance. For
a plain rate this gives nearly the Jeffreys interval; as the log grows it becomes the normal one.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaincinv, ndtri, stdtrit

# These four were tuned by simulation, on the worlds of benchmarks/honesty.py with other draws, for 95% coverage at the
# least width. See "Where the allowances come from" in docs/evaluation.md.
_MISSED_ROWS = 0.65  # of an extreme row. Jeffreys' interval admits half an event and Clopper-Pearson's a whole one.
_LEAST_ALLOWANCE = 0.05  # the share of that which stays, however well the tails balance
_OPPOSITE_REACH = 1.2  # the tails balance if the other one reaches 1 / 1.2 as far,
_TAIL_EVIDENCE = 6  # and the rows on each side amount to a sixth of the extreme row

_LEAST_SKEW = 1e-4  # as good as normal; at 0 the gamma's shape would be infinite


@dataclass(frozen=True)
class Interval:
    estimate: float
    lower: float
    upper: float

    @property
    def width(self) -> float:
        return self.upper - self.lower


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
        this_side, opposite = (float(np.linalg.norm(side)) for side in (relative[relative > 0], relative[relative < 0]))
        # Where the log shows both tails and they can reach equally far, missed rows cancel and need no allowance.
        opposite_reach = max(-float(relative.min()), unseen_opposite / extreme)
        balance = min(_OPPOSITE_REACH * opposite_reach, _TAIL_EVIDENCE * min(this_side, opposite))
        missed = _MISSED_ROWS * max(1 - balance, _LEAST_ALLOWANCE)
        spread = float(np.sqrt(this_side**2 + opposite**2 + missed))
        # A short tail earns no narrower limit than the normal one: skewness is noisy just when it matters.
        skew = max(2 * float((relative * relative) @ relative + missed) / spread**3, _LEAST_SKEW)
        return Tail(missed * extreme, spread * extreme, skew)

    def reach(self, level: float, stretch: float) -> float:
        shape = 4 / self.skew**2
        return max(self.shift + self.spread * stretch * float((gammaincinv(shape, level) - shape) / np.sqrt(shape)), 0)


@dataclass(frozen=True)
class Base:
    """The value that a lift is measured from, as a gain."""

    value: "Estimate"
    correlation: float  # of its error with the lift's


@dataclass(frozen=True)
class Estimate:
    """Enough to give an interval at any confidence, without the rows."""

    estimate: float
    below: Tail
    above: Tail
    groups: int  # of independent rows
    floor: "Estimate | None" = None  # the lower limit is never above this one's
    null_spread: float = 1.0  # how many times as far the estimate would spread if the truth were 0
    base: Base | None = None  # of a lift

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
        return replace(self, below=below, above=above, floor=self.floor and self.floor.widened(down, up))

    def signed(self, sign: float) -> "Estimate":
        if sign > 0:
            return self
        return replace(self, estimate=-self.estimate, below=self.above, above=self.below, floor=None, base=None)

    def interval(self, confidence: float = 0.95) -> Interval:
        level, freedom = (1 + confidence) / 2, max(self.groups - 1, 1)
        # Student's correction matters when there are only a few clusters.
        stretch = float(stdtrit(freedom, level) / ndtri(level) * np.sqrt(max(self.groups, 2) / freedom))
        lower = self.estimate - self.below.reach(level, stretch)
        upper = self.estimate + self.above.reach(level, stretch)
        # An interval holds every value that a test would not reject, and the test of 0 has a spread of its own.
        towards_zero = self.below if self.estimate > 0 else self.above
        if abs(self.estimate) <= towards_zero.reach(level, stretch * self.null_spread):
            lower, upper = min(lower, 0), max(upper, 0)
        if self.floor:
            lower = min(lower, self.floor.interval(confidence).lower)
        return Interval(self.estimate + 0.0, lower + 0.0, upper + 0.0)  # + 0.0 mends -0.0

    def relative(self, confidence: float, sign: float) -> Interval | None:
        """A lift over its base's value, which is the gain times `sign`. None unless that is surely positive.

        As in Fieller's interval, the limits are the shares r for which lift - r * base could just be 0. Each of the two
        brings the reach of its own interval, with all its allowances, so a gain is claimed by both or by neither.
        """
        if not self.base or (base := self.base.value.signed(sign).interval(confidence)).lower <= 0:
            return None
        lift, correlation = self.interval(confidence), sign * self.base.correlation
        share = lift.estimate / base.estimate

        def limit(end: float, side: int) -> float:
            outwards = side * end > 0  # away from 0, as a smaller base would take it
            reach = abs(end - lift.estimate) / base.estimate
            moved = abs((base.lower if outwards else base.upper) / base.estimate - 1)
            a, b, c = 1 - moved**2, share - correlation * reach * moved, share**2 - reach**2  # a r^2 - 2 b r + c = 0
            root = side * math.sqrt(max(b**2 - a * c, 0))
            return (b + root) / a if outwards else c / (b - root) if end else 0.0

        return Interval(share, limit(lift.lower, -1), limit(lift.upper, 1))
