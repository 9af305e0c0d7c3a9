"""Running sums from which every estimate and interval follows.

Rows are summed into a fixed number of independent groups (a cluster always lands in one), so a tally takes the
same memory for any log, and tallies of batches or of a cluster's partitions simply add.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fnpg_cli.logs.log import Log

GROUPS = 32_768
COARSE_GROUPS = 1_024  # for the sums kept once per action
WEIGHT_EDGES = np.array([0.5, 1.5, 2.5, 5, 10, 20, 50, 100, 1000])


@dataclass(frozen=True)
class Scored:
    """Logged rows with their out-of-fold nuisances. A gain is the reward, signed so that more is better, less cost."""

    action: np.ndarray  # (rows,)
    gain: np.ndarray  # (rows,)
    propensity: np.ndarray  # (rows,)
    weight: np.ndarray  # (rows,)
    unit: np.ndarray  # (rows,) the cluster's hash, or the row's number
    predicted: np.ndarray  # (rows, actions) expected gain
    at_ends: np.ndarray  # (2,) how many of the rewards are the lowest, and the highest, of the whole log

    @staticmethod
    def of(
        log: Log,
        unit: np.ndarray,
        propensity: np.ndarray,
        expected: np.ndarray,
        sign: float,
        costs: np.ndarray,
        reward_range: tuple[float, float],
    ) -> "Scored":
        """`expected` is (rows, actions) sign * reward."""
        at_ends = np.array([np.count_nonzero(log.reward == end) for end in reward_range])
        gain = sign * log.reward - costs[log.action]
        return Scored(log.action, gain, propensity, log.weights, unit, expected - costs, at_ends)

    @cached_property
    def scores(self) -> np.ndarray:
        return doubly_robust(self.predicted.astype(np.float64), self.action, self.gain, self.propensity)

    @cached_property
    def group(self) -> np.ndarray:
        return (self.unit % GROUPS).astype(np.intp)

    def ratio(self, policy: np.ndarray) -> np.ndarray:
        """(rows,) importance weights of (rows, actions) probabilities."""
        return policy[np.arange(len(policy)), self.action] / self.propensity

    def grouped(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, self.weight * values, GROUPS)


def doubly_robust(predicted: np.ndarray, action: np.ndarray, reward: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    """(rows, actions) scores: Q(x, a) + 1[a = A] (Y - Q(x, A)) / p."""
    scores, logged = predicted.copy(), (np.arange(len(action)), action)
    scores[logged] += (reward - predicted[logged]) / propensity
    return scores


@dataclass
class Tally:
    """Named arrays that add, and the range of the gains.

    Keys are "<policy>/<sum>". The policy "value" is the one under study; the others are its baselines.
    """

    sums: dict[str, np.ndarray] = field(default_factory=dict)
    lowest: float = np.inf
    highest: float = -np.inf
    max_weight: float = 0.0
    min_propensity: float = 1.0

    def __getitem__(self, key: str) -> np.ndarray:
        return self.sums[key]

    def __contains__(self, policy: str) -> bool:
        return f"{policy}/dr" in self.sums

    def merge(self, other: "Tally") -> "Tally":
        for key, values in other.sums.items():
            self._add(key, values)
        self.lowest, self.highest = min(self.lowest, other.lowest), max(self.highest, other.highest)
        self.max_weight = max(self.max_weight, other.max_weight)
        self.min_propensity = min(self.min_propensity, other.min_propensity)
        return self

    def add(self, rows: Scored, policies: Mapping[str, np.ndarray], usage: np.ndarray | None = None) -> None:
        """Count a batch. Policies are (rows, actions) probabilities; `usage` is (limits, actions)."""
        if not len(rows.action):
            return
        target, actions = policies["value"], rows.predicted.shape[1]
        ratio = rows.ratio(target)
        self.merge(Tally({}, rows.gain.min(), rows.gain.max(), ratio.max(), rows.propensity.min()))
        self._add("rows", np.array([len(ratio), np.count_nonzero(ratio), *rows.at_ends]))
        self._add("mass", rows.grouped(np.ones(len(ratio))))
        self._add("gain", rows.grouped(rows.gain))
        self._add("logged_shares", np.bincount(rows.action, rows.weight, actions))
        self._add("weights", np.bincount(np.searchsorted(WEIGHT_EDGES, ratio), minlength=len(WEIGHT_EDGES) + 1))
        self._add("ips", rows.grouped(ratio * rows.gain))
        self._add("dm", rows.weight @ np.einsum("ia,ia->i", target, rows.predicted))
        coarse = rows.group % COARSE_GROUPS
        self._add("constants", np.array([np.bincount(coarse, rows.weight * s, COARSE_GROUPS) for s in rows.scores.T]))
        if usage is not None and len(usage):
            self._add("usage", np.array([rows.grouped(target @ limit) for limit in usage]))
        for name, policy in policies.items():
            own = rows.ratio(policy)
            self._add(f"{name}/dr", rows.grouped(np.einsum("ia,ia->i", policy, rows.scores)))
            self._add(f"{name}/ratio", rows.grouped(own))
            self._add(f"{name}/shares", rows.weight @ policy)
            self._add(f"{name}/moments", _moments(rows.weight * own))
            self._add(f"{name}/gap_moments", _moments(rows.weight * np.abs(own - ratio)))
            self._add(f"{name}/disagreement", rows.weight @ np.abs(policy - target).sum(axis=1) / 2)

    def _add(self, key: str, values: np.ndarray) -> None:
        self.sums[key] = self.sums[key] + values if key in self.sums else np.asarray(values)


def one_hot(choice: np.ndarray, actions: int) -> np.ndarray:
    """Decisions as (rows, actions) probabilities."""
    return (choice[:, None] == np.arange(actions)).astype(np.float64)


def _moments(weights: np.ndarray) -> np.ndarray:
    return np.array([weights.sum(), weights @ weights, (weights * weights) @ weights])
