"""Keeping a policy off the actions that its log barely tried."""

from collections.abc import Sequence

import numpy as np

from fnpg_cli.flaws.audit import RARE_ROWS

# Logits, in order of preference. Both are above BARRED, so a row that may have nothing else still gets an action.
RARE_PENALTY = -1e3
UNSEEN_PENALTY = -2e3  # of an action that the policy's own log lacked
_TIMES_RARER = 5  # than the commonest action; in a tiny log every action has few rows, and none is penalized


def rare_action_penalty(action_rows: Sequence[int]) -> np.ndarray:
    """(actions,) logits that make an action a last resort if it has too few rows to tell its worth from luck."""
    counts = np.array(action_rows)
    return np.where(counts < min(RARE_ROWS, counts.max() / _TIMES_RARER), RARE_PENALTY, 0).astype(np.float32)
