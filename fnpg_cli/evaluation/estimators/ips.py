"""Inverse propensity scoring: the mean of w * gain."""

import numpy as np

from fnpg_cli.evaluation.estimator import Estimator, Unseen
from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.nuisance.scored_rows import ScoredRows


def _terms(rows: ScoredRows, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return rows.importance(policy) * rows.gain, np.ones(len(rows))


def _estimate(sums: np.ndarray, masses: np.ndarray, unseen: Unseen) -> Estimate:
    down, up = max(-unseen.lowest, 0), max(unseen.highest, 0)
    found = Estimate.of_ratio(sums, masses, unseen.weight * down, unseen.weight * up)
    return found.widened(unseen.unsupported * down, unseen.unsupported * up)


ESTIMATOR = Estimator("Importance-weighted (IPS)", _terms, _estimate)
