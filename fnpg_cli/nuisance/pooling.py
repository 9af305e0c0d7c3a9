"""One reward model from many partitions of a log, none of which sees the others' rows.

The first partition is fitted as one machine would, which shows what components are of use. Averaging the partitions'
own models would not do: each is as biased as its few rows require, and the average grows with their number. Instead
networks and trees visit the partitions in turn, and go on learning from each. A sample that was set aside from all
the partitions then stacks them. Each half of the partitions gets models of its own, which can score the other half.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.core.cores import Cores
from fnpg_cli.core.randomness import Stream, scramble
from fnpg_cli.logs.log import Log
from fnpg_cli.models.forest import Forest
from fnpg_cli.models.terms import Sum, Term, Trees
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.fitting import Nuisance
from fnpg_cli.nuisance.folds import assign_folds
from fnpg_cli.nuisance.propensity import Propensities, PropensityModel, propensities_of
from fnpg_cli.nuisance.reward.components import Component
from fnpg_cli.nuisance.reward.stack import MAIN_EFFECT, Noise, RewardModel, fit_stack
from fnpg_cli.nuisance.reward.stopping import MORE_STEPS, MainEffect, after_steps
from fnpg_cli.nuisance.rewards import Examples
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.nuisance.trainers.network import ROWS_PER_STEP, NetworkTrainer
from fnpg_cli.nuisance.trainers.trees import action_means

_ASIDE_ROWS, _ASIDE_CELLS = 120_000, 12_000_000  # over all the partitions, so that one worker can hold them
_ASIDE_SHARE = 0.15  # at most, since these rows are lost to training
_CELLS_PER_ACTION = 8  # the arrays over the actions that stacking and the flow keep
_ASIDE_CLUSTERS = 10  # whole clusters are set aside, unless fewer than this would be drawn
_LEAST_WEIGHT = 0.03  # a component with less of the first partition's stack is not worth training again
# Times the most rows that a network sees on one machine, and times the steps that suited a booster on one partition
_LONGER_NETWORKS, _LONGER_BOOSTERS = 5, 3
_FOLDS = 3  # of the rows set aside, for the rotations of the flow
_PRIOR_ROWS = 5  # of zero in each leaf; few, since averaging takes noise away but not this bias


@dataclass(frozen=True)
class Pilot:
    """What the fit of the first partition tells the others. It holds no rows."""

    components: dict[Component, int]  # those to train again, with the steps that each took
    main_effect: Term
    noise: Noise
    propensity_model: PropensityModel | None

    @staticmethod
    def of(nuisance: Nuisance) -> "Pilot":
        tuning, model = nuisance.tuning, nuisance.scores.model
        useful = {
            component: steps
            for component, steps in tuning.steps.items()
            if component.linear or model.weights[component.name][1] > _LEAST_WEIGHT
        }
        return Pilot(useful, tuning.main_effect.model, tuning.main_effect.noise, nuisance.propensity_model)

    def visits(self, component: Component, partitions: int, rows: int) -> tuple[int, int]:
        """How many it pays to so many partitions, of so many rows in all, and a booster's steps in each."""
        if component.network:
            passes = MORE_STEPS * self.components[component] * min(1, ROWS_PER_STEP * partitions / rows)
            return partitions * math.ceil(min(passes, _LONGER_NETWORKS * component.max_steps * ROWS_PER_STEP / rows)), 1
        steps = min(_LONGER_BOOSTERS, partitions) * self.components[component]
        return min(partitions, steps), max(round(steps / partitions), 1)


@dataclass(frozen=True)
class Partition:
    """What stays with a partition's rows between the visits."""

    main_effect: MainEffect
    propensities: Propensities
    aside: np.ndarray  # (rows,) bool; the others are trained on

    @staticmethod
    def of(pilot: Pilot, log: Log, contexts: Contexts, total_rows: int, seed: int) -> "Partition":
        width = max(len(log.features), _CELLS_PER_ACTION * len(log.actions))
        share = min(_ASIDE_SHARE, min(_ASIDE_ROWS, _ASIDE_CELLS / width) / total_rows)
        unit = log.units() if len(np.unique(log.units())) * share >= _ASIDE_CLUSTERS else np.arange(len(log))
        aside = scramble(unit, Stream.POOLING_ROWS.seed(seed)) / 2**64 < share
        main_effect = MainEffect(pilot.main_effect, pilot.main_effect(contexts.x, contexts.dense)[:, 0], pilot.noise)
        propensities = propensities_of(log, contexts.design, pilot.propensity_model, seed)
        return Partition(main_effect, propensities, aside)

    def set_aside(self, log: Log) -> tuple[Log, np.ndarray]:
        """Those rows, and their main effect."""
        return replace(log, propensity=self.propensities.logged).take(self.aside), self.main_effect.level[self.aside]

    def examples(self, component: Component, everything: Examples) -> Examples:
        return self.main_effect.prepared(component, everything.take(~self.aside))

    def least_squares(self, component: Component, everything: Examples) -> Examples:
        return self.main_effect.least_squares(component, everything.take(~self.aside))

    def visit(
        self,
        component: Component,
        contexts: Contexts,
        everything: Examples,
        rows: int,
        seed: int,
        so_far: NetworkTrainer | None,
    ) -> NetworkTrainer:
        """One pass over this partition, which is among those of so many `rows` that the network visits."""
        assert component.network
        train, settings = self.examples(component, everything), component.network.for_rows(rows)
        # A copy, because a task that is run again must start from the same state.
        trainer = copy.deepcopy(so_far) or NetworkTrainer(contexts, train, rows, seed, settings)
        for _ in trainer.one_pass(contexts, train):
            pass
        return trainer


def pooled_scores(
    log: Log,
    contexts: Contexts,
    examples: Examples,
    main_effect: np.ndarray,
    bags: Mapping[Component, Sequence[Term | Sum]],
    total_rows: int,
    seed: int,
    cores: Cores,
) -> Scores:
    """Stack the components on the rows that were set aside."""
    assert log.propensity is not None

    def predicted(bag: Sequence[Term | Sum]) -> np.ndarray:
        return cores.by_rows(lambda rows: np.mean([contexts.apply(term, rows) for term in bag], axis=0), examples.rows)

    level = np.tile(main_effect[:, None], contexts.actions)
    predictions = np.array([*map(predicted, bags.values()), level], np.float32)
    stack = fit_stack(predictions, examples, np.array([component.linear for component in bags]), total_rows)
    names = (*(component.name for component in bags), MAIN_EFFECT)
    model = RewardModel(stack, names, (*map(tuple, bags.values()), ()))
    fold = assign_folds(log, _FOLDS, Stream.FOLDS.seed(seed))
    return Scores.of(examples, fold, log.propensity, stack.combined(predictions), model)


# One booster from many partitions of a log, no larger for their number.
#
# Its trees are grown on the partitions in turn. A tree has then seen one partition only, and has fitted some of its
# noise. So every partition works out the values of all the leaves afresh, and those are averaged.


@dataclass(frozen=True)
class LeafValues:
    bias: np.ndarray  # (actions,)
    values: list[np.ndarray]  # for each forest


def grown_further(
    so_far: Sequence[Trees], component: Component, contexts: Contexts, train: Examples, steps: int, seed: int
) -> list[Trees]:
    """With more trees, for what the earlier ones leave on these rows. All fit least squares, so that they add up."""
    predicted = sum(
        (trees(contexts.x, contexts.dense)[train.rows] for trees in so_far), np.zeros((len(train), contexts.actions))
    )
    added = after_steps(component.trainer(contexts, replace(train, target=train.residuals(predicted)), [], seed), steps)
    assert isinstance(added, Trees)
    return [*so_far, added]


def leaf_values(grown: Sequence[Trees], rate: float, x: np.ndarray, train: Examples) -> LeafValues:
    """What boosting on these rows gives, if it must use those splits."""
    bias = action_means(train, len(grown[0].bias))
    residual = train.target - bias[train.action]
    return LeafValues(bias, [_boosted(trees.forest, rate, x, train, residual) for trees in grown])


def averaged(grown: Sequence[Trees], partitions: Sequence[LeafValues]) -> Sum:
    values = (np.mean(leaves, axis=0) for leaves in zip(*(found.values for found in partitions), strict=True))
    terms = tuple(
        Trees(replace(trees.forest, values=mean), 0 * trees.bias) for trees, mean in zip(grown, values, strict=True)
    )
    return Sum(np.mean([found.bias for found in partitions], axis=0), (1.0,) * len(terms), terms)


def _boosted(forest: Forest, rate: float, x: np.ndarray, train: Examples, residual: np.ndarray) -> np.ndarray:
    """The new values. What they explain is taken from `residual`."""
    values, (_, leaves, actions) = np.zeros_like(forest.values), forest.values.shape
    for tree, leaf in enumerate(forest.leaves(x, train.rows)):
        cell = leaf.astype(np.intp) * actions + train.action
        sums, masses = (np.bincount(cell, terms, leaves * actions) for terms in (train.weight * residual, train.weight))
        values[tree].flat = step = rate * sums / (masses + _PRIOR_ROWS)
        residual -= step[cell]
    return values
