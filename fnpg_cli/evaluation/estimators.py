"""Estimates from a tally, in units of gain."""

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.evaluation.tally import COARSE_GROUPS, Tally


class Estimators:
    def __init__(self, tally: Tally) -> None:
        self.tally = tally
        self._used = tally["mass"] > 0
        self.mass = float(tally["mass"].sum())
        self.mean = float(tally["gain"].sum() / self.mass)
        # A reward that never varied, such as no clicks at all, is given a unit of room.
        self.lowest = float(tally.lowest)
        self.highest = float(tally.highest if tally.highest > tally.lowest else tally.lowest + 1)
        # How far an unseen reward could lie from what the reward model expects.
        self._down, self._up = max(self.mean, self.dm()) - self.lowest, self.highest - min(self.mean, self.dm())
        self._row = self.mass / float(tally["rows"][0])

    def dr(self, policy: str = "value") -> Estimate:
        """Doubly robust: the mean of sum_a pi(a) score(a)."""
        weight = self._typical(f"{policy}/moments")
        found = self._mean(self.tally[f"{policy}/dr"], weight * self._down, weight * self._up)
        unsupported = self.unsupported(policy)
        centre = float(np.clip(found.estimate, self.lowest, self.highest))
        return found.widened(unsupported * (centre - self.lowest), unsupported * (self.highest - centre))

    def standard_error(self) -> float:
        """Of `dr`. The intervals do not rest on it, because a normal one is too often too short."""
        sums, masses = self.tally["value/dr"], self.tally["mass"]
        return float(np.hypot.reduce(sums - sums.sum() / self.mass * masses) / self.mass)

    def ips(self) -> Estimate:
        """Inverse propensity: the mean of w * gain."""
        weight, down, up = self._typical("value/moments"), max(-self.lowest, 0), max(self.highest, 0)
        unsupported = self.unsupported()
        return self._mean(self.tally["ips"], weight * down, weight * up).widened(unsupported * down, unsupported * up)

    def snips(self) -> Estimate | None:
        """Self-normalized: sum(w * gain) / sum(w). With no matching row there is no estimate."""
        sums, masses = self.tally["ips"], self.tally["value/ratio"]
        if not masses.any():
            return None
        estimate, weight = sums.sum() / masses.sum(), self._typical("value/moments")
        down, up = estimate - self.lowest, self.highest - estimate
        found = Estimate.of_ratio(sums[self._used], masses[self._used], weight * down, weight * up)
        return found.widened(self.unsupported() * down, self.unsupported() * up)

    def dm(self) -> float:
        """Direct: the reward model's own opinion."""
        return float(self.tally["dm"] / self.mass)

    def lift(self, baseline: str) -> Estimate:
        """The paired difference from another policy on the same rows."""
        return self._difference(self.tally[f"{baseline}/dr"], self._gap(baseline), self._blind(baseline))

    def lift_over_logging(self, share: float = 1.0, rest: str = "value") -> Estimate:
        """Over the logging policy; or over following it for a `share` of the rows and the policy `rest` otherwise."""
        baseline = share * self.tally["gain"] + (1 - share) * self.tally[f"{rest}/dr"]
        blind = self.unsupported() + (1 - share) * self.unsupported(rest)
        return self._difference(baseline, self._typical("value/moments"), blind)

    def lift_over_constant(self, action: int) -> Estimate:
        """Over giving every row one action."""
        mass, value = (self.tally[key].reshape(-1, COARSE_GROUPS).sum(axis=0) for key in ("mass", "value/dr"))
        reach = self._gap("constant") * max(self._down, self._up)
        gap = value - self.tally["constants"][action]
        return Estimate.of_ratio(gap[mass > 0], mass[mass > 0], reach, reach)

    def uses(self, limits: Limits) -> dict[str, Estimate]:
        """The mean use of each limit."""
        return {
            name: self._mean(self.tally["usage"][place], 0, float(limits.usage[place].max()) * self._row)
            for place, name in enumerate(limits.names)
        }

    def unsupported(self, policy: str = "value") -> float:
        """The share of decisions that the log demonstrably never shows: importance weights should average 1."""
        mean_weight = self._mean(self.tally[f"{policy}/ratio"], 0, self._typical(f"{policy}/moments"))
        return max(0.0, 1 - mean_weight.interval()["upper"])

    def effective_rows(self) -> float:
        total, energy, _ = self.tally["value/moments"]
        return float(total**2 / energy) if energy else 0.0

    def _mean(self, sums: np.ndarray, down: float, up: float) -> Estimate:
        return Estimate.of_ratio(sums[self._used], self.tally["mass"][self._used], down, up)

    def _difference(self, baseline: np.ndarray, weight: float, blind: float) -> Estimate:
        reach, unknown = weight * max(self._down, self._up), min(blind, 1) * (self.highest - self.lowest)
        return self._mean(self.tally["value/dr"] - baseline, reach, reach).widened(unknown, unknown)

    def _typical(self, moments: str) -> float:
        """The importance weight of the rows that make up the variance, which a missed row would probably have too."""
        _, squares, cubes = self.tally[moments]
        return float(cubes / squares) if squares else self._row

    def _gap(self, baseline: str) -> float:
        if not self.tally[f"{baseline}/disagreement"]:
            return 0.0
        matched = self.tally[f"{baseline}/gap_moments"][0] > 0
        return self._typical(f"{baseline}/gap_moments" if matched else "value/moments")

    def _blind(self, baseline: str) -> float:
        differing = float(self.tally[f"{baseline}/disagreement"] / self.mass)
        return min(differing, self.unsupported() + self.unsupported(baseline))
