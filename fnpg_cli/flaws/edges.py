"""Searching a log for a slanting edge, beyond which one action is absent: a limit on a score that was not logged."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from fnpg_cli.logs.cuts import Edge, round_between

_ROWS, _FEATURES = 20_000, 30  # bound the time; the rows are in random order
_RIDGE = 1e-4  # nats; it keeps finite the slopes across a sharp edge
_WEAK = 0.1  # of the largest slope; a feature with less only sways the action on the open side
_DIGITS = 3  # of a slope


def find_edge(x: np.ndarray, numbers: Sequence[int], got: np.ndarray) -> Edge | None:
    """The likeliest, if it takes two of the `numbers` at least. Whether it is real is for the caller to judge."""
    some, chosen = x[:_ROWS, numbers].astype(np.float64), got[:_ROWS]
    spread = np.where(np.isnan(x[:, numbers]).any(axis=0), 0, some.std(axis=0))
    z = (some - some.mean(axis=0))[:, spread > 0] / spread[spread > 0]
    if z.shape[1] < 2 or chosen.all() or not chosen.any():
        return None
    kept = np.argsort(-np.abs(z[chosen].mean(axis=0)), kind="stable")[:_FEATURES]
    slopes = _slopes(z[:, kept], chosen)
    if len(kept := np.sort(kept[np.abs(slopes) > _WEAK * np.abs(slopes).max()])) < 2:
        return None
    places = np.flatnonzero(spread > 0)[kept]
    slopes = _slopes(z[:, kept], chosen) / spread[places]
    rounded = (float(f"{slope:.{_DIGITS}g}") for slope in slopes / np.abs(slopes).max())
    edge = Edge(tuple(numbers[place] for place in places.tolist()), tuple(rounded), 0.0)
    scores = edge.score(x)
    if not (beyond := scores[scores < scores[got].min()]).size:
        return None
    return Edge(edge.features, edge.slopes, float(round_between(np.array([beyond.max(), scores[got].min()]))[0]))


def _slopes(z: np.ndarray, got: np.ndarray) -> np.ndarray:
    """Of a chance that rises as a logistic function of the features, from 0 to some level."""
    from scipy.optimize import minimize  # slow to import, and most logs never get here

    design = np.column_stack([z, np.ones(len(z))])

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        level, inside = expit(theta[0]), expit(design @ theta[1:]).clip(1e-300)
        likelihood = np.where(got, level * inside, 1 - level * inside).clip(1e-300)
        pull = np.where(got, -1, level * inside / likelihood)
        gradient = np.append(pull.sum() * (1 - level), (pull * (1 - inside)) @ design) + 2 * _RIDGE * theta
        return float(_RIDGE * theta @ theta - np.log(likelihood).sum()), gradient

    start = np.concatenate([[0], 3 * z[got].mean(axis=0), [0]])
    return np.asarray(minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 200}).x[1:-1])
