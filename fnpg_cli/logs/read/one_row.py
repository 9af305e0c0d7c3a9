"""The quick way to read a single decision, where its values are just what the policy expects."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fnpg_cli.files.names import ItemIndex
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Feature, sources
from fnpg_cli.logs.offers import Candidates
from fnpg_cli.logs.words import LARGEST_FEATURE

_NUMBERS = (int, float, np.integer, np.floating, np.bool_)
_ABSENT = object()


class PlainRows:
    """Anything that would need parsing, or earn a warning, is left to `new_rows.py`."""

    def __init__(self, layout: Layout, fillers: np.ndarray) -> None:
        self._layout, self._eligibility, self._items = layout, layout.eligibility_names, ItemIndex(layout.actions)
        self._features = [
            (feature, {level: code for code, level in enumerate(feature.levels)}, bool(np.isnan(filler)))
            for feature, filler in zip(layout.features, fillers, strict=True)
        ]

    def read(self, row: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray | None] | None:
        """The (1, features) codes and the (1, actions) eligibility; None if the row is not plain."""
        x = [_code(row.get(feature.source, _ABSENT), feature, codes, gaps) for feature, codes, gaps in self._features]
        allowed = [row.get(column) for column in self._eligibility]
        if None in x or not all(isinstance(cell, _NUMBERS) and cell in (0, 1) for cell in allowed):
            return None
        return np.array([x], np.float32), np.array([allowed], bool) if allowed else None

    def read_long(
        self, row: Mapping[str, Any], candidates: Sequence[Mapping[str, Any]]
    ) -> tuple[np.ndarray, Candidates, list[str]] | None:
        """The (1, inputs) codes of the context, the candidates, and their labels; None if they are not plain."""
        layout, context = self._layout, len(self._layout.context)
        labels = [candidate.get(str(layout.roles.action)) for candidate in candidates]
        names = [label for label in labels if type(label) is str and label.strip()]
        named = set[str]().union(*candidates)
        if (
            (layout.catalogue and layout.catalogue.items)
            or len(set(names)) < len(labels)
            or not named.isdisjoint(sources(layout.context))
        ):
            return None
        x = [_code(row.get(reading[0].source, _ABSENT), *reading) for reading in self._features[:context]]
        columns = [
            _codes([candidate.get(reading[0].source, _ABSENT) for candidate in candidates], *reading)
            for reading in self._features[context:]
        ]
        if None in x or any(None in column for column in columns):
            return None
        item = self._items(names)
        table = np.array([*columns, np.where(item < 0, len(layout.actions), item)], np.float32).T
        order = np.array(sorted(range(len(names)), key=names.__getitem__))
        inputs = np.array([x + [0.0] * table.shape[1]], np.float32)
        return inputs, Candidates.of(np.array([len(names)]), order, table, context), names


def _codes(values: list[Any], feature: Feature, codes: dict[str, int], may_be_missing: bool) -> list[Any]:
    """As `_code` for each, but quicker for plain numbers. Nothing but gaps would earn a warning."""
    numbers = feature.kind == "number" and not feature.part and set(map(type, values)) <= {int, float}
    if numbers and -LARGEST_FEATURE <= min(values) <= max(values) <= LARGEST_FEATURE and not math.isnan(sum(values)):
        return values
    found = [_code(value, feature, codes, may_be_missing) for value in values]
    return found if any(code == code for code in found) else [None]


def _code(value: Any, feature: Feature, codes: dict[str, int], may_be_missing: bool) -> float | None:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return np.nan if may_be_missing else None
    if feature.kind == "category":
        return codes.get(str(value)) if type(value) in (str, int) else None
    if feature.part or not isinstance(value, _NUMBERS):
        return None
    fits = value in (0, 1) if feature.kind == "boolean" else -LARGEST_FEATURE <= value <= LARGEST_FEATURE
    return float(value) if fits else None
