"""What drawing the actions costs, and whether the log that it makes can judge them all."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fnpg_cli.core.notices import Notice
from fnpg_cli.core.randomness import Stream, some_rows
from fnpg_cli.evaluation.sums import Sums

_COSTED_ROWS = 2000  # of each batch; the cost is a model's estimate, and more would not make it better
_RARE, _RARE_OF_EVEN = 0.001, 0.02  # a probability below both that and this part of an even share is too small to log
_TOO_MANY_RARE = 0.01


@dataclass(frozen=True)
class Sampling(Sums):
    rows: int = 0
    given_up: float = 0.0  # expected reward, net of costs, against taking the most probable action
    allowed: int = 0  # pairs of a row and an action
    rare: int = 0

    @staticmethod
    def of(chances: np.ndarray, allowed: np.ndarray, given_up: np.ndarray) -> "Sampling":
        """All are (rows, actions), but `given_up` has only the `costed_rows`."""
        rare = allowed & (chances < min(_RARE, _RARE_OF_EVEN / chances.shape[1]))
        cost = float(given_up.sum(axis=1).mean())
        return Sampling(len(chances), len(chances) * cost, int(allowed.sum()), int(rare.sum()))

    @property
    def cost(self) -> float:
        return self.given_up / max(self.rows, 1)

    @property
    def rare_share(self) -> float:
        return self.rare / max(self.allowed, 1)

    def advice(self) -> Iterator[Notice]:
        if self.rare_share > _TOO_MANY_RARE:
            yield Notice(
                "little_exploration",
                f"{self.rare_share:.0%} of the probabilities are under {_RARE:.1%}, so the next log cannot judge those "
                "actions on those rows. Add --explore 0.1, or --explore 0 to accept that.",
            )


def costed_rows(rows: int, seed: int) -> np.ndarray:
    return some_rows(rows, _COSTED_ROWS, Stream.COSTED_ROWS.seed(seed))
