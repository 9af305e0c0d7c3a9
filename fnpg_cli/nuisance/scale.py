"""Rewards on a standard scale, so that their own units change no decision."""

from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.family import NUMBER, YES_NO, Family

_RESOLUTION = 2**16  # rounding to this makes the models' input the same, bit for bit, in any units


@dataclass(frozen=True)
class RewardScale:
    """standard = (sign * reward - paid - shift) / spread. With nothing paid, two rewards become 0 and 1."""

    sign: float
    shift: float
    spread: float
    family: Family
    reward_range: tuple[float, float]  # of the whole log, in its own units and sign
    cost_rate: float = 0.0  # the reward that one unit of the log's cost column is worth, if it has one

    @staticmethod
    def for_log(log: Log, layout: Layout) -> "RewardScale":
        """`log` may be any fair sample of the rows."""
        roles = layout.roles
        scale = RewardScale.of(log.reward, layout.reward_range, roles.minimize)
        if roles.cost_column is None:
            return scale
        scale = replace(scale, cost_rate=1 / layout.money.per_reward)
        net = scale.net(log)
        found = RewardScale.of(net, (net.min(), net.max()), False)
        return replace(scale, shift=found.shift, spread=found.spread, family=NUMBER)

    @staticmethod
    def for_outcomes(log: Log, layout: Layout) -> dict[str, "RewardScale"]:
        return {
            own.name: RewardScale.of(log.of_outcome(place).reward, (own.low, own.high), False)
            for place, own in enumerate(layout.outcomes)
        }

    @staticmethod
    def of(reward: np.ndarray, reward_range: tuple[float, float], minimize: bool) -> "RewardScale":
        """From some of a log's rewards, and the range of them all."""
        sign = -1.0 if minimize else 1.0
        low, high = sorted(sign * float(end) for end in reward_range)
        if ((sign * reward == low) | (sign * reward == high)).all():
            return RewardScale(sign, low, high - low or 1.0, YES_NO, reward_range)
        within = (sign * reward - low) / (high - low)  # squares of huge rewards would overflow
        mean, spread = low + float(within.mean()) * (high - low), float(within.std() or 1) * (high - low)
        return RewardScale(sign, mean, spread, NUMBER, reward_range)

    def net(self, log: Log) -> np.ndarray:
        """(rows,) sign * reward, less what the cost column says was paid."""
        paid = self.cost_rate * log.outcomes[:, 0] if self.cost_rate and log.outcomes is not None else 0
        return self.sign * log.reward - paid

    def standard(self, reward: np.ndarray) -> np.ndarray:
        return (self.sign * reward - self.shift) / self.spread

    def restored(self, standard: np.ndarray) -> np.ndarray:
        """As `net` gives it."""
        return self.shift + self.spread * standard.astype(np.float64)

    def examples(self, log: Log) -> Examples:
        target = np.round((self.net(log) - self.shift) / self.spread * _RESOLUTION) / _RESOLUTION
        return Examples(np.arange(len(log)), log.action, target, log.weights / log.weights.mean(), self.family)
