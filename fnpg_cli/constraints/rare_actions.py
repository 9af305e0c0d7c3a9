"""Keeping a policy off the actions that its log barely tried."""

import numpy as np

from fnpg_cli.flaws.audit import RARE_ROWS
from fnpg_cli.logs.layout import Layout

# Logits, in order of preference. Both are above BARRED, so a row that may have nothing else still gets an action.
RARE_PENALTY = -1e3
UNSEEN_PENALTY = -2e3  # of an action that the policy's own log lacked
_TIMES_RARER = 5  # than the commonest action; in a tiny log every action has few rows, and none is penalized


def rare_action_penalty(layout: Layout) -> np.ndarray:
    """(outputs,) logits that make an action a last resort if it has too few rows to tell its worth from luck."""
    counts = np.array(layout.action_set.output_rows)
    return np.where(counts < min(RARE_ROWS, counts.max() / _TIMES_RARER), RARE_PENALTY, 0).astype(np.float32)


def preferred(penalty: np.ndarray) -> np.ndarray:
    """(rows, actions) bool, from logits that are sums of penalties: the actions that are no last resort for a row."""
    return penalty > penalty.max(axis=1, keepdims=True) + RARE_PENALTY / 2
