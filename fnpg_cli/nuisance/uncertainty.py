"""How wrong the reward model's contrasts may be. See "What is left to gain" in docs/regret.md."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.core.randomness import Stream, thinned
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.crossfit import CrossFit
from fnpg_cli.nuisance.examples import Examples
from fnpg_cli.nuisance.scores import Scores

# These were fitted to the true regret on simulated worlds; benchmarks/headroom.py checks them on other worlds.
_JACKKNIFE_TIMES = 1.25  # above 1, because a jackknife sees a model's noise and not its bias
_UNSEEN_ERRORS = 2.0  # standard errors of an action's mean: the size of an effect that all the models may have missed
_BIAS_SHARE = 0.08  # of the contrasts themselves: what models of these kinds get wrong however large the log
_CELLS, _ROWS = 16_000, (300, 4000)  # rows * actions; enough for a mean that is wanted to a tenth


@dataclass(frozen=True)
class Uncertainty:
    """Draws of the truth less the model, on the standard scale. The model's error is the sum of the two kinds."""

    rows: np.ndarray  # ascending positions in the log, among those that have scores
    noise: np.ndarray  # (draws, rows, actions) from how the models of different folds disagree
    unseen: np.ndarray  # (draws, rows, actions) that all those models share

    @staticmethod
    def of(log: Log, crossfit: CrossFit, scores: Scores) -> "Uncertainty":
        seed, most = Stream.MODEL_ERRORS.seed(crossfit.seed), int(np.clip(_CELLS // log.slots, *_ROWS))
        rows = thinned(scores.rows, most, seed)
        members = crossfit.members(scores.model.stack, rows)
        count, deviations = len(members), members - members.mean(axis=0)
        # The delete-one jackknife among `count` folds has count - 1 times the deviations' variance. All the folds
        # together have count / (count + 1) of that.
        jackknife = np.sqrt((count - 1) * count / (count + 1))
        noise = _JACKKNIFE_TIMES * jackknife * (deviations - deviations.mean(axis=2, keepdims=True))
        sizes = _UNSEEN_ERRORS * _standard_errors(log, crossfit.everything.take(crossfit.fold >= 0), scores)
        sizes = np.hypot(sizes, _BIAS_SHARE * _contrast_size(scores))
        unseen = sizes * np.random.default_rng(seed).standard_normal(members.shape)
        return Uncertainty(rows, *(np.concatenate([own, -own]).astype(np.float32) for own in (noise, unseen)))


def _contrast_size(scores: Scores) -> float:
    """The spread of how the predicted contrasts differ from row to row."""
    predicted = scores.predicted - scores.predicted.mean(axis=0)
    return float(np.sqrt(predicted.var(axis=1, ddof=1).mean()))


def _standard_errors(log: Log, examples: Examples, scores: Scores) -> np.ndarray:
    """(actions,) of their mean rewards. They share one variance, since a rare action may show none by chance."""
    scored, actions = examples.take(np.searchsorted(examples.rows, scores.rows)), log.slots
    unit = np.unique(log.units()[scores.rows], return_inverse=True)[1]
    cell = np.unique(unit * actions + scored.action, return_inverse=True)[1]
    sums = np.bincount(cell, scored.weight * scored.residuals(scores.predicted))
    variance = sums @ sums / scored.weight.sum()
    rows = log.offers.rows_behind(np.bincount(examples.action, examples.weight, actions))
    return np.sqrt(variance / np.maximum(rows, 1))
