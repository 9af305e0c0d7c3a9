"""`fit` on Dask: which worker does what, and the steps that each runs. See `nuisance/pooling.py` for the method."""

from dataclasses import dataclass, replace
from operator import getitem
from typing import Any

import numpy as np
from distributed import Future

from fnpg_cli.core.conflicts import FIT_ON_DASK, check_conflicts
from fnpg_cli.core.cores import Cores
from fnpg_cli.core.flags import in_use
from fnpg_cli.core.messages import Progress
from fnpg_cli.core.randomness import Stream
from fnpg_cli.evaluation.totals import EvaluationPlan
from fnpg_cli.evaluation.trust.fingerprint import Fingerprint
from fnpg_cli.files.arrow.frames import Sources
from fnpg_cli.jobs.dask.partitions import Batches, deal, joined
from fnpg_cli.jobs.dask.remote import Remote, connect
from fnpg_cli.jobs.fit.deploy import Deployed, deploy
from fnpg_cli.jobs.fit.describe import Description
from fnpg_cli.jobs.fit.hold_out import TrialPolicy, hold_out
from fnpg_cli.jobs.fit.run import PartitionResult, assemble, assess, fit_whole
from fnpg_cli.jobs.fit.setup import Setup, check_settings, with_menus
from fnpg_cli.jobs.fit.train import train
from fnpg_cli.jobs.fit.uses import UseModel
from fnpg_cli.jobs.shards import inspect_shards
from fnpg_cli.learning.methods import learn_debiased
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.models.terms import Network, Sum, Term, Trees
from fnpg_cli.nuisance.folds import RowSplit, check_enough, pooled_share
from fnpg_cli.nuisance.pooling import LeafValues, Partition, Pilot, averaged, grown_further, leaf_values, pooled_scores
from fnpg_cli.nuisance.reward.components import Component
from fnpg_cli.nuisance.trainers.network import NetworkTrainer
from fnpg_cli.options import FitOptions
from fnpg_cli.store.policy import FittedPolicy


def fit_on_dask(logs: Sources, options: FitOptions, progress: Progress) -> FittedPolicy:
    check_conflicts(FIT_ON_DASK, *in_use(options))
    settings = options.settings
    with connect(str(options.scheduler), logs, options.log_reading, options.threads) as remote:
        progress("Checking the log")
        layout, first_rows = inspect_shards(remote, remote.reading, settings.seed)
        check_conflicts(FIT_ON_DASK, *in_use(options, layout.roles))  # an ingested log brings roles of its own
        check_settings(layout := with_menus(layout, settings), settings)
        partitions = deal(remote, layout, first_rows, settings.seed)
        setup: Any = remote.on_worker(set_up, remote.share(layout, settings), partitions[0]).result()
        if len(partitions) > 1:
            return assemble(*_fit_partitions(remote, setup, partitions, progress), setup)
        progress("Fitting on one worker")
        whole: Any = remote.on_worker(fit_only, remote.share(setup), partitions[0]).result()
        return assemble([whole[0]], whole[1], setup)


def _fit_partitions(
    remote: Remote, setup: Setup, partitions: list[list[Future]], progress: Progress
) -> tuple[list[PartitionResult], Deployed]:
    def part(futures: list[Future], place: int) -> list[Future]:
        return [remote.client.submit(getitem, future, place) for future in futures]

    progress(f"Fitting the first of {len(partitions)} partitions")
    shared = remote.share(setup)
    first, description = remote.on_worker(fit_first, shared, partitions[0]).result()

    progress("Learning from all the partitions")
    with_first = remote.share(setup, first)
    prepared = [remote.on_worker(prepare, with_first, batches) for batches in partitions]
    stops = list(zip(partitions, part(prepared, 0), strict=True))
    visitors = {
        component.name: _visit(
            remote, shared, stops, component, *first.pilot.visits(component, len(stops), setup.layout.rows)
        )
        for component in first.pilot.components
        if not component.linear
    }
    deployed, pooled = remote.on_worker(finish, with_first, part(prepared, 1), part(prepared, 2), visitors).result()

    progress("Scoring held-out rows")
    with_pooled = remote.share(setup, pooled)
    results = list(
        remote.in_order(remote.on_worker(score, with_pooled, *stop, place) for place, stop in enumerate(stops))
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
            so_far = remote.on_worker(visit_with_networks, shared, *stop, component, so_far)
        return remote.client.submit(networks_of, so_far)
    for stop in route:
        so_far = remote.on_worker(visit_with_trees, shared, *stop, component, steps, so_far)
    values = [remote.on_worker(value_leaves, shared, *stop, component, so_far) for stop in stops]
    return remote.client.submit(trees_of, so_far, values)


@dataclass(frozen=True)
class FirstFit:
    pilot: Pilot
    held_share: float  # of every partition's rows, which nothing learns from
    tried: TrialPolicy  # its models will score the pooled policy


def set_up(cores: Cores, layout: Layout, settings: Settings, batches: Batches) -> Setup:
    return Setup.of(joined(layout, batches), layout, settings)


def fit_only(cores: Cores, setup: Setup, batches: Batches) -> tuple[PartitionResult, Deployed]:
    return fit_whole(joined(setup.layout, batches), setup, cores)


def fit_first(cores: Cores, setup: Setup, batches: Batches) -> tuple[FirstFit, Description | None]:
    log = joined(setup.layout, batches)
    share = pooled_share(log, setup.scale.examples(log), setup.layout.rows)
    trained = train(log, setup, cores, held_share=share)
    first = FirstFit(Pilot.of(trained.nuisance), share, TrialPolicy.of(trained.trials[0], trained, log, setup))
    return first, assess(log, setup, trained, cores).description


def prepare(
    cores: Cores, setup: Setup, first: FirstFit, batches: Batches
) -> tuple[Partition, tuple[Log, np.ndarray], dict[str, Term]]:
    """With the rows that it sets aside and its linear models, which are small enough to be averaged."""
    log, seed = joined(setup.layout, batches), Stream.REFITS.seed(setup.seed)
    check_enough(log)
    contexts, examples = setup.contexts(log), setup.scale.examples(log)
    learning = RowSplit.of(log, first.held_share, setup.seed).learning
    partition = Partition.of(first.pilot, log, contexts, learning, setup.layout.rows, setup.seed)
    linear = {
        component.name: next(component.trainer(contexts, partition.examples(component, examples), [], seed)).model()
        for component in first.pilot.components
        if component.linear
    }
    return partition, partition.set_aside(log), linear


def visit_with_networks(
    cores: Cores,
    setup: Setup,
    batches: Batches,
    partition: Partition,
    component: Component,
    so_far: list[NetworkTrainer],
) -> list[NetworkTrainer]:
    log, seed = joined(setup.layout, batches), Stream.REFITS.seed(setup.seed)
    return partition.visit(component, setup.contexts(log), setup.scale.examples(log), setup.layout.rows, seed, so_far)


def visit_with_trees(
    cores: Cores,
    setup: Setup,
    batches: Batches,
    partition: Partition,
    component: Component,
    steps: int,
    so_far: list[Trees],
) -> list[Trees]:
    log, seed = joined(setup.layout, batches), Stream.REFITS.seed(setup.seed) + len(so_far)
    train = partition.least_squares(component, setup.scale.examples(log))
    return grown_further(so_far, component, setup.contexts(log), train, steps, seed)


def value_leaves(
    cores: Cores, setup: Setup, batches: Batches, partition: Partition, component: Component, grown: list[Trees]
) -> LeafValues:
    log = joined(setup.layout, batches)
    x = setup.nuisance_design.filled(log.widened().x)
    assert component.rate
    return leaf_values(grown, component.rate, x, partition.least_squares(component, setup.scale.examples(log)))


def trees_of(grown: list[Trees], values: list[LeafValues]) -> list[Sum]:
    return [averaged(grown, values)]


def networks_of(trainers: list[NetworkTrainer]) -> list[Network]:
    return [trainer.model() for trainer in trainers]


def finish(
    cores: Cores,
    setup: Setup,
    first: FirstFit,
    samples: list[tuple[Log, np.ndarray]],
    linear: list[dict[str, Term]],
    visitors: dict[str, list[Term | Sum]],
) -> tuple[Deployed, TrialPolicy]:
    """Stack the components, then start, flow and select, on the rows that were set aside."""
    log, main_effect = Log.join([rows for rows, _ in samples]), np.concatenate([level for _, level in samples])
    contexts, examples = setup.contexts(log), setup.scale.examples(log)
    bags = {
        component: visitors.get(component.name) or [each[component.name] for each in linear]
        for component in first.pilot.components
    }
    scores = pooled_scores(log, contexts, examples, main_effect, bags, setup.layout.rows, setup.seed, cores)
    rotations = [(scores, fold) for fold in np.unique(scores.fold).tolist()]
    problem, uses = setup.problem(log, contexts, examples), UseModel.known(setup.limits, contexts)
    policy, _ = learn_debiased(problem, scores, scores.model.contrasts, rotations, cores)
    deployed = deploy(policy, uses, problem, scores, log, setup, cores)
    return deployed, replace(first.tried, policy=policy, prices=deployed.decider.prices)


def score(
    cores: Cores, setup: Setup, pooled: TrialPolicy, batches: Batches, partition: Partition, number: int
) -> PartitionResult:
    """The pooled policy, on the rows that this partition held out."""
    log, held = joined(setup.layout, batches), np.flatnonzero(~partition.training & ~partition.aside)
    problem = setup.problem(log, setup.contexts(log), setup.scale.examples(log))
    (fold,) = hold_out(pooled, held, log, problem, partition.propensities, setup, number * setup.layout.rows, cores)
    totals = fold.totals(EvaluationPlan(setup.layout, setup.limits, setup.control), setup.seed)
    return PartitionResult(totals, pooled.constant, Fingerprint.of(log), partition.propensities.clipped, None)
