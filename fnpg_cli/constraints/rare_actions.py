"""Keeping a policy off the actions that its log barely tried, or never tried on such rows."""

import numpy as np

from fnpg_cli.flaws.audit import RARE_ROWS
from fnpg_cli.logs.layout import Layout
from fnpg_cli.models.terms import Sum, Threshold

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


def cutoff_penalty(layout: Layout) -> Sum:
    """Logits that make an action a last resort beyond its cutoffs."""
    names = [feature.name for feature in layout.features]
    bars = RARE_PENALTY * np.eye(layout.action_set.outputs, dtype="f4")
    steps = tuple(
        Threshold(names.index(cutoff.feature), cutoff.above, cutoff.last, bars[cutoff.action])
        for cutoff in layout.cutoffs
    )
    return Sum(np.zeros(layout.action_set.outputs, np.float32), (1.0,) * len(steps), steps)


def last_resorts(layout: Layout) -> Sum:
    """Both penalties, as they are added to a learned policy."""
    return Sum(rare_action_penalty(layout)) + cutoff_penalty(layout)


def constant_penalty(layout: Layout) -> np.ndarray:
    """(actions,) for the best constant policy. The log cannot value giving everyone an action that has a cutoff."""
    rare = rare_action_penalty(layout)
    penalty = np.where(np.isin(np.arange(len(rare)), [cutoff.action for cutoff in layout.cutoffs]), RARE_PENALTY, rare)
    return rare if penalty.all() else penalty
