"""The groups of --by: a column's values, or bands of them, each with a label."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from fnpg_cli.logs.log import Feature

_MOST_VALUES, _QUANTILES = 12, 5  # a number with more values is cut into so many bands
_MOST_LEVELS = 50  # of a category; the rarer ones are one group
_OTHER, _MISSING = "(other)", "(missing)"


@dataclass(frozen=True)
class Breakdown:
    feature: Feature
    points: tuple[float, ...] = ()  # the codes that get a group each, or the upper ends of all bands but the last
    banded: bool = False

    def settled(self, codes: np.ndarray) -> "Breakdown":
        """With its groups chosen from a sample of the column, coded as a feature is."""
        if self.feature.kind == "category":
            return replace(self, points=tuple(range(min(len(self.feature.levels), _MOST_LEVELS))))
        known = codes[~np.isnan(codes)]
        if len(values := np.unique(known)) <= _MOST_VALUES:
            return replace(self, points=tuple(values.tolist()))
        ends = np.unique(np.quantile(known, np.arange(1, _QUANTILES) / _QUANTILES, method="lower"))
        ends = ends[ends < values[-1]]
        return replace(self, points=tuple((ends if len(ends) else values[-2:-1]).tolist()), banded=True)

    @property
    def labels(self) -> list[str]:
        """Of every group, in order. The last two are for other values and for missing ones."""
        names = [self._text(point) for point in self.points]
        if self.banded:
            names = [f"<= {names[0]}", *(f"> {low} to {high}" for low, high in pairwise(names)), f"> {names[-1]}"]
        return [*names, *(_unlike(own, names) for own in (_OTHER, _MISSING))]

    def groups(self, codes: np.ndarray) -> np.ndarray:
        """(rows,) positions in `labels`."""
        points, other = np.array(self.points), len(self.points) + self.banded
        found = np.searchsorted(points, codes)
        if not self.banded:
            found[~np.isin(codes, points)] = other
        return np.where(np.isnan(codes), other + 1, found)

    def _text(self, point: float) -> str:
        if self.feature.kind != "number":
            return (self.feature.levels or ("false", "true"))[int(point)]
        if self.feature.part:
            moment = datetime(1970, 1, 1) + timedelta(days=point)
            return f"{moment:%Y-%m-%d %H:%M:%S.%f}".rstrip("0").rstrip(".").removesuffix(":00").removesuffix(" 00:00")
        return np.format_float_positional(point, trim="-")


def _unlike(label: str, taken: list[str]) -> str:
    return _unlike(f"({label})", taken) if label in taken else label
