"""One reward model from many partitions of a log, none of which sees the others' rows.

Averaging the partitions' own models would not do: each is as biased as its few rows require. Instead the components
are trained again for the size of the whole log. Networks visit the partitions in turn. Trees and linear models are
overfitted on each and averaged. A sample set aside from all the partitions then stacks them.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.core.cores import Cores
from fnpg_cli.core.randomness import Stream, scramble
from fnpg_cli.logs.log import Log
from fnpg_cli.models.terms import Term
from fnpg_cli.nuisance.components import Component
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.fitting import Nuisance
from fnpg_cli.nuisance.folds import assign_folds
from fnpg_cli.nuisance.network import ROWS_PER_STEP, NetworkTrainer
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.nuisance.stack import MAIN_EFFECT, RewardModel, fit_stack
from fnpg_cli.nuisance.tuning import MORE_STEPS, Tuning

_ASIDE_ROWS, _ASIDE_CELLS = 120_000, 12_000_000  # over all the partitions, so that one worker can hold them
_ASIDE_SHARE = 0.15  # at most, since these rows are lost to training
_CELLS_PER_ACTION = 8  # the arrays over the actions that stacking and the flow keep
_ASIDE_CLUSTERS = 10  # whole clusters are set aside, unless fewer than this would be drawn
_LEAST_WEIGHT = 0.03  # a component with less of the partitions' stacks is not worth training again
_NETWORKS = 3  # of each kind, as one machine also averages several
_LONGER_TRAINING = 2  # a network may see this many times the rows that it may on one machine
_FOLDS = 3  # of the rows set aside, for the rotations of the flow


@dataclass(frozen=True)
class PartitionModels:
    """What stays with a partition after its own fit."""

    tuning: Tuning
    propensity: np.ndarray
    aside: np.ndarray  # (rows,) bool

    @staticmethod
    def of(nuisance: Nuisance, log: Log, total_rows: int, seed: int) -> "PartitionModels":
        width = max(len(log.features), _CELLS_PER_ACTION * len(log.actions))
        share = min(_ASIDE_SHARE, min(_ASIDE_ROWS, _ASIDE_CELLS / width) / total_rows)
        unit = log.units() if len(np.unique(log.units())) * share >= _ASIDE_CLUSTERS else np.arange(len(log))
        draws = scramble(unit, Stream.POOLING_ROWS.seed(seed))
        return PartitionModels(
            nuisance.tuning, nuisance.propensities.logged, draws <= np.sort(draws)[int(share * len(log))]
        )

    def set_aside(self, log: Log) -> tuple[Log, np.ndarray]:
        """Those rows, and their main effect."""
        return replace(log, propensity=self.propensity).take(self.aside), self.tuning.main_effect.level[self.aside]

    def overfit(self, name: str, contexts: Contexts, examples: Examples, seed: int, partitions: int) -> Term:
        return self.tuning.refit(name, contexts, examples.take(~self.aside), seed, partitions)

    def visit(
        self, name: str, contexts: Contexts, examples: Examples, rows: int, seed: int, so_far: Sequence[NetworkTrainer]
    ) -> list[NetworkTrainer]:
        """One pass of a component's networks over this partition of a log of so many `rows`."""
        component = self.tuning.components[name]
        assert component.network
        train = self.tuning.main_effect.prepared(component, examples.take(~self.aside))
        # A copy, because a task that is run again must start from the same state.
        trainers = copy.deepcopy(list(so_far)) or [
            NetworkTrainer(contexts, train, rows, seed + number, component.network) for number in range(_NETWORKS)
        ]
        for trainer in trainers:
            for _ in trainer.one_pass(contexts, train):
                pass
        return trainers


@dataclass(frozen=True)
class ComponentUse:
    """How one partition's fit used one component."""

    component: Component
    weight: float  # of its contrasts in the stack
    steps: int


def component_uses(nuisance: Nuisance) -> list[ComponentUse]:
    tuning, weights = nuisance.tuning, nuisance.scores.model.weights
    return [ComponentUse(own, weights[name][1], tuning.steps[name]) for name, own in tuning.components.items()]


def worth_pooling(partitions: Sequence[Sequence[ComponentUse]], rows: int) -> list[tuple[Component, int]]:
    """The components to train again, each with the passes over the whole log that a network would need."""
    chosen = []
    for component in (use.component for use in partitions[0]):
        uses = [use for partition in partitions for use in partition if use.component.name == component.name]
        if len(uses) == len(partitions) and (component.linear or np.mean([use.weight for use in uses]) > _LEAST_WEIGHT):
            passes = np.mean([use.steps for use in uses]) * min(1, ROWS_PER_STEP * len(partitions) / rows)
            most = _LONGER_TRAINING * component.max_steps * ROWS_PER_STEP / rows
            chosen.append((component, math.ceil(min(MORE_STEPS * passes, most))))
    return chosen


def pooled_scores(
    log: Log,
    contexts: Contexts,
    examples: Examples,
    main_effect: np.ndarray,
    bags: Mapping[Component, Sequence[Term]],
    total_rows: int,
    seed: int,
    cores: Cores,
) -> Scores:
    """Stack the components on the rows that were set aside."""
    assert log.propensity is not None

    def predicted(bag: Sequence[Term]) -> np.ndarray:
        return cores.by_rows(lambda rows: np.mean([contexts.apply(term, rows) for term in bag], axis=0), examples.rows)

    level = np.tile(main_effect[:, None], contexts.actions)
    predictions = np.array([*map(predicted, bags.values()), level], np.float32)
    stack = fit_stack(predictions, examples, np.array([component.linear for component in bags]), total_rows)
    names = (*(component.name for component in bags), MAIN_EFFECT)
    model = RewardModel(stack, names, (*map(tuple, bags.values()), ()))
    fold = assign_folds(log, _FOLDS, Stream.FOLDS.seed(seed))
    return Scores.of(examples, fold, log.propensity, stack.combined(predictions), model)
