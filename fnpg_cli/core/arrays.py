"""Small functions of arrays, most of them of shape (rows, actions)."""

from collections.abc import Sequence

import numpy as np

# The logit of a forbidden action inside an optimizer: its probability is exactly 0, yet 0 * log(probability) is 0.
BARRED = -1e4


def einsum(subscripts: str, *operands: np.ndarray, dtype: type[np.floating] | None = None) -> np.ndarray:
    """Over an empty axis, NumPy's own gives 0 times whatever lies beside the array in memory, which may be NaN."""
    found: np.ndarray = np.einsum(subscripts, *operands, dtype=dtype)  # noqa: TID251
    return found if all(operand.size for operand in operands) else np.zeros_like(found)


def sigmoid(z: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(0.5 * z)


def log_softmax(logits: np.ndarray) -> np.ndarray:
    shifted = logits - logits.max(axis=1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True))


def softmax(logits: np.ndarray) -> np.ndarray:
    mass = np.exp(logits - logits.max(axis=1, keepdims=True))
    return mass / mass.sum(axis=1, keepdims=True)


def masked(logits: np.ndarray, eligible: np.ndarray | None) -> np.ndarray:
    """Logits to decide by: minus infinity, which no price can outweigh, where a row may not have the action."""
    logits = logits.astype(np.float64)
    return logits if eligible is None else np.where(eligible, logits, -np.inf)


def one_hot(choice: np.ndarray, actions: int) -> np.ndarray:
    """Decisions as (rows, actions) probabilities."""
    return (choice[:, None] == np.arange(actions)).astype(np.float64)


def drawn(chances: np.ndarray, lots: np.ndarray) -> np.ndarray:
    """(rows,) the actions that uniform numbers pick from these probabilities."""
    cumulative = chances.cumsum(axis=1)
    return (cumulative < lots[:, None] * cumulative[:, -1:]).sum(axis=1)


def stacked_curves(curves: Sequence[Sequence[float] | np.ndarray]) -> np.ndarray:
    """(curves, steps) from curves of different lengths; one that has stopped stays where it was."""
    steps = range(max(map(len, curves)))
    return np.array([np.take(curve, steps, mode="clip") for curve in curves])
