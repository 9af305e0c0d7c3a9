"""Scoring a policy on the rows of its log that it never saw."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fnpg_cli.constraints.baselines import ConstantPolicy, least_use_policy
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import Prices
from fnpg_cli.core.arrays import masked, one_hot
from fnpg_cli.core.cores import blocks
from fnpg_cli.evaluation.tally import Tally, total
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.scale import RewardScale
from fnpg_cli.nuisance.scored_rows import ScoredRows

_BATCH_CELLS, _LEAST_BATCH_ROWS = 500_000, 1000  # rows * actions in double precision, to bound the memory


@dataclass(frozen=True)
class HeldOut:
    """Some rows, with what a policy and a reward model that never saw them say."""

    rows: np.ndarray  # positions in the log or its partition
    log: Log  # those rows, without features, and with propensities even if they were estimated
    unit: np.ndarray  # (rows,) see Log.units
    first_row: int  # of the partition among all of them
    logits: np.ndarray  # (rows, actions) float32
    prices: Prices
    start: tuple[np.ndarray, Prices]  # the same two before the flow
    constant_logits: np.ndarray  # (actions,) of the best constant policy by the other rows
    predicted: np.ndarray  # (rows, actions) float32 standard rewards
    scale: RewardScale
    limits: Limits
    estimated: np.ndarray | None  # (rows, actions) propensities, if they were estimated

    def batches(self) -> Iterator[tuple[slice, Log, ScoredRows, np.ndarray]]:
        """With each, the policy's (rows, actions) decisions."""
        actions = len(self.log.actions)
        for block in blocks(len(self.rows), max(_BATCH_CELLS // actions, _LEAST_BATCH_ROWS)):
            log = self.log.take(block)
            unit, estimated = self.unit[block], None if self.estimated is None else self.estimated[block]
            scored = ScoredRows.of(log, unit, self.predicted[block], self.scale, self.limits.costs, estimated)
            yield block, log, scored, self._decisions(self.logits, self.prices, block, log)

    def tally(self) -> Tally:
        """Against the policy's own start."""
        limits, constant = self.limits, ConstantPolicy.of(self.constant_logits, self.limits, self.log)
        return total(
            Tally.of(
                scored,
                decisions,
                limits.usage,
                constant=constant(log),
                least_use=least_use_policy(limits, log),
                against=self._decisions(*self.start, block, log),
            )
            for block, log, scored, decisions in self.batches()
        )

    def _decisions(self, logits: np.ndarray, prices: Prices, block: slice, log: Log) -> np.ndarray:
        deciding = prices.deciding(masked(logits[block], log.eligible), self.first_row + self.rows[block])
        return one_hot(deciding.argmax(axis=1), len(log.actions))
