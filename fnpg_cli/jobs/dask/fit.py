"""`fit` on Dask: which worker does what, and in what order."""

from dataclasses import replace
from operator import getitem
from typing import Any

from distributed import Future

from fnpg_cli.core.conflicts import check_conflicts
from fnpg_cli.core.flags import in_use
from fnpg_cli.core.progress import Progress
from fnpg_cli.files.arrow.frames import Sources
from fnpg_cli.jobs.dask import tasks
from fnpg_cli.jobs.dask.partitions import deal
from fnpg_cli.jobs.dask.remote import Remote, connect
from fnpg_cli.jobs.fit.deploy import Deployed
from fnpg_cli.jobs.fit.run import PartitionResult, assemble
from fnpg_cli.jobs.fit.setup import Setup, check_settings
from fnpg_cli.jobs.shards import inspect_shards
from fnpg_cli.nuisance.reward.components import Component
from fnpg_cli.options import FitOptions
from fnpg_cli.store.policy import FittedPolicy


def fit_on_dask(logs: Sources, options: FitOptions, progress: Progress) -> FittedPolicy:
    settings = options.settings
    with connect(str(options.scheduler), logs, options.log_reading, options.threads) as remote:
        progress("Checking the log")
        layout, first_rows = inspect_shards(remote, remote.reading, settings.seed)
        check_conflicts(*in_use(options, layout.roles))  # an ingested log brings roles of its own
        check_settings(layout, settings)
        partitions = deal(remote, layout, first_rows, settings.seed)
        setup: Any = remote.on_worker(tasks.set_up, remote.share(layout, settings), partitions[0]).result()
        if len(partitions) > 1:
            return assemble(*_fit_partitions(remote, setup, partitions, progress), setup)
        progress("Fitting on one worker")
        whole: Any = remote.on_worker(tasks.fit_only, remote.share(setup), partitions[0]).result()
        return assemble([whole[0]], whole[1], setup)


def _fit_partitions(
    remote: Remote, setup: Setup, partitions: list[list[Future]], progress: Progress
) -> tuple[list[PartitionResult], Deployed]:
    def part(futures: list[Future], place: int) -> list[Future]:
        return [remote.client.submit(getitem, future, place) for future in futures]

    progress(f"Fitting the first of {len(partitions)} partitions")
    shared = remote.share(setup)
    first, description = remote.on_worker(tasks.fit_first, shared, partitions[0]).result()

    progress("Learning from all the partitions")
    with_first = remote.share(setup, first)
    prepared = [remote.on_worker(tasks.prepare, with_first, batches) for batches in partitions]
    stops = list(zip(partitions, part(prepared, 0), strict=True))
    visitors = {
        component.name: _visit(
            remote, shared, stops, component, *first.pilot.visits(component, len(stops), setup.layout.rows)
        )
        for component in first.pilot.components
        if not component.linear
    }
    deployed, pooled = remote.on_worker(
        tasks.finish, with_first, part(prepared, 1), part(prepared, 2), visitors
    ).result()

    progress("Scoring held-out rows")
    with_pooled = remote.share(setup, pooled)
    results = list(
        remote.in_order(remote.on_worker(tasks.score, with_pooled, *stop, place) for place, stop in enumerate(stops))
    )
    return [replace(results[0], description=description), *results[1:]], deployed


def _visit(
    remote: Remote,
    shared: Future,
    stops: list[tuple[list[Future], Future]],
    component: Component,
    visits: int,
    steps: int,
) -> Future:
    """The models of a component that has gone round the partitions."""
    route = [stops[turn % len(stops)] for turn in range(visits)]
    so_far: Future | list = []
    if component.network:
        for stop in route:
            so_far = remote.on_worker(tasks.visit_with_networks, shared, *stop, component, so_far)
        return remote.client.submit(tasks.networks_of, so_far)
    for stop in route:
        so_far = remote.on_worker(tasks.visit_with_trees, shared, *stop, component, steps, so_far)
    values = [remote.on_worker(tasks.value_leaves, shared, *stop, component, so_far) for stop in stops]
    return remote.client.submit(tasks.trees_of, so_far, values)
