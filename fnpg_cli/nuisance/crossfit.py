"""Reward models, cross-fitted so that a fold's rewards play no part in anything that is scored on that fold.

Each part is trained once for every pair of folds, on the rows outside the pair. To hold out fold k, take the
models whose pair includes k: none has seen k, and each has also not seen one other fold, whose rows can therefore
choose its steps and its weight. That is a full nested cross-validation at a fraction of the usual cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fnpg_cli.nuisance.folds import thinned
from fnpg_cli.nuisance.parts import Part, baseline_for, parts_for, tuning_rows
from fnpg_cli.nuisance.refit import Baseline, Lessons
from fnpg_cli.nuisance.sample import Inputs, Sample, Step, Training
from fnpg_cli.nuisance.stack import RewardModel, fit_stack
from fnpg_cli.parallel import Cores, checkpoint
from fnpg_cli.policies.terms import Term, Trees

_BASELINE_ROWS = 150_000
_COMPACT_ROWS = 500_000  # from here on, running a whole bag of boosters costs more than it gains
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
        most = tuning_rows(everything, inputs.actions) // folds
        self.parts, self.baseline = parts_for(inputs, rows, everything.binary, light), baseline_for(rows)
        self.tuning = [thinned(np.flatnonzero(fold == k), most, seed) for k in range(folds)]
        self.pairs = list(combinations(range(folds), 2))
        self._cores, self._terms = cores, dict[tuple[Part, Pair, int], Term]()
        self._baselines = dict(zip(self.pairs, cores.map(self._baseline, self.pairs), strict=True))
        tasks = [(part, pair) for part in self.parts for pair in self.pairs]
        self._trained = dict(zip(tasks, cores.map(lambda task: self._train(*task), tasks), strict=True))
        views = [view for pair in self.pairs for view in (pair, pair[::-1])]
        self._inner = dict(zip(views, cores.map(lambda view: self._predict(*view), views), strict=True))

    def without(self, held: int) -> RewardFit:
        """The reward model for which the fold `held` does not exist. Its first members omit the next fold too."""
        others = [(held + k) % self.folds for k in range(1, self.folds)]
        return self._stacked({k: self._inner[held, k] for k in others}, [_pair(held, k) for k in others], held)

    def overall(self) -> RewardFit:
        """All the models, with steps and weights chosen by all the folds."""
        folds = range(self.folds)
        predictions = {k: np.mean([self._inner[held, k] for held in folds if held != k], axis=0) for k in folds}
        return self._stacked(predictions, self.pairs, None)

    def lessons(self) -> Lessons:
        levels = np.array([baseline.level for _, baseline in self._baselines.values()])
        level = np.nansum(levels, axis=0) / np.maximum(np.isfinite(levels).sum(axis=0), 1, dtype=np.float32)
        return Lessons(
            Baseline.of(level, self.everything.take(self.fold >= 0)),
            {part.name: part for part in self.parts},
            {part.name: self._steps(part, None) + 1 for part in self.parts},
        )

    def _baseline(self, pair: Pair) -> tuple[Term, Baseline]:
        """It stops on rows of its own, because it serves both folds of the pair."""
        train = self._outside(pair)
        aside = np.arange(len(train)) % 7 == 0
        inner, check = (
            train.take(thinned(np.flatnonzero(rows), _BASELINE_ROWS, self.seed)) for rows in (~aside, aside)
        )
        training = self.baseline.trainer(self.inputs, inner, [check], self.seed)
        trained = _until_stopped(self.baseline, training, {0: check})
        model = trained.steps[int(trained.losses[0].argmin())].model()
        level, needed = np.full(len(self.fold), np.nan, np.float32), np.union1d(train.rows, self._checked(pair))
        level[needed] = self._cores.by_rows(lambda rows: model(self.inputs.x[rows], np.zeros(0))[:, 0], needed)
        return model, Baseline.of(level, train)

    def _outside(self, pair: Pair) -> Sample:
        return self.everything.take((self.fold >= 0) & (self.fold != pair[0]) & (self.fold != pair[1]))

    def _checked(self, pair: Pair) -> np.ndarray:
        return np.concatenate([self.tuning[k] for k in pair])

    def _train(self, part: Part, pair: Pair) -> _Trained:
        baseline, seed = self._baselines[pair][1], self.seed + self.pairs.index(pair) + 1
        checks = {k: baseline.prepared(part, self.everything.take(self.tuning[k])) for k in pair}
        training = part.trainer(self.inputs, baseline.prepared(part, self._outside(pair)), list(checks.values()), seed)
        return _until_stopped(part, training, checks)

    def _steps(self, part: Part, held: int | None) -> int:
        curves = [
            losses
            for pair in self.pairs
            for k, losses in self._trained[part, pair].losses.items()
            if held is None or (held in pair and k != held)
        ]
        return int(pooled(curves).argmin())

    def _term(self, part: Part, pair: Pair, held: int | None) -> Term:
        trained = self._trained[part, pair]
        # Training may have gone on for the held fold's sake; those further steps do not exist for it.
        last = max(len(losses) for k, losses in trained.losses.items() if k != held) - 1
        key = part, pair, min(self._steps(part, held), last)
        if key not in self._terms:
            self._terms[key] = trained.steps[key[2]].model()
        return self._terms[key]

    def _predict(self, held: int, k: int) -> np.ndarray:
        """(parts + 1, tuning rows of k, actions) by the models that saw neither fold; the last is the baseline's."""
        pair, rows = _pair(held, k), self.tuning[k]
        x, dense = self.inputs.x[rows], self.inputs.dense[rows]
        found = np.empty((len(self.parts) + 1, len(rows), self.inputs.actions), np.float32)
        for place, part in enumerate(self.parts):
            checkpoint()
            found[place] = self._term(part, pair, held)(x, dense)
        found[-1] = self._baselines[pair][1].level[rows, None]
        return found

    def _stacked(self, predictions: dict[int, np.ndarray], pairs: list[Pair], held: int | None) -> RewardFit:
        rows = np.concatenate([self.tuning[k] for k in predictions])
        order = np.argsort(rows)
        rows, joined = rows[order], np.concatenate(list(predictions.values()), axis=1)[:, order]
        linear = np.array([part.linear for part in self.parts])
        stack = fit_stack(joined, self.everything.take(rows), linear, len(self.everything))
        bags = [tuple(self._term(part, pair, held) for pair in pairs) for part in self.parts]
        bags.append(tuple(self._baselines[pair][0] for pair in pairs))
        if len(self.everything) >= _COMPACT_ROWS:
            bags = [bag[:1] if isinstance(bag[0], Trees) else bag for bag in bags]
        names = tuple(part.name for part in (*self.parts, self.baseline))
        return RewardFit(RewardModel(stack, names, tuple(bags)), rows, stack.combined(joined))


def pooled(curves: Sequence[Sequence[float] | np.ndarray]) -> np.ndarray:
    """The sum of curves of different lengths; one that has stopped stays where it was."""
    longest = max(map(len, curves))
    return np.sum([np.pad(curve, (0, longest - len(curve)), "edge") for curve in curves], axis=0)


def _pair(one: int, other: int) -> Pair:
    return min(one, other), max(one, other)


def _until_stopped(part: Part, training: Training, checks: dict[int, Sample]) -> _Trained:
    steps: list[Step] = []
    losses: dict[int, list[float]] = {k: [] for k in checks}
    running = set(checks)
    for step in training:
        checkpoint()
        steps.append(step)
        for k, loss in zip(checks, step.losses, strict=True):
            losses[k] += [loss] * (k in running)
        running = {k for k in running if not part.stops(losses[k], len(checks[k]))}
        if not running:
            break
    training.close()
    return _Trained(steps, {k: np.array(curve) for k, curve in losses.items()})
