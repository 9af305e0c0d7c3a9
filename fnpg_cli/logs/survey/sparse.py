"""Logs with thousands of columns that are nearly always zero, such as words. Only the commonest can be learned from.

The choice looks at no action and no reward, so it cannot flatter the value. Columns are counted in bulk here, because
everything later spends milliseconds on each.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import polars as pl

from fnpg_cli.core.messages import Notice
from fnpg_cli.files.table import Chunk, Table, chunks
from fnpg_cli.logs.roles import ESTIMATE, Reading
from fnpg_cli.logs.rows.binding import bind

RARE = "among the rarest of very many sparse columns"
_SPARSE = 0.1  # of the rows, at most, have something other than zero in a sparse column
_KEPT, _ROWS_EACH = (200, 2000), 5  # least and most sparse columns; between those, one for so many rows
_NOTHING = ["", "0", "0.0", "false", "False", "FALSE"]


@dataclass(frozen=True)
class Filled:
    """In how many rows each column is neither zero nor empty."""

    rows: int = 0
    counts: Counter[str] = field(default_factory=Counter)

    @staticmethod
    def of(table: Table, reading: Reading) -> "Filled":
        """Nothing is counted unless the first rows have many sparse columns, and some may be left out."""
        if len(table.schema) <= _KEPT[0]:
            return Filled()
        bound = bind(next(source for source in table.sources if source.schema), reading)
        if bound.features or bound.propensity == ESTIMATE:
            return Filled()
        # A column may be ignored just because it cannot be read.
        pieces = _pieces(table, [name for name in table.columns if name not in bound.ignore])
        first = next(pieces, Filled())
        return Filled.total([first, *pieces]) if len(first.sparse()) > _KEPT[0] else Filled()

    @staticmethod
    def total(parts: Iterable["Filled"]) -> "Filled":
        rows, counts = 0, Counter[str]()
        for part in parts:
            rows += part.rows
            counts.update(part.counts)
        return Filled(rows, counts)

    def sparse(self) -> list[str]:
        """The commonest first."""
        found = [name for name, count in self.counts.items() if count <= _SPARSE * self.rows]
        return sorted(found, key=lambda name: (-self.counts[name], name))

    def rarest(self) -> frozenset[str]:
        return frozenset(self.sparse()[int(np.clip(self.rows // _ROWS_EACH, *_KEPT)) :])


def without_sparse(table: Table, names: list[str]) -> list[str]:
    """All the names, unless they are many. Then those that are not sparse in the first rows."""
    if len(names) <= _KEPT[0]:
        return names
    first = Filled.total(islice(_pieces(table, names), 1))
    dense = set(first.counts) - set(first.sparse())
    return [name for name in names if name in dense]


def sparse_notices(file: str, left_out: dict[str, str]) -> list[Notice]:
    count = sum(reason == RARE for reason in left_out.values())
    message = (
        f"{file} has more sparse columns than its rows can inform, so the {count:,} that are most often zero or empty "
        "are left out. If some of them matter, name the columns to use with --features."
    )
    return [Notice("sparse_columns", message)] if count else []


def _pieces(table: Table, names: Sequence[str]) -> Iterator[Filled]:
    return (_counted(chunk) for source in table.sources for chunk in chunks(source, names))


def _counted(chunk: Chunk) -> Filled:
    by_type, counts = defaultdict[pl.DataType, list[str]](list), Counter[str]()
    for name, cells in chunk.columns.items():
        by_type[cells.dtype].append(name)
    for dtype, names in by_type.items():
        cells = pl.concat([chunk[name] for name in names], rechunk=True)
        if dtype.is_numeric() or dtype == pl.Boolean:
            filled = cells.cast(pl.Float64).fill_nan(0) != 0
        else:
            filled = ~cells.is_in(_NOTHING) if dtype == pl.String else cells.is_not_null()
        found = filled.fill_null(False).to_numpy().reshape(len(names), -1).sum(axis=1)
        counts.update(dict(zip(names, found.tolist(), strict=True)))
    return Filled(len(chunk), counts)
