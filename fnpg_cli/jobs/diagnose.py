"""Diagnose a policy against the truth of the simulated world that it was fitted on."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fnpg_cli.errors import FnpgError
from fnpg_cli.evaluation.exact import exact_regret
from fnpg_cli.evaluation.fingerprint import Fingerprint
from fnpg_cli.files.table import open_table
from fnpg_cli.jobs.summary import diagnose_summary
from fnpg_cli.learning.learn import Learning, Settings, Setup, Stage, learn
from fnpg_cli.logs.layout import Layout, survey
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.read import feature_batches, read_log
from fnpg_cli.parallel import using
from fnpg_cli.policies.policy import Fitted
from fnpg_cli.worlds.catalogue import draw
from fnpg_cli.worlds.truth import Truth, read_truth
from fnpg_cli.worlds.world import Draw


def diagnose_with_truth(fitted: Fitted, path: str | Path, threads: int | None, stage: Stage) -> dict[str, Any]:
    """The exact terms need the fit's splits, and a policy file holds no rows. So draw the log again from the truth
    file's seed and repeat the fit, which is deterministic."""
    truth, layout = read_truth(path), fitted.layout
    if fitted.diagnosis["partitions"] > 1:
        raise FnpgError("--truth cannot repeat a fit that ran on a cluster. Fit on one machine, or leave it out.")
    foreign = FnpgError(f"The policy was not fitted on the log that {path} was written with. Give that log's truth.")
    if truth.rows != layout.rows or truth.seed is None or not set(layout.actions) <= set(truth.actions):
        raise foreign
    drawn = draw(truth.world, layout.rows, truth.seed)
    with open_table([drawn.log]) as table:
        try:
            log = read_log(table, survey(table, layout.roles, layout))
        except FnpgError as error:
            raise foreign from error
    if not Fingerprint.of(log).same_as(fitted.fingerprint):
        raise foreign
    columns, x = [truth.actions.index(action) for action in layout.actions], _features(truth.features, layout)
    costs, sign = fitted.limits.costs, -1 if layout.roles.minimize else 1
    with using(threads) as cores:
        learning = learn(log, Setup.of(log, layout, costs, Settings(**fitted.settings)), cores, stage)
        stage("Computing the exact terms")
        logits = fitted.decider.logits(x, None, cores)
        again = (
            learning.final.logits(x[:200], learning.problem.inputs.design.expand(x[:200])) + learning.problem.caution
        )
        if not np.allclose(again, logits[:200], rtol=1e-2, atol=1e-2):
            raise FnpgError(
                "Fitting again here gives another policy, as another version or machine may. Fit again first."
            )
        exact = exact_for(learning, layout, drawn, truth)
    gains, prices = sign * truth.means[:, columns] - costs, fitted.decider.prices
    if fitted.limits:
        value = float(truth.share @ (prices.expected(logits) * gains).sum(axis=1))
    else:
        value = float(truth.share @ gains[np.arange(len(x)), logits.argmax(axis=1)])
    best, summary = float(truth.share @ gains.max(axis=1)), diagnose_summary(fitted)
    return summary | {
        "regret": summary["regret"] | exact,
        "truth": {"world": truth.world, "value": sign * value, "best_value": sign * best, "regret": best - value},
    }


def exact_for(learning: Learning, layout: Layout, drawn: Draw, truth: Truth) -> dict[str, Any]:
    columns, x = [truth.actions.index(action) for action in layout.actions], _features(truth.features, layout)
    unlogged = np.zeros(len(x), np.int32)
    population = Log(layout.features, layout.actions, x, unlogged, unlogged, weight=truth.share)
    return exact_regret(learning, drawn.means[:, columns], population, truth.means[:, columns])


def _features(rows: pl.DataFrame, layout: Layout) -> np.ndarray:
    with open_table([rows]) as table:
        return np.concatenate([batch.x for batch in feature_batches(table, layout)])
