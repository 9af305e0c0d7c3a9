"""Diagnose a policy against the truth of the simulated world that it was fitted on."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fnpg_cli.core.arrays import masked, one_hot
from fnpg_cli.core.cores import using
from fnpg_cli.core.messages import FnpgError, Progress
from fnpg_cli.diagnosis.bound import exact_regret
from fnpg_cli.diagnosis.result import ExactRegret, TrueDiagnosis
from fnpg_cli.evaluation.trust.fingerprint import Fingerprint
from fnpg_cli.files.table import open_table
from fnpg_cli.jobs.fit.setup import Setup
from fnpg_cli.jobs.fit.train import Trained, train
from fnpg_cli.logs.layout import Layout, Outcome
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.read.logged import read_log
from fnpg_cli.logs.read.new_rows import feature_batches
from fnpg_cli.logs.roles import Reading
from fnpg_cli.logs.survey.resolve import find_layout
from fnpg_cli.store.policy import FittedPolicy
from fnpg_cli.worlds.named import draw, read_truth
from fnpg_cli.worlds.world import Draw, Truth

_COMPARED_ROWS, _TOLERANCE = 200, 1e-2  # of logits: a fit that was really repeated differs only by rounding


def diagnose_with_truth(
    fitted: FittedPolicy, path: str | Path, threads: int | None, progress: Progress
) -> TrueDiagnosis:
    """The exact terms need the fit's splits, and a policy file holds no rows. So draw the log again from the truth
    file's seed and repeat the fit, which is deterministic."""
    truth, layout = read_truth(path), fitted.layout
    drawn, log, outcomes = _drawn_again(fitted, truth, path)
    population, setup = population_of(truth, layout), Setup.of(log, replace(layout, outcomes=outcomes), fitted.settings)
    with using(threads) as cores:
        trained = train(log, setup, cores, progress)
        progress("Computing the exact terms")
        (logits, use), problem = fitted.decider.appraise(population.x, cores=cores), trained.problem
        some = setup.design.filled(population.x[:_COMPARED_ROWS])
        again = trained.policy.logits(some, setup.design.expand(some)) + problem.penalty
        if not np.allclose(again, logits[:_COMPARED_ROWS], rtol=_TOLERANCE, atol=_TOLERANCE):
            raise FnpgError(
                "Fitting again here gives another policy, as another version or machine may. Fit again first."
            )
        exact = exact_for(trained, setup, drawn, truth, population)
    logits = masked(logits, layout.menus.narrowed(population.x, None, len(layout.actions)))
    sign, prices = setup.scale.sign, fitted.decider.prices
    gains = sign * _in_order(truth.means, truth, layout) - fitted.limits.costs
    chances = prices.expected(logits, use) if fitted.limits else one_hot(logits.argmax(axis=1), len(layout.actions))
    value, best = float(truth.share @ (chances * gains).sum(axis=1)), float(truth.share @ gains.max(axis=1))
    return TrueDiagnosis(truth.world, sign * value, sign * best, best - value, exact)


def population_of(truth: Truth, layout: Layout) -> Log:
    """The truth's rows as a log with no actions or rewards."""
    with open_table([truth.features]) as table:
        x = np.concatenate([batch.x for batch in feature_batches(table, layout)])
    unlogged = np.zeros(len(x), np.int32)
    return Log(layout.features, layout.actions, x, unlogged, unlogged, weight=truth.share)


def exact_for(trained: Trained, setup: Setup, drawn: Draw, truth: Truth, population: Log) -> ExactRegret:
    log_means, means = (_in_order(rows.means, truth, setup.layout) for rows in (drawn, truth))
    return exact_regret(trained.problem, trained.run, trained.policy.logits, setup.scale, log_means, population, means)


def _drawn_again(fitted: FittedPolicy, truth: Truth, path: str | Path) -> tuple[Draw, Log, tuple[Outcome, ...]]:
    layout = fitted.layout
    foreign = FnpgError(f"The policy was not fitted on the log that {path} was written with. Give that log's truth.")
    if truth.rows != layout.rows or truth.seed is None or not set(layout.actions) <= set(truth.actions):
        raise foreign
    drawn = draw(truth.world, layout.rows, truth.seed, truth.is_rounded)
    with open_table([drawn.log]) as table:
        try:
            outcomes = find_layout(table, Reading(layout.roles), layout).outcomes  # refuses a log that lacks a column
            log = read_log(table, layout)
        except FnpgError as error:
            raise foreign from error
    if not Fingerprint.of(log).same_as(fitted.fingerprint):
        raise foreign
    return drawn, log, outcomes


def _in_order(means: np.ndarray, truth: Truth, layout: Layout) -> np.ndarray:
    """A world's (rows, actions) means, with the actions in the log's order."""
    return means[:, [truth.actions.index(action) for action in layout.actions]]
