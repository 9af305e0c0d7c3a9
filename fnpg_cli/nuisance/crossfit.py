"""Reward models, cross-fitted so that a fold's rewards play no part in anything that is scored on that fold.

Each part is trained once for every pair of folds, on the rows outside the pair. To hold out fold k, take the
models whose pair includes k: none has seen k, and each has also not seen one other fold, whose rows can therefore
choose its steps and its weight. That is a full nested cross-validation at a fraction of the usual cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from fnpg_cli.nuisance.folds import thinned
from fnpg_cli.nuisance.noise import Noise
from fnpg_cli.nuisance.parts import Part, baseline_for, parts_for
from fnpg_cli.nuisance.sample import Inputs, Sample, Step, Training
from fnpg_cli.nuisance.stack import RewardModel, fit_stack
from fnpg_cli.parallel import Cores, checkpoint
from fnpg_cli.policies.terms import Term

TUNING_ROWS = 150_000  # over all folds; more would not change the few numbers that they choose
Pair = tuple[int, int]


@dataclass(frozen=True)
class RewardFit:
    model: RewardModel
    rows: np.ndarray  # ascending; the tuning rows of the folds that the model may see
    predicted: np.ndarray  # (rows, actions), each by models that were not trained on the row


@dataclass(frozen=True)
class _Trained:
    """One part on one pair: its steps, and for each of the two folds the losses until that fold would have stopped."""

    steps: list[Step]
    losses: dict[int, np.ndarray]


class CrossFit:
    def __init__(
        self,
        inputs: Inputs,
        everything: Sample,
        fold: np.ndarray,
        folds: int,
        seed: int,
        cores: Cores,
        light: bool = False,
    ) -> None:
        """`everything` covers the whole log; rows whose `fold` is negative are not used."""
        self.inputs, self.everything, self.fold, self.folds, self.seed = inputs, everything, fold, folds, seed
        rows = int((fold >= 0).sum())
        self.parts, self.baseline = parts_for(inputs, rows, light), baseline_for(rows)
        self.tuning = [thinned(np.flatnonzero(fold == k), TUNING_ROWS // folds, seed) for k in range(folds)]
        self.pairs = list(combinations(range(folds), 2))
        self._cores = cores
        self._baselines = dict(zip(self.pairs, cores.map(self._baseline, self.pairs), strict=True))
        tasks = [(part, pair) for part in self.parts for pair in self.pairs]
        self._trained = dict(zip(tasks, cores.map(lambda task: self._train(*task), tasks), strict=True))
        self._terms: dict[tuple[Part, Pair, int], Term] = {}
        self._inner = cores.map(self._tune, range(folds))

    def without(self, held: int) -> RewardFit:
        """The reward model for which the fold `held` does not exist. Its first members omit the next fold too."""
        others = [(held + k) % self.folds for k in range(1, self.folds)]
        pairs = [_pair(held, k) for k in others]
        bags = [[self._term(part, pair, self._steps(part, held), held) for pair in pairs] for part in self.parts]
        return self._stacked(others, [self._inner[held][k] for k in others], pairs, bags)

    def overall(self) -> RewardFit:
        """The reward model for new rows: all the models, with steps and weights chosen by all the folds."""
        folds = list(range(self.folds))
        predictions = [np.mean([self._inner[held][k] for held in folds if held != k], axis=0) for k in folds]

        def bag(part: Part) -> list[Term]:
            steps = self._steps(part, None)
            return [self._term(part, pair, steps, None) for pair in self.pairs]

        return self._stacked(folds, predictions, self.pairs, self._cores.map(bag, self.parts))

    def _baseline(self, pair: Pair) -> tuple[Term, np.ndarray, Noise]:
        """m(x), its predictions on every row, and the noise around it. It stops on rows of its own."""
        train = self._outside(pair)
        aside = np.arange(len(train)) % 7 == 0
        steps = self.baseline.trainer(self.inputs, train.take(~aside), [train.take(aside)], self.seed)
        trained = _until_stopped(self.baseline, steps, [0])
        model = trained.steps[int(trained.losses[0].argmin())].model()
        level = model(self.inputs.x, self.inputs.dense)[:, 0]
        return model, level, Noise.of(level[train.rows], train.target)

    def _outside(self, pair: Pair) -> Sample:
        return self.everything.take((self.fold >= 0) & (self.fold != pair[0]) & (self.fold != pair[1]))

    def _train(self, part: Part, pair: Pair) -> _Trained:
        _, level, noise = self._baselines[pair]

        def prepared(sample: Sample) -> Sample:
            if sample.binary and not part.residual:
                return sample
            own = level[sample.rows]
            target = sample.target - own if part.residual else sample.target
            return replace(sample, target=target, weight=sample.weight * noise.precision(own), binary=False)

        checks = [prepared(self.everything.take(self.tuning[k])) for k in pair]
        seed = self.seed + self.pairs.index(pair) + 1
        return _until_stopped(part, part.trainer(self.inputs, prepared(self._outside(pair)), checks, seed), pair)

    def _steps(self, part: Part, held: int | None) -> int:
        curves = [
            losses
            for pair in self.pairs
            for k, losses in self._trained[part, pair].losses.items()
            if held is None or (held in pair and k != held)
        ]
        return int(pooled(curves).argmin())

    def _term(self, part: Part, pair: Pair, steps: int, held: int | None) -> Term:
        trained = self._trained[part, pair]
        # Training may have gone on for the held fold's sake; those further steps do not exist for it.
        key = part, pair, min(steps, max(len(losses) for k, losses in trained.losses.items() if k != held) - 1)
        if key not in self._terms:
            self._terms[key] = trained.steps[key[2]].model()
        return self._terms[key]

    def _tune(self, held: int) -> dict[int, np.ndarray]:
        """For each other fold, (parts + 1, tuning rows, actions) predictions; the last is the baseline's."""
        steps, found = [self._steps(part, held) for part in self.parts], {}
        for k in set(range(self.folds)) - {held}:
            checkpoint()
            pair, rows = _pair(held, k), self.tuning[k]
            x, dense = self.inputs.x[rows], self.inputs.dense[rows]
            found[k] = np.empty((len(self.parts) + 1, len(rows), self.inputs.actions), np.float32)
            for slot, part in enumerate(self.parts):
                found[k][slot] = self._term(part, pair, steps[slot], held)(x, dense)
            found[k][-1] = self._baselines[pair][1][rows, None]
        return found

    def _stacked(
        self, folds: list[int], predictions: list[np.ndarray], pairs: list[Pair], bags: list[list[Term]]
    ) -> RewardFit:
        rows = np.concatenate([self.tuning[k] for k in folds])
        order = np.argsort(rows)
        rows, joined = rows[order], np.concatenate(predictions, axis=1)[:, order]
        bags = [*bags, [self._baselines[pair][0] for pair in pairs]]
        stack = fit_stack(joined, self.everything.take(rows), np.array([part.linear for part in self.parts]))
        names = tuple(part.name for part in (*self.parts, self.baseline))
        return RewardFit(RewardModel(stack, names, tuple(map(tuple, bags))), rows, stack.combined(joined))


def pooled(curves: Sequence[Sequence[float] | np.ndarray]) -> np.ndarray:
    """The sum of curves of different lengths; one that has stopped stays where it was."""
    longest = max(map(len, curves))
    return np.sum([np.pad(curve, (0, longest - len(curve)), "edge") for curve in curves], axis=0)


def _pair(one: int, other: int) -> Pair:
    return min(one, other), max(one, other)


def _until_stopped(part: Part, training: Training, folds: Sequence[int]) -> _Trained:
    steps: list[Step] = []
    losses: dict[int, list[float]] = {k: [] for k in folds}
    for step in training:
        checkpoint()
        steps.append(step)
        for k, loss in zip(folds, step.losses, strict=True):
            if not part.stops(losses[k]):
                losses[k].append(loss)
        if all(map(part.stops, losses.values())):
            break
    training.close()
    return _Trained(steps, {k: np.array(curve) for k, curve in losses.items()})
