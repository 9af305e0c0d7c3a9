"""The direct method: the mean of Q(policy). Its error is the reward model's bias, so it has no interval."""

import numpy as np

from fnpg_cli.evaluation.estimator import Estimator, Unseen
from fnpg_cli.nuisance.scored_rows import ScoredRows


def _terms(rows: ScoredRows, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return rows.direct(policy), np.ones(len(rows))


def _estimate(sums: np.ndarray, masses: np.ndarray, unseen: Unseen) -> float:
    return float(sums.sum() / masses.sum())


ESTIMATOR = Estimator("Direct (reward model alone)", _terms, _estimate)
