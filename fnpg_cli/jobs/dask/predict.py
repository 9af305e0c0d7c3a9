"""`predict` on Dask: workers decide for their own shards, and the client writes the results in order."""

from collections.abc import Callable
from itertools import accumulate

import polars as pl

from fnpg_cli.core.cores import Cores
from fnpg_cli.files.source import common_type
from fnpg_cli.files.table import Table, chunks
from fnpg_cli.jobs.dask.remote import connect
from fnpg_cli.jobs.predict import Counts, PredictRequest, decisions
from fnpg_cli.jobs.sources import Sources
from fnpg_cli.logs.new_rows import feature_batches


def predict_on_dask(
    address: str, rows: Sources, request: PredictRequest, write: Callable[[pl.DataFrame], None], threads: int | None
) -> Counts:
    total = Counts.none(request.fitted)
    with connect(address, rows, request.roles, threads) as remote:
        sizes, schemas = zip(*remote.map(_look, request), strict=True)
        first_rows, shared = [0, *accumulate(sizes)], remote.share(request)
        kept: dict[int, pl.DataType] = {}  # by position: shards may spell a name differently
        for schema in (schema for schema, size in zip(schemas, sizes, strict=True) if size):
            kept = {place: common_type(kept.get(place, dtype), dtype) for place, dtype in enumerate(schema)}
        row_bytes = 8 * len(request.fitted.layout.actions) + 32 * (len(kept) + 1)
        # Results wait for the client to write them, so keep each well below what a task could hold.
        stretches = list(remote.stretches(first_rows, 4 * row_bytes)) or [(0, range(1))]
        futures = (remote.on_shard(_decide, place, first_rows[place], shared, own) for place, own in stretches)
        names: list[str] = []
        for frames, counts in remote.in_order(futures):
            total.add(counts)
            for frame in frames:
                names = names or frame.columns
                columns = zip(frame, names, strict=True)
                write(pl.DataFrame([c.cast(kept.get(i, c.dtype)).alias(name) for i, (c, name) in enumerate(columns)]))
    return total


def _look(table: Table, first_row: int, cores: Cores, request: PredictRequest) -> tuple[int, list[pl.DataType]]:
    """A shard's rows and the types of its kept columns. A missing column shows here, before anything is written."""
    first = next(iter(feature_batches(table, request.fitted.layout, request.keep, request.roles)))
    return sum(len(chunk) for source in table.sources for chunk in chunks(source, [])), first.kept.dtypes


def _decide(
    table: Table, first_row: int, cores: Cores, request: PredictRequest, rows: range
) -> tuple[list[pl.DataFrame], Counts]:
    counts = Counts.none(request.fitted)
    return list(decisions(table, request, counts, cores, first_row, rows)), counts
