"""Deciding for one row at a time, as a server does."""

import re
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.notices import Notice
from fnpg_cli.core.randomness import label_keys
from fnpg_cli.core.text import label_order
from fnpg_cli.files.table import open_table
from fnpg_cli.jobs.serving import Serving
from fnpg_cli.logs.labels import lot_text
from fnpg_cli.logs.new_rows import feature_batches
from fnpg_cli.logs.one_row import PlainRows
from fnpg_cli.logs.words import MISSING_NUMBER
from fnpg_cli.store.policy import FittedPolicy

_PLAIN_KEY = re.compile(r"(?!-?\d+\.)[!-~]+( [!-~]+)*")  # ASCII words, but no decimal number


@dataclass(frozen=True)
class OneAtATime:
    fitted: FittedPolicy
    serving: Serving
    plain: PlainRows
    order: list[int]  # of the actions, as in predict's columns

    @staticmethod
    def of(fitted: FittedPolicy, serving: Serving) -> "OneAtATime":
        plain = PlainRows(fitted.layout, fitted.decider.design.stand_ins)
        return OneAtATime(fitted, serving, plain, label_order(fitted.layout.actions))

    def decide(self, row: Mapping[str, Any], key: object, seed: int) -> tuple[dict[str, Any], list[Notice]]:
        (x, eligible), notices = self._read(row)
        decider, actions = self.serving.decider, self.fitted.layout.actions
        logits = self.serving.allowed(decider.apply(decider.function, x), eligible)
        (choice,), (chances,) = self.serving.decide(logits, decider.use(x), _key(key), seed)
        propensity = float(chances[choice]) if self.serving.exploring else 1.0
        probabilities = {actions[place]: float(chances[place]) for place in self.order}
        return {"action": actions[choice], "propensity": propensity, "probabilities": probabilities}, notices

    def _read(self, row: Mapping[str, Any]) -> tuple[tuple[np.ndarray, np.ndarray | None], list[Notice]]:
        if not isinstance(row, Mapping):
            raise FnpgError(f"decide takes one row as a dict, not a {type(row).__name__}. For a table, use predict.")
        if (found := self.plain.read(row)) and (found[1] is None or (found[1] & self.serving.offered).any()):
            return found, []
        layout, offered = self.fitted.layout, self.serving.offered
        with open_table([pl.DataFrame([_cell(*own) for own in row.items()] or {"": [None]})]) as table:
            (batch,) = batches = feature_batches(table, layout, stand_ins=self.fitted.stand_ins, offered=offered)
            return (batch.x, batch.eligible), batches.notices


def _cell(name: object, value: object) -> pl.Series:
    """What Polars has no type for is read as its text, which matters only if the policy uses it."""
    try:
        cell = pl.Series(str(name), [value])
    except (TypeError, ValueError, OverflowError, RuntimeError, pl.exceptions.PolarsError):
        cell = None
    return pl.Series(str(name), [str(value)]) if cell is None or cell.dtype == pl.Object else cell


def _key(key: object) -> np.ndarray:
    if key is None:
        return np.array([secrets.randbits(64)], np.uint64)
    # Most keys can do without Polars, which would take as long as the decision.
    plain = type(key) in (str, int) and _PLAIN_KEY.fullmatch(str(key)) and str(key).lower() not in MISSING_NUMBER
    text = str(key) if plain else lot_text(_cell("v", key))[0]
    if text is None:
        raise FnpgError(f"The key {key!r} is empty or stands for none. Give the row's id, or None to draw afresh.")
    return label_keys([text])
