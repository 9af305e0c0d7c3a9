"""Self-normalized: the sum of w * gain over the sum of w. If no row got the policy's action, there is no estimate."""

import numpy as np

from fnpg_cli.evaluation.estimator import Estimator, Unseen
from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.nuisance.scored_rows import ScoredRows


def _terms(rows: ScoredRows, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return rows.importance(policy) * rows.gain, rows.importance(policy)


def _estimate(sums: np.ndarray, masses: np.ndarray, unseen: Unseen) -> Estimate | None:
    if not masses.any():
        return None
    estimate = sums.sum() / masses.sum()
    down, up = estimate - unseen.lowest, unseen.highest - estimate
    found = Estimate.of_ratio(sums, masses, unseen.weight * down, unseen.weight * up)
    return found.widened(unseen.unsupported * down, unseen.unsupported * up)


ESTIMATOR = Estimator("Self-normalized (SNIPS)", _terms, _estimate)
