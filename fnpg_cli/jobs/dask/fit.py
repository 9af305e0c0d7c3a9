"""`fit` on Dask: fit and score each partition as one machine would, then pool them into one policy."""

from collections.abc import Callable
from operator import getitem
from typing import Any

import numpy as np
from distributed import Future

from fnpg_cli.core.cores import Cores
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.progress import Progress
from fnpg_cli.core.randomness import Stream
from fnpg_cli.jobs.dask.partitions import Batches, deal, joined
from fnpg_cli.jobs.dask.remote import Remote, connect
from fnpg_cli.jobs.deploy import Deployed, deploy
from fnpg_cli.jobs.fit import PartitionResult, assemble, assess, fit_whole
from fnpg_cli.jobs.pricing import UseModel
from fnpg_cli.jobs.setup import Setup, check_settings
from fnpg_cli.jobs.shards import inspect_shards
from fnpg_cli.jobs.sources import Sources
from fnpg_cli.jobs.train import train
from fnpg_cli.learning.methods import learn_debiased
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.roles import Roles
from fnpg_cli.models.terms import Term
from fnpg_cli.nuisance.components import Component
from fnpg_cli.nuisance.network import NetworkTrainer
from fnpg_cli.nuisance.pooling import ComponentUse, PartitionModels, component_uses, pooled_scores, worth_pooling
from fnpg_cli.store.policy import FittedPolicy


def fit_on_dask(
    address: str, logs: Sources, roles: Roles, settings: Settings, threads: int | None, progress: Progress
) -> FittedPolicy:
    _check_options(roles, settings)
    with connect(address, logs, roles, threads) as remote:
        progress("Checking the log")
        layout, first_rows = inspect_shards(remote, roles, settings.seed)
        _check_options(layout.roles, settings)  # an ingested log brings roles of its own
        check_settings(layout, settings)
        partitions = deal(remote, layout, first_rows, settings.seed)
        setup: Any = remote.on_worker(_setup, remote.share(layout, settings), partitions[0]).result()
        shared, count = remote.share(setup), len(partitions)
        if count == 1:
            progress("Fitting on one worker")
            whole: Any = remote.on_worker(_fit_whole, shared, partitions[0]).result()
            return assemble([whole[0]], whole[1], setup)
        fits = [remote.on_worker(_fit_partition, shared, batches, number) for number, batches in enumerate(partitions)]
        returned = []
        for number, fit in enumerate(fits, 1):
            progress(f"Fitting partition {number} of {count}")
            returned.append(remote.client.submit(getitem, fit, 0).result())
        results, uses = zip(*returned, strict=True)
        progress("Pooling the partitions")
        models = [remote.client.submit(getitem, fit, 1) for fit in fits]  # these stay on the workers
        deployed: Any = _pool(remote, shared, partitions, models, worth_pooling(uses, layout.rows)).result()
        return assemble(results, deployed, setup)


def _check_options(roles: Roles, settings: Settings) -> None:
    if roles.time:
        raise FnpgError(
            "--time cannot work with --scheduler. Fit on the earlier shards and evaluate on the later ones."
        )
    if settings.guardrails or (roles.cost_column and settings.budget is not None):
        flags = "--guardrail" if settings.guardrails else "--budget with --cost-column"
        raise FnpgError(
            f"{flags} cannot work with --scheduler: its price needs held-out outcomes for the pooled policy. "
            "Fit on one machine, on a sample if need be, and evaluate on the whole log."
        )
    if settings.as_printed:
        raise FnpgError("--method paper cannot work with --scheduler: its splits are not partitions. Leave one out.")


def _pool(
    remote: Remote,
    shared: Future,
    partitions: list[list[Future]],
    models: list[Future],
    chosen: list[tuple[Component, int]],
) -> Future:
    def on_partition(work: Callable[..., Any], number: int, *own: Any) -> Future:
        return remote.on_worker(work, shared, partitions[number], models[number], *own)

    count, networks = len(partitions), []
    for component, passes in chosen:
        if component.network:
            trainers: Future | list[NetworkTrainer] = []
            for turn in range(passes * count):
                trainers = on_partition(_visit, turn % count, component.name, trainers)
            networks.append(trainers)
    others = [component for component, _ in chosen if not component.network]
    names = [component.name for component in others]
    overfitted = [on_partition(_overfit, number, names, number, count) for number in range(count)]
    components = remote.share(*others, *(component for component, _ in chosen if component.network))
    return remote.on_worker(_finish, shared, components, overfitted, networks)


def _setup(cores: Cores, layout: Layout, settings: Settings, batches: Batches) -> Setup:
    return Setup.of(joined(layout, batches), layout, settings)


def _fit_whole(cores: Cores, setup: Setup, batches: Batches) -> tuple[PartitionResult, Deployed]:
    return fit_whole(joined(setup.layout, batches), setup, cores)


def _fit_partition(
    cores: Cores, setup: Setup, batches: Batches, number: int
) -> tuple[tuple[PartitionResult, list[ComponentUse]], PartitionModels]:
    log, rows = joined(setup.layout, batches), setup.layout.rows
    trained = train(log, setup, cores)
    result = assess(log, setup, trained, cores, first_row=number * rows)
    return (result, component_uses(trained.nuisance)), PartitionModels.of(trained.nuisance, log, rows, setup.seed)


def _visit(
    cores: Cores, setup: Setup, batches: Batches, models: PartitionModels, name: str, trainers: list[NetworkTrainer]
) -> list[NetworkTrainer]:
    log, seed = joined(setup.layout, batches), Stream.REFITS.seed(setup.seed)
    return models.visit(name, setup.contexts(log), setup.scale.examples(log), setup.layout.rows, seed, trainers)


def _overfit(
    cores: Cores, setup: Setup, batches: Batches, models: PartitionModels, names: list[str], number: int, count: int
) -> tuple[list[Term], tuple[Log, np.ndarray]]:
    log, seed = joined(setup.layout, batches), Stream.REFITS.seed(setup.seed) + number
    contexts, examples = setup.contexts(log), setup.scale.examples(log)
    return [models.overfit(name, contexts, examples, seed, count) for name in names], models.set_aside(log)


def _finish(
    cores: Cores,
    setup: Setup,
    components: tuple[Component, ...],
    overfitted: list[tuple[list[Term], tuple[Log, np.ndarray]]],
    networks: list[list[NetworkTrainer]],
) -> Deployed:
    """Stack the components, then start, flow and select, on the rows that were set aside."""
    terms, samples = zip(*overfitted, strict=True)
    members = [*zip(*terms, strict=True), *([trainer.model() for trainer in trainers] for trainers in networks)]
    log, main_effect = Log.join([rows for rows, _ in samples]), np.concatenate([level for _, level in samples])
    contexts, examples = setup.contexts(log), setup.scale.examples(log)
    bags = dict(zip(components, members, strict=True))
    scores = pooled_scores(log, contexts, examples, main_effect, bags, setup.layout.rows, setup.seed, cores)
    rotations = [(scores, fold) for fold in np.unique(scores.fold).tolist()]
    problem = setup.problem(log, contexts, examples)
    policy, _ = learn_debiased(problem, scores, scores.model.contrasts, rotations, cores)
    return deploy(policy, UseModel.known(setup.limits), problem, scores, log, setup, cores)
