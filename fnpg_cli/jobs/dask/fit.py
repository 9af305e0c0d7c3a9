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
from fnpg_cli.learning.methods import LearnedPolicy, learn_debiased
from fnpg_cli.learning.problem import Problem
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.models.terms import Sum, Term, Trees
from fnpg_cli.nuisance.folds import check_enough
from fnpg_cli.nuisance.halves import HALVES
from fnpg_cli.nuisance.pooling import LeafValues, Partition, Pilot, averaged, grown_further, leaf_values, pooled_scores
from fnpg_cli.nuisance.reward.components import Component
from fnpg_cli.nuisance.scores import Scores
from fnpg_cli.nuisance.trainers.network import NetworkTrainer
from fnpg_cli.options import FitOptions
from fnpg_cli.store.policy import FittedPolicy

Samples = list[tuple[Log, np.ndarray]]  # the rows that each partition sets aside, and their main effect
Models = list[dict[str, Term | Sum]]  # by component, from each partition or each half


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
    samples, linear, rows = part(prepared, 1), part(prepared, 2), setup.layout.rows // HALVES
    halves = [slice(half, None, HALVES) for half in range(HALVES)]
    visitors = [
        {
            component.name: _visit(remote, shared, stops[half], component, first.pilot, rows, number)
            for component in first.pilot.components
            if not component.linear
        }
        for number, half in enumerate(halves)
    ]
    deployed = remote.on_worker(finish, with_first, samples, linear, visitors)
    tried = [
        remote.on_worker(finish_half, with_first, samples[half], linear[half], [models])
        for half, models in zip(halves, visitors, strict=True)
    ]

    progress("Scoring each half by the other")
    scored = (remote.on_worker(score, shared, tried[(k + 1) % HALVES], *stop, k) for k, stop in enumerate(stops))
    results = list(remote.in_order(scored))
    return [replace(results[0], description=description), *results[1:]], deployed.result()


def _visit(
    remote: Remote,
    shared: Future,
    stops: list[tuple[list[Future], Future]],
    component: Component,
    pilot: Pilot,
    rows: int,
    half: int,
) -> Future:
    """The model of a component that has gone round one half of the partitions, which have so many rows."""
    visits, steps = pilot.visits(component, len(stops), rows)
    route = [stops[turn % len(stops)] for turn in range(visits)]
    if component.network:
        trainer = None
        for stop in route:
            trainer = remote.on_worker(visit_with_network, shared, *stop, component, rows, half, trainer)
        return remote.client.submit(NetworkTrainer.model, trainer)
    so_far: Future | list = []
    for stop in route:
        so_far = remote.on_worker(visit_with_trees, shared, *stop, component, steps, so_far)
    values = [remote.on_worker(value_leaves, shared, *stop, component, so_far) for stop in stops]
    return remote.client.submit(averaged, so_far, values)


@dataclass(frozen=True)
class FirstFit:
    pilot: Pilot
    tried: TrialPolicy  # its models will score the halves' policies; they only cut noise, so may have seen a row


def set_up(cores: Cores, layout: Layout, settings: Settings, batches: Batches) -> Setup:
    return Setup.of(joined(layout, batches), layout, settings)


def fit_only(cores: Cores, setup: Setup, batches: Batches) -> tuple[PartitionResult, Deployed]:
    return fit_whole(joined(setup.layout, batches), setup, cores)


def fit_first(cores: Cores, setup: Setup, batches: Batches) -> tuple[FirstFit, Description | None]:
    log = joined(setup.layout, batches)
    trained = train(log, setup, cores)
    first = FirstFit(Pilot.of(trained.nuisance), TrialPolicy.of(trained.trials[0], trained, log, setup))
    return first, assess(log, setup, trained, cores).description


def prepare(
    cores: Cores, setup: Setup, first: FirstFit, batches: Batches
) -> tuple[Partition, tuple[Log, np.ndarray], dict[str, Term]]:
    """With the rows that it sets aside and its linear models, which are small enough to be averaged."""
    log, seed = joined(setup.layout, batches), Stream.REFITS.seed(setup.seed)
    check_enough(log)
    contexts, examples = setup.contexts(log), setup.scale.examples(log)
    partition = Partition.of(first.pilot, log, contexts, setup.layout.rows, setup.seed)
    linear = {
        component.name: next(component.trainer(contexts, partition.examples(component, examples), [], seed)).model()
        for component in first.pilot.components
        if component.linear
    }
    return partition, partition.set_aside(log), linear


def visit_with_network(
    cores: Cores,
    setup: Setup,
    batches: Batches,
    partition: Partition,
    component: Component,
    rows: int,
    half: int,
    so_far: NetworkTrainer | None,
) -> NetworkTrainer:
    log, seed = joined(setup.layout, batches), Stream.REFITS.seed(setup.seed) + half
    return partition.visit(component, setup.contexts(log), setup.scale.examples(log), rows, seed, so_far)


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


def finish(cores: Cores, setup: Setup, first: FirstFit, samples: Samples, linear: Models, visitors: Models) -> Deployed:
    policy, problem, scores, log = _pooled(cores, setup, first, samples, linear + visitors)
    return deploy(policy, UseModel.known(setup.limits, problem.contexts), problem, scores, log, setup, cores)


def finish_half(
    cores: Cores, setup: Setup, first: FirstFit, samples: Samples, linear: Models, visitors: Models
) -> TrialPolicy:
    return replace(first.tried, policy=_pooled(cores, setup, first, samples, linear + visitors)[0])


def _pooled(
    cores: Cores, setup: Setup, first: FirstFit, samples: Samples, models: Models
) -> tuple[LearnedPolicy, Problem, Scores, Log]:
    """Stack the components, then start, flow and select, on the rows that were set aside."""
    log, main_effect = Log.join([rows for rows, _ in samples]), np.concatenate([level for _, level in samples])
    contexts, examples = setup.contexts(log), setup.scale.examples(log)
    bags = {part: [each[part.name] for each in models if part.name in each] for part in first.pilot.components}
    scores = pooled_scores(log, contexts, examples, main_effect, bags, setup.layout.rows, setup.seed, cores)
    rotations = [(scores, fold) for fold in np.unique(scores.fold).tolist()]
    problem = setup.problem(log, contexts, examples)
    return learn_debiased(problem, scores, scores.model.contrasts, rotations, cores)[0], problem, scores, log


def score(
    cores: Cores, setup: Setup, tried: TrialPolicy, batches: Batches, partition: Partition, number: int
) -> PartitionResult:
    """The other half's policy, on all the rows of this partition."""
    log, first_row = joined(setup.layout, batches), number * setup.layout.rows
    problem = setup.problem(log, setup.contexts(log), setup.scale.examples(log))
    (fold,) = hold_out(tried, np.arange(len(log)), log, problem, partition.propensities, setup, first_row, cores)
    totals = fold.totals(EvaluationPlan(setup.layout, setup.limits, setup.control), setup.seed)
    return PartitionResult(totals, tried.constant, Fingerprint.of(log), partition.propensities.clipped, None)
