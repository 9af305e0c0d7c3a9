"""Scoring what was learned on the rows that it never saw."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.constraints.baselines import Blind, frugal, merits
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import Prices, masked
from fnpg_cli.evaluation.tally import Scored, Tally, one_hot
from fnpg_cli.learning.algorithm import Learned
from fnpg_cli.learning.learn import HeldOut, Learning
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.folds import thinned, units
from fnpg_cli.parallel import Cores, blocks
from fnpg_cli.policies.terms import Outputs

PRICING_ROWS = 200_000


@dataclass(frozen=True)
class Fold:
    """Held-out rows with what a policy and a reward model that never saw them say."""

    learned: Learned
    rows: np.ndarray
    log: Log  # without features
    unit: np.ndarray
    logits: np.ndarray  # (rows, actions) float32
    predicted: np.ndarray  # (rows, actions) float32 standard rewards
    merits: np.ndarray
    prices: Prices


@dataclass(frozen=True)
class Scoring:
    learning: Learning
    log: Log
    limits: Limits
    reward_range: tuple[float, float]
    first_row: int  # of this partition among all of them

    def fold(self, held: HeldOut, cores: Cores) -> Fold:
        problem, learned, rows = self.learning.problem, held.learned, held.rows

        def both(block: np.ndarray) -> np.ndarray:
            x, dense = problem.inputs.x[block], problem.inputs.dense[block]
            outputs = Outputs(x, dense)
            logits = learned.logits(x, dense, outputs) + problem.caution
            return np.stack([logits, learned.rewards.model(x, dense, outputs)], axis=1)

        logits, predicted = cores.by_rows(both, rows).transpose(1, 0, 2)
        log = replace(self.log, x=self.log.x[:, :0], propensity=problem.propensity).take(rows)
        if learned is self.learning.final:
            prices = self.final_prices(cores)
        else:  # prices depend on features alone, so the fold may set its own
            some = thinned(np.arange(len(rows)), PRICING_ROWS // 4 * bool(self.limits), problem.seed)
            prices = Prices.of(masked(logits[some], log.take(some).eligible), log.weights[some], self.limits)
        unit = units(self.log, self.first_row)[rows]
        return Fold(learned, rows, log, unit, logits, predicted, self.merits(learned), prices)

    def final_prices(self, cores: Cores) -> Prices:
        """From the rows that the final policy was learned on."""
        problem, final = self.learning.problem, self.learning.final
        rows = final.rewards.rows[: PRICING_ROWS * bool(self.limits)]
        logits = cores.by_rows(lambda some: final.logits(problem.inputs.x[some], problem.inputs.dense[some]), rows)
        log = self.log.take(rows)
        return Prices.of(masked(logits + problem.caution, log.eligible), log.weights, self.limits)

    def merits(self, learned: Learned) -> np.ndarray:
        problem, rows = self.learning.problem, learned.rewards.rows
        eligible = None if problem.eligible is None else problem.eligible[rows]
        return merits(learned.scores, problem.sample.weight[rows], eligible, problem.caution)

    def batches(self, fold: Fold) -> Iterator[tuple[slice, Log, Scored, np.ndarray]]:
        """With each, the (rows, actions) decisions of the fold's policy."""
        scale, actions = self.learning.scale, len(self.log.actions)
        for block in blocks(len(fold.rows), max(500_000 // actions, 1000)):
            log = fold.log.take(block)
            assert log.propensity is not None
            expected = scale.restored(fold.predicted[block])
            scored = Scored.of(
                log, fold.unit[block], log.propensity, expected, scale.sign, self.limits.costs, self.reward_range
            )
            deciding = fold.prices.deciding(masked(fold.logits[block], log.eligible), self.first_row + fold.rows[block])
            yield block, log, scored, one_hot(deciding.argmax(axis=1), actions)

    def tally(self, fold: Fold) -> Tally:
        tally, blind = Tally(), Blind.of(fold.merits, self.limits, fold.log.eligible, fold.log.weights)
        for _, log, scored, decisions in self.batches(fold):
            policies = {"value": decisions, "constant": blind(len(log), log.eligible)} | frugal(self.limits, log)
            tally.add(scored, policies, self.limits.usage)
        return tally
