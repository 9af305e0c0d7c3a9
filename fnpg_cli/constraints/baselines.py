"""The policies that a lift is measured against, held to the same limits as the policy."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import Prices, masked, patterns
from fnpg_cli.evaluation.tally import one_hot
from fnpg_cli.logs.log import Log


@dataclass(frozen=True)
class Blind:
    """The best policy that ignores the features: a row gets the best action that it may have, or under limits a lot."""

    logits: np.ndarray  # (actions,)
    prices: Prices

    @staticmethod
    def of(merits: np.ndarray, limits: Limits, eligible: np.ndarray | None, weight: np.ndarray) -> "Blind":
        allowed, share = patterns(eligible, weight, len(merits))
        return Blind(merits, Prices.of(masked(np.tile(merits, (len(share), 1)), allowed), share, limits))

    def __call__(self, rows: int, eligible: np.ndarray | None) -> np.ndarray:
        """(rows, actions) probabilities."""
        logits = masked(np.tile(self.logits, (1 if eligible is None else rows, 1)), eligible)
        chances = (
            self.prices.expected(logits) if len(self.prices.hard) else one_hot(logits.argmax(axis=1), len(self.logits))
        )
        return np.broadcast_to(chances, (rows, len(self.logits)))


def merits(scores: np.ndarray, weight: np.ndarray, eligible: np.ndarray | None, caution: np.ndarray) -> np.ndarray:
    """(actions,) logits in proportion to each action's mean score, where it was allowed."""
    allowed = np.ones(scores.shape, bool) if eligible is None else eligible
    advantage = scores - (scores * allowed).sum(axis=1, keepdims=True) / allowed.sum(axis=1, keepdims=True)
    means = weight @ (advantage * allowed) / np.maximum(weight @ allowed, 1e-300)
    known = means[caution == 0]
    return np.where(caution == 0, 20 * (means - known.max()) / (np.ptp(known) or 1), caution)


def frugal(limits: Limits, log: Log) -> dict[str, np.ndarray]:
    """Under limits, one more policy for the tally: each row gets the allowed action that uses least of them."""
    if not len(limits):
        return {}
    strain = (limits.usage / np.maximum(np.abs(limits.bounds), 1e-9)[:, None]).sum(axis=0)
    return {"frugal": one_hot(masked(np.tile(-strain, (len(log), 1)), log.eligible).argmax(axis=1), len(strain))}


def logging_share(limits: Limits, logged: np.ndarray, others: dict[str, np.ndarray]) -> tuple[float, str]:
    """The most rows that can follow the logging policy within the limits, and which of the `others` takes the rest.

    `logged` and `others` are action shares; the last of the others must itself be within the limits.
    """
    excess = limits.usage @ logged - limits.bounds
    over = excess > 1e-9
    for name, shares in others.items():
        slack = limits.bounds - limits.usage @ shares
        if not over.any() or (slack >= -1e-9).all():
            slack = np.maximum(slack, 0)
            return float((slack[over] / (slack[over] + excess[over])).min(initial=1)), name
    return 0.0, name
