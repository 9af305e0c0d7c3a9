"""The quick way to read a single row, where its values are just what the policy expects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Feature
from fnpg_cli.logs.words import LARGEST_FEATURE

_NUMBERS = (int, float, np.integer, np.floating, np.bool_)
_ABSENT = object()


class PlainRows:
    """Anything that would need parsing, or earn a warning, is left to `new_rows.py`."""

    def __init__(self, layout: Layout, stand_ins: np.ndarray) -> None:
        self._eligibility = layout.eligibility_names
        self._features = [
            (own, {level: code for code, level in enumerate(own.levels)}, bool(np.isnan(stand_in)))
            for own, stand_in in zip(layout.features, stand_ins, strict=True)
        ]

    def read(self, row: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray | None] | None:
        """The (1, features) codes and the (1, actions) eligibility; None if the row is not plain."""
        x = [_code(row.get(own.source, _ABSENT), own, codes, gaps) for own, codes, gaps in self._features]
        allowed = [row.get(column) for column in self._eligibility]
        if None in x or not all(isinstance(own, _NUMBERS) and own in (0, 1) for own in allowed):
            return None
        return np.array([x], np.float32), np.array([allowed], bool) if allowed else None


def _code(value: Any, feature: Feature, codes: dict[str, int], may_be_missing: bool) -> float | None:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return np.nan if may_be_missing else None
    if feature.kind == "category":
        return codes.get(str(value)) if type(value) in (str, int) else None
    if feature.part or not isinstance(value, _NUMBERS):
        return None
    fits = value in (0, 1) if feature.kind == "boolean" else -LARGEST_FEATURE <= value <= LARGEST_FEATURE
    return float(value) if fits else None
