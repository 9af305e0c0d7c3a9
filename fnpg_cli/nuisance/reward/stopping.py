"""Training a component: what it is to fit, and when it stops."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from fnpg_cli.core.arrays import stacked_curves
from fnpg_cli.core.cores import checkpoint
from fnpg_cli.core.randomness import thinned
from fnpg_cli.models.terms import Term
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.reward.components import Component
from fnpg_cli.nuisance.reward.stack import Noise
from fnpg_cli.nuisance.rewards import NUMBER, Examples
from fnpg_cli.nuisance.trainers.training import Training, TrainingStep

# Early stopping waits this many steps for a gain, and one more for every six that it has taken.
_PATIENCE, _NOISY_PATIENCE, _NOISY_BELOW_ROWS, _STEPS_PER_PATIENCE = 2, 3, 10_000, 6
_CATCH_UP = 0.25  # of its gap to the linear model, that a component must close in those steps
MORE_STEPS = 1.2  # all the rows bear a little more fitting than the folds' share of them did
_STEADIER_STEPS = 3  # times as many at half the rate, which bears more fitting still
_MOST_STEADIER_STEPS = 60
_CHECK_ONE_IN = 7  # of a model's own rows, where no fold is at hand to stop it early


@dataclass(frozen=True)
class MainEffect:
    """m(x): the reward as predicted from the features alone."""

    model: Term
    level: np.ndarray  # for every row of the log; NaN where it is not needed
    noise: Noise

    @staticmethod
    def of(model: Term, level: np.ndarray, train: Examples) -> "MainEffect":
        return MainEffect(model, level, Noise.of(level[train.rows], train.target))

    def prepared(self, component: Component, examples: Examples) -> Examples:
        """With the target and the weights that this component is to fit."""
        if component.extended and examples.extended is not None:
            return replace(examples, target=examples.extended)
        return self.least_squares(component, examples) if component.needs_main_effect(examples.family) else examples

    def least_squares(self, component: Component, examples: Examples) -> Examples:
        """Whatever the kind of reward. Noisy rows count for less."""
        level = self.level[examples.rows]
        target = examples.target - level if component.residual else examples.target
        return replace(examples, target=target, weight=examples.weight * self.noise.precision(level), family=NUMBER)


@dataclass(frozen=True)
class Tuning:
    main_effect: MainEffect
    steps: dict[Component, int]

    def refit(self, component: Component, contexts: Contexts, train: Examples, seed: int) -> Term:
        trainer, steps = component.trainer, round(self.steps[component] * MORE_STEPS)
        if component.steadier:
            trainer, steps = component.steadier, min(_STEADIER_STEPS * self.steps[component], _MOST_STEADIER_STEPS)
        return after_steps(trainer(contexts, self.main_effect.prepared(component, train), [], seed), steps)


def after_steps(training: Training, steps: int) -> Term:
    last = next(training)
    for last in islice(training, steps - 1):  # noqa: B007
        checkpoint()
    training.close()
    return last.model()


@dataclass(frozen=True)
class Stopped:
    """A component's steps, and each check's losses until that check would have stopped it."""

    steps: list[TrainingStep]
    losses: dict[int, np.ndarray]

    @property
    def best(self) -> int:
        return int(stacked_curves(list(self.losses.values())).sum(axis=0).argmin())

    def model(self) -> Term:
        return self.steps[self.best].model()


def until_stopped(
    component: Component, training: Training, checks: Mapping[int, Examples], rivals: Mapping[int, float]
) -> Stopped:
    """`rivals` are losses on those checks that it should be on its way to reach."""
    steps: list[TrainingStep] = []
    losses: dict[int, list[float]] = {k: [] for k in checks}
    running = set(checks)
    for step in training:
        checkpoint()
        steps.append(step)
        for k, loss in zip(checks, step.losses, strict=True):
            losses[k] += [loss] * (k in running)
        running = {k for k in running if not _stops(component, losses[k], len(checks[k]), rivals.get(k, np.inf))}
        if not running:
            break
    training.close()
    return Stopped(steps, {k: np.array(curve) for k, curve in losses.items()})


def _stops(component: Component, losses: Sequence[float], rows: int, rival: float) -> bool:
    """Whether the last few steps gained less than the loss of a single row, or too little to catch the rival."""
    patience = (_NOISY_PATIENCE if rows < _NOISY_BELOW_ROWS else _PATIENCE) + len(losses) // _STEPS_PER_PATIENCE
    before, best = min(losses[:-patience], default=np.inf), min(losses)
    return len(losses) >= component.max_steps or before - best <= max(best / max(rows, 1), _CATCH_UP * (best - rival))


def best_step(component: Component, contexts: Contexts, examples: Examples, seed: int, most_rows: int) -> Term:
    """Stopped on some of its own rows."""
    aside = np.arange(len(examples)) % _CHECK_ONE_IN == 0
    train, check = (examples.take(thinned(np.flatnonzero(side), most_rows, seed)) for side in (~aside, aside))
    return until_stopped(component, component.trainer(contexts, train, [check], seed), {0: check}, {}).model()
