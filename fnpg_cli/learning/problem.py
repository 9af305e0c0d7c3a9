"""What learning sees of a log: rewards on a standard scale, so that their own scale changes no decision."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.sample import Inputs, Sample

_BARRED = -1e4  # logits; far enough that the probability is exactly 0, near enough that 0 * log pi is 0


@dataclass(frozen=True)
class Scale:
    """standard = (sign * reward - shift) / unit. A reward with two values becomes 0 or 1."""

    sign: float
    shift: float
    unit: float
    binary: bool

    @staticmethod
    def of(reward: np.ndarray, whole_range: tuple[float, float], minimize: bool) -> "Scale":
        """From some of a log's rewards, and the range of them all."""
        sign = -1.0 if minimize else 1.0
        low, high = sorted(sign * float(end) for end in whole_range)
        if ((sign * reward == low) | (sign * reward == high)).all():
            return Scale(sign, low, high - low or 1.0, True)
        within = (sign * reward - low) / (high - low)  # squares of huge rewards would overflow
        return Scale(sign, low + float(within.mean()) * (high - low), float(within.std() or 1) * (high - low), False)

    def sample(self, log: Log) -> Sample:
        # Rounding makes the learners' input the same, bit for bit, when the reward is shifted or rescaled.
        target = np.round((self.sign * log.reward - self.shift) / self.unit * 2**16) / 2**16
        return Sample(np.arange(len(log)), log.action, target, log.weights / log.weights.mean(), self.binary)

    def restored(self, standard: np.ndarray) -> np.ndarray:
        """sign * reward, in the log's units."""
        return self.shift + self.unit * standard.astype(np.float64)


@dataclass(frozen=True)
class Problem:
    inputs: Inputs
    sample: Sample  # every row
    propensity: np.ndarray
    eligible: np.ndarray | None
    costs: np.ndarray  # (actions,) standard
    caution: np.ndarray  # (actions,) logits
    policy_class: str
    entropy: float | None  # standard; None to choose it from the data
    seed: int

    def offset(self, rows: np.ndarray) -> np.ndarray:
        """(rows, actions) logits that keep a policy from actions that it may not or should not take."""
        offset = np.tile(self.caution, (len(rows), 1))
        if self.eligible is not None:
            offset[~self.eligible[rows]] = _BARRED
        return offset

    def choose_entropy(self, predicted: np.ndarray) -> float:
        """A fraction of the spread of the advantages; where they vanish, of what the log could have resolved."""
        if self.entropy is not None:
            return self.entropy
        known = (predicted - self.costs)[:, self.caution == 0].astype(np.float64)
        spread = float(np.sqrt(known.var(axis=1).mean())) if len(known) else 0.0
        noise = float(self.sample.target.std()) or 1.0
        return 0.3 * max(spread, noise * (known.shape[1] / max(len(known), 1)) ** 0.5)
