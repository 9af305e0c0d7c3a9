"""Boosted trees that all the actions share: a leaf holds a value for each action.

So every row helps to place a border, whichever action it got. LightGBM grows a tree for one target only, so each round
shows it the residuals along one direction among the actions, drawn from those that paid in the last few rounds.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import lightgbm
import numpy as np

from fnpg_cli.models.forest import Forest
from fnpg_cli.models.lightgbm_text import read_forest
from fnpg_cli.models.terms import Trees
from fnpg_cli.nuisance.boosters import ROUNDS_PER_STEP, TreeSettings, action_means
from fnpg_cli.nuisance.contexts import Contexts
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.training import Step, Training

_LEVEL_PENALTY = 0.25  # times that on an action's own value in a leaf, for the level that the actions share there
_MEMORY, _FADING, _CURIOSITY = 8, 0.7, 0.067  # rounds that guide the direction, and the weight of all the others


class _Directions:
    def __init__(self, shares: np.ndarray, seed: int) -> None:
        self.shares, self.rng, self.recent = shares, np.random.default_rng(seed), np.zeros((0, len(shares)))

    def draw(self) -> np.ndarray:
        """(actions,) with a mean square of 1 over the rows: two steps of power iteration from a random start."""
        direction = self.rng.normal(size=len(self.shares))
        for _ in range(2):
            direction = self.recent.T @ (self.recent @ direction) + _CURIOSITY * direction
        direction /= np.sqrt(self.shares)
        return np.asarray(direction / np.sqrt(direction**2 @ self.shares))

    def note(self, gains: np.ndarray) -> None:
        """(leaves, actions) the signed root of what each value gained."""
        scaled = gains * np.sqrt((1 - _FADING) * len(self.shares) / ((gains**2).sum() or 1))
        self.recent = np.vstack([scaled, np.sqrt(_FADING) * self.recent])[: _MEMORY * len(gains)]


class _Grower:
    """One model under training, with its outputs at the logged actions of the training rows and then the checks."""

    def __init__(
        self,
        contexts: Contexts,
        sets: Sequence[Examples],
        bias: np.ndarray,
        settings: TreeSettings,
        rate: float,
        seed: int,
    ) -> None:
        self.contexts, self.sets, self.train, self.rate = contexts, sets, sets[0], rate
        self.rows, self.action = (
            np.concatenate([own.rows for own in sets]),
            np.concatenate([own.action for own in sets]),
        )
        self.out, self.values = bias[self.action], list[np.ndarray]()
        self.leaves, self.family = settings.num_leaves, self.train.family
        self.penalty = settings.lambda_l2 * self.family.most_curvature  # so that it counts rows in any family
        counts = np.bincount(self.train.action, minlength=contexts.actions) + 1
        self.directions = _Directions(counts / counts.sum(), seed)
        self.booster = None
        if contexts.splittable and len(self.train) >= 2 * settings.min_data_in_leaf:
            params = contexts.params | settings.params(1.0, seed) | {"objective": "none", "lambda_l2": self.penalty}
            self.booster = lightgbm.Booster(
                params, contexts.binned(self.train.rows, self.train.target, self.train.weight)
            )

    def grow(self) -> None:
        train, actions = self.train, self.contexts.actions
        mean = self.family.mean(self.out[: len(train)])
        pull = train.weight * (train.target - mean)
        curvature = self.family.curvature(train.weight, mean)
        along = self.directions.draw().take(train.action)
        derivatives = -pull * along, curvature * along**2 + 1e-12
        if self.booster is None or self.booster.update(fobj=lambda scores, data: derivatives):
            # LightGBM keeps a first round even if it is empty.
            self.values += [np.zeros((self.leaves, actions))] * bool(self.booster and not self.values)
            return
        cell = self.contexts.leaves(self.booster, self.contexts.x, self.rows)[:, 0] * actions + self.action
        pulls, masses = (
            np.bincount(cell[: len(train)], own, self.leaves * actions).reshape(-1, actions)
            for own in (pull, curvature)
        )
        self.values.append(self.rate * _leaf_values(pulls, masses, self.penalty))
        self.out += self.values[-1].take(cell)
        self.directions.note(pulls / np.sqrt(masses + self.penalty))

    def losses(self) -> list[float]:
        outs = np.split(self.out, np.cumsum([len(own) for own in self.sets]))
        return [
            float(own.weight @ (own.target - self.family.mean(out)) ** 2)
            for own, out in zip(self.sets[1:], outs[1:], strict=False)
        ]

    def forest(self) -> Forest:
        grown = read_forest([self.booster.model_to_string() if self.booster else ""])
        values = np.array(self.values, np.float32).reshape(-1, self.leaves, self.contexts.actions)
        return replace(grown, values=values[:, : grown.values.shape[1]])


def _leaf_values(pulls: np.ndarray, masses: np.ndarray, penalty: float) -> np.ndarray:
    """(leaves, actions) Newton steps of a level that the actions share, plus each action's own shrunken value."""
    left = penalty / (masses + penalty)
    level = (pulls * left).sum(axis=1, keepdims=True) / (
        (masses * left).sum(axis=1, keepdims=True) + _LEVEL_PENALTY * penalty
    )
    return np.asarray(level + (pulls - masses * level) / (masses + penalty))


def train_shared_trees(
    contexts: Contexts, train: Examples, checks: Sequence[Examples], seed: int, settings: TreeSettings, rate: float
) -> Training:
    bias = action_means(train, contexts.actions)
    grower = _Grower(contexts, [train, *checks], bias, settings, rate, seed)

    def model(rounds: int) -> Trees:
        return Trees(forest.first(rounds), bias.astype(np.float32), train.family.logistic)

    try:
        while True:
            for _ in range(ROUNDS_PER_STEP):
                grower.grow()
            yield Step(grower.losses(), partial(model, len(grower.values)))
    finally:
        forest = grower.forest()
