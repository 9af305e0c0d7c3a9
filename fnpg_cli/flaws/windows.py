"""Finding the windows of a switchback test from its timestamps, perhaps for each city.

Rows that follow each other get the same action, unless a window ends between them. So the windows are the regular grid
whose edges best explain the switches. If there is none, blocks of several switches stand in for them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from fnpg_cli.flaws.groups import Groups
from fnpg_cli.flaws.keys import Key
from fnpg_cli.flaws.sample import Sample
from fnpg_cli.logs.cells.dates import DAY, instants
from fnpg_cli.logs.layout import Windows

_MINUTES = np.unique(np.r_[1:30, 30:1440:5, 1440 : 4 * 1440 : 60, 4 * 1440 : 29 * 1440 : 1440])  # of a window
_LENGTHS = np.r_[5, 10, 15, 20, 30, 60 * _MINUTES].astype(np.float64)
_ROUND_STARTS = DAY, 3600, 900, 60  # seconds
_TOGETHER, _ALL_PLACES = 0.3, 0.9  # agreement of neighbours: to search at all, and to need no place
_PLACES_TRIED, _PLACE_ROWS = 3, 20  # columns, and rows in the average one of their groups
_SWITCHES, _STAYS = 2000, 20_000  # pairs of neighbours; these bound the time
_LEAST_SWITCHES = 4  # with fewer, an action was merely started or stopped
_SURE = 20  # nats: luck in one log of 10,000, over all the grids that are tried
_SHARED = 0.6  # agreement within a window; some rows may slip, or lag behind the switch
_FRESH = 2 / 3  # of the switches that a new draw in each window would make; with fewer, the draws last longer
_LONE_RUNS = 0.25  # of the runs, that are a single row. Rows that are drawn singly make twice that, or more.
_BLOCK_RUNS = 4  # in a block, whose edges then split few windows


@dataclass(frozen=True)
class _Neighbours:
    """Each row with the next in time, in its place."""

    before: np.ndarray  # seconds
    after: np.ndarray
    switched: np.ndarray  # bool


def window_keys(sample: Sample, times: dict[str, str], keys: Sequence[Key]) -> Iterator[Key]:
    """`times` are the columns of timestamps, each with its date order. The places are among the other `keys`."""
    places = [key for key in keys if key.kind in ("text", "number") and key.name not in times]
    places = [key for key in places if len(key.groups) * _PLACE_ROWS <= len(sample)]
    for name, order in times.items():
        moment = instants(sample.columns[name], order).to_numpy()
        found = (_windows(sample, name, moment, *one) for one in _likeliest(sample, moment, places))
        if key := next(filter(None, found), None):
            yield key


def _likeliest(sample: Sample, moment: np.ndarray, places: Sequence[Key]) -> list[tuple[Key | None, Groups]]:
    """The columns within whose groups the neighbours agree most, each with its groups in the order of time."""
    in_time = np.argsort(moment, kind="stable")[: np.count_nonzero(~np.isnan(moment))]
    found = []
    for place in (None, *places):
        member = np.zeros(len(sample), np.int16)  # which sorts quickly
        if place:
            member[:] = -1
            member[place.groups.rows] = place.groups.member
        rows = in_time[member[in_time] >= 0]
        rows = rows[np.argsort(member[rows], kind="stable")]
        groups = Groups(rows, member[rows].astype(np.intp))
        agreement = groups.agreement(sample.log)
        if _TOGETHER <= agreement < 1:
            found.append((agreement + (place is None and agreement >= _ALL_PLACES), place, groups))
    return [entry[1:] for entry in sorted(found, key=lambda entry: -entry[0])[:_PLACES_TRIED]]


def _windows(sample: Sample, name: str, moment: np.ndarray, place: Key | None, in_time: Groups) -> Key | None:
    action, (first, second) = sample.log.action, in_time.pairs
    pairs = _Neighbours(moment[first], moment[second], action[first] != action[second])
    if (switches := int(pairs.switched.sum())) < _LEAST_SWITCHES:
        return None

    def key(windows: Windows) -> Key:
        labels = place.groups.labels(len(sample)) if place else np.zeros(len(sample))
        groups = Groups.of(labels, windows.number(moment), known=~np.isnan(moment))
        return Key((name, *(place.columns if place else ())), "window", groups, windows=windows)

    grid = _best_grid(pairs)
    shared = grid is not None and key(grid).groups.agreement(sample.log) >= _SHARED
    if grid and shared:
        shares = np.bincount(action) / len(action)
        if pairs.switched[_crossing(grid, pairs.before, pairs.after)].mean() >= _FRESH * (1 - shares @ shares):
            return key(grid)
    lone = np.count_nonzero(pairs.switched[1:] & pairs.switched[:-1]) / switches
    # Places that each switch only once are a roll-out, and are adjusted for.
    if switches < 2 * len(in_time) or not (shared or lone < _LONE_RUNS):
        return None
    run = float((pairs.after - pairs.before).sum()) / (switches + len(in_time))
    return key(Windows(float(_LENGTHS[min(np.searchsorted(_LENGTHS, _BLOCK_RUNS * run), len(_LENGTHS) - 1)])))


def _crossing(windows: Windows, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return np.asarray(windows.number(before) != windows.number(after))


def _best_grid(pairs: _Neighbours) -> Windows | None:
    """By the likelihood ratio of switching at one rate across its edges, and at another within its windows."""
    kinds = np.flatnonzero(pairs.switched), np.flatnonzero(~pairs.switched)
    some = [rows[:: len(rows) // most + 1] for rows, most in zip(kinds, (_SWITCHES, _STAYS), strict=True)]
    ends, counts = [(pairs.before[rows], pairs.after[rows]) for rows in some], np.array([len(rows) for rows in kinds])
    best, most = None, float(_SURE)
    for length in _LENGTHS[np.ptp(pairs.after) / 2 >= _LENGTHS].tolist():
        grid = _aligned(length, *ends[0])
        across = np.array([_crossing(grid, *times).mean() for times in ends])
        table = counts * np.array([across, 1 - across])
        expected = np.outer(table.sum(axis=1), counts) / counts.sum()
        ratio = float((xlogy(table, table) - xlogy(table, expected)).sum())
        if across[0] > across[1] and ratio >= most:  # of grids that part the rows alike, the coarsest
            best, most = grid, ratio
    return best


def _aligned(length: float, before: np.ndarray, after: np.ndarray) -> Windows:
    """The windows of this length that have an edge in the most of these gaps, starting at a round time if they can."""
    opens = before % length
    closes = opens + np.minimum(after - before, length)
    edges, opens, closes = closes % length, np.sort(opens), np.sort(closes)
    gaps = sum(np.searchsorted(opens, at) - np.searchsorted(closes, at) for at in (edges, edges + length))
    latest = float(after[np.argmax(gaps)])
    grids = [Windows(length, start % length) for start in (*(latest // unit * unit for unit in _ROUND_STARTS), latest)]
    return max(grids, key=lambda grid: _crossing(grid, before, after).sum())
