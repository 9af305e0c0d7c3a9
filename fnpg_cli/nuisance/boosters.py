"""LightGBM models of the reward."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import lightgbm
import numpy as np

from fnpg_cli.models.lightgbm_text import read_forest
from fnpg_cli.models.terms import Trees
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.training import Step, Training

ROUNDS_PER_STEP = 5  # checking after every round would take longer than the rounds
_PRIOR_ROWS = 20  # of the overall mean in each action's own, so that a rare action does not start from its luck


@dataclass(frozen=True, kw_only=True)
class TreeSettings:
    """LightGBM's parameters of these names."""

    num_leaves: int
    min_data_in_leaf: int
    lambda_l2: float
    feature_fraction: float
    bagging_fraction: float = 1.0

    def params(self, rate: float, seed: int) -> dict[str, Any]:
        return asdict(self) | {"learning_rate": rate, "bagging_freq": 1, "seed": seed}


class _Booster:
    """One model under training, which starts from `bias` and reports its summed loss on each check."""

    def __init__(
        self, contexts: Contexts, train: Examples, checks: Sequence[Examples], params: dict[str, Any], bias: float
    ) -> None:
        self.booster: lightgbm.Booster | None = None
        self.rounds, self.stuck = 0, True
        self.masses = {str(place): float(check.weight.sum()) for place, check in enumerate(checks) if len(check)}
        start = 1 / (1 + np.exp(-bias)) if train.binary else bias
        self.losses = np.array([check.weight @ (check.target - start) ** 2 for check in checks])
        if not contexts.splittable or len(train) < 2 * params["min_data_in_leaf"]:
            return

        def binned(examples: Examples) -> lightgbm.Dataset:
            data = contexts.binned(examples.rows, examples.target, examples.weight)
            return data.set_init_score(np.full(len(examples), bias))

        objective = {"objective": "cross_entropy" if train.binary else "l2", "metric": "l2"}
        self.booster = lightgbm.Booster(contexts.params | objective | params, binned(train))
        for name in self.masses:
            self.booster.add_valid(binned(checks[int(name)]), name)
        self.stuck = False

    def advance(self, rounds: int) -> None:
        if self.booster is None:
            return
        if not self.stuck:
            self.stuck = all([self.booster.update() for _ in range(rounds)])  # noqa: C419  # every round must run
            self.rounds = self.booster.current_iteration()
        for result in self.booster.eval_valid():
            self.losses[int(result[0])] = result[2] * self.masses[result[0]]

    def finish(self) -> str:
        """Its text. The booster is let go, since it holds its rows and a histogram for every leaf."""
        text, self.booster = self.booster.model_to_string() if self.booster else "", None
        return text


def _steps(boosters: list[_Booster], bias: np.ndarray, binary: bool) -> Training:
    def model(rounds: list[int]) -> Trees:
        return Trees(forest.first(np.array(rounds)), bias.astype(np.float32), binary)

    try:
        while True:
            for booster in boosters:
                booster.advance(ROUNDS_PER_STEP)
            losses = np.sum([booster.losses for booster in boosters], axis=0)
            yield Step(losses.tolist(), partial(model, [booster.rounds for booster in boosters]))
            if all(booster.stuck for booster in boosters):
                return
    finally:
        forest = read_forest([booster.finish() for booster in boosters])


def action_means(train: Examples, actions: int) -> np.ndarray:
    """(actions,) where their trees start from, on the scale that trees add up on."""
    sums, masses = (np.bincount(train.action, own, actions) for own in (train.weight * train.target, train.weight))
    return np.array([train.linked(own) for own in (sums + _PRIOR_ROWS * train.mean) / (masses + _PRIOR_ROWS)])


def train_action_trees(
    contexts: Contexts, train: Examples, checks: Sequence[Examples], seed: int, settings: TreeSettings, rate: float
) -> Training:
    """A booster for each action, on that action's rows."""
    boosters, bias = [], action_means(train, contexts.actions)
    for action in range(contexts.actions):
        own, *own_checks = (examples.take(examples.action == action) for examples in (train, *checks))
        boosters.append(_Booster(contexts, own, own_checks, settings.params(rate, seed + action), bias[action]))
    return _steps(boosters, bias, train.binary)


def train_main_effect(
    contexts: Contexts, train: Examples, checks: Sequence[Examples], seed: int, settings: TreeSettings, rate: float
) -> Training:
    """One booster of the features alone, with a single output."""
    bias = train.linked(train.mean)
    return _steps(
        [_Booster(contexts, train, checks, settings.params(rate, seed), bias)], np.array([bias]), train.binary
    )
