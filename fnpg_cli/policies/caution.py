"""Keeping a policy off the actions that its log barely tried."""

from collections.abc import Sequence

import numpy as np

from fnpg_cli.logs.audit import RARE_ROWS

_RARE = -1e3


def caution(action_rows: Sequence[int]) -> np.ndarray:
    """(actions,) logits that make an action a last resort when it was logged too rarely to tell luck from merit."""
    counts = np.array(action_rows)
    return np.where(counts < min(RARE_ROWS, counts.max() / 5), _RARE, 0).astype(np.float32)
