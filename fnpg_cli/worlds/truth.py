"""A world's population with its true mean rewards, from which value and regret follow."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.files.table import open_table
from fnpg_cli.worlds.named import WORLDS, find_world
from fnpg_cli.worlds.world import Population, World

Labels = Sequence[str] | np.ndarray | pl.Series


@dataclass(frozen=True)
class Truth(Population):
    actions: tuple[str, ...]
    share: np.ndarray  # (rows,) sums to 1
    world: str
    rows: int | None = None  # with `seed`, the log that this truth was written beside
    seed: int | None = None

    @property
    def is_rounded(self) -> bool:
        """Release 0.1.0 rounded neither the truth nor the log."""
        return np.array_equal(self.rounded().means, self.means)

    def value(self, chosen: Labels) -> float:
        """The true value of giving each row the action with the chosen label."""
        labels = pl.Series(chosen).cast(pl.String)
        if len(labels) != len(self.share):
            raise FnpgError(f"The truth has {len(self.share):,} rows, not {len(labels):,}. Give one action for each.")
        action = labels.replace_strict(self.actions, range(len(self.actions)), default=None)
        if action.has_nulls():
            stranger = labels.filter(action.is_null())[0]
            raise FnpgError(f"The world {self.world} has no action {stranger!r}. Use the truth of the policy's log.")
        return float(self.share @ self.means[np.arange(len(action)), action.to_numpy()])

    def regret(self, chosen: Labels) -> float:
        """0 for the best action on every row, 1 for actions drawn uniformly."""
        best, uniform = self.share @ self.means.max(axis=1), self.share @ self.means.mean(axis=1)
        return float((best - self.value(chosen)) / (best - uniform))

    def table(self) -> pl.DataFrame:
        return self.features.with_columns(
            *(pl.Series(f"mean_{action}", self.means[:, i]) for i, action in enumerate(self.actions)),
            *(pl.Series(f"logging_{action}", self.logging[:, i]) for i, action in enumerate(self.actions)),
            share=pl.Series(self.share),
            source=pl.lit(f"fnpg simulate {self.world} --rows {self.rows} --seed {self.seed}"),
        )


def population(name: str | World, rows: int = 50_000) -> Truth:
    """Always the same rows, from a random stream that no log uses."""
    world = find_world(name)
    if world.census:
        drawn, share = world.census()
    else:
        drawn = world.sample(np.random.default_rng(np.random.SeedSequence(0, spawn_key=(1,))), rows)
        share = np.full(rows, 1 / rows)
    drawn = drawn.rounded()
    return Truth(drawn.features, drawn.means, drawn.logging, world.actions, share, world.name, outcomes=drawn.outcomes)


def read_truth(path: str | Path) -> Truth:
    remedy = "Write one with fnpg simulate --truth."
    foreign = FnpgError(f"{path} is not a truth file. {remedy}")
    with open_table([str(path)]) as table:
        if "source" not in table.columns or not (parts := list(table.batches())):
            raise foreign
    frame = pl.concat(parts)
    source = re.fullmatch(r"fnpg simulate (\S+) --rows (\d+) --seed (\d+)", str(frame["source"][0]))
    if not source or source[1] not in WORLDS:
        raise foreign
    model = population(source[1], 1)
    damaged = FnpgError(f"The truth file {path} is incomplete or was changed. {remedy}")
    try:
        frame = pl.DataFrame([_typed(frame[name], dtype) for name, dtype in model.table().schema.items()])
    except pl.exceptions.PolarsError as error:
        raise damaged from error
    means, logging = (frame[[f"{what}_{a}" for a in model.actions]].to_numpy() for what in ("mean", "logging"))
    share = frame["share"].to_numpy()
    if not (np.isfinite(means).all() and np.allclose(logging.sum(axis=1), 1) and abs(share.sum() - 1) < 1e-9):
        raise damaged
    features = frame[model.features.columns]
    return Truth(features, means, logging, model.actions, share, model.world, int(source[2]), int(source[3]))


def _typed(column: pl.Series, dtype: pl.DataType) -> pl.Series:
    """Text formats lose a column's type."""
    if column.dtype == pl.String and dtype == pl.Boolean:
        return column.str.to_lowercase() == "true"
    return (column.replace("", None) if column.dtype == pl.String else column).cast(dtype)
