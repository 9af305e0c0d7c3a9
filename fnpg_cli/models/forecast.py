"""Each action's expected reward."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.models.terms import Sum


@dataclass(frozen=True)
class Forecast:
    """A policy's logits say only how the actions differ. This adds what they lack, and the reward's units."""

    level: Sum  # on the standard scale
    shares: np.ndarray  # (actions,) of the log; the logits count from their mean under these. Empty for a catalogue.
    slope: float  # from logits to the standard scale; 0 if `level` has it all
    shift: float
    spread: float  # negative if a lower reward is better
    limits: tuple[float, float]  # the least and the most that a reward can be

    def __call__(self, logits: np.ndarray, level: np.ndarray) -> np.ndarray:
        """(rows, actions), from logits without any penalty and the outputs of `level`."""
        standard = level + self.slope * (logits - logits @ self.shares[:, None] if len(self.shares) else logits)
        return np.clip(self.shift + self.spread * standard, *self.limits)
