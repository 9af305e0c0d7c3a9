"""How noisy a row's reward is, judged by its baseline. Noisy rows count for less in the reward models."""

from dataclasses import dataclass

import numpy as np

_QUANTILES = (0.2, 0.4, 0.6, 0.8, 0.95)
_PRIOR_ROWS = 100  # of average noise in each band, so that a quiet band cannot take all the weight


@dataclass(frozen=True)
class Noise:
    edges: np.ndarray
    precisions: np.ndarray  # one for each band of the baseline; they average 1 over the rows

    @staticmethod
    def of(baseline: np.ndarray, reward: np.ndarray) -> "Noise":
        squares = (reward - baseline) ** 2
        if not squares.any():
            return Noise(np.zeros(0), np.ones(1))
        edges = np.quantile(baseline, _QUANTILES)
        band, bands = np.searchsorted(edges, baseline), len(edges) + 1
        counts = np.bincount(band, minlength=bands)
        variances = (np.bincount(band, squares, bands) + _PRIOR_ROWS * squares.mean()) / (counts + _PRIOR_ROWS)
        precisions = 1 / np.maximum(variances, squares.mean() / 10)
        return Noise(edges, precisions / (counts @ precisions / len(band)))

    def precision(self, baseline: np.ndarray) -> np.ndarray:
        return self.precisions[np.searchsorted(self.edges, baseline)]
