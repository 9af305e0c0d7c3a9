"""Durations counted in even steps up to the horizon, by action, and the Kaplan-Meier curves that follow."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.logs.log import Log

STEPS = 360
TIMES = np.arange(STEPS + 1) / STEPS  # over the horizon: the end of each step, of which the first is the start itself


@dataclass(frozen=True)
class LifeTable:
    """Each array is (steps + 2, actions) weights. The last line is for the rows that outlast the horizon."""

    known: np.ndarray  # that end in each step with their reward known
    cut: np.ndarray  # that are cut off in it
    reward: np.ndarray  # the sum over the known ones

    @staticmethod
    def of(log: Log, weight: np.ndarray) -> "LifeTable":
        """A missing reward is cut off at the start, and any other outlasts the horizon."""
        followed, known = np.ones(len(log)) if log.followed is None else log.followed, log.known
        step = np.where(known & ~log.ended, STEPS + 1, np.searchsorted(TIMES, followed - 1e-12))
        cell, shape = step * len(log.actions) + log.action, (STEPS + 2, len(log.actions))
        sums = (weight * known, weight * ~known, weight * known * log.reward)
        return LifeTable(*(np.bincount(cell, values, np.prod(shape)).reshape(shape) for values in sums))

    def __add__(self, other: "LifeTable") -> "LifeTable":
        return LifeTable(self.known + other.known, self.cut + other.cut, self.reward + other.reward)

    def pooled(self) -> "LifeTable":
        """As if there were one action."""
        return LifeTable(*(sums.sum(axis=1, keepdims=True) for sums in (self.known, self.cut, self.reward)))

    def of_action(self, place: int) -> "LifeTable":
        return LifeTable(*(sums[:, [place]] for sums in (self.known, self.cut, self.reward)))

    @property
    def at_risk(self) -> np.ndarray:
        """As each step begins."""
        return np.asarray(np.cumsum((self.known + self.cut)[::-1], axis=0)[::-1])

    @property
    def without_event(self) -> np.ndarray:
        """(steps + 1, actions) the share that has had none by each of the `TIMES`."""
        return _surviving(self.known, self.at_risk)[:-1]

    @property
    def still_followed(self) -> np.ndarray:
        """(steps + 1, actions) the share that would not have been cut off by then."""
        return _surviving(self.cut, self.at_risk - self.known)[:-1]

    def mean_rewards(self, eventless: float) -> np.ndarray:
        """(actions,) with each known reward standing also for those like it that were cut off earlier.

        Rows that were cut off after the last known one get the `eventless` reward, as in a Kaplan-Meier mean.
        """
        chance = np.vstack([np.ones_like(self.cut[0]), self.still_followed])
        total, mass = ((sums / np.maximum(chance, 1e-300)).sum(axis=0) for sums in (self.reward, self.known))
        return np.asarray(eventless + (total - mass * eventless) / np.maximum(self.at_risk[0], 1e-300))


def _surviving(leaving: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    return np.asarray(np.cumprod(1 - np.minimum(leaving / np.maximum(at_risk, 1e-300), 1), axis=0))
