"""The rows that a model of the reward is trained or checked on."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Examples:
    rows: np.ndarray  # ascending positions in the log
    action: np.ndarray
    target: np.ndarray
    weight: np.ndarray  # mean about 1
    binary: bool  # the target is 0 or 1; otherwise its spread is about 1

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def mean(self) -> float:
        """With one row of prior, so that it exists for no rows and is never exactly 0 or 1."""
        return float((self.weight @ self.target + 0.5 * self.binary) / (self.weight.sum() + 1))

    def linked(self, mean: float) -> float:
        """A mean on the scale that the models add up on."""
        return float(np.log(mean / (1 - mean))) if self.binary else mean

    def take(self, chosen: np.ndarray | slice) -> "Examples":
        return Examples(self.rows[chosen], self.action[chosen], self.target[chosen], self.weight[chosen], self.binary)

    def residuals(self, predicted: np.ndarray) -> np.ndarray:
        """(rows,) of (rows, actions) predictions, at the logged actions."""
        return self.target - predicted[np.arange(len(self)), self.action]

    def loss(self, predicted: np.ndarray) -> float:
        return float(self.weight @ self.residuals(predicted) ** 2)
