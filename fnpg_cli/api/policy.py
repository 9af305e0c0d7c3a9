"""Fitting and loading a policy, and all that can be asked of one."""

import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, overload

import polars as pl

from fnpg_cli.api.arguments import (
    Data,
    as_amounts,
    as_codes,
    as_label,
    as_names,
    as_roles,
    as_seed,
    as_sources,
    check_output_format,
    warn_of,
)
from fnpg_cli.constraints.guardrails import Guardrail
from fnpg_cli.core.atomic import write_whole
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.objects import absolute
from fnpg_cli.core.progress import Progress, silent
from fnpg_cli.core.text import quote
from fnpg_cli.files.destinations import check_outputs
from fnpg_cli.files.output import open_output
from fnpg_cli.jobs.dask import require_dask
from fnpg_cli.jobs.predict import PredictRequest, predict
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.roles import SPELLING
from fnpg_cli.report import summaries
from fnpg_cli.report.evaluation_summary import Json
from fnpg_cli.report.page import render_page
from fnpg_cli.rules.sql import to_sql
from fnpg_cli.store.file import read_policy, write_policy
from fnpg_cli.store.policy import FittedPolicy


class Policy:
    """A fitted policy, from `fit` or `load`."""

    def __init__(self, fitted: FittedPolicy, *, file: str | None = None, logs: Sequence[str] = ()) -> None:
        self._fitted, self._file, self._logs = fitted, file, logs  # no output may replace those

    def __repr__(self) -> str:
        return f"<Policy over {len(self.actions)} actions and {len(self.features)} features>"

    @property
    def actions(self) -> list[str]:
        return list(self.summary["actions"])

    @property
    def features(self) -> list[str]:
        return list(self.summary["features"])

    @property
    def summary(self) -> Json:
        """What `fnpg fit --json` prints."""
        return summaries.fit_json(self._fitted)

    @overload
    def predict(self, rows: Data, *, output: str | Path, **options: Any) -> Json: ...

    @overload
    def predict(self, rows: Data, **options: Any) -> pl.DataFrame: ...

    def predict(
        self,
        rows: Data,
        *,
        sample: bool = False,
        scores: bool = False,
        keep: str | Sequence[str] = (),
        seed: int = 0,
        threads: int | None = None,
        output: str | Path | None = None,
        output_format: str | None = None,
        scheduler: str | None = None,
        **spelling: Any,
    ) -> pl.DataFrame | Json:
        """The decisions, with warnings as Python warnings. With `output` it writes them, and returns the JSON."""
        check_output_format(output, output_format)
        sources, draws = as_sources(rows), as_seed(seed) if sample else None
        options = replace(as_roles(spelling, SPELLING), events=self._fitted.layout.event_style)
        request = PredictRequest(self._fitted, as_names(keep), options, draws, scores)
        run = predict
        if scheduler is not None:
            require_dask()
            from fnpg_cli.jobs.dask.predict import predict_on_dask

            run = partial(predict_on_dask, scheduler)
        if output is None:
            frames: list[pl.DataFrame] = []
            warn_of(run(sources, request, frames.append, threads).warnings(self._fitted))
            return pl.concat(frames)
        check_outputs([output], [self._file, *sources])
        with open_output(output, output_format) as writer:
            counts = run(sources, request, writer.write, threads)
            writer.converted = {name: own.converted for name, own in counts.kept.items() if own.converted}
        return summaries.decisions_json(self._fitted, counts, writer.notices)

    def diagnose(
        self,
        *,
        truth: str | Path | None = None,
        html: str | Path | None = None,
        threads: int | None = None,
        progress: Progress = silent,
    ) -> Json:
        """What `fnpg diagnose --json` prints. With `html`, also writes the report page."""
        check_outputs([html], [self._file, *self._logs, truth])
        known = None
        if truth is not None:
            from fnpg_cli.jobs.diagnose import diagnose_with_truth

            known = diagnose_with_truth(self._fitted, truth, threads, progress)
        summary = summaries.diagnosis_json(self._fitted, known)
        if html is not None:
            write_whole(html, render_page(summary).encode())
        return summary

    def explain(self, *, depth: int = 3) -> Json:
        """What `fnpg explain --json` prints."""
        return summaries.explanation_json(self._fitted, depth)

    def export(self, to: str, *, depth: int = 3, table: str = "rows", output: str | Path | None = None) -> str:
        """The rules as "sql" or "json" text, with warnings as Python warnings. With `output`, also writes them."""
        if to not in ("sql", "json"):
            raise FnpgError(f"Cannot export to {quote(to)}. Choose sql or json.")
        check_outputs([output], [self._file, *self._logs])
        rules, notices = self._fitted.rules(depth)
        text = (to_sql(rules.document, table) if to == "sql" else json.dumps(rules.document, indent=2)) + "\n"
        if output is not None:
            write_whole(output, text.encode())
        warn_of(notices)
        return text

    def save(self, path: str | Path) -> None:
        check_outputs([path], self._logs)
        write_policy(self._fitted, path)


def load(path: str | Path) -> Policy:
    """Open a policy file. It can run no code."""
    return Policy(read_policy(path), file=absolute(path))


def fit(
    logs: Data,
    *,
    output: str | Path | None = None,
    policy_class: str = "tree",
    method: str = "debiased",
    entropy: float | None = None,
    cost: Mapping[str, float] | None = None,
    capacity: Mapping[str, float] | None = None,
    budget: float | None = None,
    guardrail: str | Sequence[str] = (),
    control: str | None = None,
    allow: str | Sequence[str] = (),
    seed: int = 0,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
    **roles: Any,
) -> Policy:
    """Learn a policy. Each option of `fnpg fit` is a keyword: action="arm", ignore=["id"], minimize=True, ..."""
    from fnpg_cli.jobs.fit import fit as run

    guardrails, sources, given = tuple(map(Guardrail.parse, as_names(guardrail))), as_sources(logs), as_roles(roles)
    given = replace(given, outcome=(*given.outcome, *(own.column for own in guardrails)))
    settings = Settings(
        policy_class=policy_class,
        method=method,
        entropy=entropy,
        seed=as_seed(seed),
        costs=as_amounts(cost),
        capacities=as_amounts(capacity),
        budget=budget,
        allowed=as_codes(allow),
        guardrails=guardrails,
        control=as_label(control),
    )
    if output == "-" and sys.stdout.isatty():
        raise FnpgError("A terminal cannot show a policy file. Name a file with -o, or redirect the output.")
    check_outputs([output], sources)
    if scheduler is not None:
        require_dask()
        from fnpg_cli.jobs.dask.fit import fit_on_dask

        run = partial(fit_on_dask, scheduler)
    paths = [absolute(source) for source in sources if isinstance(source, str | Path)]
    policy = Policy(run(sources, given, settings, threads, progress), logs=paths)
    if output is not None:
        policy.save(output)
    return policy
