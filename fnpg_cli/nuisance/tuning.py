"""Training a component once more, on all the rows, with the settings that cross-fitting found for it."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from fnpg_cli.core.cores import checkpoint
from fnpg_cli.models.terms import Term
from fnpg_cli.nuisance.components import Component
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.noise import Noise

MORE_STEPS = 1.2  # all the rows bear a little more fitting than the folds' share of them did
# One of n models to be averaged trains n ** power times as long, since averaging removes noise but not bias.
_OVERFIT_POWER, _OVERFIT_MOST_MODELS = 0.75, 12


@dataclass(frozen=True)
class MainEffect:
    """m(x): the reward as predicted from the features alone."""

    level: np.ndarray  # for every row of the log; NaN where it is not needed
    noise: Noise

    @staticmethod
    def of(level: np.ndarray, train: Examples) -> "MainEffect":
        return MainEffect(level, Noise.of(level[train.rows], train.target))

    def prepared(self, component: Component, examples: Examples) -> Examples:
        """With the target and the weights that this component is to fit."""
        if examples.binary and not component.residual:
            return examples
        level = self.level[examples.rows]
        target = examples.target - level if component.residual else examples.target
        return replace(examples, target=target, weight=examples.weight * self.noise.precision(level), binary=False)


@dataclass(frozen=True)
class Tuning:
    main_effect: MainEffect
    components: dict[str, Component]
    steps: dict[str, int]

    def refit(self, name: str, contexts: Contexts, train: Examples, seed: int, averaged: int = 1) -> Term:
        """`averaged` is the number of such models whose mean will be taken."""
        component = self.components[name]
        steps = round(self.steps[name] * MORE_STEPS * min(averaged, _OVERFIT_MOST_MODELS) ** _OVERFIT_POWER)
        training = component.trainer(contexts, self.main_effect.prepared(component, train), [], seed)
        last = next(training)
        for last in islice(training, steps - 1):  # noqa: B007
            checkpoint()
        training.close()
        return last.model()
