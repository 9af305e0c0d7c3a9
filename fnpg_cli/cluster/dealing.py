"""Dealing the rows of shards, which may be sorted any way, into partitions that are random samples."""

import math
from collections.abc import Sequence
from operator import getitem

import numpy as np
from distributed import Future

from fnpg_cli.cluster.remote import Remote
from fnpg_cli.errors import FnpgError
from fnpg_cli.files.table import Table
from fnpg_cli.jobs.memory import FIXED_BYTES, row_bytes
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.read import log_batches
from fnpg_cli.nuisance.folds import scramble, units
from fnpg_cli.parallel import Cores

Columns = dict[str, np.ndarray]  # rather than a Log, so that Dask knows their size and can spill them
Hand = list[list[Columns]]  # one partition's rows from each stretch of each shard
_SPLIT_ROWS = 200_000  # a smaller log is no more than the samples that a larger one gives to a single task
_WORTHWHILE = 500_000  # rows of a partition that is made for speed alone


def partition_count(layout: Layout, remote: Remote) -> int:
    """As few as fit in memory and keep the workers busy, since each adds trees to the policy."""
    room = 0.85 * remote.memory / remote.tasks_per_worker - FIXED_BYTES
    if room < min(layout.rows, 20_000) * row_bytes(layout):
        raise FnpgError(
            f"A worker has {remote.memory / 1e9:.2g} GB for {remote.tasks_per_worker} threads, too little to fit in. "
            "Start workers with at least 1 GB for each thread (--memory-limit, --nthreads)."
        )
    for_memory = math.ceil(layout.rows * row_bytes(layout) / room)
    return max(for_memory, min(remote.slots, layout.rows // _WORTHWHILE), 1 + (layout.rows > _SPLIT_ROWS))


def deal(remote: Remote, layout: Layout, first_rows: Sequence[int], seed: int) -> list[list[Future]]:
    """A hand for each partition, as futures."""
    count = partition_count(layout, remote)
    shared = remote.share(layout, seed, count)
    stretches = remote.stretches(first_rows, 4 * len(layout.features) + len(layout.actions) + 40)
    dealt = [remote.on_shard(_deal, place, first_rows[place], shared, rows) for place, rows in stretches]
    return [[remote.client.submit(getitem, cards, number) for cards in dealt] for number in range(count)]


def joined(layout: Layout, hand: Hand) -> Log:
    return Log.join([Log(layout.features, layout.actions, **columns) for batches in hand for columns in batches])


def _deal(
    table: Table, first_row: int, cores: Cores, layout: Layout, seed: int, count: int, rows: range
) -> list[list[Columns]]:
    """The batches that start in `rows`, dealt by row number, or by cluster so that none is split."""
    hands: list[list[Columns]] = [[] for _ in range(count)]
    for log, _ in log_batches(table, layout):
        if first_row >= rows.stop:
            break
        if first_row in rows:
            partition = (scramble(units(log, first_row), seed + 3) % np.uint64(count)).astype(np.intp)
            ends = np.cumsum(np.bincount(partition, minlength=count))
            for hand, own in zip(hands, np.split(np.argsort(partition, kind="stable"), ends[:-1]), strict=True):
                hand.append(log.take(own).columns())
        first_row += len(log)
    return hands
