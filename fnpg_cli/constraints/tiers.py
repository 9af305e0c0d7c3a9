"""The rows that prices are set on, and a catalogue's items in tiers: those that use the limits alike.

A price cannot tell two items of a tier apart, so a row's candidates come down to one logit for each tier. That keeps
the pricing as small as it is for a few fixed actions, however many items there are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import TIE, Prices, set_prices
from fnpg_cli.logs.log import Log


@dataclass(frozen=True)
class Tiers:
    of_item: np.ndarray  # (actions + 1,) the last is for a new item, which uses nothing
    limits: Limits  # with the tiers as their actions

    @staticmethod
    def of(limits: Limits, apart: Sequence[int] = ()) -> "Tiers":
        """Each of the items `apart` is a tier of its own, so that it can be withdrawn."""
        if not limits:
            return Tiers(np.zeros(len(limits.costs) + 1, np.intp), Limits(np.zeros(1)))
        traits = np.pad(limits.usage, ((0, 1), (0, 1)))
        traits[-1, list(apart)] = 1 + np.arange(len(apart))
        named = np.append(np.flatnonzero(traits.any(axis=0)), traits.shape[1] - 1)
        distinct, member = np.unique(traits[:, named], axis=1, return_inverse=True)
        of_item = np.full(traits.shape[1], member[-1])
        of_item[named] = member
        each = tuple(replace(own, usage=row) for own, row in zip(limits, distinct[:-1], strict=True))
        return Tiers(of_item, Limits(np.zeros(distinct.shape[1]), each))

    def __len__(self) -> int:
        return len(self.limits.costs)

    def pooled(self, logits: np.ndarray, log: Log, temperature: float) -> np.ndarray:
        """(rows, tiers) T logsumexp(logits / T) over each tier's candidates; minus infinity where a row has none."""
        assert log.candidates is not None
        cell = (np.arange(len(log))[:, None] * len(self) + self.of_item[log.candidates.items])[log.candidates.offered]
        values = np.broadcast_to(logits, log.candidates.offered.shape)[log.candidates.offered]
        top = np.full(len(log) * len(self), -np.inf)
        np.maximum.at(top, cell, values)
        mass = np.bincount(cell, np.exp((values - top[cell]) / temperature), len(top))
        return np.asarray(top + temperature * np.log(np.maximum(mass, 1))).reshape(len(log), len(self))


@dataclass(frozen=True)
class PricingRows:
    """What `set_prices` is given. For a catalogue, its actions are the tiers."""

    logits: np.ndarray
    weight: np.ndarray
    use: np.ndarray
    # (rows, 2, tiers) what a tier's many candidates add to its logit when drawing, and the log of their number
    breadth: np.ndarray | None = None

    @staticmethod
    def of(
        parts: Sequence[tuple[Log, np.ndarray, np.ndarray]], limits: Limits, apart: Sequence[int] = ()
    ) -> "PricingRows":
        """From padded rows, their logits and their use. Only a catalogue has several parts."""
        log, logits, use = parts[0]
        if log.candidates is None:
            return PricingRows(logits, log.weights, use)
        tiers = Tiers.of(limits, apart)
        hard, soft, even = (
            np.vstack([tiers.pooled(scale * np.nan_to_num(own), rows, temperature) for rows, own, _ in parts])
            for scale, temperature in ((1, TIE), (1, 1), (0, 1))
        )
        breadth = np.stack([np.nan_to_num(soft) - np.nan_to_num(hard), np.maximum(even, 0)], axis=1)
        return PricingRows(hard, np.concatenate([own[0].weights for own in parts]), tiers.limits.usage[None], breadth)

    def prices(self, bounds: np.ndarray) -> Prices:
        found = set_prices(self.logits, self.weight, self.use, bounds)
        if self.breadth is None:
            return found
        return replace(found, soft=set_prices(self.logits + self.breadth[:, 0], self.weight, self.use, bounds).soft)
