"""Reward models for a log so large that its value is measured on rows held out from everything.

Then nothing needs cross-fitting. A few rows choose the steps and the weights, and each component is trained once on the
rest. Those whose time grows with the rows must first earn a weight on a sample.
"""

from concurrent.futures import Future
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from fnpg_cli.core.randomness import Stream, some_rows
from fnpg_cli.models.terms import Term
from fnpg_cli.nuisance.reward.components import Component
from fnpg_cli.nuisance.reward.stack import RewardModel, Stack
from fnpg_cli.nuisance.reward.stopping import MORE_STEPS, Stopped, Tuning
from fnpg_cli.nuisance.rewards import Examples
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.nuisance.stacker import FinalModel, Stacker

_SAMPLE_ROWS, _SAMPLE_SHARE = 120_000, 0.25  # at most
_EARLY = 0.25  # of a network's steps; it has then seen about as little as the others do in the sample


class OneSplit(Stacker):
    """The rows of `folds` folds tune, and those with a higher number are trained on."""

    def _train_all(self) -> None:
        self._bulk = self.everything.take(self.fold >= self.folds)
        self._rows = np.sort(np.concatenate(self.tuning_rows))
        self._main_effect = self.cores.start(partial(self._fit_main_effect, self._bulk), range(self.folds))
        size = min(_SAMPLE_ROWS, int(_SAMPLE_SHARE * len(self._bulk)) + 1)
        sample = self._bulk.take(some_rows(len(self._bulk), size, Stream.SCREENING_ROWS.seed(self.seed)))
        first = self._train_each(self.components, sample)
        self._steps = {component: first[component].best + 1 for component in self.components}
        terms = {component: first[component].model() for component in self.components}
        stack = self._scores_of(terms).model.stack
        self.components = list(compress(self.components, stack.level + stack.contrast)) or self.components[-1:]
        self._rough = [
            first[component].steps[int(_EARLY * first[component].best)].model()
            if component.network
            else terms[component]
            for component in self.components
        ]
        again = self._train_each([component for component in self.components if not component.network], self._bulk)
        self._steps |= {component: trained.best + 1 for component, trained in again.items()}
        self._scores = self._scores_of(terms | {component: trained.model() for component, trained in again.items()})

    def overall(self) -> Scores:
        return self._scores

    def without(self, held: int) -> Scores:
        return self._scores

    def errors(self, stack: Stack, rows: np.ndarray) -> np.ndarray:
        """A model of a quarter of the rows has twice the error, so it differs from the final one by √3 times that."""
        rough = stack.combined(self._predict(self._rough, self._main_effect.result(), rows))
        return np.asarray((rough - self._scores.predicted[self._rows.searchsorted(rows)]) / np.sqrt(3))[None]

    def tuning(self) -> Tuning:
        """The linear components are kept, since on Dask they have more rows to come."""
        steps = {part: count for part, count in self._steps.items() if part.linear or part in self.components}
        return Tuning(self._main_effect.result(), steps)

    def final(self, stacked: RewardModel) -> FinalModel:
        return stacked.contrasts

    def _train_each(self, components: list[Component], train: Examples) -> dict[Component, Stopped]:
        """A network's step takes as long whatever the rows, so it gets them all."""

        def trained(component: Component) -> Stopped:
            sets = [self._bulk if component.network else train, self.everything.take(self._rows)]
            if component.needs_main_effect(train.family):
                sets = [self._main_effect.result().prepared(component, examples) for examples in sets]
            # Those that started earlier cannot be waiting for this one.
            others = {other: started[other].result() for other in waits_for[component]}
            longer = replace(component, max_steps=round(component.max_steps * MORE_STEPS))
            return self._train(longer, sets[0], {0: sets[1]}, others, 0)

        order = sorted(components, key=lambda component: (not component.leading, not component.linear))
        waits_for = {
            component: [other for other in order[:place] if other.linear and not component.linear]
            for place, component in enumerate(order)
        }
        started: dict[Component, Future[Stopped]] = {}
        for component in order:
            started[component] = self.cores.start(trained, component)
        return {component: future.result() for component, future in started.items()}

    def _scores_of(self, terms: dict[Component, Term]) -> Scores:
        main_effect, chosen = self._main_effect.result(), [terms[component] for component in self.components]
        parts = self.cores.map(partial(self._predict, chosen, main_effect), np.array_split(self._rows, self.folds))
        bags = [[term] for term in (*chosen, main_effect.model)]
        return self._stacked(self._rows, np.concatenate(parts, axis=1), bags)
