"""LightGBM models of the reward."""

import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import lightgbm
import numpy as np

from fnpg_cli.nuisance.sample import Inputs, Sample, Step, Training
from fnpg_cli.policies.terms import Trees

ROUNDS_PER_STEP = 5
_PRIOR_ROWS = 20  # of the overall mean, in each action's own


class _Booster:
    """One model under training, which starts from `bias` and reports its summed loss on each check."""

    def __init__(
        self, inputs: Inputs, train: Sample, checks: Sequence[Sample], params: dict[str, Any], bias: float
    ) -> None:
        self.booster: lightgbm.Booster | None = None
        self.rounds, self.stuck, self._text = 0, True, ""
        self.masses = {str(place): float(check.weight.sum()) for place, check in enumerate(checks) if len(check)}
        start = 1 / (1 + np.exp(-bias)) if train.binary else bias
        self.losses = np.array([check.weight @ (check.target - start) ** 2 for check in checks])
        if not inputs.splittable or len(train) < 2 * params["min_data_in_leaf"]:
            return

        def binned(sample: Sample) -> lightgbm.Dataset:
            data = inputs.binned(sample.rows, sample.target, sample.weight)
            return data.set_init_score(np.full(len(sample), bias))

        objective = {"objective": "cross_entropy" if train.binary else "l2", "metric": "l2"}
        self.booster = lightgbm.Booster(inputs.params | objective | params, binned(train))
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

    def finish(self) -> None:
        """Keep only the text: a live booster holds its rows and a histogram for every leaf."""
        self._text, self.booster = self.booster.model_to_string() if self.booster else "", None

    def text(self, rounds: int) -> str:
        return first_rounds(self._text, rounds)


def first_rounds(text: str, rounds: int) -> str:
    """A one-output model cut to its first trees, without the parameter listing that follows them."""
    if not text or not rounds:
        return ""
    head, sizes, trees = re.split(r"^tree_sizes=(.*)\n\n", text, maxsplit=1, flags=re.MULTILINE)
    kept = sizes.split()[:rounds]
    return f"{head}tree_sizes={' '.join(kept)}\n\n{trees[: sum(map(int, kept))]}end of trees\n"


def _steps(boosters: list[_Booster], bias: np.ndarray, binary: bool) -> Training:
    def model(rounds: list[int]) -> Trees:
        texts = tuple(booster.text(count) for booster, count in zip(boosters, rounds, strict=True))
        return Trees(texts, bias.astype(np.float32), binary)

    try:
        while True:
            for booster in boosters:
                booster.advance(ROUNDS_PER_STEP)
            losses = np.sum([booster.losses for booster in boosters], axis=0)
            yield Step(losses.tolist(), partial(model, [booster.rounds for booster in boosters]))
            if all(booster.stuck for booster in boosters):
                return
    finally:
        for booster in boosters:
            booster.finish()


def per_action(inputs: Inputs, train: Sample, checks: Sequence[Sample], seed: int, params: dict[str, Any]) -> Training:
    """A booster for each action, on that action's rows."""
    boosters, bias, mean = [], np.zeros(inputs.actions), train.mean
    for action in range(inputs.actions):
        own, *own_checks = (sample.take(sample.action == action) for sample in (train, *checks))
        bias[action] = train.linked((own.weight @ own.target + _PRIOR_ROWS * mean) / (own.weight.sum() + _PRIOR_ROWS))
        boosters.append(_Booster(inputs, own, own_checks, params | {"seed": seed + action}, bias[action]))
    return _steps(boosters, bias, train.binary)


def baseline(inputs: Inputs, train: Sample, checks: Sequence[Sample], seed: int, params: dict[str, Any]) -> Training:
    """One booster of the features alone, with a single output."""
    bias = train.linked(train.mean)
    return _steps([_Booster(inputs, train, checks, params | {"seed": seed}, bias)], np.array([bias]), train.binary)
