"""Short trees fitted for value: each cut is chosen with two levels in view, and kept only if it beats noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fnpg_cli.logs.cuts import Cut
from fnpg_cli.logs.log import Feature
from fnpg_cli.rules.bins import Bins
from fnpg_cli.rules.tree import Leaf, Node, Split, Tree

DEPTHS = (1, 2, 3, 4)

# These caps bound the time of a search, whatever the size of the log.
_ROWS = 50_000
_CELLS = 1_200_000
_LOOKAHEAD_ROWS = 12_000
_FEATURES = 20
_ACTIONS = 6
_CANDIDATES = 80

_LEAF_ROWS, _LEAF_ONE_IN = 10, 100  # the least rows of a leaf, and its least share: a smaller one is not worth a rule
# Set by simulation, so that the best cut of pure noise is kept in a few searches out of a hundred.
_HURDLE = 5.5  # a squared z-score, to which the log of the number of choices is added
_CUTS_POWER = 0.7  # further cuts raise the hurdle by less than the first, as they share its search
_LEVELS_PER_CUT = 4  # so many more levels in a set count as one more cut
_SCREENED_CELLS = 2_000_000  # rows * features, to bound the time of screening
_PAIRED_FEATURES = 320  # that are also screened in pairs, whose number is the square of this


def grow_rules(root: "RowGroup", depths: Sequence[int] = DEPTHS) -> dict[int, Tree]:
    """A tree of at most each depth."""
    nodes = root.grow(max(depths))
    return {depth: Tree(nodes[depth]) for depth in depths}


def searched(
    x: np.ndarray,
    features: Sequence[Feature],
    scores: np.ndarray,
    *,
    weight: np.ndarray | None = None,
    eligible: np.ndarray | None = None,
    priority: np.ndarray | None = None,
    seed: int = 0,
) -> "RowGroup":
    """The rows to grow trees on. `scores` is (rows, actions), higher is better; `priority` is (features,)."""
    # In random order, any first rows of a group are a fair sample of it.
    size = min(len(x), _ROWS, _CELLS // scores.shape[1])
    rows = np.random.default_rng(seed).choice(len(x), size, replace=False)
    x = x[rows]
    eligible = None if eligible is None or eligible[rows].all() else eligible[rows]
    scores = _advantages(scores[rows], eligible, None if weight is None else weight[rows])
    kept = np.arange(len(features))
    if len(features) > _FEATURES:
        kept = promising_features(x, scores, priority, _FEATURES)
    bins = {i: Bins.of(i, features[i], np.ascontiguousarray(x[:, i])) for i in kept.tolist()}
    search = _Search(
        x,
        scores,
        eligible,
        bins,
        _candidates(list(bins.values()), None if priority is None else priority[kept]),
        min_rows=max(_LEAF_ROWS, size // _LEAF_ONE_IN),
        hurdle=_HURDLE + np.log(max(len(features), 1) * scores.shape[1]),
    )
    return RowGroup(search, np.arange(size))


def _advantages(scores: np.ndarray, eligible: np.ndarray | None, weight: np.ndarray | None) -> np.ndarray:
    """Weighted scores less each row's mean, scaled to suit float32; zero where ineligible."""
    allowed = np.ones(scores.shape, bool) if eligible is None else eligible
    scores = np.where(allowed, scores, 0.0)
    scores = (scores - scores.sum(axis=1, keepdims=True) / allowed.sum(axis=1, keepdims=True)) * allowed
    if weight is not None:
        scores *= weight[:, None]
    return scores / (np.abs(scores).max() or 1)


def _candidates(bins: list[Bins], priority: np.ndarray | None) -> list[Cut]:
    """Half of the budget is spread evenly, and half follows the priority."""
    claim = np.ones(len(bins))
    if priority is not None and priority.sum() > 0:
        claim += priority / priority.mean()
    return [
        cut
        for feature, part in zip(bins, claim, strict=True)
        for cut in feature.coarse_cuts(int(_CANDIDATES * part / claim.sum()))
    ]


@dataclass(frozen=True)
class _Search:
    x: np.ndarray
    scores: np.ndarray
    eligible: np.ndarray | None
    bins: dict[int, Bins]
    candidates: list[Cut]
    min_rows: int
    hurdle: float

    @cached_property
    def sides(self) -> np.ndarray:
        """(rows, candidates + 1): whether each row goes left, then a column of ones."""
        columns = {feature: np.ascontiguousarray(self.x[:, feature]) for feature in self.bins}
        sides = [cut.goes_left(columns[cut.feature]) for cut in self.candidates]
        return np.array([*sides, np.ones(len(self.x), bool)]).T.copy()


class RowGroup:
    """The rows that reach one node. What is worked out for them serves every depth."""

    def __init__(self, search: _Search, rows: np.ndarray) -> None:
        self.search, self.rows = search, rows
        self.scores = search.scores.take(rows, axis=0)
        self.eligible = None if search.eligible is None else search.eligible.take(rows, axis=0)
        self.leaf = Leaf(self._rank())
        self._halves: dict[Cut, tuple[RowGroup, RowGroup]] = {}

    def grow(self, depth: int) -> list[Node]:
        """The best tree found of each depth from 0 to `depth`."""
        nodes: list[Node] = [self.leaf, self.stump]
        if depth >= 2:
            nodes.append(self._two_levels())
        top = nodes[-1]
        if depth >= 3 and isinstance(top, Split):
            left, right = (half.grow(depth - 1) for half in self._divide(top.cut))
            nodes += [Split(top.cut, left[level], right[level]) for level in range(2, depth)]
        return nodes + [nodes[-1]] * (depth + 1 - len(nodes))

    @cached_property
    def stump(self) -> Node:
        return self._unless_noise(self.leaf, self._raw_stump)

    @cached_property
    def _raw_stump(self) -> Node:
        found = [bins.best_cut(self.rows, self.values, self.search.min_rows) for bins in self.search.bins.values()]
        _, cut = max(found, key=lambda pair: pair[0], default=(0, None))
        return self.leaf if cut is None else Split(cut, *(half.leaf for half in self._divide(cut)))

    def _two_levels(self) -> Node:
        """Greedy growth, unless looking ahead does better."""
        best = self._over_stumps(self.stump.cut) if isinstance(self.stump, Split) else self.leaf
        sides = self._sample_sides()
        min_rows = self.search.min_rows * len(sides) // len(self.rows)
        root = best_root(sides, self.values[:, : len(sides)], max(min_rows, 1))
        if root is None:
            return best
        cut = self._refine(self.search.candidates[root])
        return best if cut is None else self._unless_noise(best, self._over_stumps(cut))

    def _refine(self, cut: Cut) -> Cut | None:
        """Move a coarse cut to where it best divides the rows between the stumps below it."""
        bins, refined = self.search.bins[cut.feature], None
        for _ in range(2):
            values = np.array([self._earned(half._raw_stump) for half in self._divide(cut)])
            _, refined = bins.best_cut(self.rows, values, self.search.min_rows)
            if refined is None or refined == cut:
                break
            cut = refined
        return refined

    def _over_stumps(self, cut: Cut) -> Split:
        return Split(cut, *(half.stump for half in self._divide(cut)))

    def _unless_noise(self, simple: Node, rich: Node) -> Node:
        """`rich` if its gain over `simple` is more than the freedom of its extra cuts would give by chance."""
        gain = self._earned(rich) - self._earned(simple)
        extra = max(_freedom(rich) - _freedom(simple), 0)
        return (
            rich if gain.sum() > np.sqrt(self.search.hurdle * extra**_CUTS_POWER * len(gain) * gain.var()) else simple
        )

    def _earned(self, node: Node) -> np.ndarray:
        """Each row's score under a tree."""
        if isinstance(node, Leaf):
            return self._ranked(np.array(node.ranking))
        left = node.cut.goes_left(self.search.x[self.rows, node.cut.feature])
        return np.where(left, self._earned(node.left), self._earned(node.right))

    def _ranked(self, ranking: np.ndarray) -> np.ndarray:
        if self.eligible is None:
            return self.scores[:, ranking[0]]
        return self.scores[np.arange(len(self.rows)), ranking[self.eligible[:, ranking].argmax(axis=1)]]

    def _if_first(self, ranking: np.ndarray) -> np.ndarray:
        """(rows, actions): each row's score if that action were moved to the head of the ranking."""
        if self.eligible is None:
            return self.scores
        return np.where(self.eligible, self.scores, self._ranked(ranking)[:, None])

    def _rank(self) -> tuple[int, ...]:
        ones = np.ones(len(self.rows))
        if self.eligible is None:
            return tuple(np.argsort(-(ones @ self.scores), kind="stable").tolist())
        open_to = ones @ self.eligible
        ranking = np.lexsort((-(ones @ self.scores) / np.maximum(open_to, 1), open_to == 0))
        # Actions open to different rows have means that do not compare, so let them challenge the head.
        for _ in range(_ACTIONS):
            totals = (ones @ self._if_first(ranking))[ranking]
            best = int(totals.argmax())
            if totals[best] <= totals[0] + 1e-9:
                break
            ranking = np.r_[ranking[best], np.delete(ranking, best)]
        return tuple(ranking.tolist())

    @cached_property
    def values(self) -> np.ndarray:
        """(actions worth trying, rows)"""
        scores = self._if_first(np.array(self.leaf.ranking))
        if scores.shape[1] > _ACTIONS:
            sides = self._sample_sides()
            scores = scores[:, promising_actions(sides, scores[: len(sides)], _ACTIONS)]
        return np.ascontiguousarray(scores.T)

    def _sample_sides(self) -> np.ndarray:
        return self.search.sides.take(self.rows[:_LOOKAHEAD_ROWS], axis=0).astype(np.float32)

    def _divide(self, cut: Cut) -> tuple["RowGroup", "RowGroup"]:
        if cut not in self._halves:
            left = cut.goes_left(self.search.x[self.rows, cut.feature])
            self._halves[cut] = RowGroup(self.search, self.rows[left]), RowGroup(self.search, self.rows[~left])
        return self._halves[cut]


def _freedom(node: Node) -> float:
    """The number of cuts; a set of levels counts for more, since each level picks its own side."""
    return sum(1 + max(len(cut.levels) - 1, 0) / _LEVELS_PER_CUT for cut in Tree(node).cuts)


def best_root(sides: np.ndarray, values: np.ndarray, min_rows: int) -> int | None:
    """The candidate at the root of the best tree of depth 2.

    `sides` is (rows, candidates) of 0 and 1 and ends in a column of ones, which stands for not cutting.
    `values` is (actions, rows).
    """
    # Only differences between actions matter, so the first action's line is free to count the rows.
    lines = (values[1:] - values[0]).astype(np.float32)
    both = np.array([sides.T @ sides, *(sides.T @ (sides * line[:, None]) for line in lines)])
    left, total = both[:, :, -1:], both[:, -1:, -1:]
    second = left.transpose(0, 2, 1)

    def worth(cell: np.ndarray) -> np.ndarray:
        return np.where((cell[0] > 0) & (cell[0] < min_rows), -np.inf, cell[1:].max(axis=0, initial=0))

    value = (worth(both) + worth(left - both)).max(axis=1)
    value += (worth(second - both) + worth(total - left - second + both)).max(axis=1)
    value[np.minimum(left, total - left)[0, :, 0] < min_rows] = -np.inf
    return int(value.argmax()) if value.max() > -np.inf else None


def promising_actions(sides: np.ndarray, scores: np.ndarray, count: int) -> list[int]:
    """Actions that between them serve both sides of every candidate best. `scores` is (rows, actions)."""
    left = sides.T @ scores.astype(np.float32)
    cells = np.vstack([left, left[-1] - left])
    chosen = [int(left[-1].argmax())]
    while len(chosen) < count:
        served = np.maximum(cells, cells[:, chosen].max(axis=1, keepdims=True)).sum(axis=0)
        served[chosen] = -np.inf
        chosen.append(int(served.argmax()))
    return chosen


def promising_features(x: np.ndarray, scores: np.ndarray, priority: np.ndarray | None, count: int) -> np.ndarray:
    """Half by priority, and the rest by how much the scores move with a feature, alone or with any other."""
    rows = slice(None, None, -(-x.size // _SCREENED_CELLS))
    x, scores = x[rows], (scores[rows] - scores[rows].mean(axis=0)).astype(np.float32)
    scores = scores @ np.linalg.eigh(scores.T @ scores)[1][:, -3:]  # the main contrasts between actions
    present = ~np.isnan(x)
    marks = (np.array([[0.2], [0.5], [0.8]]) * present.sum(axis=0)).astype(int)
    quantiles = np.take_along_axis(np.sort(x, axis=0), marks, axis=0)
    low, half, high, known = (_standardized(side) for side in (*(x <= quantile for quantile in quantiles), present))
    strength = np.max([((side.T @ scores) ** 2).sum(axis=1) for side in (low, half, high, known)], axis=0)
    paired = np.argsort(-(strength if priority is None else priority), kind="stable")[:_PAIRED_FEATURES]
    half = half[:, paired]
    joint = np.sum([(half.T @ (half * line[:, None])) ** 2 for line in scores.T], axis=0)
    np.fill_diagonal(joint, 0)
    # The best of many pairs is large by chance; halving puts it on a par with a feature's own strength.
    strength[paired] = np.maximum(strength[paired], joint.max(axis=1) / 2)
    if priority is not None:
        first = paired[: count // 2]
        strength[first[priority[first] > 0]] = np.inf
    return np.sort(np.argsort(-strength, kind="stable")[:count])


def _standardized(side: np.ndarray) -> np.ndarray:
    share = side.mean(axis=0, dtype=np.float32)
    return (side - share) / np.sqrt(np.maximum(share * (1 - share), 0.01))
