"""Dealing the rows of shards, which may be sorted any way, into partitions that are random samples."""

import math
from collections.abc import Sequence
from operator import getitem

import numpy as np
from distributed import Future

from fnpg_cli.core.cores import Cores
from fnpg_cli.core.messages import FnpgError
from fnpg_cli.core.randomness import Stream, bucket
from fnpg_cli.files.table import Table
from fnpg_cli.jobs.dask.remote import Remote
from fnpg_cli.jobs.fit.setup import FIXED_BYTES, row_bytes
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.offers import EVERY_ACTION
from fnpg_cli.logs.read.logged import log_batches

LogArrays = dict[str, np.ndarray]  # rather than a Log, so that Dask knows their size and can spill them
Batches = list[list[LogArrays]]  # one partition's rows from each stretch of each shard
_SPLIT_ROWS = 200_000  # a smaller log is no more than the samples that a larger one gives to a single task
_WORTHWHILE = 500_000  # rows of a partition that is made for speed alone
_USABLE_MEMORY = 0.85  # of a worker's limit; Dask ends a worker at 95%
_LEAST_ROWS = 20_000  # a partition with fewer would learn too little to be worth pooling


def partition_count(layout: Layout, remote: Remote) -> int:
    """As few as fit in memory and keep the workers busy, since a larger one shows better what the log needs."""
    room = _USABLE_MEMORY * remote.memory / remote.tasks_per_worker - FIXED_BYTES
    if room < min(layout.rows, _LEAST_ROWS) * row_bytes(layout):
        raise FnpgError(
            f"A worker has {remote.memory / 1e9:.2g} GB for {remote.tasks_per_worker} threads, too little to fit in. "
            "Start workers with at least 1 GB for each thread (--memory-limit, --nthreads)."
        )
    for_memory = math.ceil(layout.rows * row_bytes(layout) / room)
    count = max(for_memory, min(remote.slots, layout.rows // _WORTHWHILE), 1 + (layout.rows > _SPLIT_ROWS))
    return count + (count > 1) * (count % 2)  # they are learned from in two halves


def deal(remote: Remote, layout: Layout, first_rows: Sequence[int], seed: int) -> list[list[Future]]:
    """The batches of each partition, as futures."""
    count = partition_count(layout, remote)
    shared = remote.share(layout, seed, count)
    stretches = remote.stretches(
        first_rows,
        4 * (len(layout.features) + len(layout.adjusters)) + len(layout.actions) + 8 * len(layout.outcomes) + 40,
    )
    dealt = [remote.on_shard(_deal, place, first_rows[place], shared, rows) for place, rows in stretches]
    return [[remote.client.submit(getitem, stretch, number) for stretch in dealt] for number in range(count)]


def joined(layout: Layout, batches: Batches) -> Log:
    return Log.join(
        [
            Log(layout.features, layout.actions, adjusters=layout.adjusters, offers=EVERY_ACTION, **columns)
            for stretch in batches
            for columns in stretch
        ]
    )


def _deal(
    table: Table, first_row: int, cores: Cores, layout: Layout, seed: int, count: int, rows: range
) -> list[list[LogArrays]]:
    """The batches that start in `rows`, dealt by row number, or by cluster so that none is split."""
    partitions: list[list[LogArrays]] = [[] for _ in range(count)]
    for log, _ in log_batches(table, layout):
        if first_row >= rows.stop:
            break
        if first_row in rows:
            partition = bucket(log.units(first_row), count, Stream.PARTITIONS.seed(seed))
            ends = np.cumsum(np.bincount(partition, minlength=count))
            for batches, dealt in zip(
                partitions, np.split(np.argsort(partition, kind="stable"), ends[:-1]), strict=True
            ):
                batches.append(log.take(dealt).columns())
        first_row += len(log)
    return partitions
