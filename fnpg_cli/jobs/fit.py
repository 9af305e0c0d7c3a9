"""Fit a policy: on each partition of a log, of which one machine has one, and then put the pieces together."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from fnpg_cli.constraints.curve import budget_curve
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import Prices, check_feasible
from fnpg_cli.errors import Notice
from fnpg_cli.evaluation.diagnosis import diagnosis
from fnpg_cli.evaluation.drift import drift_notices
from fnpg_cli.evaluation.fingerprint import Fingerprint
from fnpg_cli.evaluation.heldout import PRICING_ROWS, Scoring
from fnpg_cli.evaluation.result import Evaluation, by_label
from fnpg_cli.evaluation.tally import Tally
from fnpg_cli.evaluation.warnings import evaluation_notices
from fnpg_cli.files.table import open_table
from fnpg_cli.jobs import Sources
from fnpg_cli.jobs.memory import check_memory
from fnpg_cli.learning.algorithm import Learned
from fnpg_cli.learning.learn import Learning, Settings, Setup, Stage, learn
from fnpg_cli.logs.audit import audit
from fnpg_cli.logs.layout import Layout, survey
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.read import read_log
from fnpg_cli.logs.roles import Roles
from fnpg_cli.nuisance.folds import check_enough, thinned
from fnpg_cli.nuisance.propensity import clipping_notices
from fnpg_cli.parallel import Cores, using
from fnpg_cli.policies.policy import Decider, Fitted
from fnpg_cli.policies.terms import Sum
from fnpg_cli.rules.explanation import explanation

_SHARE_ROWS = 8000


@dataclass(frozen=True)
class Piece:
    """What one partition shows. Only the first is described: partitions are alike, being random."""

    tally: Tally
    merits: np.ndarray
    fingerprint: Fingerprint
    clipped: int
    prices: Prices | None  # set when the value was measured on the very policy that is kept
    notices: list[Notice]
    diagnosis: dict[str, Any]
    explanation: dict[str, Any]


@dataclass(frozen=True)
class Deployed:
    """The policy as `predict` will apply it."""

    decider: Decider
    shares: np.ndarray  # (actions,) of a sample of the log
    entropy: float  # in reward units
    steps: int  # of the flow


def fit(
    logs: Sources, roles: Roles, settings: Settings, threads: int | None = None, stage: Stage = lambda name: None
) -> Fitted:
    stage("Reading the log")
    with open_table(logs, roles) as table:
        layout = survey(table, roles)
        limits = limits_for(layout, settings)
        check_memory(layout, table.name)
        log = read_log(table, layout)
    with using(threads) as cores:
        setup = Setup.of(log, layout, limits.costs, settings)
        piece, learning = fit_piece(log, layout, limits, setup, cores, stage)
        deployed = deploy(learning.final, setup, log, limits, cores, piece.prices)
    return assemble([piece], deployed, layout, limits, settings)


def limits_for(layout: Layout, settings: Settings) -> Limits:
    limits = Limits.of(layout.actions, settings.costs, settings.capacities, settings.budget)
    check_feasible(limits, None, np.ones(1))
    return limits


def fit_piece(
    log: Log, layout: Layout, limits: Limits, setup: Setup, cores: Cores, stage: Stage, first_row: int = 0
) -> tuple[Piece, Learning]:
    check_enough(log)
    check_feasible(limits, log.eligible, log.weights)
    learning = learn(log, setup, cores, stage)
    stage("Scoring held-out rows")
    scoring, final = Scoring(learning, log, limits, layout.reward_range, first_row), learning.final
    folds = [scoring.fold(held, cores) for held in learning.held_out]
    tally = reduce(Tally.merge, cores.map(scoring.tally, folds))
    prices = folds[0].prices if folds[0].learned is final else None
    piece = Piece(tally, scoring.merits(final), Fingerprint.of(log), learning.clipped, prices, [], {}, {})
    if first_row:
        return piece, learning
    stage("Bounding the regret and finding short rules")
    notices = audit(log, setup.settings.seed, layout.action_rows, layout.reward_range) + learning.notices
    if log.time is not None:
        notices += drift_notices(scoring, folds[0])
    if final.cut_off:
        message = "The flow reached its limit of steps while still improving. A larger --entropy shortens its way."
        notices.append(Notice("path_cut_off", message))
    found = diagnosis(scoring, folds, setup.settings) | {"budget_curve": budget_curve(scoring, folds, cores)}
    rules = explanation(scoring, folds[0], layout.roles.eligible, cores)
    return replace(piece, notices=notices, diagnosis=found, explanation=rules), learning


def deploy(
    final: Learned, setup: Setup, log: Log, limits: Limits, cores: Cores, prices: Prices | None = None
) -> Deployed:
    rows = log.take(thinned(np.arange(len(log)), PRICING_ROWS if limits else _SHARE_ROWS, 0))
    decider = Decider(setup.design, (final.logits + Sum(setup.caution)).merged(), Prices.none(limits))
    logits = decider.logits(rows.x, rows.eligible, cores)
    decider = replace(decider, prices=prices or Prices.of(logits, rows.weights, limits))
    shares = np.bincount(decider.decide(logits, 0)[0], rows.weights, len(log.actions)) / rows.weights.sum()
    return Deployed(decider, shares, final.entropy * setup.scale.unit, final.steps)


def assemble(pieces: Sequence[Piece], deployed: Deployed, layout: Layout, limits: Limits, settings: Settings) -> Fitted:
    first = pieces[0]
    evaluation = Evaluation.of(reduce(Tally.merge, (piece.tally for piece in pieces)), layout, limits)
    clipping = clipping_notices(sum(piece.clipped for piece in pieces), layout.rows)
    path = first.diagnosis["path"] | {"policy_steps": deployed.steps}
    return Fitted(
        replace(layout, notices=()),
        deployed.decider,
        limits,
        np.mean([piece.merits for piece in pieces], axis=0),
        asdict(settings),
        replace(evaluation, facts=evaluation.facts | {"action_shares": by_label(layout.actions, deployed.shares)}),
        first.diagnosis | {"partitions": len(pieces), "entropy": deployed.entropy, "path": path},
        first.explanation,
        (*layout.notices, *first.notices, *clipping, *evaluation_notices(evaluation)),
        sum((piece.fingerprint for piece in pieces), Fingerprint()),
    )
