"""The rows that a model of the reward is trained or checked on."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.nuisance.family import Family


@dataclass(frozen=True)
class Examples:
    rows: np.ndarray  # ascending positions in the log
    action: np.ndarray
    target: np.ndarray
    weight: np.ndarray  # mean about 1
    family: Family  # the target is 0 or 1, or a number whose spread is about 1

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def mean(self) -> float:
        """With one row of prior, so that it exists for no rows and is never exactly 0 or 1."""
        return float((self.weight @ self.target + self.family.prior_mean) / (self.weight.sum() + 1))

    def take(self, chosen: np.ndarray | slice) -> "Examples":
        return Examples(self.rows[chosen], self.action[chosen], self.target[chosen], self.weight[chosen], self.family)

    def residuals(self, predicted: np.ndarray) -> np.ndarray:
        """(rows,) of (rows, actions) predictions, at the logged actions."""
        return self.target - predicted[np.arange(len(self)), self.action]

    def loss(self, predicted: np.ndarray) -> float:
        return float(self.weight @ self.residuals(predicted) ** 2)
