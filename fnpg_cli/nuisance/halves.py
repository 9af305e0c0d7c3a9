"""Reward models for a log so large that each half of it can score the other, and their mean needs no training again.

In each half a few rows choose the steps and the weights, and the components are trained on the rest. Those whose time
grows with the rows must first earn a weight on a sample.
"""

from collections.abc import Mapping, Sequence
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

HALVES = 2
_SAMPLE_ROWS = 120_000
_NETWORK_STEPS = 0.6  # of its usual number, for each half's; their mean makes up for the rest

Task = tuple[Component, int]  # and its half


class Halves(Stacker):
    """Even folds are one half and odd ones the other. The first `folds` tune, and the others are trained on."""

    def _train_all(self) -> None:
        halves = range(HALVES)
        self._bulk = [self.everything.take((self.fold >= self.folds) & (self.fold % HALVES == k)) for k in halves]
        self._rows = np.sort(np.concatenate(self.tuning_rows))
        self._half = self.fold[self._rows] % HALVES
        self._main_effects = [
            self.cores.start(partial(self._fit_main_effect, bulk), range(self.folds)) for bulk in self._bulk
        ]
        sample = self._bulk[0].take(some_rows(len(self._bulk[0]), _SAMPLE_ROWS, Stream.SCREENING_ROWS.seed(self.seed)))
        # A network's step takes as long whatever the rows, and the smooth one nearly always earns a weight.
        tasks = {(part, 0): self._bulk[0] if part.network else sample for part in self.components}
        first = self._train_each(tasks | {(part, 1): self._bulk[1] for part in self.components if _is_smooth(part)})
        self._steps = {component: first[component, 0].best + 1 for component in self.components}
        terms, rows = [first[component, 0].model() for component in self.components], self._rows[self._half == 0]
        stack = self._stacked(rows, self._predictions(terms, 0, rows), [()] * (len(terms) + 1)).model.stack
        self.components = list(compress(self.components, stack.level + stack.contrast)) or self.components[-1:]
        left = [(part, k) for part in self.components for k in halves if not (part.network and (part, k) in first)]
        trained = first | self._train_each({task: self._bulk[task[1]] for task in left})
        self._steps |= {component: trained[component, 0].best + 1 for component in self.components}
        self._terms = [[trained[component, k].model() for component in self.components] for k in halves]
        self._predicted = np.array([self._predictions(self._terms[k], k, self._rows) for k in halves])

    def overall(self) -> Scores:
        return self._stacked(self._rows, self._predicted.mean(axis=0), self._bags(range(HALVES)))

    def without(self, held: int) -> Scores:
        other = self._half != held
        return self._stacked(self._rows[other], self._predicted[1 - held][:, other], self._bags([1 - held]))

    def errors(self, stack: Stack, rows: np.ndarray) -> np.ndarray:
        """The mean of two independent models is as far from the truth as from either of them."""
        one, other = (stack.combined(found[:, self._rows.searchsorted(rows)]) for found in self._predicted)
        return np.asarray((one - other) / 2)[None]

    @property
    def tuning(self) -> Tuning:
        """The linear components are kept, since on Dask they have more rows to come."""
        steps = {part: count for part, count in self._steps.items() if part.linear or part in self.components}
        return Tuning(self._main_effects[0].result(), steps)

    def final(self, stacked: RewardModel) -> FinalModel:
        return stacked.contrasts

    def _train_each(self, tasks: Mapping[Task, Examples]) -> dict[Task, Stopped]:
        def trained(task: Task) -> Stopped:
            component, half = task
            sets = [tasks[task], self.everything.take(self._rows[self._half == half])]
            if component.needs_main_effect(self.everything.family):
                sets = [self._main_effects[half].result().prepared(component, examples) for examples in sets]
            # Those that started earlier cannot be waiting for this one.
            earlier = [other for other, k in order[: order.index(task)] if k == half and other.linear]
            others = {other: started[other, half].result() for other in earlier if not component.linear}
            steps = round(component.max_steps * (_NETWORK_STEPS if component.network else MORE_STEPS))
            return self._train(replace(component, max_steps=steps), sets[0], {0: sets[1]}, others, half)

        order, started = sorted(tasks, key=lambda task: _urgency(task[0])), dict[Task, Future[Stopped]]()
        for task in order:
            started[task] = self.cores.start(trained, task)
        return {task: future.result() for task, future in started.items()}

    def _predictions(self, terms: Sequence[Term], half: int, rows: np.ndarray) -> np.ndarray:
        predict = partial(self._predict, terms, self._main_effects[half].result())
        return np.concatenate(self.cores.map(predict, np.array_split(rows, self.folds)), axis=1)

    def _bags(self, halves: Sequence[int]) -> list[tuple[Term, ...]]:
        return list(zip(*([*self._terms[k], self._main_effects[k].result().model] for k in halves), strict=True))


def _is_smooth(component: Component) -> bool:
    return bool(component.network and not component.network.competing)


def _urgency(component: Component) -> int:
    """The smooth network trains longest, and the linear models are what the others must catch up with."""
    return 0 if _is_smooth(component) else 1 if component.linear else 2
