"""One policy from many partitions of a log, none of which sees the others' rows.

Averaging the partitions' own policies would not do: each is as biased as its few rows require. Instead the reward
model is trained again for the size of the whole log. Networks visit the partitions in turn. Trees and linear models
are overfitted on each and averaged. A sample set aside from all the partitions then stacks them and carries the flow.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.learning.algorithm import Learned, averaged, rotation
from fnpg_cli.learning.learn import Learning, Setup
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.crossfit import RewardFit
from fnpg_cli.nuisance.folds import deal, scramble, units
from fnpg_cli.nuisance.network import ROWS_PER_STEP, Learner
from fnpg_cli.nuisance.parts import Part
from fnpg_cli.nuisance.refit import Lessons
from fnpg_cli.nuisance.sample import Sample
from fnpg_cli.nuisance.stack import RewardModel, fit_stack
from fnpg_cli.parallel import Cores
from fnpg_cli.policies.terms import Term

_ASIDE_ROWS, _ASIDE_CELLS = 120_000, 12_000_000  # over all the partitions
_NETWORKS = 3  # of each shape, as one machine also averages several
_FOLDS = 3


@dataclass(frozen=True)
class Partition:
    """What its own fit found out about a partition."""

    lessons: Lessons
    propensity: np.ndarray
    aside: np.ndarray  # (rows,) bool

    @staticmethod
    def of(learning: Learning, log: Log, total_rows: int) -> "Partition":
        width = max(len(log.features), 8 * len(log.actions))
        share = min(0.15, min(_ASIDE_ROWS, _ASIDE_CELLS / width) / total_rows)
        # Whole clusters, unless they are so few that none would be drawn.
        unit = units(log) if len(np.unique(units(log))) * share >= 10 else np.arange(len(log))
        draws = scramble(unit, learning.problem.seed + 4)
        return Partition(learning.lessons, learning.problem.propensity, draws <= np.sort(draws)[int(share * len(log))])

    def training(self, log: Log, setup: Setup) -> Sample:
        return setup.scale.sample(log).take(~self.aside)

    def set_aside(self, log: Log) -> tuple[Log, np.ndarray]:
        """Those rows, and the baseline's level on them."""
        return replace(log, propensity=self.propensity).take(self.aside), self.lessons.baseline.level[self.aside]


@dataclass(frozen=True)
class Vote:
    """A partition's opinion of one part."""

    part: Part
    weight: float
    steps: int


def votes(learning: Learning) -> list[Vote]:
    lessons, weights = learning.lessons, learning.final.rewards.model.stack.contrast
    return [Vote(part, float(weights[i]), lessons.steps[name]) for i, (name, part) in enumerate(lessons.parts.items())]


def elect(ballots: Sequence[Sequence[Vote]], total_rows: int) -> list[tuple[Part, int]]:
    """The parts worth training again, each with the passes over the whole log that a network would need."""
    elected = []
    for first in ballots[0]:
        own = [vote for ballot in ballots for vote in ballot if vote.part.name == first.part.name]
        if len(own) == len(ballots) and (first.part.linear or np.mean([vote.weight for vote in own]) > 0.03):
            passes = np.mean([vote.steps for vote in own]) * min(1, ROWS_PER_STEP * len(ballots) / total_rows)
            elected.append(
                (first.part, math.ceil(min(1.2 * passes, 2 * first.part.max_steps * ROWS_PER_STEP / total_rows)))
            )
    return elected


def overfit(log: Log, setup: Setup, partition: Partition, names: Sequence[str], number: int, count: int) -> list[Term]:
    inputs, train = setup.inputs(log), partition.training(log, setup)
    return [partition.lessons.refit(name, inputs, train, setup.settings.seed + number, count) for name in names]


def visit(
    log: Log, setup: Setup, partition: Partition, part: Part, rows: int, learners: Sequence[Learner]
) -> list[Learner]:
    """One pass of a part's networks over a partition; with no `learners`, the first."""
    assert part.shape
    inputs, train = setup.inputs(log), partition.lessons.baseline.prepared(part, partition.training(log, setup))
    seeds = range(setup.settings.seed, setup.settings.seed + _NETWORKS)
    # A copy, because a task that is run again must start from the same state.
    own = copy.deepcopy(list(learners)) or [Learner(inputs, train, rows, seed, part.shape) for seed in seeds]
    for learner in own:
        for _ in learner.one_pass(inputs, train):
            pass
    return own


def finish(
    log: Log, level: np.ndarray, setup: Setup, bags: Mapping[Part, Sequence[Term]], rows: int, cores: Cores
) -> Learned:
    """Stack the parts, start, flow and select, on the rows that were set aside."""
    assert log.propensity is not None
    problem, everyone = setup.problem(log, setup.inputs(log), log.propensity), np.arange(len(log))

    def predicted(bag: Sequence[Term]) -> np.ndarray:
        x, dense = problem.inputs.x, problem.inputs.dense
        return cores.by_rows(lambda some: np.mean([term(x[some], dense[some]) for term in bag], axis=0), everyone)

    predictions = np.array([*map(predicted, bags.values()), np.tile(level[:, None], len(log.actions))], np.float32)
    stack = fit_stack(predictions, problem.sample, np.array([part.linear for part in bags]), rows)
    model = RewardModel(stack, (*(part.name for part in bags), "baseline"), (*map(tuple, bags.values()), ()))
    rewards, fold = RewardFit(model, everyone, stack.combined(predictions)), deal(log, _FOLDS, problem.seed)
    rotations = cores.map(lambda k: rotation(problem, rewards, fold == k), range(_FOLDS))
    return averaged(problem, rewards, model.contrasts(slice(None)), rotations)
