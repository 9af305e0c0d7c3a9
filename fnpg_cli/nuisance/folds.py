"""Dealing rows into folds."""

import numpy as np

from fnpg_cli.errors import FnpgError, Notice
from fnpg_cli.logs.log import Log


def deal(log: Log, folds: int, seed: int) -> np.ndarray:
    """(rows,) a fold for each row: whole clusters if there are any, else evenly within each action."""
    rng = np.random.default_rng(seed)
    if log.cluster is not None:
        clusters, member = np.unique(log.cluster, return_inverse=True)
        return (rng.permutation(len(clusters)) % folds)[member]
    order = rng.permutation(len(log))
    order = order[np.argsort(log.action[order], kind="stable")]
    fold = np.empty(len(log), np.intp)
    fold[order] = np.arange(len(log)) % folds
    return fold


def scramble(keys: np.ndarray, seed: int) -> np.ndarray:
    """A uint64 hash of each key (SplitMix64), for choices that must agree across batches and processes."""
    mixed = keys.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


def units(log: Log, first_row: int = 0) -> np.ndarray:
    """(rows,) what counts as one independent observation: the cluster, or else the row's number."""
    return np.arange(first_row, first_row + len(log), dtype=np.uint64) if log.cluster is None else log.cluster


def thinned(rows: np.ndarray, most: int, seed: int) -> np.ndarray:
    """At most so many of the rows, at random, still ascending."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))


def latest(log: Log, seed: int) -> tuple[np.ndarray, np.ndarray, list[Notice]]:
    """Which rows to learn on, and the latest quarter to score on. Equal times, and clusters, stay on one side."""
    assert log.time is not None
    times, counts = np.unique(log.time, return_counts=True)
    if len(times) < 2:
        raise FnpgError("Every row has the same --time, so none is later than another. Leave --time out.")
    later = log.time > times[np.abs(np.cumsum(counts[:-1]) - 0.75 * len(log)).argmin()]
    if log.cluster is None:
        return ~later, later, []
    both = np.intersect1d(log.cluster[later], log.cluster[~later])
    scored_only = np.random.default_rng(seed).permutation(both)[: -(-len(both) // 3)]
    learning = ~later & ~np.isin(log.cluster, scored_only)
    scored = later & ~np.isin(log.cluster, np.setdiff1d(both, scored_only))
    message = (
        f"{len(both):,} clusters have rows on both sides of the time split. Each serves one side only, which leaves "
        f"{len(log) - learning.sum() - scored.sum():,} rows unused. To use every row, leave out --time."
    )
    return learning, scored, [Notice("clusters_span_time", message)] if len(both) else []


def check_enough(log: Log) -> None:
    count, noun = (len(log), "rows") if log.cluster is None else (len(np.unique(log.cluster)), "clusters")
    if count < 5:
        raise FnpgError(
            f"The log has too few {noun} ({count}) to hold any out. Give at least 5, and hundreds to learn from."
        )
