"""The steps of a fit on Dask, each of which runs on one worker. See `nuisance/pooling.py` for the method."""

from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.core.cores import Cores
from fnpg_cli.core.randomness import Stream
from fnpg_cli.evaluation.fingerprint import Fingerprint
from fnpg_cli.evaluation.summing import Question
from fnpg_cli.jobs.dask.partitions import Batches, joined
from fnpg_cli.jobs.deploy import Deployed, deploy
from fnpg_cli.jobs.describe import Description
from fnpg_cli.jobs.fit import PartitionResult, assess, fit_whole
from fnpg_cli.jobs.hold_out import Contender, hold_out
from fnpg_cli.jobs.pricing import UseModel
from fnpg_cli.jobs.setup import Setup
from fnpg_cli.jobs.train import train
from fnpg_cli.learning.methods import learn_debiased
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.models.terms import Network, Sum, Term, Trees
from fnpg_cli.nuisance.components import Component
from fnpg_cli.nuisance.folds import Holdout, check_enough, pooled_share
from fnpg_cli.nuisance.network import NetworkTrainer
from fnpg_cli.nuisance.pooled_trees import LeafValues, averaged, grown_further, leaf_values
from fnpg_cli.nuisance.pooling import Partition, Pilot, pooled_scores


@dataclass(frozen=True)
class FirstFit:
    pilot: Pilot
    held_share: float  # of every partition's rows, which nothing learns from
    contender: Contender  # its models will score the pooled policy


def set_up(cores: Cores, layout: Layout, settings: Settings, batches: Batches) -> Setup:
    return Setup.of(joined(layout, batches), layout, settings)


def fit_only(cores: Cores, setup: Setup, batches: Batches) -> tuple[PartitionResult, Deployed]:
    return fit_whole(joined(setup.layout, batches), setup, cores)


def fit_first(cores: Cores, setup: Setup, batches: Batches) -> tuple[FirstFit, Description | None]:
    log = joined(setup.layout, batches)
    share = pooled_share(log, setup.scale.examples(log), setup.layout.rows)
    trained = train(log, setup, cores, held_share=share)
    first = FirstFit(Pilot.of(trained.nuisance), share, Contender.of(trained.trials[0], trained, log, setup))
    return first, assess(log, setup, trained, cores).description


def prepare(
    cores: Cores, setup: Setup, first: FirstFit, batches: Batches
) -> tuple[Partition, tuple[Log, np.ndarray], dict[str, Term]]:
    """With the rows that it sets aside and its linear models, which are small enough to be averaged."""
    log, seed = joined(setup.layout, batches), Stream.REFITS.seed(setup.seed)
    check_enough(log)
    contexts, examples = setup.contexts(log), setup.scale.examples(log)
    learning = Holdout.of(log, first.held_share, setup.seed).learning
    partition = Partition.of(first.pilot, log, contexts, learning, setup.layout.rows, setup.seed)
    linear = {
        own.name: next(own.trainer(contexts, partition.examples(own, examples), [], seed)).model()
        for own in first.pilot.components
        if own.linear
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
    return [own.model() for own in trainers]


def finish(
    cores: Cores,
    setup: Setup,
    first: FirstFit,
    samples: list[tuple[Log, np.ndarray]],
    linear: list[dict[str, Term]],
    visitors: dict[str, list[Term | Sum]],
) -> tuple[Deployed, Contender]:
    """Stack the components, then start, flow and select, on the rows that were set aside."""
    log, main_effect = Log.join([rows for rows, _ in samples]), np.concatenate([level for _, level in samples])
    contexts, examples = setup.contexts(log), setup.scale.examples(log)
    bags = {own: visitors.get(own.name) or [each[own.name] for each in linear] for own in first.pilot.components}
    scores = pooled_scores(log, contexts, examples, main_effect, bags, setup.layout.rows, setup.seed, cores)
    rotations = [(scores, fold) for fold in np.unique(scores.fold).tolist()]
    problem, uses = setup.problem(log, contexts, examples), UseModel.known(setup.limits, contexts)
    policy, _ = learn_debiased(problem, scores, scores.model.contrasts, rotations, cores)
    deployed = deploy(policy, uses, problem, scores, log, setup, cores)
    return deployed, replace(first.contender, policy=policy, prices=deployed.decider.prices)


def score(
    cores: Cores, setup: Setup, pooled: Contender, batches: Batches, partition: Partition, number: int
) -> PartitionResult:
    """The pooled policy, on the rows that this partition held out."""
    log, held = joined(setup.layout, batches), np.flatnonzero(~partition.training & ~partition.aside)
    problem = setup.problem(log, setup.contexts(log), setup.scale.examples(log))
    (fold,) = hold_out(pooled, held, log, problem, partition.propensities, setup, number * setup.layout.rows, cores)
    totals = fold.totals(Question(setup.layout, setup.limits, setup.control), setup.seed)
    return PartitionResult(totals, pooled.constant, Fingerprint.of(log), partition.propensities.clipped, None)
