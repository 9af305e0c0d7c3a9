"""Choosing between trees by their held-out value, without letting the choice flatter that value."""

from collections.abc import Sequence

import numpy as np

from fnpg_cli.evaluation.heldout import HeldOut
from fnpg_cli.logs.log import Log
from fnpg_cli.rules.tree import Tree

_SLICES = 5


def choose(trees: Sequence[Tree], log: Log, held: HeldOut) -> tuple[Tree, np.ndarray]:
    """The best of the trees, and the actions on the held-out rows by which to value it.

    Each slice of those rows is decided by the tree that did best on the other slices. A later tree that has one rule
    for all is no rival to the first: it says that its search found nothing, not that there is nothing.
    """
    trees = [trees[0], *(own for own in trees[1:] if len(set(own.rankings[:, 0])) > 1)]
    choices, earned = np.empty((len(trees), len(held.rows)), np.intp), np.zeros((len(trees), _SLICES))
    slices = (held.unit % _SLICES).astype(np.intp)
    for block, batch, scored, _ in held.batches():
        choices[:, block] = [tree.decide(log.x[held.rows[block]], batch.eligible) for tree in trees]
        gains = scored.weight * scored.scores[np.arange(len(batch)), choices[:, block]]
        earned += [np.bincount(slices[block], own, _SLICES) for own in gains - gains[0]]
    by_others = (earned.sum(axis=1, keepdims=True) - earned).argmax(axis=0)
    return trees[int(earned.sum(axis=1).argmax())], choices[by_others[slices], np.arange(len(slices))]
