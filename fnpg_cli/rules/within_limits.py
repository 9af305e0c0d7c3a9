"""Choosing the actions of a tree's leaves so that the rules keep the limits."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.logs.log import Log
from fnpg_cli.rules.tree import Tree


def within_limits(
    trees: list[Tree], log: Log, scores: np.ndarray, uses: Sequence[np.ndarray], limits: Limits
) -> tuple[Tree, bool]:
    """The most valuable way to give one of the trees' leaves their first choices within the limits, if there is one."""
    priced = np.isfinite(limits.bounds)
    if not priced.any():
        return trees[0], True
    uses = uses if limits.measured.any() else uses[:1]  # known uses are all the same
    use, bounds = np.hstack([own[:, priced] for own in uses]), np.tile(limits.bounds[priced], len(uses))
    use = np.broadcast_to(use, (len(log), *use.shape[1:]))
    best, share, actions = (-np.inf, trees[0]), log.weights / log.weights.sum(), len(log.actions)
    for tree in trees:
        leaf, leaves = tree.leaves(log.x), len(tree.rankings)
        sums = np.empty((1 + len(bounds), leaves, actions))  # the value, then each limit's use
        for action in range(actions):
            choice = tree.with_first_choices([action] * leaves).decide(log.x, log.eligible)
            columns = [scores[np.arange(len(log)), choice], *use[np.arange(len(log)), :, choice].T]
            sums[:, :, action] = [np.bincount(leaf, share * column, leaves) for column in columns]
        one_each = LinearConstraint(np.kron(np.eye(leaves), np.ones(actions)), 1, 1)
        within = LinearConstraint(sums[1:].reshape(len(bounds), -1), ub=bounds + 1e-9)
        found = milp(-sums[0].ravel(), constraints=[one_each, within], integrality=1, bounds=Bounds(0, 1))
        if found.success and -found.fun > best[0]:
            best = -found.fun, tree.with_first_choices(found.x.reshape(leaves, actions).argmax(axis=1))
    return best[1], bool(np.isfinite(best[0]))
