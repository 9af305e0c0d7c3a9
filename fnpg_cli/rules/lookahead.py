"""Every pair of candidate cuts at once, as matrix products."""

import numpy as np

_SCREENED_CELLS = 2_000_000  # rows * features, to bound the time of screening
_PAIRED_FEATURES = 320  # that are also screened in pairs, whose number is the square of this


def best_root(sides: np.ndarray, values: np.ndarray, min_rows: int) -> int | None:
    """The candidate at the root of the best tree of depth 2.

    `sides` is (rows, candidates) of 0 and 1 and ends in a column of ones, which stands for not cutting.
    `values` is (actions, rows).
    """
    # Only differences between actions matter, so the first action's line is free to count the rows.
    lines = (values[1:] - values[0]).astype(np.float32)
    both = np.array([sides.T @ sides, *(sides.T @ (sides * line[:, None]) for line in lines)])
    left, total = both[:, :, -1:], both[:, -1:, -1:]
    second = left.transpose(0, 2, 1)

    def worth(cell: np.ndarray) -> np.ndarray:
        return np.where((cell[0] > 0) & (cell[0] < min_rows), -np.inf, cell[1:].max(axis=0, initial=0))

    value = (worth(both) + worth(left - both)).max(axis=1)
    value += (worth(second - both) + worth(total - left - second + both)).max(axis=1)
    value[np.minimum(left, total - left)[0, :, 0] < min_rows] = -np.inf
    return int(value.argmax()) if value.max() > -np.inf else None


def promising_actions(sides: np.ndarray, scores: np.ndarray, count: int) -> list[int]:
    """Actions that between them serve both sides of every candidate best. `scores` is (rows, actions)."""
    left = sides.T @ scores.astype(np.float32)
    cells = np.vstack([left, left[-1] - left])
    chosen = [int(left[-1].argmax())]
    while len(chosen) < count:
        served = np.maximum(cells, cells[:, chosen].max(axis=1, keepdims=True)).sum(axis=0)
        served[chosen] = -np.inf
        chosen.append(int(served.argmax()))
    return chosen


def promising_features(x: np.ndarray, scores: np.ndarray, priority: np.ndarray | None, count: int) -> np.ndarray:
    """Half by priority, and the rest by how much the scores move with a feature, alone or with any other."""
    rows = slice(None, None, -(-x.size // _SCREENED_CELLS))
    x, scores = x[rows], (scores[rows] - scores[rows].mean(axis=0)).astype(np.float32)
    scores = scores @ np.linalg.eigh(scores.T @ scores)[1][:, -3:]  # the main contrasts between actions
    present = ~np.isnan(x)
    marks = (np.array([[0.2], [0.5], [0.8]]) * present.sum(axis=0)).astype(int)
    quantiles = np.take_along_axis(np.sort(x, axis=0), marks, axis=0)
    low, half, high, known = (_standardized(side) for side in (*(x <= quantile for quantile in quantiles), present))
    strength = np.max([((side.T @ scores) ** 2).sum(axis=1) for side in (low, half, high, known)], axis=0)
    paired = np.argsort(-(strength if priority is None else priority), kind="stable")[:_PAIRED_FEATURES]
    half = half[:, paired]
    joint = np.sum([(half.T @ (half * line[:, None])) ** 2 for line in scores.T], axis=0)
    np.fill_diagonal(joint, 0)
    # The best of many pairs is large by chance; halving puts it on a par with a feature's own strength.
    strength[paired] = np.maximum(strength[paired], joint.max(axis=1) / 2)
    if priority is not None:
        first = paired[: count // 2]
        strength[first[priority[first] > 0]] = np.inf
    return np.sort(np.argsort(-strength, kind="stable")[:count])


def _standardized(side: np.ndarray) -> np.ndarray:
    share = side.mean(axis=0, dtype=np.float32)
    return (side - share) / np.sqrt(np.maximum(share * (1 - share), 0.01))
