"""Writing a log's menus into a tree, so that whatever reads the rules keeps to them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.logs.cuts import Cut
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Feature
from fnpg_cli.logs.menus import Restriction
from fnpg_cli.rules.tree import Leaf, Node, Split, Tree


@dataclass(frozen=True)
class _Branch:
    x: np.ndarray  # the rows that reach it
    values: dict[int, np.ndarray]  # of each feature, one for every way of answering its cuts that is still open

    def answer(self, cut: Cut) -> bool | None:
        """Whether all that reaches it goes left; None if that depends."""
        left = cut.goes_left(self.values[cut.feature])
        return True if left.all() else None if left.any() else False

    def side(self, cut: Cut, left: bool) -> "_Branch":
        values = self.values[cut.feature]
        kept = {cut.feature: values[cut.goes_left(values) == left]}
        return replace(self, x=self.x[cut.goes_left(self.x[:, cut.feature]) == left], values=self.values | kept)


def within_menus(tree: Tree, layout: Layout, x: np.ndarray) -> Tree:
    """Each leaf is cut further, until it is clear which of its actions the menus leave. Those go first.

    Where none of the rows `x` arrives, an action that is in doubt is passed over, to keep the tree small.
    """
    if not (menus := layout.menus.binding):
        return tree
    cuts = [*tree.cuts, *(cut for restriction in menus for cut in restriction.cuts)]
    has_fallback = len({restriction.action for restriction in menus}) < len(layout.actions)

    def divided(cut: Cut, left: Node, right: Node, branch: _Branch) -> Node:
        if (answer := branch.answer(cut)) is not None:
            return rebuilt(left if answer else right, branch)
        return Split(cut, rebuilt(left, branch.side(cut, True)), rebuilt(right, branch.side(cut, False)))

    def rebuilt(node: Node, branch: _Branch) -> Node:
        if isinstance(node, Split):
            return divided(node.cut, node.left, node.right, branch)
        barred = []
        for action in node.ranking:
            doubts = _doubts([restriction for restriction in menus if restriction.action == action], branch)
            if doubts and all(doubts) and (len(branch.x) or not has_fallback):
                return divided(doubts[0][0], node, node, branch)
            if doubts:
                barred.append(action)
            elif layout.roles.eligible is None:
                break
        return Leaf((*(action for action in node.ranking if action not in barred), *barred))

    values = {cut.feature: _values(layout.features[cut.feature], cut.feature, cuts) for cut in cuts}
    return Tree(rebuilt(tree.root, _Branch(x, values)))


def _doubts(restrictions: Sequence[Restriction], branch: _Branch) -> list[list[Cut]]:
    """For each restriction that may hold on this branch, the cuts that would settle it."""
    found = []
    for restriction in restrictions:
        answers = [branch.answer(cut) for cut in restriction.cuts]
        if all(answer in (side, None) for answer, side in zip(answers, restriction.sides, strict=True)):
            found.append([cut for cut, answer in zip(restriction.cuts, answers, strict=True) if answer is None])
    return found


def _values(feature: Feature, place: int, cuts: Sequence[Cut]) -> np.ndarray:
    if feature.kind != "number":
        return np.array([*range(len(feature.levels) or 2), np.nan], np.float32)
    return np.array([*(cut.threshold for cut in cuts if cut.feature == place), np.inf, np.nan], np.float32)
