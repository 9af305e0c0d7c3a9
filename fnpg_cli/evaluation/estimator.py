"""What an estimator of a policy's value is. The estimators themselves are in `estimators/`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fnpg_cli.evaluation.interval import Estimate
from fnpg_cli.nuisance.scored_rows import ScoredRows


@dataclass(frozen=True)
class Unseen:
    """What a log may have failed to show about a policy, which an interval must allow for."""

    lowest: float  # gain that a row can have
    highest: float
    below_model: float  # how far such a gain can lie from what the reward model expects
    above_model: float
    weight: float  # the importance weight that a row missed by chance would probably have
    unsupported: float  # the share of the policy's decisions that the log never shows


@dataclass(frozen=True)
class Estimator:
    """A ratio of two sums over the rows, so that it can be added up a batch at a time."""

    title: str
    # From the rows and the policy's (rows, actions) probabilities: each row's numerator and denominator.
    terms: Callable[[ScoredRows, np.ndarray], tuple[np.ndarray, np.ndarray]]
    # From those, summed in independent groups: an estimate, a bare number if it has no interval, or None.
    estimate: Callable[[np.ndarray, np.ndarray, Unseen], Estimate | float | None]
