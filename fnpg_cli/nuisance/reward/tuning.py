"""How long a component trains: until other rows say stop, or once more on all the rows for as long as they said."""

from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from fnpg_cli.core.cores import checkpoint
from fnpg_cli.core.randomness import thinned
from fnpg_cli.models.terms import Term
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.reward.components import Component
from fnpg_cli.nuisance.reward.stack import Noise
from fnpg_cli.nuisance.rewards import NUMBER, Examples
from fnpg_cli.nuisance.trainers.training import Training, TrainingStep

MORE_STEPS = 1.2  # all the rows bear a little more fitting than the folds' share of them did
_CHECK_ONE_IN = 7  # of a model's own rows, where no fold is at hand to stop it early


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
        return self.least_squares(component, examples) if examples.family.quadratic or component.residual else examples

    def least_squares(self, component: Component, examples: Examples) -> Examples:
        """Whatever the kind of reward. Noisy rows count for less."""
        level = self.level[examples.rows]
        target = examples.target - level if component.residual else examples.target
        return replace(examples, target=target, weight=examples.weight * self.noise.precision(level), family=NUMBER)


@dataclass(frozen=True)
class Tuning:
    main_effect: MainEffect
    components: dict[str, Component]
    steps: dict[str, int]

    def refit(self, name: str, contexts: Contexts, train: Examples, seed: int) -> Term:
        component = self.components[name]
        steps = round(self.steps[name] * MORE_STEPS)
        trainer, steps = (component.steadier, 2 * steps) if component.steadier else (component.trainer, steps)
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


def until_stopped(component: Component, training: Training, checks: dict[int, Examples]) -> Stopped:
    steps: list[TrainingStep] = []
    losses: dict[int, list[float]] = {k: [] for k in checks}
    running = set(checks)
    for step in training:
        checkpoint()
        steps.append(step)
        for k, loss in zip(checks, step.losses, strict=True):
            losses[k] += [loss] * (k in running)
        running = {k for k in running if not component.stops(losses[k], len(checks[k]))}
        if not running:
            break
    training.close()
    return Stopped(steps, {k: np.array(curve) for k, curve in losses.items()})


def best_step(component: Component, contexts: Contexts, examples: Examples, seed: int, most_rows: int) -> Term:
    """Stopped on some of its own rows."""
    aside = np.arange(len(examples)) % _CHECK_ONE_IN == 0
    train, check = (examples.take(thinned(np.flatnonzero(side), most_rows, seed)) for side in (~aside, aside))
    stopped = until_stopped(component, component.trainer(contexts, train, [check], seed), {0: check})
    return stopped.steps[int(stopped.losses[0].argmin())].model()
