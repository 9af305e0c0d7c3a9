"""The policies that a lift is measured against, held to the same limits as the policy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import ShadowPrices
from fnpg_cli.constraints.tiers import ROUNDING, tiers_of
from fnpg_cli.core.arrays import masked, one_hot
from fnpg_cli.logs.log import Log

_LOGIT_RANGE = 20  # from the worst action to the best: so far beyond TIE that only prices can bring about a mix


@dataclass(frozen=True)
class ConstantPolicy:
    """The best policy that ignores the features. A row gets the best action that it may have; under limits, a mix.

    For a catalogue that is a fixed ranking of the items.
    """

    logits: np.ndarray  # (actions,)
    limits: Limits  # with each action's mean use
    prices: ShadowPrices

    @staticmethod
    def of(logits: np.ndarray, limits: Limits, *logs: Log) -> "ConstantPolicy":
        """With the prices that these padded rows set."""
        rows = tiers_of(logs[0].offers, limits).constant_rows(logits, logs) if limits else None
        return ConstantPolicy(logits, limits, rows.prices(limits.bounds) if rows else ShadowPrices.none(limits))

    def __call__(self, log: Log) -> np.ndarray:
        """(rows, actions) probabilities."""
        logits = masked(log.offers.on_slots(self.logits), log.eligible)
        actions, use = log.slots, log.offers.on_slots(self.limits.usage)
        chances = self.prices.expected(logits, use) if self.limits else one_hot(logits.argmax(axis=1), actions)
        return np.broadcast_to(chances, (len(log), actions))


def constant_logits(
    scores: np.ndarray, weight: np.ndarray, eligible: np.ndarray | None, penalty: np.ndarray
) -> np.ndarray:
    """(actions,) logits in proportion to each action's mean score, where it was allowed."""
    allowed = np.ones(scores.shape, bool) if eligible is None else eligible
    advantage = scores - (scores * allowed).sum(axis=1, keepdims=True) / allowed.sum(axis=1, keepdims=True)
    means = weight @ (advantage * allowed) / np.maximum(weight @ allowed, 1e-300)
    return np.where(penalty == 0, spread_out(means, means[penalty == 0]), penalty)


def spread_out(means: np.ndarray, known: np.ndarray) -> np.ndarray:
    """As the logits of a constant policy, whose range is that of the `known` ones."""
    return np.asarray(_LOGIT_RANGE * (means - known.max()) / (np.ptp(known) or 1))


def least_use_policy(constant: ConstantPolicy, log: Log) -> np.ndarray | None:
    """(rows, actions) each row gets the allowed action that uses least of the limits, if there are any."""
    if not len(limits := constant.limits):
        return None
    use = (limits.usage / np.maximum(np.abs(limits.bounds), ROUNDING)[:, None]).sum(axis=0)
    use = use - tiers_of(log.offers, limits).tie_break(constant.logits)
    logits = np.broadcast_to(log.offers.on_slots(-use), (len(log), log.slots))
    return one_hot(masked(logits, log.eligible).argmax(axis=1), log.slots)


def logging_share(bounds: np.ndarray, logged: np.ndarray, others: Sequence[np.ndarray]) -> tuple[float, int]:
    """The most rows that can follow the logging policy within the limits, and which of the `others` takes the rest.

    `logged` and `others` are (limits,) mean uses; the last of the others must itself be within the limits.
    """
    excess = logged - bounds
    over = excess > ROUNDING
    for place, used in enumerate(others):
        slack = bounds - used
        if not over.any() or (slack >= -ROUNDING).all():
            slack = np.maximum(slack, 0)
            return float((slack[over] / (slack[over] + excess[over])).min(initial=1)), place
    return 0.0, len(others) - 1
