"""Reward models, cross-fitted so that a fold's rewards play no part in anything that is scored on that fold.

Each component is trained once for every pair of folds, on the rows outside the pair. To hold out fold k, take the
models whose pair includes k: none has seen k, and each has also not seen one other fold, whose rows can therefore
choose its steps and its weight. That is a full nested cross-validation at a fraction of the usual cost.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from fnpg_cli.core.arrays import summed_curves
from fnpg_cli.core.cores import Cores, checkpoint
from fnpg_cli.core.randomness import Stream, thinned
from fnpg_cli.models.terms import Term
from fnpg_cli.nuisance.components import Component, components_for, main_effect_for
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.propensity import Propensities
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.nuisance.stack import RewardModel, Stack, fit_stack
from fnpg_cli.nuisance.strata import Strata, StrataEffects
from fnpg_cli.nuisance.tuning import MainEffect, Stopped, Tuning, best_step, until_stopped

_MAIN_EFFECT_ROWS = 150_000  # it only takes noise away, which more rows would hardly improve
Pair = tuple[int, int]


class CrossFit:
    def __init__(
        self,
        contexts: Contexts,
        everything: Examples,
        propensities: Propensities,
        strata: Sequence[Strata],
        fold: np.ndarray,
        folds: int,
        tuning_rows: int,
        seed: int,
        cores: Cores,
        light: bool,
        screen: bool = False,
    ) -> None:
        """`everything` covers the whole log; rows whose `fold` is negative are not used.

        `light` says that no policy starts from the model, so that quick components will do.
        `screen` lets the first pair drop components for all the pairs. Then no fold may be used to report a value.
        """
        self.contexts, self.everything, self.fold, self.folds, self.seed = contexts, everything, fold, folds, seed
        self.propensity, self.strata = propensities.logged, strata
        rows = int((fold >= 0).sum())
        most = tuning_rows // folds
        self.components = components_for(contexts, rows, everything.family, light, propensities.modelled)
        self.main_effect = main_effect_for(rows)
        self.tuning_rows = [
            thinned(np.flatnonzero(fold == k), most, Stream.TUNING_ROWS.seed(seed)) for k in range(folds)
        ]
        self.pairs = list(combinations(range(folds), 2))
        self._cores, self._terms = cores, dict[tuple[Component, Pair, int], Term]()
        self._main_effects = dict(zip(self.pairs, cores.map(self._fit_main_effect, self.pairs), strict=True))
        self._trained = dict[tuple[Component, Pair], Stopped]()
        if screen:
            self._train_all(self.pairs[:1])
            self.components = self._useful(self.pairs[0])
        self._train_all(self.pairs[1:] if screen else self.pairs)
        views = [view for pair in self.pairs for view in (pair, pair[::-1])]
        self._inner = dict(zip(views, cores.map(lambda view: self._predict(*view), views), strict=True))

    def without(self, held: int) -> Scores:
        """The reward model for which the fold `held` does not exist. Its first members omit the next fold too."""
        others = [(held + k) % self.folds for k in range(1, self.folds)]
        return self._stacked({k: self._inner[held, k] for k in others}, [_pair(held, k) for k in others], held)

    def overall(self) -> Scores:
        """All the models, with steps and weights chosen by all the folds."""
        folds = range(self.folds)
        predictions = {k: np.mean([self._inner[held, k] for held in folds if held != k], axis=0) for k in folds}
        return self._stacked(predictions, self.pairs, None)

    def members(self, stack: Stack, rows: np.ndarray) -> np.ndarray:
        """(folds - 1, rows, actions) for some tuning rows: what `overall` averages into its predictions."""
        found = np.empty((self.folds - 1, len(rows), self.contexts.slots), np.float32)
        for k in range(self.folds):
            own = self.fold[rows] == k
            places = np.searchsorted(self.tuning_rows[k], rows[own])
            found[:, own] = [stack.combined(self._inner[held, k][:, places]) for held in range(self.folds) if held != k]
        return found

    def tuning(self) -> Tuning:
        levels = np.array([main_effect.level for _, main_effect in self._main_effects.values()])
        level = np.nansum(levels, axis=0) / np.maximum(np.isfinite(levels).sum(axis=0), 1, dtype=np.float32)
        return Tuning(
            MainEffect.of(level, self.everything.take(self.fold >= 0)),
            {component.name: component for component in self.components},
            {component.name: self._steps(component, None) + 1 for component in self.components},
        )

    def _fit_main_effect(self, pair: Pair) -> tuple[Term, MainEffect]:
        """It stops on rows of its own, because it serves both folds of the pair."""
        train, seed = self._outside(pair), Stream.MAIN_EFFECT.seed(self.seed)
        model = best_step(self.main_effect, self.contexts.of_rows_alone(), train, seed, _MAIN_EFFECT_ROWS)
        level, needed = np.full(len(self.fold), np.nan, np.float32), np.union1d(train.rows, self._checked(pair))
        level[needed] = self._cores.by_rows(lambda rows: model(self.contexts.x[rows], np.zeros(0))[:, 0], needed)
        return model, MainEffect.of(level, train)

    def _outside(self, pair: Pair) -> Examples:
        return self.everything.take((self.fold >= 0) & (self.fold != pair[0]) & (self.fold != pair[1]))

    def _checked(self, pair: Pair) -> np.ndarray:
        return np.concatenate([self.tuning_rows[k] for k in pair])

    def _train_all(self, pairs: list[Pair]) -> None:
        tasks = [(component, pair) for component in self.components for pair in pairs]
        self._trained.update(zip(tasks, self._cores.map(lambda task: self._train(*task), tasks), strict=True))

    def _useful(self, pair: Pair) -> list[Component]:
        """The linear components, and those that earn a weight on this pair's folds."""
        predictions = self._cores.map(lambda view: self._predict(*view), [pair[::-1], pair])
        stack = self._stacked(dict(zip(pair, predictions, strict=True)), [pair], None).model.stack
        return [
            own
            for own, weight in zip(self.components, stack.level + stack.contrast, strict=False)
            if weight or own.linear
        ]

    def _train(self, component: Component, pair: Pair) -> Stopped:
        main_effect, seed = self._main_effects[pair][1], Stream.COMPONENTS.seed(self.seed) + self.pairs.index(pair)
        checks = {k: main_effect.prepared(component, self.everything.take(self.tuning_rows[k])) for k in pair}
        training = component.trainer(
            self.contexts, main_effect.prepared(component, self._outside(pair)), list(checks.values()), seed
        )
        return until_stopped(component, training, checks)

    def _steps(self, component: Component, held: int | None) -> int:
        curves = [
            losses
            for (own, pair), trained in self._trained.items()
            for k, losses in trained.losses.items()
            if own is component and (held is None or (held in pair and k != held))
        ]
        return int(summed_curves(curves).argmin())

    def _term(self, component: Component, pair: Pair, held: int | None) -> Term:
        trained = self._trained[component, pair]
        # Training may have gone on for the held fold's sake; those further steps do not exist for it.
        last = max(len(losses) for k, losses in trained.losses.items() if k != held) - 1
        key = component, pair, min(self._steps(component, held), last)
        if key not in self._terms:
            self._terms[key] = trained.steps[key[2]].model()
        return self._terms[key]

    def _predict(self, held: int, k: int) -> np.ndarray:
        """(components + 1, tuning rows of k, actions) by models that saw neither fold; the main effect is last."""
        pair, rows = _pair(held, k), self.tuning_rows[k]
        outputs = self.contexts.outputs(rows)
        found = np.empty((len(self.components) + 1, len(rows), self.contexts.slots), np.float32)
        for place, component in enumerate(self.components):
            checkpoint()
            found[place] = outputs(self._term(component, pair, held))
        found[-1] = self._main_effects[pair][1].level[rows, None]
        return found

    def _stacked(self, predictions: dict[int, np.ndarray], pairs: list[Pair], held: int | None) -> Scores:
        rows = np.concatenate([self.tuning_rows[k] for k in predictions])
        order = np.argsort(rows)
        rows, joined = rows[order], np.concatenate(list(predictions.values()), axis=1)[:, order]
        linear = np.array([component.linear for component in self.components])
        examples = self.everything.take(rows)
        stack = fit_stack(joined, examples, linear, len(self.everything), self.contexts.offers[rows])
        bags = [tuple(self._term(component, pair, held) for pair in pairs) for component in self.components]
        bags.append(tuple(self._main_effects[pair][0] for pair in pairs))
        names = tuple(component.name for component in (*self.components, self.main_effect))
        predicted, effects = stack.combined(joined), None
        if self.strata:
            residual, actions = examples.residuals(predicted), self.contexts.actions
            effects = StrataEffects.of(self.strata, self.contexts.x[rows], examples, residual, actions)
        model = RewardModel(stack, names, tuple(bags), effects)
        return Scores.of(examples, self.fold[rows], self.propensity[rows], predicted, model)


def _pair(one: int, other: int) -> Pair:
    return min(one, other), max(one, other)
