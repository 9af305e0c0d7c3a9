"""`fit` on a cluster: deal the rows into random partitions, fit each as one machine would, average the logits."""

import math
from operator import getitem

import numpy as np

from fnpg_cli.cluster.remote import Remote, connect
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.errors import FnpgError
from fnpg_cli.files.table import Table
from fnpg_cli.jobs import Sources
from fnpg_cli.jobs.fit import Piece, assemble, deploy, fit_piece, limits_for
from fnpg_cli.jobs.memory import FIXED_BYTES, row_bytes
from fnpg_cli.jobs.shards import survey_shards
from fnpg_cli.learning.learn import Settings, Stage
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.read import log_batches
from fnpg_cli.logs.roles import Roles
from fnpg_cli.nuisance.folds import scramble, units
from fnpg_cli.parallel import Cores
from fnpg_cli.policies.policy import Decider, Fitted

Columns = dict[str, np.ndarray]  # rather than a Log, so that Dask knows their size and can spill them
_SMALLEST, _WORTHWHILE = 1000, 500_000  # rows of a partition: to exist at all, and to be made for speed alone


def fit_on_cluster(
    address: str, logs: Sources, roles: Roles, settings: Settings, threads: int | None, stage: Stage
) -> Fitted:
    _check_options(roles, settings)
    with connect(address, logs, roles, threads) as remote:
        stage("Checking the log")
        layout, first_rows = survey_shards(remote, roles)
        _check_options(layout.roles, settings)  # an ingested log brings roles of its own
        limits, count = limits_for(layout, settings), partition_count(layout, remote)
        shared = remote.share(layout, limits, settings)
        stored_bytes = 4 * len(layout.features) + len(layout.actions) + 40
        dealt = [
            remote.on_shard(_deal, place, first_rows[place], shared, rows, count)
            for place, rows in remote.stretches(first_rows, stored_bytes)
        ]
        hands = [[remote.client.submit(getitem, cards, number) for cards in dealt] for number in range(count)]
        futures = [remote.on_worker(_fit, shared, hand, number) for number, hand in enumerate(hands)]
        first_hand = hands[0]
        del dealt, hands  # Dask frees a result once no future names it
        pieces: list[Piece] = []
        for number, future in enumerate(futures, 1):
            stage(f"Fitting partition {number} of {count}")
            pieces.append(future.result())
        decider, shares = remote.on_worker(_deploy, remote.share(layout, limits, pieces), first_hand).result()
    return assemble(pieces, decider, shares, layout, limits, settings)


def _check_options(roles: Roles, settings: Settings) -> None:
    if roles.time:
        raise FnpgError(
            "--time cannot work with --scheduler. Fit on the earlier shards and evaluate on the later ones."
        )
    if settings.method == "paper":
        raise FnpgError("--method paper cannot work with --scheduler, which averages several runs. Leave one out.")


def partition_count(layout: Layout, remote: Remote) -> int:
    """As few as fit in memory and keep the workers busy, since each adds to the policy; but never the whole log."""
    room = 0.85 * remote.memory / remote.tasks_per_worker - FIXED_BYTES
    if room < min(layout.rows, 20 * _SMALLEST) * row_bytes(layout):
        raise FnpgError(
            f"A worker has {remote.memory / 1e9:.2g} GB for {remote.tasks_per_worker} threads, too little to fit in. "
            "Start workers with at least 1 GB for each thread (--memory-limit, --nthreads)."
        )
    for_memory = math.ceil(layout.rows * row_bytes(layout) / room)
    return max(for_memory, min(remote.slots, layout.rows // _WORTHWHILE), min(2, layout.rows // _SMALLEST), 1)


def _deal(
    table: Table,
    first_row: int,
    cores: Cores,
    layout: Layout,
    limits: Limits,
    settings: Settings,
    rows: range,
    count: int,
) -> list[list[Columns]]:
    """The batches that start in `rows`, dealt by row number, or by cluster so that none is split."""
    hands: list[list[Columns]] = [[] for _ in range(count)]
    for log, _ in log_batches(table, layout):
        if first_row >= rows.stop:
            break
        if first_row in rows:
            partition = scramble(units(log, first_row), settings.seed + 3) % np.uint64(count)
            order = np.argsort(partition, kind="stable")
            for hand, own in zip(
                hands, np.split(order, np.searchsorted(partition[order], np.arange(1, count, dtype="u8"))), strict=True
            ):
                hand.append(log.take(own).columns())
        first_row += len(log)
    return hands


def _joined(layout: Layout, hand: list[list[Columns]]) -> Log:
    return Log.join([Log(layout.features, layout.actions, **columns) for batches in hand for columns in batches])


def _fit(
    cores: Cores, layout: Layout, limits: Limits, settings: Settings, hand: list[list[Columns]], number: int
) -> Piece:
    return fit_piece(_joined(layout, hand), layout, limits, settings, cores, lambda stage: None, number * layout.rows)


def _deploy(
    cores: Cores, layout: Layout, limits: Limits, pieces: list[Piece], hand: list[list[Columns]]
) -> tuple[Decider, np.ndarray]:
    return deploy(pieces, _joined(layout, hand), limits, cores)
