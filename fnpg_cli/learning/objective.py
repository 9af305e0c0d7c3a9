"""The entropy-regularized value J of a policy on some rows, and its first and second order geometry."""

from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.core.arrays import log_softmax

_NEGLIGIBLE = -30  # a log probability that counts as 0, which keeps the arithmetic out of slow subnormal numbers


@dataclass(frozen=True)
class Objective:
    """J(pi) = the weighted mean over rows of sum_a pi(a) exposure(a) (score(a) - entropy log pi(a)).

    Doubly robust scores need no exposure. With the reward as the score, and exposure 1[a = A] / p,
    this is the paper's importance-weighted J.
    """

    rows: np.ndarray  # ascending positions in the log
    scores: np.ndarray  # (rows, actions)
    weight: np.ndarray  # (rows,) with mean about 1
    entropy: float
    exposure: np.ndarray | None = None  # (rows, actions)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, chosen: np.ndarray) -> "Objective":
        exposure = None if self.exposure is None else self.exposure[chosen]
        return replace(
            self, rows=self.rows[chosen], scores=self.scores[chosen], weight=self.weight[chosen], exposure=exposure
        )

    def at(self, logits: np.ndarray) -> "Point":
        log_policy = log_softmax(logits)
        policy = np.exp(np.maximum(log_policy, _NEGLIGIBLE - 1)) * (log_policy > _NEGLIGIBLE)
        mass = policy * self.weight[:, None]
        if self.exposure is not None:
            mass *= self.exposure
        pull = mass * (self.scores - self.entropy * log_policy)
        total = float(self.weight.sum(dtype=np.float64))
        value = float(pull.sum(dtype=np.float64)) / max(total, 1e-300)
        pull -= self.entropy * mass  # from differentiating log pi; under importance weights it does not cancel
        return Point(policy, mass, pull - policy * row_sums(pull), value, total)


@dataclass(frozen=True)
class Point:
    """An objective at one policy. A direction is a (rows, actions) change of the logits."""

    policy: np.ndarray  # (rows, actions)
    mass: np.ndarray  # (rows, actions) the measure P pi / pi_b, times `total`
    gradient: np.ndarray  # (rows, actions) of J in the logits, times `total`
    value: float
    total: float

    def centred(self, direction: np.ndarray) -> np.ndarray:
        """The change of log pi that a direction causes: a member of the tangent space."""
        return direction - np.einsum("ia,ia->i", self.policy, direction)[:, None]

    def fisher(self, direction: np.ndarray) -> np.ndarray:
        """The Fisher operator in the logits, times `total`."""
        weighted = self.mass * self.centred(direction)
        return weighted - self.policy * row_sums(weighted)

    @property
    def curvature(self) -> np.ndarray:
        """The diagonal of `fisher`: pi (1 - pi) for doubly robust scores."""
        return np.maximum(self.mass * (1 - 2 * self.policy) + self.policy**2 * row_sums(self.mass), 0)

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(rows,) each row's part of `inner`."""
        return (
            np.einsum("ia,ia,ia->i", self.mass, self.centred(first), self.centred(second), dtype=np.float64)
            / self.total
        )

    def inner(self, first: np.ndarray, second: np.ndarray) -> float:
        """The paper's inner product P (pi / pi_b) f g."""
        return float(self.products(first, second).sum())


def row_sums(matrix: np.ndarray) -> np.ndarray:
    """(rows, 1). A product is several times faster than sum(axis=1) on a narrow matrix."""
    return matrix @ np.ones((matrix.shape[1], 1), matrix.dtype)
