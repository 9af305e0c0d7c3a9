"""How noisy a row's reward is, judged by its main effect. Noisy rows count for less in the reward models."""

from dataclasses import dataclass

import numpy as np

_QUANTILES = (0.2, 0.4, 0.6, 0.8, 0.95)  # a band of its own for the top, where the noise of skewed rewards gathers
_PRIOR_ROWS = 100  # of average noise in each band, so that a quiet band cannot take all the weight
_MOST_PRECISION = 10  # times the average, for the same reason


@dataclass(frozen=True)
class Noise:
    edges: np.ndarray
    precisions: np.ndarray  # one for each band of the main effect; they average 1 over the rows

    @staticmethod
    def of(main_effect: np.ndarray, reward: np.ndarray) -> "Noise":
        squares = (reward - main_effect) ** 2
        if not squares.any():
            return Noise(np.zeros(0), np.ones(1))
        edges = np.quantile(main_effect, _QUANTILES)
        band, bands = np.searchsorted(edges, main_effect), len(edges) + 1
        counts = np.bincount(band, minlength=bands)
        variances = (np.bincount(band, squares, bands) + _PRIOR_ROWS * squares.mean()) / (counts + _PRIOR_ROWS)
        precisions = 1 / np.maximum(variances, squares.mean() / _MOST_PRECISION)
        return Noise(edges, precisions / (counts @ precisions / len(band)))

    def precision(self, main_effect: np.ndarray) -> np.ndarray:
        return self.precisions[np.searchsorted(self.edges, main_effect)]
