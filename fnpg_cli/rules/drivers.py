"""Which features drive a policy's decisions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fnpg_cli.core.arrays import masked
from fnpg_cli.core.cores import Cores
from fnpg_cli.core.randomness import Stream, thinned
from fnpg_cli.evaluation.heldout import HeldOut
from fnpg_cli.learning.problem import Problem
from fnpg_cli.logs.log import Log
from fnpg_cli.models.terms import Sum

_SHUFFLED_CELLS, _SHUFFLED_ROWS = 12_000, (100, 1000)  # rows * features: each feature costs a prediction of every row


def feature_importance(
    logits: Sum, uses: Sequence[Sum], problem: Problem, log: Log, held: HeldOut, cores: Cores
) -> np.ndarray:
    """(features,) how much, by the policy's own logits after prices, its decisions lose when a feature is shuffled."""
    features, design = len(log.features), problem.contexts.design
    most = int(np.clip(_SHUFFLED_CELLS // max(features, 1), *_SHUFFLED_ROWS))
    rows = log.take(thinned(held.rows, most, Stream.DRIVERS.seed(problem.seed)))
    rows = replace(rows, x=design.filled(rows.x))
    order = Stream.DRIVERS.generator(problem.seed).permutation(len(rows))

    def priced(x: np.ndarray) -> np.ndarray:
        dense = design.expand(x)
        charges = (price * use(x, dense).astype(np.float64) for price, use in zip(held.prices.hard, uses, strict=True))
        return masked(logits(x, dense) + problem.penalty, rows.eligible) - sum(charges)

    intact = priced(rows.x)

    def loss(feature: int) -> float:
        x = rows.x.copy()
        x[:, feature] = x[order, feature]
        return float(rows.weights @ (intact.max(axis=1) - intact[np.arange(len(x)), priced(x).argmax(axis=1)]))

    return np.array(cores.map(loss, range(features)))
