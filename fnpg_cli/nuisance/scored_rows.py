"""Logged rows with what the nuisance models say about them: what passes from those models to the estimators."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fnpg_cli.logs.candidates import Candidates, by_action, on_slots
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
    candidates: Candidates | None = None  # with these, `action` and the arrays over the actions are about slots
    items: int = 0  # in that catalogue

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
        gain, expected = scale.net(log) - costs[log.logged], scale.restored(predicted) - on_slots(costs, log.candidates)
        rows = log.action, gain, log.propensity, log.weights, unit, expected, at_ends, estimated
        return ScoredRows(*rows, candidates=log.candidates, items=len(log.actions))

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

    def by_logged(self, values: np.ndarray) -> np.ndarray:
        """(actions,) sums of (rows,) values, by each row's logged action."""
        if self.candidates is None:
            return np.bincount(self.action, values, self.predicted.shape[1])
        return np.bincount(self.candidates.items[np.arange(len(self)), self.action], values, self.items)

    def offers(self) -> np.ndarray:
        """(actions,) how many rows had each on offer. Fixed actions are taken to be on offer to all."""
        if self.candidates is None:
            return np.full(self.predicted.shape[1], len(self))
        return self.candidates.item_offers(np.ones(len(self)), self.items)

    def shares(self, policy: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """(actions,) the weight of the rows that a policy gives each to."""
        return by_action(policy, weight, self.candidates, self.items)

    def used(self, policy: np.ndarray, usage: np.ndarray) -> np.ndarray:
        """(rows,) what a policy's decisions use, given each action's usage."""
        return (
            policy @ usage if self.candidates is None else np.einsum("is,is->i", policy, usage[self.candidates.items])
        )

    def importance(self, policy: np.ndarray) -> np.ndarray:
        """(rows,) importance weights of (rows, actions) probabilities."""
        return policy[np.arange(len(policy)), self.action] / self.propensity
