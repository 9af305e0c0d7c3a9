"""The doubly robust stand-in for a reward that comes to light in steps, any of which may go unobserved.

It starts as the reward that a model expects. Each step that was observed adds its surprise, over the chance of being
observed. So it is right on average if either the expectations or the chances are, and it is the reward itself where
nothing can be missed.
"""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.logs.weighting import importance_weighted


@dataclass(frozen=True)
class Course:
    """What the models say of some rows, and how far each was seen."""

    expected: np.ndarray  # (steps + 1, rows) the reward, for a row that is still open before each step and after all
    chance: np.ndarray  # (steps, rows) that the step is observed, for a row that is still open
    still_open: np.ndarray  # (steps, rows) the chance of that
    seen: np.ndarray  # (rows,) steps that were observed
    reward: np.ndarray  # (rows,) NaN if those did not bring it to light

    def stand_in(self, floor: float) -> np.ndarray:
        """(rows,) No chance counts as less than the `floor`."""
        surprise, closed = np.diff(self.expected, axis=0), np.flatnonzero(~np.isnan(self.reward))
        last = self.seen[closed] - 1, closed
        surprise[last] = self.reward[closed] - self.expected[last]
        surprise *= np.arange(len(surprise))[:, None] < self.seen
        return np.asarray(self.expected[0] + importance_weighted(surprise, np.maximum(self.chance, floor)).sum(axis=0))

    def last_chance(self, floor: float) -> np.ndarray:
        """(rows,) that of the last step that was observed."""
        return np.asarray(np.maximum(self.chance[np.maximum(self.seen - 1, 0), np.arange(len(self.seen))], floor))

    def unreached(self, floor: float) -> np.ndarray:
        """(rows,) the chance of being still open at a step that is hardly ever observed."""
        return np.asarray((self.still_open * (self.chance < floor)).max(axis=0))
