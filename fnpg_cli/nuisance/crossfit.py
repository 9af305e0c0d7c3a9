"""Reward models, cross-fitted so that a fold's rewards play no part in anything that is scored on that fold.

Each component is trained once for every pair of folds, on the rows outside the pair. To hold out fold k, take the
models whose pair includes k: none has seen k, and each has also not seen one other fold, whose rows can therefore
choose its steps and its weight. That is a full nested cross-validation at a fraction of the usual cost.
"""

from collections.abc import Mapping
from functools import cached_property, partial
from itertools import combinations

import numpy as np

from fnpg_cli.core.arrays import stacked_curves
from fnpg_cli.core.randomness import Stream
from fnpg_cli.models.terms import Term
from fnpg_cli.nuisance.reward.components import Component
from fnpg_cli.nuisance.reward.stack import RewardModel, Stack
from fnpg_cli.nuisance.reward.stopping import MainEffect, Stopped, Tuning
from fnpg_cli.nuisance.rewards import Examples
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.nuisance.stacker import FinalModel, Stacker

Pair = tuple[int, int]


class CrossFit(Stacker):
    def _train_all(self) -> None:
        self.pairs, self._terms = list(combinations(range(self.folds), 2)), dict[tuple[Component, Pair, int], Term]()
        main_effects = self.cores.map(lambda pair: self._fit_main_effect(self._outside(pair), pair), self.pairs)
        self._main_effects = dict(zip(self.pairs, main_effects, strict=True))
        self._trained = {pair: dict[Component, Stopped]() for pair in self.pairs}
        for linear in (True, False):
            tasks = [(part, pair) for part in self.components if part.linear == linear for pair in self.pairs]
            stopped = self.cores.map(lambda task: self._train_outside(*task), tasks)
            for (component, pair), trained in zip(tasks, stopped, strict=True):
                self._trained[pair][component] = trained
        views = [view for pair in self.pairs for view in (pair, pair[::-1])]
        self._inner = dict(zip(views, self.cores.map(lambda view: self._predict_fold(*view), views), strict=True))

    def overall(self) -> Scores:
        folds = range(self.folds)
        predictions = {k: np.mean([self._inner[held, k] for held in folds if held != k], axis=0) for k in folds}
        return self._of_pairs(predictions, self.pairs, None)

    def without(self, held: int) -> Scores:
        """The reward model for which the fold `held` does not exist. Its first members omit the next fold too."""
        others = [(held + k) % self.folds for k in range(1, self.folds)]
        return self._of_pairs({k: self._inner[held, k] for k in others}, [_pair(held, k) for k in others], held)

    def errors(self, stack: Stack, rows: np.ndarray) -> np.ndarray:
        """By the jackknife, from the models that `overall` averages into a row's prediction."""
        count = self.folds - 1
        found = np.empty((count, len(rows), self.contexts.slots), np.float32)
        for k in range(self.folds):
            in_fold = self.fold[rows] == k
            places = np.searchsorted(self.tuning_rows[k], rows[in_fold])
            found[:, in_fold] = [
                stack.combined(self._inner[held, k][:, places]) for held in range(self.folds) if held != k
            ]
        # Deleting one of `count` folds gives count - 1 times the deviations' variance. All the folds together have
        # count / (count + 1) of that.
        return np.asarray(np.sqrt((count - 1) * count / (count + 1)) * (found - found.mean(axis=0)))

    @cached_property
    def tuning(self) -> Tuning:
        main_effects = list(self._main_effects.values())
        levels = np.array([main_effect.level for main_effect in main_effects])
        level = np.nansum(levels, axis=0) / np.maximum(np.isfinite(levels).sum(axis=0), 1, dtype=np.float32)
        steps = {component: self._steps(component, None) + 1 for component in self.components}
        return Tuning(MainEffect.of(main_effects[0].model, level, self.learning), steps)

    def final(self, stacked: RewardModel) -> FinalModel:
        """Each component is trained once more, on all the rows. That beats the pairs' models, and is far smaller."""
        tuning, seed = self.tuning, Stream.REFITS.seed(self.seed)
        started = {
            component.name: [
                self.cores.start(partial(tuning.refit, component, self.contexts, self.learning), seed + copy)
                for copy in range(component.copies)
            ]
            for component in self.components
            if component.name in stacked.deciding
        }
        return lambda: stacked.with_bags(
            {name: [future.result() for future in started[name]] for name in started}
        ).contrasts()

    def _outside(self, pair: Pair) -> Examples:
        return self.everything.take((self.fold >= 0) & (self.fold != pair[0]) & (self.fold != pair[1]))

    def _train_outside(self, component: Component, pair: Pair) -> Stopped:
        prepared = partial(self._main_effects[pair].prepared, component)
        checks = {k: prepared(self.everything.take(self.tuning_rows[k])) for k in pair}
        train = prepared(self._outside(pair))
        return self._train(component, train, checks, self._trained[pair], self.pairs.index(pair))

    def _steps(self, component: Component, held: int | None) -> int:
        curves = [
            losses
            for pair, trained in self._trained.items()
            for k, losses in trained[component].losses.items()
            if held is None or (held in pair and k != held)
        ]
        return int(stacked_curves(curves).sum(axis=0).argmin())

    def _term(self, component: Component, pair: Pair, held: int | None) -> Term:
        trained = self._trained[pair][component]
        # Training may have gone on for the held fold's sake; those further steps do not exist for it.
        last = max(len(losses) for k, losses in trained.losses.items() if k != held) - 1
        key = component, pair, min(self._steps(component, held), last)
        if key not in self._terms:
            self._terms[key] = trained.steps[key[2]].model()
        return self._terms[key]

    def _predict_fold(self, held: int, k: int) -> np.ndarray:
        """For the tuning rows of k, by models that saw neither fold."""
        terms = [self._term(component, _pair(held, k), held) for component in self.components]
        return self._predict(terms, self._main_effects[_pair(held, k)], self.tuning_rows[k])

    def _of_pairs(self, predictions: Mapping[int, np.ndarray], pairs: list[Pair], held: int | None) -> Scores:
        rows = np.concatenate([self.tuning_rows[k] for k in predictions])
        bags = [[self._term(component, pair, held) for pair in pairs] for component in self.components]
        bags.append([self._main_effects[pair].model for pair in pairs])
        return self._stacked(rows, np.concatenate(list(predictions.values()), axis=1), bags)


def _pair(one: int, other: int) -> Pair:
    return min(one, other), max(one, other)
