"""The models of the reward that are stacked, since none wins everywhere, and how long each is trained.

The settings were chosen by their regret on simulated worlds and on classification tables turned into logs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, singledispatch
from itertools import islice

import numpy as np

from fnpg_cli.core.cores import checkpoint
from fnpg_cli.core.randomness import thinned
from fnpg_cli.models.terms import Term
from fnpg_cli.nuisance.contexts import CandidateContexts, Contexts
from fnpg_cli.nuisance.reward.stack import MAIN_EFFECT, Noise
from fnpg_cli.nuisance.rewards import NUMBER, Examples, Family
from fnpg_cli.nuisance.trainers.bilinear import train_bilinear
from fnpg_cli.nuisance.trainers.linear import train_linear
from fnpg_cli.nuisance.trainers.network import NetworkSettings, train_network
from fnpg_cli.nuisance.trainers.products import ProductSpace
from fnpg_cli.nuisance.trainers.training import Trainer, Training, TrainingStep, as_one_action, by_item
from fnpg_cli.nuisance.trainers.trees import TreeSettings, train_booster, train_shared_trees

_FLEXIBLE_FROM_ROWS = 200  # below this, only the linear models can learn anything
_SMALL_ROWS = 6000  # up to here, more folds are worth their time: each model sees more of the few rows
_LARGE_ROWS = 40_000  # from here, boosters take larger steps and fewer of them, to save time
_MANY_ROWS = 200_000  # from here, a network is held back by its shape more than by noise

_FEW_ITEMS = 64  # if so few have most of the rows, each can have an output of its own as a fixed action does
# Early stopping waits this many steps for a gain, and one more for every six that it has taken.
_PATIENCE, _NOISY_PATIENCE, _NOISY_BELOW_ROWS, _STEPS_PER_PATIENCE = 2, 3, 10_000, 6

_TUNING_ROWS = 45_000, 150_000  # least and most; more hardly change the choices, and cost a prediction by every model
_TUNING_ONE_IN = 7  # rows of the log, between those two
_TUNING_OUTCOMES = 4000  # informative ones
_TUNING_CELLS = 1_500_000  # rows * actions, to bound the memory
_TUNING_PAIRS, _TUNING_VALUES = (60_000, 600_000), 50_000_000  # in a catalogue each has a prediction, and its columns

_MAIN_EFFECT_TREES = TreeSettings(num_leaves=16, min_data_in_leaf=20, lambda_l2=10, feature_fraction=0.8)
# Few leaves and a strong penalty, since an effect is usually simpler and weaker than the reward.
_SHARED_TREES = TreeSettings(num_leaves=8, min_data_in_leaf=20, lambda_l2=20, feature_fraction=0.8)
_BAGGED_SHARED_TREES = replace(_SHARED_TREES, bagging_fraction=0.6)
_CANDIDATE_TREES = replace(_SHARED_TREES, num_leaves=12)  # some of the splits must go to the candidate
_SMOOTH_NETWORK = NetworkSettings(hidden=(32,), rate=0.02, lasso=0.15, warm_up=100, competing=False)
_COMPETING_NETWORK = NetworkSettings(hidden=(64, 64), rate=0.01, lasso=0.05, warm_up=300, competing=True)
MORE_STEPS = 1.2  # all the rows bear a little more fitting than the folds' share of them did
_CHECK_ONE_IN = 7  # of a model's own rows, where no fold is at hand to stop it early


@dataclass(frozen=True, eq=False)
class Component:
    name: str  # as `diagnose --json` shows it
    trainer: Trainer
    max_steps: int = 1
    residual: bool = False  # fits the reward less its main effect, so that it can spend itself on contrasts
    linear: bool = False  # cheap to apply and hard to overfit, so the stack favours it
    network: NetworkSettings | None = None  # if it is one
    rate: float | None = None  # if it is a booster
    # Two ways to take chance out of the policy's own model, where that matters and is cheap: on a small log.
    steadier: Trainer | None = None  # at half the rate, for twice the steps
    copies: int = 1  # from different seeds, to be averaged

    def stops(self, losses: Sequence[float], rows: int) -> bool:
        """Whether the last few steps gained less, on one fold's rows, than the loss of a single row."""
        patience = (_NOISY_PATIENCE if rows < _NOISY_BELOW_ROWS else _PATIENCE) + len(losses) // _STEPS_PER_PATIENCE
        before = min(losses[:-patience], default=np.inf)
        return len(losses) >= self.max_steps or min(losses) >= before * (1 - 1 / max(rows, 1))


def components_for(contexts: Contexts, rows: int, family: Family, light: bool, confounded: bool) -> list[Component]:
    """Slowest first, so that the cores finish together.

    `light` is for when no policy starts from the model, so that it only serves to cut noise. Where the log may be
    `confounded`, whatever the model misses is a bias too, and no effort is spared.
    """
    small = rows < _LARGE_ROWS
    rate, steps = (0.12, 40) if small else (0.25, 20)
    flexible = rows >= _FLEXIBLE_FROM_ROWS and bool(contexts.asked)
    full = flexible and (confounded or not light)

    def network(name: str, settings: NetworkSettings, max_steps: int) -> Component:
        settings = settings.for_many_rows(family) if rows >= _MANY_ROWS else settings
        return Component(name, partial(train_network, settings=settings), max_steps, network=settings, copies=1 + small)

    shared_trees = partial(train_shared_trees, settings=_SHARED_TREES, rate=rate)
    steadier = partial(train_shared_trees, settings=_BAGGED_SHARED_TREES, rate=rate / 2) if small else None
    shared = Component("shared trees", shared_trees, max_steps=steps, rate=rate, steadier=steadier)

    fixed = [
        (full and family.bounded, network("competing network", _COMPETING_NETWORK, max_steps=25)),
        (full, network("smooth network", _SMOOTH_NETWORK, max_steps=40)),
        (flexible, shared),
        (flexible and confounded, replace(shared, name="residual trees", residual=True)),
        (True, Component("linear", train_linear, linear=True)),
        (True, Component("residual linear", train_linear, residual=True, linear=True)),
    ]
    return _suited(contexts, {component.name: component for suits, component in fixed if suits})


@singledispatch
def _suited(contexts: Contexts, earned: dict[str, Component]) -> list[Component]:
    """From the components that fixed actions would have, those of this kind of action."""
    return list(earned.values())


@_suited.register
def _for_candidates(contexts: CandidateContexts, earned: dict[str, Component]) -> list[Component]:
    line = ProductSpace.of(contexts).lines(contexts.x, contexts.dense)
    few = 2 <= line.max() <= _FEW_ITEMS and np.count_nonzero(line) >= len(line) / 2
    of_items = {"item network": earned.get("smooth network"), "item trees": earned.get("shared trees")} if few else {}
    found = [earned["smooth network"]] if "smooth network" in earned else []
    if shared := earned.get("shared trees"):
        assert shared.rate
        trees = Component(
            "trees", partial(train_booster, settings=_CANDIDATE_TREES, rate=shared.rate), shared.max_steps
        )
        found += [replace(trees, name="residual trees", residual=True), *[trees] * ("residual trees" in earned)]
    bilinear = Component("bilinear", train_bilinear, linear=True)
    found += [bilinear, replace(bilinear, name="residual bilinear", residual=True)]
    by_items = [_by(by_item, replace(component, name=name)) for name, component in of_items.items() if component]
    return by_items + [_by(as_one_action, component) for component in found]


def _by(adapter: Callable[..., Training], component: Component) -> Component:
    steadier = component.steadier and partial(adapter, component.steadier)
    return replace(component, trainer=partial(adapter, component.trainer), steadier=steadier)


def main_effect_for(rows: int) -> Component:
    rate, steps = (0.1, 60) if rows < _LARGE_ROWS else (0.25, 12)
    return Component(MAIN_EFFECT, partial(train_booster, settings=_MAIN_EFFECT_TREES, rate=rate), max_steps=steps)


def fold_count(rows: int) -> int:
    """Training costs 6, 3 or 1 passes over the log with 5, 4 or 3 folds."""
    return 5 if rows <= _SMALL_ROWS else 4 if rows <= _LARGE_ROWS else 3


def tuning_rows(examples: Examples, contexts: Contexts, pricing: bool = False) -> int:
    """How many rows choose the steps and the weights, and carry the flow. Prices that rest on them want the most."""
    least, most = _TUNING_ROWS[pricing], _TUNING_ROWS[1]
    for_outcomes = _TUNING_OUTCOMES / examples.family.informative_share(examples.mean)
    return int(
        min(max(least, len(examples) / _TUNING_ONE_IN, for_outcomes), most, _tuning_cells(contexts) / contexts.slots)
    )


@singledispatch
def _tuning_cells(contexts: Contexts) -> int:
    return _TUNING_CELLS


@_tuning_cells.register
def _tuning_pairs(contexts: CandidateContexts) -> int:
    return int(np.clip(_TUNING_VALUES / (contexts.dense.shape[1] + 1), *_TUNING_PAIRS))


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
