"""Which rows are learned from and which are held out, and their folds."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from fnpg_cli.core.messages import FnpgError, Notice
from fnpg_cli.core.randomness import Stream
from fnpg_cli.logs.log import Log

Basis = Literal["cross-fitted", "later rows", "held-out rows", "log"]  # the rows that a value is measured on

_LEARNING_SHARE = 0.75  # with --time, the earliest rows; the rest still give a usable interval
_SCORED_CLUSTERS = 3  # one in so many of the clusters that span the time split is scored, and the rest learned from
_LEAST_UNITS = 5  # rows or clusters: one for each fold, and one to hold out


@dataclass(frozen=True)
class RowSplit:
    basis: Basis
    learning: np.ndarray  # (rows,) bool
    scored: np.ndarray | None  # (rows,) bool; None when each fold is scored in turn
    notices: list[Notice] = field(default_factory=list)

    @staticmethod
    def of(log: Log, share: float, seed: int, noticed: bool = False) -> "RowSplit":
        """Learning never sees a `share` of the rows, which may be 0. Clusters were `noticed`, or named."""
        if log.time is not None:
            return _latest(log, log.time, seed, noticed)
        if share:
            scored = assign_folds(log, round(1 / share), Stream.HELD_OUT_ROWS.seed(seed)) == 0
            return RowSplit("held-out rows", ~scored, scored)
        return RowSplit("cross-fitted", np.ones(len(log), bool), None)

    def folds(self, log: Log, count: int, seed: int) -> np.ndarray:
        """(rows,) a fold for each row that is learned from, and -1 for the others."""
        fold = np.full(len(log), -1)
        fold[self.learning] = assign_folds(log.without_features().take(self.learning), count, seed)
        return fold


def assign_folds(log: Log, folds: int, seed: int) -> np.ndarray:
    """(rows,) a fold for each row: whole clusters if there are any, else evenly within each action."""
    rng = np.random.default_rng(seed)
    if log.cluster is not None:
        clusters, member = np.unique(log.cluster, return_inverse=True)
        return (rng.permutation(len(clusters)) % folds)[member]
    order = rng.permutation(len(log))
    # By output, since balancing a catalogue's items would hide how many are new to a policy
    order = order[np.argsort(log.offers.output_at(log.action)[order], kind="stable")]
    fold = np.empty(len(log), np.intp)
    fold[order] = np.arange(len(log)) % folds
    return fold


def check_enough(log: Log) -> None:
    count, noun = (len(log), "rows") if log.cluster is None else (len(np.unique(log.cluster)), "clusters")
    if count < _LEAST_UNITS:
        raise FnpgError(
            f"The log has too few {noun} ({count}) to hold any out. "
            f"Give at least {_LEAST_UNITS}, and hundreds to learn from."
        )


def _latest(log: Log, time: np.ndarray, seed: int, noticed: bool) -> RowSplit:
    """Equal times, and clusters, stay on one side."""
    times, counts = np.unique(time, return_counts=True)
    if len(times) < 2:
        raise FnpgError("Every row has the same --time, so none is later than another. Leave --time out.")
    later = time > times[np.abs(np.cumsum(counts[:-1]) - _LEARNING_SHARE * len(log)).argmin()]
    if log.cluster is None:
        return RowSplit("later rows", ~later, later)
    both = np.intersect1d(log.cluster[later], log.cluster[~later])
    scored_only = Stream.TIME_SPLIT.generator(seed).permutation(both)[: math.ceil(len(both) / _SCORED_CLUSTERS)]
    if noticed and len(both):  # the user did not ask for these clusters, so they may cost no row
        scored = np.where(np.isin(log.cluster, both), np.isin(log.cluster, scored_only), later)
        message = (
            f"{len(both):,} groups of related rows span the time split. Each is kept whole, on one side, so the value "
            "is not purely that on later rows. To split strictly by time, name the groups with --cluster."
        )
        return RowSplit("held-out rows", ~scored, scored, [Notice("clusters_span_time", message)])
    learning = ~later & ~np.isin(log.cluster, scored_only)
    scored = later & ~np.isin(log.cluster, np.setdiff1d(both, scored_only))
    message = (
        f"{len(both):,} clusters have rows on both sides of the time split. Each serves one side only, which leaves "
        f"{len(log) - learning.sum() - scored.sum():,} rows unused. To use every row, leave out --time."
    )
    return RowSplit("later rows", learning, scored, [Notice("clusters_span_time", message)] if len(both) else [])
