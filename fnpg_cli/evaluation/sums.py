"""Records of sums that add up across batches, folds and partitions."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import reduce
from operator import add
from typing import Any, Self, TypeVar

import numpy as np

SHARED = {"combine": lambda mine, theirs: mine}  # marks a field that is the same in all the parts
BY_GROUP = {"by group": True}  # marks an array of `GroupedSums`, or a dict of them, whose last axis is over the groups


@dataclass(frozen=True)
class Additive:
    """A record whose fields add, unless their metadata names another way to combine them. Dicts add key by key."""

    def __add__(self, other: Self) -> Self:
        combined: dict[str, Any] = {}
        for item in fields(self):
            mine, theirs = getattr(self, item.name), getattr(other, item.name)
            if isinstance(mine, dict):
                combined[item.name] = {key: sums + theirs[key] for key, sums in mine.items()}
            else:
                combined[item.name] = None if mine is None else item.metadata.get("combine", add)(mine, theirs)
        return type(self)(**combined)


Added = TypeVar("Added", bound=Additive)


def total(parts: Iterable[Added]) -> Added:
    return reduce(add, parts)


@dataclass(frozen=True)
class GroupedSums(Additive):
    """Sums for each independent group of rows. Only groups that have rows take memory."""

    groups: np.ndarray = field(metadata=SHARED)  # their numbers, ascending

    def __add__(self, other: Self) -> Self:
        groups = np.union1d(self.groups, other.groups)
        return Additive.__add__(self._over(groups), other._over(groups))

    def _over(self, groups: np.ndarray) -> Self:
        """With zeros for those of the groups that it lacks."""
        if len(groups) == len(self.groups):
            return self
        places = np.searchsorted(groups, self.groups)

        def widened(sums: Any) -> Any:
            if isinstance(sums, dict):
                return {key: widened(item) for key, item in sums.items()}
            wide = np.zeros((*sums.shape[:-1], len(groups)))
            wide[..., places] = sums
            return wide

        grouped = {item.name: getattr(self, item.name) for item in fields(self) if item.metadata == BY_GROUP}
        return replace(self, groups=groups, **{key: widened(sums) for key, sums in grouped.items() if sums is not None})


def occupied(unit: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of `count` groups that these units fall in, and each unit's place among them."""
    group = (unit % count).astype(np.intp)
    filled = np.bincount(group, minlength=count) > 0
    return np.flatnonzero(filled), (np.cumsum(filled) - 1)[group]


def coarsened(sums: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """(..., groups) sums, as they would be if their rows had been put into `count` groups, a smaller power of two."""
    coarse, place = occupied(groups, count)
    lines = [np.bincount(place, line, len(coarse)) for line in sums.reshape(-1, len(groups))]
    return np.reshape(lines, (*sums.shape[:-1], len(coarse)))
