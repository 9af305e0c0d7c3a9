"""Evaluate a policy on a fresh log, in three passes of bounded memory: survey, sample, score."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from fnpg_cli.constraints.baselines import frugal
from fnpg_cli.constraints.limits import Limits, position
from fnpg_cli.constraints.prices import uniform
from fnpg_cli.errors import FnpgError, Notice
from fnpg_cli.evaluation.fingerprint import Fingerprint, training_notices
from fnpg_cli.evaluation.fresh import Nuisance
from fnpg_cli.evaluation.result import Evaluation
from fnpg_cli.evaluation.tally import Tally
from fnpg_cli.evaluation.warnings import evaluation_notices
from fnpg_cli.files.table import Table
from fnpg_cli.jobs.candidates import Batch, Candidate
from fnpg_cli.jobs.shards import Shards, survey_shards
from fnpg_cli.jobs.summary import evaluation_summary
from fnpg_cli.learning.learn import Stage
from fnpg_cli.logs.audit import audit, sample_rows
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.read import log_batches
from fnpg_cli.logs.roles import Roles
from fnpg_cli.nuisance.folds import units
from fnpg_cli.nuisance.propensity import clipping_notices
from fnpg_cli.parallel import Cores, blocks

_UNKNOWN_MERIT = -2e3  # of an action that the policy's own log lacked


@dataclass(frozen=True)
class _Plan:
    layout: Layout
    nuisance: Nuisance
    candidates: dict[str, tuple[Candidate, Layout]]  # "value", and perhaps "against"


@dataclass(frozen=True)
class _Totals:
    tally: Tally
    fingerprint: Fingerprint
    clipped: int

    def __add__(self, other: "_Totals") -> "_Totals":
        return _Totals(
            self.tally.merge(other.tally), self.fingerprint + other.fingerprint, self.clipped + other.clipped
        )


def evaluate(
    policy: Candidate,
    against: Candidate | None,
    shards: Shards,
    roles: Roles,
    confidence: float,
    seed: int,
    stage: Stage,
) -> dict[str, Any]:
    candidates = {"value": policy} | ({"against": against} if against else {})
    files = [candidate.fitted for candidate in candidates.values() if candidate.fitted]
    anchor = files[0] if files else None  # supplies the roles, costs and limits
    roles = replace(roles, ignore=(*roles.ignore, *(c.column for c in candidates.values() if c.column is not None)))
    roles = roles.over(anchor.layout.roles) if anchor else roles
    stage("Checking the log")
    layout, first_rows = survey_shards(shards, roles, anchor.layout if anchor else None)
    if anchor and layout.roles.minimize != anchor.layout.roles.minimize:
        raise FnpgError(
            "The policy was fitted to raise the reward, not to lower it. Leave out --minimize, or fit again."
        )
    layouts = dict.fromkeys(candidates, layout)
    if len(files) > 1:
        other = files[1].layout
        layout = replace(layout, actions=(actions := tuple(dict.fromkeys([*layout.actions, *other.actions]))))
        layout = replace(layout, action_rows=layout.action_rows + (0,) * (len(actions) - len(layout.action_rows)))
        if other.features != layout.features:
            own_roles = replace(layout.roles, features=other.roles.features, ignore=())
            layouts["against"] = survey_shards(shards, own_roles, other)[0]
    for candidate in candidates.values():
        if candidate.always is not None:
            position(candidate.always, layout.actions, "always=")
    limits = anchor.limits.padded(len(layout.actions)) if anchor else Limits.of(layout.actions)
    merits = (
        None
        if anchor is None
        else np.pad(anchor.merits, (0, len(limits.costs) - len(anchor.merits)), constant_values=_UNKNOWN_MERIT)
    )

    stage("Fitting reward models")
    share = sample_rows(len(layout.features), 4 * len(layout.actions)) / layout.rows
    samples = [batch for found in shards.map(_sample, layout, share, seed, first_rows=first_rows) for batch in found]
    sample, unit = Log.join([log for log, _ in samples]), np.concatenate([unit for _, unit in samples])
    del samples
    nuisance, audited = shards.run(_prepare, sample, unit, layout, limits, merits, seed)

    stage("Scoring the rows")
    plan = _Plan(layout, nuisance, {name: (candidate, layouts[name]) for name, candidate in candidates.items()})
    totals = reduce(_Totals.__add__, shards.map(_score, plan, first_rows=first_rows))
    evaluation = Evaluation.of(totals.tally, layout, limits)
    notices = [
        *layout.notices,
        *audited,
        *clipping_notices(totals.clipped, layout.rows),
        *evaluation_notices(evaluation),
    ]
    for candidate in candidates.values():
        if candidate.fitted:
            notices += training_notices(totals.fingerprint, candidate.fitted.fingerprint, candidate.name)
    summary = evaluation_summary(layout, evaluation, "log", notices, confidence)
    if against:
        summary["lift"]["against"]["policy"] = against.name
    return summary | {"policy": policy.name, "costs": anchor.settings["costs"] if anchor else {}}


def _sample(
    table: Table, first_row: int, cores: Cores, layout: Layout, share: float, seed: int
) -> list[tuple[Log, np.ndarray]]:
    found = []
    for log, _ in log_batches(table, layout):
        chosen = uniform(np.arange(first_row, first_row + len(log)), seed + 2) < share
        found.append((log.take(chosen), units(log, first_row)[chosen]))
        first_row += len(log)
    return found


def _prepare(
    cores: Cores, sample: Log, unit: np.ndarray, layout: Layout, limits: Limits, merits: np.ndarray | None, seed: int
) -> tuple[Nuisance, list[Notice]]:
    notices = audit(sample, seed, layout.action_rows, layout.reward_range)
    return Nuisance.fit(sample, unit, layout, limits, merits, seed, cores), notices


def _score(table: Table, first_row: int, cores: Cores, plan: _Plan) -> _Totals:
    layout, limits, totals = plan.layout, plan.nuisance.limits, _Totals(Tally(), Fingerprint(), 0)
    deciders = {
        name: candidate.decisions(table, layout, own, cores) for name, (candidate, own) in plan.candidates.items()
    }
    columns = {
        name: candidate.column for name, (candidate, _) in plan.candidates.items() if candidate.column is not None
    }
    for whole, extra in log_batches(table, layout, list(dict.fromkeys(columns.values()))):
        unit = units(whole, first_row)
        parts = blocks(len(whole), min(max(200_000 // len(layout.actions), 500), 16_384))
        for start in range(0, len(parts), cores.count):  # a few at a time: each is as wide as the actions
            wave = parts[start : start + cores.count]
            scores = cores.map(lambda part: plan.nuisance.score(whole.take(part), unit[part]), wave)  # noqa: B023
            for part, (scored, constant, clipped) in zip(wave, scores, strict=True):
                log, policies = whole.take(part), {"constant": constant}
                for name, decide in deciders.items():
                    labels = extra.get_column(columns[name])[part] if name in columns else None
                    policies[name] = decide(Batch(log, labels, first_row + part.start, constant))
                totals.tally.add(scored, policies | frugal(limits, log), limits.usage)
                totals += _Totals(Tally(), Fingerprint.of(log), clipped)
        first_row += len(whole)
    return totals
