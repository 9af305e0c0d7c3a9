"""Trees grown in several ways, each within the limits, for held-out rows to choose from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import on_rows
from fnpg_cli.core.cores import Cores
from fnpg_cli.core.randomness import some_rows
from fnpg_cli.evaluation.heldout import HeldOutRows
from fnpg_cli.logs.log import Log
from fnpg_cli.rules.search import DEPTHS, RowGroup, grow_rules, searched
from fnpg_cli.rules.segments import grow_segments
from fnpg_cli.rules.tree import Tree
from fnpg_cli.rules.within_limits import within_limits

# A leaf is all or nothing, so at the policy's own prices it may just miss a limit.
_MARKUPS, _IMITATING_MARKUPS = (1.0, 1.15, 1.5), (1.0, 1.1, 1.25)
_IMITATING_ROWS = 4000  # the model's predictions have no noise, so few will do
_SLICES = 5


@dataclass(frozen=True)
class RuleRows:
    """The rows that rules are grown on. Gains are (rows, actions), on the standard scale and net of costs."""

    log: Log
    predicted: np.ndarray
    doubly_robust: np.ndarray
    charge: np.ndarray  # what the limits' prices take from those
    uses: tuple[np.ndarray, ...]  # each estimate of the limits' uses, by all of which the rules must keep them
    limits: Limits


@dataclass(frozen=True)
class _Recipe:
    grow: Callable[[RowGroup], dict[int, Tree]]
    gains: np.ndarray
    markups: tuple[float, ...]
    rows: slice | np.ndarray


def grow_rivals(rows: RuleRows, importance: np.ndarray, seed: int, cores: Cores) -> dict[int, tuple[list[Tree], bool]]:
    """For each depth, the rivals that keep the limits and True; or if none does, all of them and False."""
    # Halfway between the reward model and its doubly robust scores: half the noise, and what the model missed shows.
    halfway, every, binding = (rows.predicted + rows.doubly_robust) / 2, slice(None), rows.charge.any()
    recipes = [
        _Recipe(grow_rules, halfway, _MARKUPS if binding else (1.0,), every),
        # From the scores alone, or the model's own slips would look like real differences.
        _Recipe(grow_segments, rows.doubly_robust, (1.0,), every),
    ]
    if binding:  # after prices a cut gains too little to pass a test against noise, and much of a limit would go unused
        some = some_rows(len(rows.log), _IMITATING_ROWS, seed)
        recipes.append(_Recipe(grow_rules, rows.predicted, _IMITATING_MARKUPS, some))

    def grown(recipe: _Recipe) -> list[dict[int, Tree]]:
        log, gains, charge = rows.log.take(recipe.rows), recipe.gains[recipe.rows], on_rows(rows.charge, recipe.rows)

        def at(markup: float) -> dict[int, Tree]:
            priced, weight, eligible = gains - markup * charge, log.weight, log.eligible
            root = searched(
                log.x, log.features, priced, weight=weight, eligible=eligible, priority=importance, seed=seed
            )
            return recipe.grow(root)

        return [at(markup) for markup in recipe.markups]

    by_recipe = list(zip(recipes, cores.map(grown, recipes), strict=True))

    def kept(depth: int) -> tuple[list[Tree], bool]:
        found = [
            within_limits([tree[depth] for tree in trees], rows.log, recipe.gains, rows.uses, rows.limits)
            for recipe, trees in by_recipe
        ]
        feasible = any(within for _, within in found)
        first, *later = (tree for tree, within in found if within == feasible)
        # One rule for all is no rival to the first: it says that its search found nothing, not that there is nothing.
        return [first, *(tree for tree in later if len(set(tree.rankings[:, 0])) > 1)], feasible

    return dict(zip(DEPTHS, cores.map(kept, DEPTHS), strict=True))


def choose(trees: Sequence[Tree], log: Log, held: HeldOutRows) -> tuple[Tree, np.ndarray]:
    """The best of the trees, and the actions on the held-out rows by which to value it.

    Each slice of those rows is decided by the tree that did best on the other slices.
    """
    choices, earned = np.empty((len(trees), len(held.rows)), np.intp), np.zeros((len(trees), _SLICES))
    slices = (held.unit % _SLICES).astype(np.intp)
    for block, batch, scored, _ in held.batches():
        choices[:, block] = [tree.decide(log.x[held.rows[block]], batch.eligible) for tree in trees]
        gains = scored.weight * scored.scores[np.arange(len(batch)), choices[:, block]]
        earned += [np.bincount(slices[block], gaps, _SLICES) for gaps in gains - gains[0]]
    by_others = (earned.sum(axis=1, keepdims=True) - earned).argmax(axis=0)
    return trees[int(earned.sum(axis=1).argmax())], choices[by_others[slices], np.arange(len(slices))]
