"""Reading the rows of a table whose layout is known."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.files.names import match
from fnpg_cli.files.source import frame_of
from fnpg_cli.files.table import Table, chunks
from fnpg_cli.logs.binding import action_columns, eligibility_columns, role_columns
from fnpg_cli.logs.features import codes, fill_matrix, typed_column
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.numbers import NumberReader
from fnpg_cli.logs.rows import labels, permissions, read_rows


@dataclass(frozen=True)
class TypedBatch:
    """Valid rows at full precision, with labels still as text."""

    roles: dict[str, pl.Series]
    features: list[pl.Series]  # in the layout's order
    eligible: np.ndarray | None  # (rows, actions) bool
    extra: pl.DataFrame

    def __len__(self) -> int:
        return len(self.roles["action"])

    def to_log(self, layout: Layout, x: np.ndarray | None = None) -> Log:
        """`x`, if given, is the memory to write the features into."""
        x = np.empty((len(self), len(self.features)), np.float32) if x is None else x
        fill_matrix(x, [codes(*pair) for pair in zip(self.features, layout.features, strict=True)])
        action = self.roles["action"].cast(pl.Enum(layout.actions)).to_physical().cast(pl.Int32)
        columns = self.roles | {"action": action}
        if "cluster" in columns:
            columns["cluster"] = columns["cluster"].hash(seed=0)
        arrays = {role: column.to_numpy(writable=True) for role, column in columns.items()}
        return Log(layout.features, layout.actions, x, eligible=self.eligible, **arrays)


def typed_batches(table: Table, layout: Layout, extra: Sequence[str] = ()) -> Iterator[TypedBatch]:
    roles = layout.roles
    for source in table.sources:
        numbers = NumberReader(source, roles.decimal, layout.decimal)
        taken = match([*role_columns(roles).values(), *roles.features], source.schema).values()
        eligibility = eligibility_columns(roles.eligible, list(source.schema), taken)
        by_action = action_columns(layout.actions, eligibility)
        others = {name: match([name], source.schema).get(name) or table.column(name) for name in extra if source.schema}
        names = [*role_columns(roles).values(), *eligibility.values(), *roles.features]
        spelled = {column: name for name, column in match(names, source.schema).items()}
        others = {name: spelled.get(column, column) for name, column in others.items()}
        for chunk in chunks(source, [*names, *others.values()], skip_blank=True):
            rows = read_rows(chunk, roles, eligibility, numbers)
            chunk, values = rows.chunk, dict(rows.values)
            if not len(chunk):
                continue
            if not values["action"].is_in(layout.actions).all():
                raise _changed(table)
            if (month_first := values.pop("time_mdy", None)) is not None and layout.date_order == "mdy":
                values["time"] = month_first
            if isinstance(roles.propensity, float):
                values["propensity"] = pl.repeat(roles.propensity, len(chunk), dtype=pl.Float64, eager=True)
            allowed = [by_action.get(action) for action in layout.actions]
            yield TypedBatch(
                values,
                [typed_column(chunk, feature, numbers) for feature in layout.features],
                None if roles.eligible is None else permissions(chunk, allowed, numbers),
                frame_of({name: labels(chunk, column) for name, column in others.items()}, len(chunk)),
            )


def log_batches(table: Table, layout: Layout, extra: Sequence[str] = ()) -> Iterator[tuple[Log, pl.DataFrame]]:
    """The valid rows, a batch at a time, each with the `extra` columns of the same rows as label text."""
    for batch in typed_batches(table, layout, extra):
        yield batch.to_log(layout), batch.extra


def read_log(table: Table, layout: Layout) -> Log:
    """All the rows of the table that was surveyed, in arrays that are allocated once."""
    x = np.empty((layout.rows, len(layout.features)), np.float32)
    arrays: dict[str, np.ndarray] = {}
    start = 0
    for batch in typed_batches(table, layout):
        rows = slice(start, start := start + len(batch))
        if start > layout.rows:
            raise _changed(table)
        log = batch.to_log(layout, x[rows])
        for name in [*batch.roles, *(() if log.eligible is None else ["eligible"])]:
            column = getattr(log, name)
            if name not in arrays:
                arrays[name] = np.empty((layout.rows, *column.shape[1:]), column.dtype)
            arrays[name][rows] = column
    if start < layout.rows:
        raise _changed(table)
    return Log(layout.features, layout.actions, x, **arrays)


def _changed(table: Table) -> FnpgError:
    return FnpgError(f"{table.name} changed while it was being read. Run again on a copy that nothing is writing to.")
