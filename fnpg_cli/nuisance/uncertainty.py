"""How wrong the reward model may be, from which the headroom is worked out."""

from dataclasses import dataclass

import numpy as np

from fnpg_cli.core.randomness import Stream, thinned
from fnpg_cli.logs.log import Log
from fnpg_cli.nuisance.rewards import Examples
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.nuisance.stacker import Stacker

# Above 1, because neither kind of error shows a model's bias. It was fitted to the true regret on simulated worlds, and
# benchmarks/headroom.py checks it on others.
_TIMES = 1.35
_CELLS, _ROWS = 16_000, (300, 4000)  # rows * actions; enough for a mean that is wanted to a tenth


@dataclass(frozen=True)
class Uncertainty:
    """Draws of the truth less the model, on the standard scale. The model's error is the sum of the two kinds."""

    rows: np.ndarray  # ascending positions in the log, among those that have scores
    noise: np.ndarray  # (draws, rows, actions) from how the models of different rows disagree
    unseen: np.ndarray  # (draws, rows, actions) effects too small for any of them to see

    @staticmethod
    def of(log: Log, stacker: Stacker, scores: Scores) -> "Uncertainty":
        seed, most = Stream.MODEL_ERRORS.seed(stacker.seed), int(np.clip(_CELLS // log.slots, *_ROWS))
        rows = thinned(scores.rows, most, seed)
        noise = stacker.errors(scores.model.stack, rows)
        noise -= noise.mean(axis=2, keepdims=True)
        unseen = _standard_errors(log, stacker.learning, scores) * np.random.default_rng(seed).normal(size=noise.shape)
        both_ways = (_TIMES * np.concatenate([draws, -draws]) for draws in (noise, unseen))
        return Uncertainty(rows, *(draws.astype(np.float32) for draws in both_ways))


def _standard_errors(log: Log, examples: Examples, scores: Scores) -> np.ndarray:
    """(actions,) of their mean rewards. They share one variance, since a rare action may show none by chance."""
    scored, actions = examples.take(np.searchsorted(examples.rows, scores.rows)), log.slots
    unit = np.unique(log.units()[scores.rows], return_inverse=True)[1]
    cell = np.unique(unit * actions + scored.action, return_inverse=True)[1]
    sums = np.bincount(cell, scored.weight * scored.residuals(scores.predicted))
    variance = sums @ sums / scored.weight.sum()
    rows = log.offers.rows_behind(np.bincount(examples.action, examples.weight, actions))
    return np.sqrt(variance / np.maximum(rows, 1))
