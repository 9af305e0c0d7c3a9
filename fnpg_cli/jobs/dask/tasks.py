"""The steps of a fit on Dask, each of which runs on one worker. See `nuisance/pooling.py` for the method."""

from dataclasses import dataclass, replace

import numpy as np

from fnpg_cli.core.cores import Cores
from fnpg_cli.core.randomness import Stream
from fnpg_cli.evaluation.totals import EvaluationPlan
from fnpg_cli.evaluation.trust.fingerprint import Fingerprint
from fnpg_cli.jobs.dask.partitions import Batches, joined
from fnpg_cli.jobs.fit.deploy import Deployed, deploy
from fnpg_cli.jobs.fit.describe import Description
from fnpg_cli.jobs.fit.hold_out import TrialPolicy, hold_out
from fnpg_cli.jobs.fit.run import PartitionResult, assess, fit_whole
from fnpg_cli.jobs.fit.setup import Setup
from fnpg_cli.jobs.fit.train import train
from fnpg_cli.jobs.fit.uses import UseModel
from fnpg_cli.learning.methods import learn_debiased
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.models.terms import Network, Sum, Term, Trees
from fnpg_cli.nuisance.folds import RowSplit, check_enough, pooled_share
from fnpg_cli.nuisance.pooling import LeafValues, Partition, Pilot, averaged, grown_further, leaf_values, pooled_scores
from fnpg_cli.nuisance.reward.components import Component
from fnpg_cli.nuisance.trainers.network import NetworkTrainer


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
