"""`predict` on Dask: workers decide for their own shards, and the client writes the results in order."""

from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from operator import add

import polars as pl

from fnpg_cli.core.cores import Cores
from fnpg_cli.files.arrow.frames import Sources
from fnpg_cli.files.kept import KeptType, as_kept, kept_types
from fnpg_cli.files.table import Table, chunks
from fnpg_cli.jobs.dask.remote import connect
from fnpg_cli.serving.predict import decisions
from fnpg_cli.serving.request import Counts, PredictRequest


def predict_on_dask(rows: Sources, request: PredictRequest, write: Callable[[pl.DataFrame], None]) -> Counts:
    total = Counts.none(request.fitted)
    with connect(str(request.options.scheduler), rows, request.reading, request.options.threads) as remote:
        sizes, schemas = zip(*remote.map(_look, request), strict=True)
        first_rows, shared = [0, *accumulate(sizes)], remote.share(request)
        # By position: shards may spell a name differently.
        filled = [schema for schema, size in zip(schemas, sizes, strict=True) if size] or schemas[:1]
        kept = [reduce(add, kinds) for kinds in zip(*filled, strict=True)]
        row_bytes = 8 * (1 + request.options.scores) * len(request.fitted.layout.actions) + 32 * (len(kept) + 1)
        # Results wait for the client to write them, so keep each well below what a task could hold.
        stretches = list(remote.stretches(first_rows, 4 * row_bytes)) or [(0, range(1))]
        futures = (remote.on_shard(_decide, place, first_rows[place], shared, rows) for place, rows in stretches)
        names: list[str] = []
        for frames, counts in remote.in_order(futures):
            total.add(counts)
            for frame in frames:
                names = names or frame.columns
                total.kept, columns = dict(zip(names, kept, strict=False)), frame.get_columns()
                copied = zip(columns, total.kept.items(), strict=False)
                write(
                    pl.DataFrame(
                        [*(as_kept(column, *kind, remote.name) for column, kind in copied), *columns[len(kept) :]]
                    )
                )
    return total


def _look(table: Table, first_row: int, cores: Cores, request: PredictRequest) -> tuple[int, list[KeptType]]:
    """A shard's rows and the types of its kept columns. A missing column shows here, before anything is written."""
    next(iter(batches := request.batches(table, request.fitted.layout, request.serving.offered)))
    kept = kept_types(table.sources, batches.keep, measured=True)
    return sum(len(chunk) for source in table.sources for chunk in chunks(source, [])), list(kept.values())


def _decide(
    table: Table, first_row: int, cores: Cores, request: PredictRequest, rows: range
) -> tuple[list[pl.DataFrame], Counts]:
    counts = Counts.none(request.fitted)
    return list(decisions(table, request, counts, cores, first_row, rows)), counts
