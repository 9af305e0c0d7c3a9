"""How much a policy leaves to gain, and how much of that more rows would bring. See docs/regret.md.

If the truth is the reward model plus an error, the best policy is worth the mean of each row's largest true gain.
Averaged over draws of the error, that less the policy's own value is the expected regret.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fnpg_cli.core.arrays import masked
from fnpg_cli.evaluation.interval import Interval

if TYPE_CHECKING:  # it brings LightGBM with it, which opening a policy file does not need
    from fnpg_cli.diagnosis.expected_gains import ExpectedGains

# These were fitted along with the usual errors, on the same simulated worlds.
UPPER_ERRORS = 2.1  # times the usual errors, so that the upper figure covers the regret in over 90% of fits
_RATE, _ROUGH_RATE = 0.6, 0.25  # regret falls as rows ** -rate, and more slowly while the effects are lost in noise


@dataclass(frozen=True)
class Headroom:
    """The best possible value less the policy's, in reward units."""

    estimate: float
    upper: float
    learnable: float  # the part of the estimate that endless rows would bring
    class_gap: float | None  # the part that the policy's class gives up; None if it can hold any policy
    rough: bool  # the log leaves more unknown than it shows

    @staticmethod
    def of(expected: "ExpectedGains", narrow_class: bool, spread: float, ceiling: float) -> "Headroom":
        """One standard unit is `spread`, and no regret can exceed `ceiling`."""
        gains, allowed, value = expected.gains, expected.allowed, expected.value

        def in_units(size: float) -> float:
            return float(np.clip(size * spread, 0, ceiling))

        policy_value, best = value(gains, expected.policy_gains), value(gains)
        likely, utmost = (value(gains + times * expected.errors) for times in (1, UPPER_ERRORS))
        estimate = learnable = in_units(likely - policy_value)
        class_gap = None
        if narrow_class:
            in_class = value(gains, expected.class_gains)
            unknown = value(expected.class_gains + expected.class_errors) - value(expected.class_gains)
            class_gap = min(in_units(best - in_class), estimate)
            learnable = min(in_units(unknown + max(in_class - policy_value, 0)), estimate - class_gap)
        shown = expected.mean(masked(gains, allowed).max(axis=1) - np.mean(gains, axis=1, where=allowed))
        return Headroom(
            estimate, max(in_units(utmost - policy_value), estimate), learnable, class_gap, utmost - best > shown
        )

    def gain(self, times: float) -> float:
        """From learning on so many times the rows."""
        return float(self.learnable * (1 - times ** -(_ROUGH_RATE if self.rough else _RATE)))

    def at_least(self, loss: Interval) -> "Headroom":
        """If held-out rows show a loss against another policy, that much is left, whatever the model says."""
        if loss.lower <= 0:
            return self
        return replace(self, estimate=max(self.estimate, loss.estimate), upper=max(self.upper, loss.upper))

    def pooled(self, partitions: int) -> "Headroom":
        """If this is one partition's, that of the policy which learns from them all. It is no surer for that."""
        gain = self.gain(partitions)
        return replace(self, estimate=self.estimate - gain, upper=self.upper - gain, learnable=self.learnable - gain)


def widest_gap(expected: "ExpectedGains") -> float:
    """The mean gap between a row's best and worst action, with errors of the upper size."""
    gains = expected.gains + UPPER_ERRORS * expected.errors
    return expected.mean(masked(gains, expected.allowed).max(axis=2) + masked(-gains, expected.allowed).max(axis=2))
