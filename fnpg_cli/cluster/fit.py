"""`fit` on a cluster: fit and score each partition as one machine would, then pool them into one policy."""

from collections.abc import Callable
from operator import getitem
from typing import Any

import numpy as np
from distributed import Future

from fnpg_cli.cluster.dealing import Hand, deal, joined
from fnpg_cli.cluster.remote import Remote, connect
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.errors import FnpgError
from fnpg_cli.jobs import Sources
from fnpg_cli.jobs.fit import Deployed, Piece, assemble, deploy, fit_piece, limits_for
from fnpg_cli.jobs.shards import survey_shards
from fnpg_cli.learning import pooling
from fnpg_cli.learning.learn import Settings, Setup, Stage
from fnpg_cli.learning.pooling import Partition, Vote
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.roles import Roles
from fnpg_cli.nuisance.folds import check_enough
from fnpg_cli.nuisance.network import Learner
from fnpg_cli.nuisance.parts import Part
from fnpg_cli.parallel import Cores
from fnpg_cli.policies.policy import Fitted
from fnpg_cli.policies.terms import Term


def fit_on_cluster(
    address: str, logs: Sources, roles: Roles, settings: Settings, threads: int | None, stage: Stage
) -> Fitted:
    _check_options(roles, settings)
    with connect(address, logs, roles, threads) as remote:
        stage("Checking the log")
        layout, first_rows = survey_shards(remote, roles)
        _check_options(layout.roles, settings)  # an ingested log brings roles of its own
        limits, hands = limits_for(layout, settings), deal(remote, layout, first_rows, settings.seed)
        shared, count = remote.share(layout, limits), len(hands)
        setup = remote.on_worker(_setup, shared, hands[0], remote.share(settings))
        fits = [remote.on_worker(_fit, shared, setup, hand, number, count) for number, hand in enumerate(hands)]
        results = []
        for number, fit in enumerate(fits, 1):
            stage(f"Fitting partition {number} of {count}")
            results.append(remote.client.submit(getitem, fit, 0).result())
        pieces, ballots = zip(*results, strict=True)
        # What stays on the workers: each Partition, or if there is only one, the policy itself.
        kept = [remote.client.submit(getitem, fit, 1) for fit in fits]
        stage("Pooling the partitions")
        deployed = (
            kept[0] if count == 1 else _pool(remote, shared, setup, hands, kept, pooling.elect(ballots, layout.rows))
        )
        result: Any = deployed.result()
        return assemble(pieces, result, layout, limits, settings)


def _check_options(roles: Roles, settings: Settings) -> None:
    if roles.time:
        raise FnpgError(
            "--time cannot work with --scheduler. Fit on the earlier shards and evaluate on the later ones."
        )
    if settings.method == "paper":
        raise FnpgError("--method paper cannot work with --scheduler: its splits are not partitions. Leave one out.")


def _pool(
    remote: Remote,
    shared: Future,
    setup: Future,
    hands: list[list[Future]],
    kept: list[Future],
    elected: list[tuple[Part, int]],
) -> Future:
    def on_partition(work: Callable[..., Any], number: int, *own: Any) -> Future:
        return remote.on_worker(work, shared, setup, hands[number], kept[number], *own)

    count, networks = len(hands), []
    for part, passes in elected:
        if part.shape:
            learners: Future | list[Learner] = []
            for turn in range(passes * count):
                learners = on_partition(_visit, turn % count, part.name, learners)
            networks.append(learners)
    others = [part for part, _ in elected if not part.shape]
    overfitted = [
        on_partition(_overfit, number, [part.name for part in others], number, count) for number in range(count)
    ]
    parts = remote.share(*others, *(part for part, _ in elected if part.shape))
    return remote.on_worker(_finish, shared, setup, parts, overfitted, networks)


def _setup(cores: Cores, layout: Layout, limits: Limits, hand: Hand, settings: tuple[Settings]) -> Setup:
    check_enough(log := joined(layout, hand))
    return Setup.of(log, layout, limits.costs, *settings)


def _fit(
    cores: Cores, layout: Layout, limits: Limits, setup: Setup, hand: Hand, number: int, count: int
) -> tuple[tuple[Piece, list[Vote]], Partition | Deployed]:
    log = joined(layout, hand)
    piece, learning = fit_piece(log, layout, limits, setup, cores, lambda stage: None, number * layout.rows)
    kept = deploy(learning.final, setup, log, limits, cores) if count == 1 else Partition.of(learning, log, layout.rows)
    return (piece, pooling.votes(learning)), kept


def _visit(
    cores: Cores,
    layout: Layout,
    limits: Limits,
    setup: Setup,
    hand: Hand,
    own: Partition,
    name: str,
    learners: list[Learner],
) -> list[Learner]:
    return pooling.visit(joined(layout, hand), setup, own, own.lessons.parts[name], layout.rows, learners)


def _overfit(
    cores: Cores,
    layout: Layout,
    limits: Limits,
    setup: Setup,
    hand: Hand,
    own: Partition,
    names: list[str],
    number: int,
    count: int,
) -> tuple[list[Term], tuple[Log, np.ndarray]]:
    log = joined(layout, hand)
    return pooling.overfit(log, setup, own, names, number, count), own.set_aside(log)


def _finish(
    cores: Cores,
    layout: Layout,
    limits: Limits,
    setup: Setup,
    parts: tuple[Part, ...],
    overfitted: list[tuple[list[Term], tuple[Log, np.ndarray]]],
    networks: list[list[Learner]],
) -> Deployed:
    terms, samples = zip(*overfitted, strict=True)
    bags = [*zip(*terms, strict=True), *([learner.model() for learner in learners] for learners in networks)]
    log, level = Log.join([rows for rows, _ in samples]), np.concatenate([level for _, level in samples])
    final = pooling.finish(log, level, setup, dict(zip(parts, bags, strict=True)), layout.rows, cores)
    return deploy(final, setup, log, limits, cores)
