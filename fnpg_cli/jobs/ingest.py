"""Check and summarize logs, and write them in canonical form."""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fnpg_cli.errors import Notice
from fnpg_cli.files.destinations import check_outputs
from fnpg_cli.files.output import open_output, output_format
from fnpg_cli.files.table import open_table
from fnpg_cli.logs.audit import audit, sample_rows
from fnpg_cli.logs.canonical import Canonical
from fnpg_cli.logs.layout import Layout, survey
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.profile import span
from fnpg_cli.logs.read import TypedBatch, typed_batches
from fnpg_cli.logs.roles import Roles


def ingest(
    logs: Sequence[str | Path | pl.DataFrame],
    roles: Roles,
    output: str | Path | None = None,
    format: str | None = None,
    seed: int = 0,
    stage: Callable[[str], None] = lambda stage: None,
) -> dict[str, Any]:
    """The summary, as `--json` prints it."""
    check_outputs([output], logs)
    if output is not None:
        format = output_format(output, format)
    stage("Checking the log")
    with open_table(logs, roles) as table:
        layout = survey(table, roles)
        canonical, totals = Canonical(layout), _Totals(layout, seed)
        stage("Summarizing" if output is None else "Writing")
        with nullcontext() if output is None else open_output(output, format, canonical.metadata) as writer:
            for batch in typed_batches(table, layout):
                totals.add(batch)
                if writer:
                    writer.write(canonical.frame(batch))
    notices = [*layout.notices, *audit(Log.join(totals.sample), seed, layout.action_rows, layout.reward_range)]
    if writer:
        notices += writer.notices + _lost_roles(layout.roles, format)
    return totals.summary() | {
        "output": None if output is None else str(output),
        "warnings": [asdict(notice) for notice in notices],
    }


def _lost_roles(roles: Roles, format: str | None) -> list[Notice]:
    flags = [f"--{role}" for role in ("weight", "cluster", "time", "eligible", "minimize") if getattr(roles, role)]
    message = f"Only Parquet remembers {', '.join(flags)}. Write Parquet, or pass the same again to fit."
    return [Notice("roles_not_stored", message)] if flags and format != "parquet" else []


class _Totals:
    """Sums over all the rows, and a uniform sample of them for the audit."""

    def __init__(self, layout: Layout, seed: int) -> None:
        self.layout, self.sample = layout, list[Log]()
        self._rng = np.random.default_rng(seed)
        self._share = sample_rows(len(layout.features), len(layout.actions) * bool(layout.roles.eligible)) / layout.rows
        self._weight, self._reward = np.zeros((2, len(layout.actions)))
        self._missing = np.zeros(len(layout.features), np.int64)
        self._propensity = math.inf, -math.inf

    def add(self, batch: TypedBatch) -> None:
        log = batch.to_log(self.layout)
        self._weight += np.bincount(log.action, log.weights, len(self._weight))
        self._reward += np.bincount(log.action, log.weights * log.reward, len(self._reward))
        self._missing += np.array([column.null_count() for column in batch.features], np.int64)
        if "propensity" in batch.roles:
            low, high = span(batch.roles["propensity"])
            self._propensity = min(self._propensity[0], low), max(self._propensity[1], high)
        self.sample.append(log.take(np.flatnonzero(self._rng.random(len(log)) < self._share)))

    def summary(self) -> dict[str, Any]:
        layout, (low, high) = self.layout, self._propensity
        means = (self._reward / self._weight).tolist()
        return {
            "rows": layout.rows,
            "actions": list(layout.actions),
            "features": [feature.name for feature in layout.features],
            "roles": {
                role: value for role, value in layout.roles.to_plain().items() if role not in ("features", "ignore")
            },
            "feature_types": {
                feature.name: {"kind": feature.kind, "missing": int(missing)}
                | ({"levels": len(feature.levels)} if feature.kind == "category" else {})
                for feature, missing in zip(layout.features, self._missing, strict=True)
            },
            "left_out": layout.left_out,
            "by_action": {
                action: {"rows": rows, "mean_reward": mean}
                for action, rows, mean in zip(layout.actions, layout.action_rows, means, strict=True)
            },
            "reward": {
                "mean": float(self._reward.sum() / self._weight.sum()),
                "min": layout.reward_range[0],
                "max": layout.reward_range[1],
            },
            "propensity": {"min": low, "max": high} if low <= high else None,
        }
