"""Evaluating a policy, and the gate on its lift."""

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

from fnpg_cli.api.arguments import Data, as_amounts, as_codes, as_label, as_roles, as_seed, as_sources
from fnpg_cli.api.policy import Policy
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.progress import Progress, silent
from fnpg_cli.jobs.dask import require_dask
from fnpg_cli.jobs.shards import Shards, catalogue_on_dask, local_shards
from fnpg_cli.jobs.sources import Sources
from fnpg_cli.jobs.subjects import Subject
from fnpg_cli.logs.roles import Roles, is_given
from fnpg_cli.report import summaries
from fnpg_cli.report.evaluation_summary import Json, evaluation_json


def evaluate(
    policy: Policy | str | Path,
    logs: Data | None = None,
    *,
    against: Policy | str | Path | None = None,
    require_lift: float | None = None,
    cost: Mapping[str, float] | None = None,
    control: str | None = None,
    allow: str | Sequence[str] = (),
    confidence: float = 0.95,
    seed: int = 0,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
    **roles: Any,
) -> Json:
    """A policy's value on `logs`, or without them its held-out value from `fit`.

    A policy is a Policy, a file, "always=ACTION" or "column=COL". With `require_lift`, see ["gate"]["met"].
    """
    if not 0.5 <= confidence < 1:
        raise FnpgError(f"--confidence is {confidence:g}. Give a level from 0.5 to below 1, such as 0.95.")
    if require_lift is not None and not math.isfinite(require_lift):
        raise FnpgError(f"--require-lift is {require_lift}. Give a finite lift in reward units, such as 0.")
    subject, given, allowed = _subject(policy), as_roles(roles), as_codes(allow)
    if logs is None:
        asked = {
            "against": against,
            "cost": cost or None,
            "control": control,
            "scheduler": scheduler,
        } | given.as_options()
        flags = [f"--{name.replace('_', '-')}" for name, value in asked.items() if is_given(value)]
        if flags or subject.fitted is None:
            raise FnpgError(f"{flags[0] if flags else subject.name} needs a log. Name one after the policy.")
        summary = summaries.fit_json(subject.fitted, confidence, allowed)
    else:
        from fnpg_cli.jobs.evaluate import EvaluateRequest
        from fnpg_cli.jobs.evaluate import evaluate as run

        other = None if against is None else _subject(against)
        if fitted := subject.fitted or (other and other.fitted):
            given = replace(given, events=fitted.layout.event_style)
            if fitted.layout.catalogue and scheduler is not None:
                raise catalogue_on_dask()
        request = EvaluateRequest(subject, other, given, as_amounts(cost), as_label(control), as_seed(seed))
        with _shards(as_sources(logs), given, threads, scheduler) as shards:
            found = run(request, shards, progress)
        summary = evaluation_json(found.layout, found.evaluation, "log", found.notices, allowed, confidence)
        summary |= {"policy": subject.name, "costs": dict(found.costs)}
        if other:
            summary["lift"]["against"]["policy"] = other.name
    if require_lift is not None:
        over = "logging" if against is None else "against"
        met = summary["verdict"]["trusted"] and summary["lift"][over]["lower"] > require_lift
        summary["gate"] = {"required": require_lift, "over": over, "met": met}
    return summary


def _subject(policy: Policy | str | Path) -> Subject:
    return Subject.of(policy._fitted if isinstance(policy, Policy) else policy)


def _shards(logs: Sources, roles: Roles, threads: int | None, scheduler: str | None) -> AbstractContextManager[Shards]:
    if scheduler is None:
        return local_shards(logs, roles, threads)
    require_dask()
    from fnpg_cli.jobs.dask.remote import connect

    return connect(scheduler, logs, roles, threads)
