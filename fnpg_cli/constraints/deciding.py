"""How a row gets its action. Serving, evaluating and the shares that `fit` reports all decide here."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.constraints.prices import LEAD, TIE, ShadowPrices
from fnpg_cli.core.arrays import drawn, masked, softmax
from fnpg_cli.core.randomness import Stream, uniform


@dataclass(frozen=True)
class Exploring:
    """A share of each row's probability that is spread over its allowed actions: evenly, but for these prices."""

    share: float
    prices: np.ndarray  # (limits,)

    def mixed(self, chances: np.ndarray, allowed: np.ndarray, use: np.ndarray) -> np.ndarray:
        even = softmax(masked(-np.einsum("l,ila->ia", self.prices, use), allowed))
        return (1 - self.share) * chances + self.share * even


def decide(
    logits: np.ndarray,
    use: np.ndarray,
    prices: ShadowPrices,
    keys: np.ndarray,
    seed: int = 0,
    exploring: Exploring | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's slot, and the (rows, slots) probabilities. Logits are minus infinity where it may not have one.

    Without `exploring` it gets the most probable one, and a tie over a limit is settled by lot. Otherwise one is drawn.
    Lots and draws follow from the row's key.
    """
    if exploring is not None:
        chances = softmax(prices.sampling(logits, use))
        chances = exploring.mixed(chances, np.isfinite(logits), use) if exploring.share else chances
        return drawn(chances, uniform(keys, Stream.DRAWS.seed(seed))), chances
    if len(prices.hard):
        logits = logits - prices.charge(use)
        winner = drawn(softmax(logits / TIE), uniform(keys, Stream.LOTS.seed(seed)))
        logits[np.arange(len(logits)), winner] = logits.max(axis=1) + LEAD
    return logits.argmax(axis=1), softmax(logits)
