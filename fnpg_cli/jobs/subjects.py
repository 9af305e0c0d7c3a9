"""What `evaluate` can be asked about: a policy file, one action for everyone, or a column of decisions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from fnpg_cli.constraints.limits import action_position
from fnpg_cli.core.arrays import one_hot
from fnpg_cli.core.cores import Cores
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.randomness import row_keys
from fnpg_cli.core.text import listing, quote
from fnpg_cli.evaluation.fingerprint import Fingerprint
from fnpg_cli.files.names import ItemIndex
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
    rows: np.ndarray  # ascending positions among the rows that were read with these
    first_row: int  # of those, in the whole log
    constant: np.ndarray  # (rows, actions) the best constant policy


@dataclass(frozen=True)
class Decisions:
    chances: np.ndarray  # (rows, actions)
    logits: np.ndarray | None = None  # (rows, actions) before prices, if a fitted policy decided
    fingerprint: Fingerprint = field(default_factory=Fingerprint)  # of the rows in that policy's own features


@dataclass(frozen=True)
class Subject:
    """Exactly one of `fitted`, `always` and `column` is set."""

    name: str
    fitted: FittedPolicy | None = None
    always: str | None = None
    column: str | None = None

    @staticmethod
    def of(policy: str | Path | FittedPolicy) -> "Subject":
        if isinstance(policy, FittedPolicy):
            return Subject("the policy", policy)
        kind, equals, value = str(policy).partition("=")
        if equals and kind in ("always", "column") and not Path(policy).is_file():
            return Subject(str(policy), always=value) if kind == "always" else Subject(str(policy), column=value)
        return Subject(str(policy), read_policy(policy))

    def decisions(
        self, table: Table, layout: Layout, own: Layout, cores: Cores
    ) -> Callable[[Log], Callable[[Batch], Decisions]]:
        """Given each of the table's consecutive stretches of rows, a function from batches of those to their decisions.

        `own` is the table's layout in this policy's features, where they are not those of `layout`.
        """
        apart = own.features != layout.features or own.catalogue is not layout.catalogue
        reader, index = _FeatureReader(table, own) if apart else None, ItemIndex(layout.actions)

        def decide(whole: Log, batch: Batch) -> Decisions:
            if self.fitted:
                return self._by_policy(
                    self.fitted, whole.take(batch.rows).padded() if apart else batch.log, batch, cores
                )
            if self.always is None:
                return Decisions(self._by_column(batch, table.name, index))
            return Decisions(_always(self.always, batch))

        return lambda whole: partial(decide, reader.take(len(whole)) if reader else whole)

    def _by_policy(self, fitted: FittedPolicy, own: Log, batch: Batch, cores: Cores) -> Decisions:
        """`own` has the rows in the policy's features."""
        log, x, positions = batch.log, own.x, batch.first_row + batch.rows
        if own.candidates is not None:  # a lot must not follow the logged candidate, which `x` has
            logits = fitted.decider.logits(x, own.eligible, cores, own.candidates)
            choice = fitted.decider.decide(logits, fitted.decider.use(x, cores, own.candidates), positions)[0]
            return Decisions(one_hot(choice, log.slots), fingerprint=Fingerprint.of(own))
        places = np.array([action_position(action, log.actions, self.name) for action in fitted.layout.actions])
        eligible = None if log.eligible is None else log.eligible[:, places]
        if eligible is not None and not eligible.any(axis=1).all():
            first = positions[eligible.any(axis=1).argmin()] + 1
            raise FnpgError(f"Row {first:,} is eligible for none of the actions of {self.name}. Fit again on this log.")
        logits, by_logged = fitted.decider.logits(x, eligible, cores), np.full((len(log), len(log.actions)), -np.inf)
        choice = fitted.decider.decide(logits, fitted.decider.use(x, cores), row_keys(x, int(positions[0])))[0]
        by_logged[:, places] = logits
        return Decisions(one_hot(places[choice], len(log.actions)), by_logged, Fingerprint.of(own))

    def _by_column(self, batch: Batch, file: str, index: ItemIndex) -> np.ndarray:
        log, labels = batch.log, batch.labels
        assert labels is not None
        if log.candidates is None:
            labels = as_actions(labels, log.actions)
            choice = labels.replace_strict(log.actions, range(len(log.actions)), default=-1).fill_null(-1).to_numpy()
            bad, problem, remedy = choice < 0, "is not a logged action", f"Use {listing(log.actions, 20)}"
        else:
            named = log.candidates.items == index(labels.fill_null("").to_list())[:, None]
            choice, bad = named.argmax(axis=1), ~named.any(axis=1)
            problem, remedy = "is none of the decision's candidates", "Name one of them"
        if not bad.any() and log.eligible is not None:
            bad = ~log.eligible[np.arange(len(log)), choice]
            problem, remedy = "is an action that the row is not eligible for", "Correct the decision or the eligibility"
        if bad.any():
            first, noun = int(bad.argmax()), "row" if log.candidates is None else "decision"
            raise FnpgError(
                f"{file}: column {quote(self.column)} {problem} in at least {bad.sum():,} {noun}s (first at {noun} "
                f"{batch.first_row + batch.rows[first] + 1:,}: {quote(labels[first] or '')}). {remedy}."
            )
        return one_hot(choice, log.slots)


def _always(action: str, batch: Batch) -> np.ndarray:
    """Rows that may not have the action get the best one that they may."""
    log, place = batch.log, action_position(action, batch.log.actions, "always=")
    if log.candidates is not None:
        named = (log.candidates.items == place) & log.candidates.offered
        return np.where(named.any(axis=1, keepdims=True), named, batch.constant)
    chances = one_hot(np.full(len(log), place), len(log.actions))
    return chances if log.eligible is None else np.where(log.eligible[:, [place]], chances, batch.constant)


class _FeatureReader:
    """A table's features, in pieces of any size."""

    def __init__(self, table: Table, layout: Layout) -> None:
        self._batches: Iterator[Log] = (log for log, _ in log_batches(table, layout))
        self._rest: list[Log] = []

    def take(self, rows: int) -> Log:
        while sum(map(len, self._rest)) < rows:
            self._rest.append(next(self._batches))
        joined = Log.join(self._rest)
        self._rest = [joined.take(slice(rows, None)).compact()] if len(joined) > rows else []
        return joined.take(slice(rows))
