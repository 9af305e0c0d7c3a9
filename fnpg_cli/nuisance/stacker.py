"""What the two ways of training and stacking the reward models share: by pairs of folds, and by halves."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fnpg_cli.core.cores import Cores, checkpoint
from fnpg_cli.core.randomness import Stream, thinned
from fnpg_cli.models.terms import Sum, Term
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.propensity import Propensities
from fnpg_cli.nuisance.reward.components import Component, components_for, main_effect_for
from fnpg_cli.nuisance.reward.stack import MAIN_EFFECT, RewardModel, Stack, fit_stack
from fnpg_cli.nuisance.reward.stopping import MainEffect, Stopped, Tuning, best_step, until_stopped
from fnpg_cli.nuisance.reward.strata import Strata, StrataEffects
from fnpg_cli.nuisance.rewards import Examples
from fnpg_cli.nuisance.scores import Scores

_MAIN_EFFECT_ROWS = 150_000  # it only takes noise away, which more rows would hardly improve

# The contrasts between actions, for the policy. It may train in the background, and calling this waits for it.
FinalModel = Callable[[], Sum]


@dataclass(eq=False)
class Stacker(ABC):
    contexts: Contexts
    everything: Examples  # of the whole log
    propensities: Propensities
    strata: Sequence[Strata]
    fold: np.ndarray  # (rows,) negative for a row that is not learned from
    folds: int
    most_tuning_rows: int
    seed: int
    cores: Cores
    light: bool  # no policy starts from the model, so quick components will do

    def __post_init__(self) -> None:
        self.learning = self.everything.take(self.fold >= 0)
        self.components = components_for(self.contexts, self.learning, self.light, self.propensities.modelled)
        self._train_all()

    @abstractmethod
    def _train_all(self) -> None: ...

    @abstractmethod
    def overall(self) -> Scores:
        """With steps and weights chosen by all the folds."""

    @abstractmethod
    def without(self, held: int) -> Scores:
        """From rows and models that owe nothing to that fold, for the flow's rotation that selects on the next."""

    @abstractmethod
    def errors(self, stack: Stack, rows: np.ndarray) -> np.ndarray:
        """(draws, rows, actions) for some tuning rows: by how much the final model might differ on another log."""

    @property
    @abstractmethod
    def tuning(self) -> Tuning: ...

    @abstractmethod
    def final(self, stacked: RewardModel) -> FinalModel: ...

    @cached_property
    def tuning_rows(self) -> list[np.ndarray]:
        """Of each fold."""
        most, seed = self.most_tuning_rows // self.folds, Stream.TUNING_ROWS.seed(self.seed)
        return [thinned(np.flatnonzero(self.fold == k), most, seed) for k in range(self.folds)]

    def _fit_main_effect(self, train: Examples, checked: Iterable[int]) -> MainEffect:
        """It stops on rows of its own, because it serves all the `checked` folds."""
        booster, seed = main_effect_for(self.contexts, len(self.learning)), Stream.MAIN_EFFECT.seed(self.seed)
        model = best_step(booster, self.contexts.of_rows_alone(), train, seed, _MAIN_EFFECT_ROWS)
        level = np.full(len(self.fold), np.nan, np.float32)
        needed = np.concatenate([train.rows, *(self.tuning_rows[k] for k in checked)])
        level[needed] = self.cores.by_rows(lambda rows: model(self.contexts.x[rows], np.zeros(0))[:, 0], needed)
        return MainEffect.of(model, level, train)

    def _train(
        self,
        component: Component,
        train: Examples,
        checks: Mapping[int, Examples],
        others: Mapping[Component, Stopped],
        seed: int,
    ) -> Stopped:
        """On examples that were prepared for it. It stops early if it cannot catch up with a linear one of `others`."""
        alike = [trained for other, trained in others.items() if other.linear and other.has_target_of(component)]
        rivals = {k: min(float(trained.losses[k][0]) for trained in alike) for k in checks if alike}
        training = component.trainer(
            self.contexts, train, list(checks.values()), Stream.COMPONENTS.seed(self.seed) + seed
        )
        return until_stopped(component, training, checks, rivals)

    def _predict(self, terms: Sequence[Term], main_effect: MainEffect, rows: np.ndarray) -> np.ndarray:
        """(terms + 1, rows, actions); the main effect is last."""
        outputs, found = self.contexts.outputs(rows), np.empty((len(terms) + 1, len(rows), self.contexts.slots), "f4")
        for place, term in enumerate(terms):
            checkpoint()
            found[place] = outputs(term)
        found[-1] = main_effect.level[rows, None]
        return found

    def _stacked(self, rows: np.ndarray, predictions: np.ndarray, bags: Sequence[Sequence[Term]]) -> Scores:
        """From the predictions and the models of each component, and last of the main effect."""
        order = np.argsort(rows)
        rows, predictions = rows[order], predictions[:, order]
        linear, examples = np.array([component.linear for component in self.components]), self.everything.take(rows)
        stack = fit_stack(predictions, examples, linear, len(self.everything), self.contexts.offers[rows])
        predicted, effects = stack.combined(predictions), None
        if self.strata:
            residual, actions = examples.residuals(predicted), self.contexts.actions
            effects = StrataEffects.of(self.strata, self.contexts.x[rows], examples, residual, actions)
        names = (*(component.name for component in self.components), MAIN_EFFECT)
        model = RewardModel(stack, names, tuple(map(tuple, bags)), effects)
        return Scores.of(examples, self.fold[rows], self.propensities.logged[rows], predicted, model)
