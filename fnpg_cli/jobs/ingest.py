"""Check and summarize logs, and write them in canonical form."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fnpg_cli.core.notices import Notice
from fnpg_cli.core.progress import Progress
from fnpg_cli.core.randomness import Stream
from fnpg_cli.files.output import open_output, output_format
from fnpg_cli.files.table import open_table
from fnpg_cli.jobs.sources import Sources
from fnpg_cli.logs.audit import audit, sample_rows
from fnpg_cli.logs.canonical import Canonical
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.profile import span
from fnpg_cli.logs.read import TypedBatch, typed_batches
from fnpg_cli.logs.resolve import find_layout
from fnpg_cli.logs.roles import Roles


@dataclass(frozen=True)
class IngestReport:
    layout: Layout
    mean_rewards: list[float]  # of each action
    mean_reward: float
    missing: list[int]  # cells of each feature
    propensity_range: tuple[float, float] | None
    notices: list[Notice]


def ingest(
    logs: Sources, roles: Roles, output: str | Path | None, format: str | None, seed: int, progress: Progress
) -> IngestReport:
    if output is not None:
        format = output_format(output, format)
    progress("Checking the log")
    with open_table(logs, roles) as table:
        layout = find_layout(table, roles)
        canonical, totals = Canonical(layout), _Totals(layout, seed)
        progress("Summarizing" if output is None else "Writing")
        with nullcontext() if output is None else open_output(output, format, canonical.metadata) as writer:
            for batch in typed_batches(table, layout):
                totals.add(batch)
                if writer:
                    writer.write(canonical.frame(batch))
    notices = [*layout.notices, *audit(Log.join(totals.sample), seed, layout.action_rows, layout.reward_range)]
    if writer:
        notices += writer.notices + _lost_roles(layout.roles, format)
    return totals.report(notices)


def _lost_roles(roles: Roles, format: str | None) -> list[Notice]:
    flags = [f"--{role}" for role in ("weight", "cluster", "time", "eligible", "minimize") if getattr(roles, role)]
    message = f"Only Parquet remembers {', '.join(flags)}. Write Parquet, or pass the same again to fit."
    return [Notice("roles_not_stored", message)] if flags and format != "parquet" else []


class _Totals:
    """Sums over all the rows, and a uniform sample of them for the audit."""

    def __init__(self, layout: Layout, seed: int) -> None:
        self.layout, self.sample = layout, list[Log]()
        self._rng = Stream.AUDIT.generator(seed)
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

    def report(self, notices: list[Notice]) -> IngestReport:
        low, high = self._propensity
        means, mean = (self._reward / self._weight).tolist(), float(self._reward.sum() / self._weight.sum())
        return IngestReport(
            self.layout, means, mean, self._missing.tolist(), (low, high) if low <= high else None, notices
        )
