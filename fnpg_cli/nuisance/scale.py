"""Rewards on a standard scale, so that their own units change no decision."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.examples import Examples

_RESOLUTION = 2**16  # rounding to this makes the models' input the same, bit for bit, in any units


@dataclass(frozen=True)
class RewardScale:
    """standard = (sign * reward - shift) / spread. A reward with two values becomes 0 or 1."""

    sign: float
    shift: float
    spread: float
    binary: bool
    reward_range: tuple[float, float]  # of the whole log, in its own units and sign

    @staticmethod
    def of(reward: np.ndarray, reward_range: tuple[float, float], minimize: bool) -> "RewardScale":
        """From some of a log's rewards, and the range of them all."""
        sign = -1.0 if minimize else 1.0
        low, high = sorted(sign * float(end) for end in reward_range)
        if ((sign * reward == low) | (sign * reward == high)).all():
            return RewardScale(sign, low, high - low or 1.0, True, reward_range)
        within = (sign * reward - low) / (high - low)  # squares of huge rewards would overflow
        mean, spread = low + float(within.mean()) * (high - low), float(within.std() or 1) * (high - low)
        return RewardScale(sign, mean, spread, False, reward_range)

    def standard(self, reward: np.ndarray) -> np.ndarray:
        return (self.sign * reward - self.shift) / self.spread

    def restored(self, standard: np.ndarray) -> np.ndarray:
        """sign * reward, in the log's units."""
        return self.shift + self.spread * standard.astype(np.float64)

    def examples(self, log: Log) -> Examples:
        target = np.round(self.standard(log.reward) * _RESOLUTION) / _RESOLUTION
        return Examples(np.arange(len(log)), log.action, target, log.weights / log.weights.mean(), self.binary)
