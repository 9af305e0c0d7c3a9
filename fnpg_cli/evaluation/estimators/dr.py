"""Doubly robust: the mean of Q(policy) + w (gain - Q(logged action)). It gives the reported value."""

import numpy as np

from fnpg_cli.evaluation.estimator import Estimator, Unseen
from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.nuisance.scored_rows import ScoredRows


def _terms(rows: ScoredRows, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return rows.score(policy), np.ones(len(rows))


def _estimate(sums: np.ndarray, masses: np.ndarray, unseen: Unseen) -> Estimate:
    found = Estimate.of_ratio(sums, masses, unseen.weight * unseen.below_model, unseen.weight * unseen.above_model)
    centre = float(np.clip(found.estimate, unseen.lowest, unseen.highest))
    return found.widened(unseen.unsupported * (centre - unseen.lowest), unseen.unsupported * (unseen.highest - centre))


ESTIMATOR = Estimator("Doubly robust (DR)", _terms, _estimate)
