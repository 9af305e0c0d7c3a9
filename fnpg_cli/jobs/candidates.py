"""What `evaluate` can be asked about: a policy file, one action for everyone, or a column of decisions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from fnpg_cli.constraints.limits import action_position
from fnpg_cli.core.arrays import one_hot
from fnpg_cli.core.cores import Cores
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.randomness import row_keys
from fnpg_cli.core.text import listing, quote
from fnpg_cli.files.table import Table
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Log
from fnpg_cli.logs.read import log_batches
from fnpg_cli.logs.rows import as_actions
from fnpg_cli.store.file import read_policy
from fnpg_cli.store.policy import FittedPolicy


@dataclass(frozen=True)
class Batch:
    log: Log
    labels: pl.Series | None  # the column of decisions
    first_row: int
    constant: np.ndarray  # (rows, actions) the best constant policy


@dataclass(frozen=True)
class Decisions:
    chances: np.ndarray  # (rows, actions)
    logits: np.ndarray | None = None  # (rows, actions) before prices, if a fitted policy decided


@dataclass(frozen=True)
class Candidate:
    """Exactly one of `fitted`, `always` and `column` is set."""

    name: str
    fitted: FittedPolicy | None = None
    always: str | None = None
    column: str | None = None

    @staticmethod
    def of(policy: str | Path | FittedPolicy) -> "Candidate":
        if isinstance(policy, FittedPolicy):
            return Candidate("the policy", policy)
        kind, equals, value = str(policy).partition("=")
        if equals and kind in ("always", "column") and not Path(policy).is_file():
            return Candidate(str(policy), always=value) if kind == "always" else Candidate(str(policy), column=value)
        return Candidate(str(policy), read_policy(policy))

    def decisions(self, table: Table, layout: Layout, own: Layout, cores: Cores) -> Callable[[Batch], Decisions]:
        """A function from the table's consecutive batches to their decisions.

        `own` is the table's layout in this policy's features, where they are not those of `layout`.
        """
        features = _FeatureReader(table, own) if own.features != layout.features else None

        def decide(batch: Batch) -> Decisions:
            if self.fitted:
                return self._by_policy(
                    self.fitted, features.take(len(batch.log)) if features else batch.log.x, batch, cores
                )
            return Decisions(self._by_column(batch, table.name) if self.always is None else _always(self.always, batch))

        return decide

    def _by_policy(self, fitted: FittedPolicy, x: np.ndarray, batch: Batch, cores: Cores) -> Decisions:
        log = batch.log
        places = np.array([action_position(action, log.actions, self.name) for action in fitted.layout.actions])
        eligible = None if log.eligible is None else log.eligible[:, places]
        if eligible is not None and not eligible.any(axis=1).all():
            first = batch.first_row + int(eligible.any(axis=1).argmin()) + 1
            raise FnpgError(f"Row {first:,} is eligible for none of the actions of {self.name}. Fit again on this log.")
        logits, by_logged = fitted.decider.logits(x, eligible, cores), np.full((len(log), len(log.actions)), -np.inf)
        choice = fitted.decider.decide(logits, fitted.decider.use(x, cores), row_keys(x, batch.first_row))[0]
        by_logged[:, places] = logits
        return Decisions(one_hot(places[choice], len(log.actions)), by_logged)

    def _by_column(self, batch: Batch, file: str) -> np.ndarray:
        log, labels = batch.log, batch.labels
        assert labels is not None
        labels = as_actions(labels, log.actions)
        choice = labels.replace_strict(log.actions, range(len(log.actions)), default=-1).fill_null(-1).to_numpy()
        problem, remedy = "is not a logged action", f"Use {listing(log.actions, 20)}"
        bad = choice < 0
        if not bad.any() and log.eligible is not None:
            bad = ~log.eligible[np.arange(len(log)), choice]
            problem, remedy = "is an action that the row is not eligible for", "Correct the decision or the eligibility"
        if bad.any():
            first = int(bad.argmax())
            raise FnpgError(
                f"{file}: column {quote(self.column)} {problem} in at least {bad.sum():,} rows (first at row "
                f"{batch.first_row + first + 1:,}: {quote(labels[first] or '')}). {remedy}."
            )
        return one_hot(choice, len(log.actions))


def _always(action: str, batch: Batch) -> np.ndarray:
    """Rows that may not have the action get the best one that they may."""
    log, place = batch.log, action_position(action, batch.log.actions, "always=")
    chances = one_hot(np.full(len(log), place), len(log.actions))
    return chances if log.eligible is None else np.where(log.eligible[:, [place]], chances, batch.constant)


class _FeatureReader:
    """A table's features, in pieces of any size."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self._batches: Iterator[np.ndarray] = (log.x for log, _ in log_batches(table, layout))
        self._rest = np.zeros((0, len(layout.features)), np.float32)

    def take(self, rows: int) -> np.ndarray:
        while len(self._rest) < rows:
            self._rest = np.concatenate([self._rest, next(self._batches)])
        taken, self._rest = self._rest[:rows], self._rest[rows:]
        return taken
