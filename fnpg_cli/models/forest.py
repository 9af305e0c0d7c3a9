"""Decision trees as plain arrays, applied to many rows at once.

A tree is kept as the history of its growth, which is how LightGBM numbers it: every row starts in leaf 0, and split j
moves the rows of one leaf that answer yes to leaf j + 1. Replaying that takes a few operations on bytes for each
split, which is several times quicker than walking each row down each tree. No value in these arrays can make it loop.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

NO_LEAF = 255  # what a split divides if it only pads a small tree
_BLOCK_ROWS, _ANSWERS = 8192, 2**25  # NumPy is quickest on long rows; rows * questions bounds the memory
_BLOCK_CELLS = 2**18  # rows * trees that stay in the cache
_BLOCK_VALUES = 2**23  # rows * trees * outputs of a leaf, to bound the memory with hundreds of actions
_WORD = 64  # bits
_BITS = np.left_shift(1, np.arange(8)).astype(np.uint8)[:, None]


@dataclass(frozen=True)
class Questions:
    """Of a number: is it above the threshold? Of a category: is it none of these levels? Numbers come first."""

    feature: np.ndarray  # (questions,) int32
    threshold: np.ndarray  # (numbers,) float32
    if_missing: np.ndarray  # (numbers,) bool, the answer; a missing category is none of the levels
    levels: np.ndarray  # (members, 2) int32: a question, and the code of one of its levels

    def __len__(self) -> int:
        return len(self.feature)

    def answers(self, x: np.ndarray) -> np.ndarray:
        """(questions, rows) bool."""
        found, numbers = np.empty((len(self), len(x)), bool), len(self.threshold)
        if len(x) == 1:  # a loop over the features would take most of the time
            found[:numbers, 0] = _filled(x[0].take(self.feature[:numbers]), self.if_missing) > self.threshold
        else:
            starts, runs = self._runs
            values = _filled(x.take(self.feature[starts], axis=1).T.copy(), self.if_missing[starts, None])
            for run, column in zip(runs, values, strict=True):
                np.greater(column, self.threshold[run, None], out=found[run])
        for feature, asked, members in self.categories:
            codes = np.fmin(x[:, feature], members.shape[1] - 1).astype(np.intp)
            found[asked] = (members.take(codes, axis=1)[:, None] & _BITS).reshape(-1, len(x))[: len(asked)] == 0
        return found

    @cached_property
    def _runs(self) -> tuple[np.ndarray, list[slice]]:
        """Of questions that differ only in their threshold: where each starts, and all of it."""
        starts = np.flatnonzero(np.diff(2 * self.feature[: len(self.threshold)] + self.if_missing, prepend=-1))
        return starts, [slice(*ends) for ends in pairwise([*starts.tolist(), len(self.threshold)])]

    @cached_property
    def categories(self) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Each category, its questions, and a bit for each of them and each code. The last code is any other."""
        found = []
        for feature in np.unique(self.feature[len(self.threshold) :]).tolist():
            question, code = self.levels[self.feature[self.levels[:, 0]] == feature].T
            asked, place = np.unique(question, return_inverse=True)
            members = np.zeros((-(-len(asked) // 8), code.max() + 2), np.uint8)
            np.bitwise_or.at(members, (place // 8, code), _BITS[place % 8, 0])
            found.append((feature, asked, members))
        return found

    def take(self, chosen: np.ndarray) -> "Questions":
        """`chosen` is ascending."""
        numbers, members = chosen[chosen < len(self.threshold)], self.levels[np.isin(self.levels[:, 0], chosen)]
        members[:, 0] = np.searchsorted(chosen, members[:, 0])
        return Questions(self.feature[chosen], self.threshold[numbers], self.if_missing[numbers], members)


def _filled(values: np.ndarray, if_missing: np.ndarray) -> np.ndarray:
    """With each gap above or below every threshold."""
    gaps = np.isnan(values)
    return np.where(gaps, np.where(if_missing, np.inf, -np.inf).astype(np.float32), values) if gaps.any() else values


@dataclass(frozen=True)
class Forest:
    questions: Questions
    divides: np.ndarray  # (trees, splits) uint8 leaves
    asks: np.ndarray  # (trees, splits) int32 questions
    values: np.ndarray  # (trees, splits + 1, width) float32; a tree may serve several outputs that lie side by side
    output: np.ndarray  # (trees,) int32, ascending: the first that the tree adds to

    def __len__(self) -> int:
        return len(self.output)

    def __call__(self, x: np.ndarray, outputs: int) -> np.ndarray:
        """(rows, outputs) float32."""
        out, (_, leaves, width) = np.zeros((len(x), outputs)), self.values.shape
        rows = min(_BLOCK_ROWS, _ANSWERS // (len(self.questions) + 1) + 1)
        for first in range(0, len(x) if len(self) else 0, rows):
            block, answers = out[first : first + rows], self.questions.answers(x[first : first + rows])
            step = max(min(_BLOCK_CELLS, _BLOCK_VALUES // width) // len(block), 1)
            for start in range(0, len(self), step):
                trees = slice(start, start + step)
                leaf = self._replay(answers, trees)
                cell = leaf + np.arange(0, len(leaf) * leaves, leaves)[:, None]
                found = self.values[trees].reshape(-1, width).take(cell, axis=0)
                columns = self.output[trees]
                for column in range(columns[0], columns[-1] + 1):
                    asked = found[columns.searchsorted(column) : columns.searchsorted(column + 1)]
                    block[:, column : column + width] += asked.sum(axis=0, dtype=np.float64)
        return out.astype(np.float32)

    def leaves(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(trees, rows) uint8, for a few trees: only the features that they ask about are read."""
        used, place = np.unique(self.questions.feature, return_inverse=True)
        narrow, found = replace(self.questions, feature=place), np.empty((len(self), len(rows)), np.uint8)
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            found[:, block] = self._replay(narrow.answers(x.take(rows[block, None] * x.shape[1] + used)), slice(None))
        return found

    def _replay(self, answers: np.ndarray, trees: slice) -> np.ndarray:
        """(trees, rows) leaves."""
        if answers.shape[1] == 1 and self.values.shape[1] < _WORD:  # as for one decision: spare it the loop
            staying, moving = self._sides
            lost = np.bitwise_or.reduce(np.where(answers.take(self.asks.T), staying, moving), axis=0)[trees, None]
            return np.bitwise_count(lost & ~(lost + np.uint64(1)))  # the place of the one leaf that is left
        divides, asks = self.divides[trees].T[:, :, None], self.asks[trees].T
        leaf = np.zeros((asks.shape[1], answers.shape[1]), np.uint8)
        for split in range(len(asks)):
            moving = answers.take(asks[split], axis=0)
            moving &= leaf == divides[split]
            np.maximum(leaf, moving.view(np.uint8) * np.uint8(split + 1), out=leaf)  # the new leaf is the highest
        return leaf

    @cached_property
    def _sides(self) -> np.ndarray:
        """(2, splits, trees) a bit for each leaf that a row may end in if it stays at that split, and if it moves."""
        trees, splits = np.arange(len(self)), self.divides.shape[1]
        below = np.tile(np.uint64(1) << np.arange(splits + 1, dtype=np.uint64), (len(self), 1))
        sides = np.zeros((2, splits, len(self)), np.uint64)
        for split in reversed(range(splits)):
            real = trees[self.divides[:, split] <= split]
            divided = self.divides[real, split]
            sides[:, split, real] = below[real, divided], below[real, split + 1]
            below[real, divided] |= below[real, split + 1]
        return sides

    def first(self, count: int) -> "Forest":
        """So many of its trees."""
        return self.take(np.arange(len(self)) < count)

    def take(self, trees: np.ndarray) -> "Forest":
        """Those trees, with only the questions that they ask."""
        divides, asks = self.divides[trees], self.asks[trees]
        asked = np.unique(asks[divides != NO_LEAF])
        splits = int((divides != NO_LEAF).sum(axis=1).max(initial=0))
        asks = (np.searchsorted(asked, asks) * (divides != NO_LEAF)).astype(np.int32)
        kept = divides[:, :splits], asks[:, :splits], self.values[trees, : splits + 1]
        return Forest(self.questions.take(asked), *kept, self.output[trees])


def joined(forests: Sequence[Forest], weights: Sequence[float]) -> Forest:
    """Their weighted sum as one forest, which is quicker to apply. Their trees must have the same shape."""
    each = [forest.questions for forest in forests]
    feature, starts = np.concatenate([asked.feature for asked in each]), np.cumsum([0, *map(len, each)], dtype=np.int32)
    number = np.concatenate([np.arange(len(asked)) < len(asked.threshold) for asked in each])
    threshold = np.concatenate([asked.threshold for asked in each])
    if_missing = np.concatenate([asked.if_missing for asked in each])
    by_run = np.lexsort((if_missing, feature[number]))
    order = np.concatenate([np.flatnonzero(number)[by_run], np.flatnonzero(~number)])
    place = np.argsort(order).astype(np.int32)
    levels = np.vstack(
        [
            np.column_stack([place[start + asked.levels[:, 0]], asked.levels[:, 1]])
            for asked, start in zip(each, starts, strict=False)
        ]
    )
    output = np.concatenate([forest.output for forest in forests])
    trees = np.argsort(output, kind="stable")
    return Forest(
        Questions(feature[order], threshold[by_run], if_missing[by_run], levels),
        np.vstack([forest.divides for forest in forests])[trees],
        place[np.vstack([start + forest.asks for forest, start in zip(forests, starts, strict=False)])[trees]],
        np.vstack([np.float32(weight) * forest.values for forest, weight in zip(forests, weights, strict=True)])[trees],
        output[trees],
    )
