"""Each action's expected reward, from a policy's own logits."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.models.terms import Sum


@dataclass(frozen=True)
class Forecast:
    """A policy knows only how the actions differ. This adds what they have in common, and the reward's units."""

    level: Sum  # on the standard scale: the mean over the logged mix of actions, plus a constant for each
    shares: np.ndarray  # (actions,) that mix
    slope: float  # from logits to the standard scale
    shift: float
    spread: float  # negative if a lower reward is better
    limits: tuple[float, float]  # the least and the most that a reward can be

    def __call__(self, logits: np.ndarray, level: np.ndarray) -> np.ndarray:
        """(rows, actions), from logits without any penalty and the outputs of `level`."""
        standard = level + self.slope * (logits - logits @ self.shares[:, None])
        return np.clip(self.shift + self.spread * standard, *self.limits)
