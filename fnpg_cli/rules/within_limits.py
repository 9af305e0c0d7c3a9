"""Choosing the actions of a tree's leaves so that the rules keep the limits."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linprog

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.logs.log import Log
from fnpg_cli.rules.tree import Tree

# The beam keeps the partial choices whose value is best after their uses are charged, at each of several prices.
_BEAM_CELLS, _MARKUPS = 4000, (0.5, 1, 1.5, 3)  # partial choices * actions; and times the linear programme's prices
_ROUNDING = 1e-9


def within_limits(
    trees: list[Tree], log: Log, scores: np.ndarray, uses: Sequence[np.ndarray], limits: Limits
) -> tuple[Tree, bool]:
    """The most valuable way to give one of the trees' leaves their first choices within the limits, if there is one."""
    priced = np.isfinite(limits.bounds)
    if not priced.any():
        return trees[0], True
    uses = uses if limits.measured.any() else uses[:1]  # known uses are all the same
    use, bounds = np.hstack([use[:, priced] for use in uses]), np.tile(limits.bounds[priced], len(uses))
    use = np.broadcast_to(use, (len(log), *use.shape[1:]))
    best, share, actions = (-np.inf, trees[0]), log.weights / log.weights.sum(), len(log.actions)
    for tree in trees:
        leaf, leaves = tree.leaves(log.x), len(tree.rankings)
        sums = np.empty((1 + len(bounds), leaves, actions))  # the value, then each limit's use
        for action in range(actions):
            choice = tree.with_first_choices([action] * leaves).decide(log.x, log.eligible)
            columns = [scores[np.arange(len(log)), choice], *use[np.arange(len(log)), :, choice].T]
            sums[:, :, action] = [np.bincount(leaf, share * column, leaves) for column in columns]
        if (found := best_choices(sums, bounds)) and found[0] > best[0]:
            best = found[0], tree.with_first_choices(found[1])
    return best[1], bool(np.isfinite(best[0]))


def best_choices(sums: np.ndarray, bounds: np.ndarray) -> tuple[float, np.ndarray] | None:
    """An action for each leaf, and their value. `sums` is (1 + limits, leaves, actions): the value, then the uses.

    A beam search, exact for small trees. SciPy's integer solver would do, but at times it prints on standard output.
    """
    (_, leaves, actions), uses, room = sums.shape, sums[1:], bounds + _ROUNDING
    one_each = np.kron(np.eye(leaves), np.ones(actions))
    relaxed = linprog(-sums[0].ravel(), uses.reshape(len(bounds), -1), room, one_each, np.ones(leaves))
    if not relaxed.success:
        return None
    prices = np.outer(-relaxed.ineqlin.marginals, _MARKUPS)
    totals, choices = np.zeros((1, len(sums))), np.zeros((1, 0), np.intp)
    for leaf in range(leaves):
        totals = (totals[:, None] + sums[:, leaf].T).reshape(-1, len(sums))
        viable = np.flatnonzero((totals[:, 1:] + uses[:, leaf + 1 :].min(axis=2).sum(axis=1) <= room).all(axis=1))
        order = np.argsort(totals[viable, 1:] @ prices - totals[viable, :1], axis=0, kind="stable")
        kept = viable[np.unique(order[: max(_BEAM_CELLS // actions, 1)])] if leaf < leaves - 1 else viable
        totals, choices = totals[kept], np.column_stack([choices[kept // actions], kept % actions])
    return (float(totals[:, 0].max()), choices[totals[:, 0].argmax()]) if len(totals) else None
