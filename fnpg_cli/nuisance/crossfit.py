"""Reward models, cross-fitted so that a fold's rewards play no part in anything that is scored on that fold.

Each component is trained once for every pair of folds, on the rows outside the pair. To hold out fold k, take the
models whose pair includes k: none has seen k, and each has also not seen one other fold, whose rows can therefore
choose its steps and its weight. That is a full nested cross-validation at a fraction of the usual cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fnpg_cli.core.arrays import summed_curves
from fnpg_cli.core.cores import Cores, checkpoint
from fnpg_cli.core.randomness import Stream, thinned
from fnpg_cli.logs.log import Log
from fnpg_cli.models.terms import Term
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.propensity import Propensities
from fnpg_cli.nuisance.reward.components import (
    Component,
    MainEffect,
    Stopped,
    Tuning,
    best_step,
    components_for,
    main_effect_for,
    until_stopped,
)
from fnpg_cli.nuisance.reward.stack import RewardModel, Stack, fit_stack
from fnpg_cli.nuisance.reward.strata import Strata, StrataEffects
from fnpg_cli.nuisance.rewards import Examples
from fnpg_cli.nuisance.scores import Scores

_MAIN_EFFECT_ROWS = 150_000  # it only takes noise away, which more rows would hardly improve
Pair = tuple[int, int]
# These were fitted to the true regret on simulated worlds; benchmarks/headroom.py checks them on other worlds.
_JACKKNIFE_TIMES = 1.25  # above 1, because a jackknife sees a model's noise and not its bias
_UNSEEN_ERRORS = 2.0  # standard errors of an action's mean: the size of an effect that all the models may have missed
_BIAS_SHARE = 0.08  # of the contrasts themselves: what models of these kinds get wrong however large the log
_CELLS, _ROWS = 16_000, (300, 4000)  # rows * actions; enough for a mean that is wanted to a tenth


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
            in_fold = self.fold[rows] == k
            places = np.searchsorted(self.tuning_rows[k], rows[in_fold])
            found[:, in_fold] = [
                stack.combined(self._inner[held, k][:, places]) for held in range(self.folds) if held != k
            ]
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
            component
            for component, weight in zip(self.components, stack.level + stack.contrast, strict=False)
            if weight or component.linear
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
            for (trainee, pair), trained in self._trained.items()
            for k, losses in trained.losses.items()
            if trainee is component and (held is None or (held in pair and k != held))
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


@dataclass(frozen=True)
class Uncertainty:
    """Draws of the truth less the model, on the standard scale. The model's error is the sum of the two kinds."""

    rows: np.ndarray  # ascending positions in the log, among those that have scores
    noise: np.ndarray  # (draws, rows, actions) from how the models of different folds disagree
    unseen: np.ndarray  # (draws, rows, actions) that all those models share

    @staticmethod
    def of(log: Log, crossfit: CrossFit, scores: Scores) -> "Uncertainty":
        seed, most = Stream.MODEL_ERRORS.seed(crossfit.seed), int(np.clip(_CELLS // log.slots, *_ROWS))
        rows = thinned(scores.rows, most, seed)
        members = crossfit.members(scores.model.stack, rows)
        count, deviations = len(members), members - members.mean(axis=0)
        # The delete-one jackknife among `count` folds has count - 1 times the deviations' variance. All the folds
        # together have count / (count + 1) of that.
        jackknife = np.sqrt((count - 1) * count / (count + 1))
        noise = _JACKKNIFE_TIMES * jackknife * (deviations - deviations.mean(axis=2, keepdims=True))
        sizes = _UNSEEN_ERRORS * _standard_errors(log, crossfit.everything.take(crossfit.fold >= 0), scores)
        sizes = np.hypot(sizes, _BIAS_SHARE * _contrast_size(scores))
        unseen = sizes * np.random.default_rng(seed).standard_normal(members.shape)
        return Uncertainty(rows, *(np.concatenate([draws, -draws]).astype(np.float32) for draws in (noise, unseen)))


def _contrast_size(scores: Scores) -> float:
    """The spread of how the predicted contrasts differ from row to row."""
    predicted = scores.predicted - scores.predicted.mean(axis=0)
    return float(np.sqrt(predicted.var(axis=1, ddof=1).mean()))


def _standard_errors(log: Log, examples: Examples, scores: Scores) -> np.ndarray:
    """(actions,) of their mean rewards. They share one variance, since a rare action may show none by chance."""
    scored, actions = examples.take(np.searchsorted(examples.rows, scores.rows)), log.slots
    unit = np.unique(log.units()[scores.rows], return_inverse=True)[1]
    cell = np.unique(unit * actions + scored.action, return_inverse=True)[1]
    sums = np.bincount(cell, scored.weight * scored.residuals(scores.predicted))
    variance = sums @ sums / scored.weight.sum()
    rows = log.offers.rows_behind(np.bincount(examples.action, examples.weight, actions))
    return np.sqrt(variance / np.maximum(rows, 1))
