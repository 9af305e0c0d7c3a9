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
_EARLY = 0.25  # of a network's steps, after which it has seen that share of what it will


class OneSplit(Stacker):
    """The rows of `folds` folds tune, and those with a higher number are trained on."""

    def _train_all(self) -> None:
        assert (self.fold < 0).any(), "every fold's rewards reach the model, so it is valued on other rows"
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
            (first[component].steps[int(_EARLY * first[component].best)].model(), _EARLY)
            if component.network
            else (terms[component], size / len(self._bulk))
            for component in self.components
        ]
        again = self._train_each([component for component in self.components if not component.network], self._bulk)
        self._steps |= {component: trained.best + 1 for component, trained in again.items()}
        self._terms = terms | {component: trained.model() for component, trained in again.items()}
        self._scores = self._scores_of(self._terms)

    def overall(self) -> Scores:
        return self._scores

    def without(self, held: int) -> Scores:
        return self._scores

    def errors(self, stack: Stack, rows: np.ndarray) -> np.ndarray:
        """A model of one row in n has n times the final one's variance, so their difference has n - 1 times."""
        (terms, shares), main_effect = zip(*self._rough, strict=True), self._main_effect.result()
        final = self._predict([self._terms[component] for component in self.components], main_effect, rows)
        change = self._predict(terms, main_effect, rows) - final
        change[:-1] /= np.sqrt(1 / np.array(shares) - 1)[:, None, None]
        return np.asarray(stack.combined(final + change) - stack.combined(final))[None]

    @property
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

        order = sorted(components, key=_urgency)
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


def _urgency(component: Component) -> int:
    """The smooth network trains longest, and the linear models are what the others must catch up with."""
    return 0 if component.network and not component.network.competing else 1 if component.linear else 2
