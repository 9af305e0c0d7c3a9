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


def action_means(train: Examples, actions: int) -> np.ndarray:
    """(actions,) where their trees start from, on the scale that trees add up on."""
    sums, masses = (np.bincount(train.action, own, actions) for own in (train.weight * train.target, train.weight))
    return np.array([train.family.link(own) for own in (sums + _PRIOR_ROWS * train.mean) / (masses + _PRIOR_ROWS)])


def train_booster(
    contexts: Contexts, train: Examples, checks: Sequence[Examples], seed: int, settings: TreeSettings, rate: float
) -> Training:
    """Of the features alone, with a single output."""
    bias, booster = train.family.link(train.mean), None
    masses = {str(place): float(check.weight.sum()) for place, check in enumerate(checks) if len(check)}
    losses = [float(check.weight @ (check.target - train.mean) ** 2) for check in checks]

    def binned(examples: Examples) -> lightgbm.Dataset:
        data = contexts.binned(examples.rows, examples.target, examples.weight)
        return data.set_init_score(np.full(len(examples), bias))

    def model(rounds: int) -> Trees:
        return Trees(forest.first(rounds), np.array([bias], np.float32), train.family.logistic)

    try:
        if not contexts.splittable or len(train) < 2 * settings.min_data_in_leaf:
            yield Step(losses, partial(model, 0))
            return
        objective = {"objective": train.family.objective, "metric": "l2"}
        booster = lightgbm.Booster(contexts.params | objective | settings.params(rate, seed), binned(train))
        for name in masses:
            booster.add_valid(binned(checks[int(name)]), name)
        stuck = False
        while not stuck:
            stuck = all([booster.update() for _ in range(ROUNDS_PER_STEP)])  # noqa: C419  # every round must run
            for result in booster.eval_valid():
                losses[int(result[0])] = result[2] * masses[result[0]]
            yield Step(list(losses), partial(model, booster.current_iteration()))
    finally:
        forest = read_forest([booster.model_to_string() if booster else ""])
