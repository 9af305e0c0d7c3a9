"""Logged rows with what the nuisance models say about them: what passes from those models to the estimators."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.scale import RewardScale


def doubly_robust(predicted: np.ndarray, action: np.ndarray, reward: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    """(rows, actions) scores: Q(x, a) + 1[a = A] (Y - Q(x, A)) / p."""
    scores, logged = predicted.copy(), (np.arange(len(action)), action)
    scores[logged] += (reward - predicted[logged]) / propensity
    return scores


@dataclass(frozen=True)
class ScoredRows:
    """A gain is the reward in the log's units, signed so that more is better, less the action's cost."""

    action: np.ndarray  # (rows,)
    gain: np.ndarray  # (rows,)
    propensity: np.ndarray  # (rows,)
    weight: np.ndarray  # (rows,)
    unit: np.ndarray  # (rows,) see Log.units
    predicted: np.ndarray  # (rows, actions) expected gain, by a model that never saw the row
    at_ends: np.ndarray  # (2,) how many of the rewards are the lowest, and the highest, of the whole log
    estimated: np.ndarray | None = None  # (rows, actions) propensities, if they were estimated
    outcomes: dict[str, "ScoredRows"] = field(default_factory=dict)  # the same rows, with each outcome as the gain

    @staticmethod
    def of(
        log: Log,
        unit: np.ndarray,
        predicted: np.ndarray,
        scale: RewardScale,
        costs: np.ndarray,
        estimated: np.ndarray | None = None,
    ) -> "ScoredRows":
        """`predicted` is (rows, actions) standard rewards."""
        assert log.propensity is not None
        at_ends = np.array([np.count_nonzero(log.reward == end) for end in scale.reward_range])
        gain, expected = scale.net(log) - costs[log.action], scale.restored(predicted) - costs
        return ScoredRows(log.action, gain, log.propensity, log.weights, unit, expected, at_ends, estimated)

    def with_outcomes(self, log: Log, predicted: Iterable[np.ndarray], scales: dict[str, RewardScale]) -> "ScoredRows":
        """`predicted` has each outcome's (rows, actions) standard values."""
        free = np.zeros(len(log.actions))
        outcomes = {
            name: ScoredRows.of(log.of_outcome(place), self.unit, own, scales[name], free, self.estimated)
            for place, (name, own) in enumerate(zip(scales, predicted, strict=True))
        }
        return replace(self, outcomes=outcomes)

    def __len__(self) -> int:
        return len(self.action)

    @cached_property
    def scores(self) -> np.ndarray:
        return doubly_robust(self.predicted.astype(np.float64), self.action, self.gain, self.propensity)

    @cached_property
    def expected(self) -> np.ndarray:
        """(rows,) the reward model's opinion of the logged action."""
        return self.predicted[np.arange(len(self)), self.action]

    def importance(self, policy: np.ndarray) -> np.ndarray:
        """(rows,) importance weights of (rows, actions) probabilities."""
        return policy[np.arange(len(policy)), self.action] / self.propensity
