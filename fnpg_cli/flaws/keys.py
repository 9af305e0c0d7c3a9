"""The ways in which a sample's rows could be grouped: by a column, by a date's day, or by equal features."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from fnpg_cli.core.randomness import scramble
from fnpg_cli.flaws.groups import Groups
from fnpg_cli.flaws.sample import Sample
from fnpg_cli.logs.cells.dates import DAY, as_dates
from fnpg_cli.logs.cells.values import key_text
from fnpg_cli.logs.layout import Windows
from fnpg_cli.logs.log import Feature, Log
from fnpg_cli.logs.words import name_words

_ENTITIES = (
    "user|customer|cust|client|patient|subject|participant|person|visitor|household|family|account|member|student|"
    "employee|session|site|store|shop|clinic|hospital|centre|center|village|branch|practice|cluster"
)
_ENTITY_NAME = re.compile(rf"(?i)^({_ENTITIES}|school(?=[\W_]?id))[\W_]?(id|no|nr|num|number|key|code|name)?$")
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uid|pid|uuid|guid)$|^id[\W_]|id_?num$)|[a-z]I[dD]$")
_CODE_NAME = re.compile(r"(?i:(^|[\W_])(code|zip|zipcode|postcode|fips|sku)$)|[a-z]Code$")
_AMOUNT = re.compile(  # a whole word of a name
    r"age|price|cost|weight|wt|kg|height|cm|income|salary|wage|amount|spend|revenue|sales|balance|count|size|score|"
    r"tenure|distance|duration|time|year|(minute|hour|day|week|month|year)s"
)
_LEAST_PAIRS = 10  # fewer can show nothing
# A value that is this much commoner than the median one, and fills this share of the rows, may stand for "no id".
_PLACEHOLDER_TIMES, _PLACEHOLDER_SHARE = 20, 0.02
_ONE_ACTION = 0.95  # of a group's rows
_SEARCH_STARTS, _SEARCH_ROUNDS, _SEARCH_PAIRS = 3, 5, 20_000  # these bound the search for a panel's fixed features
_BY_CHANCE = 8  # rows of a group; among more, the related pairs are too few to show which other features are fixed
_TIMES_CHANCE = 4  # features that merely go together, as income and savings do, make rows equal less often than this
_LINKED, _NEARLY = 2, 0.6  # standard errors beyond chance, and the share of the best feature's excess


@dataclass(frozen=True)
class Key:
    columns: tuple[str, ...]
    kind: Literal["text", "number", "date", "day", "window", "content"]
    groups: Groups
    placeholders: tuple[str, ...] = ()
    fine: bool = False  # its first column has so many values that rows hardly share them all by chance
    linked: bool = False  # rows share all its columns far more often than they would if those were independent
    windows: Windows | None = None  # of a day's key, or a window's

    @property
    def name(self) -> str:
        return self.columns[0]

    @property
    def entity(self) -> bool:
        """Named for a person or a place."""
        return self.kind in ("text", "number") and bool(_ENTITY_NAME.search(self.name))

    @property
    def named_id(self) -> bool:
        return self.entity or (self.kind in ("text", "number") and bool(_ID_NAME.search(self.name)))

    @property
    def named_amount(self) -> bool:
        return any(map(_AMOUNT.fullmatch, name_words(self.name)))

    @property
    def named_code(self) -> bool:
        return self.named_id or (self.kind in ("text", "number") and bool(_CODE_NAME.search(self.name)))


def column_keys(sample: Sample, features: Sequence[Feature], dates: dict[str, str]) -> Iterator[Key]:
    """`dates` are the columns of dates, each with its date order."""
    plain = {feature.name for feature in features if not feature.part}
    for name, cells in sample.columns.items():
        if name in dates:
            moments = as_dates(cells, dates[name])
            yield from _key(sample, name, "date", moments) + _key(sample, name, "day", moments.dt.date())
        elif cells.dtype.is_integer() or cells.dtype == pl.String:
            yield from _key(sample, name, "text" if cells.dtype == pl.String else "number", cells)
        elif cells.dtype.is_float() and (name not in plain or (cells == cells.floor()).all()):
            yield from _key(sample, name, "number", cells.fill_nan(None))


def _key(sample: Sample, name: str, kind: Literal["text", "number", "date", "day"], cells: pl.Series) -> list[Key]:
    if cells.n_unique() > len(cells) - _LEAST_PAIRS:
        return []
    order = (key_text(cells) if kind == "text" else cells).rank("dense")
    groups = Groups.of(order.fill_null(0).to_numpy(), known=order.is_not_null().to_numpy())
    groups, placeholders = _without_placeholders(groups, cells, sample.log)
    if len(groups) < 2 or len(groups.pairs[0]) < _LEAST_PAIRS:
        return []
    return [Key((name,), kind, groups, placeholders, windows=Windows(DAY) if kind == "day" else None)]


def _without_placeholders(groups: Groups, cells: pl.Series, log: Log) -> tuple[Groups, tuple[str, ...]]:
    """An id of 0 or "unknown" makes a huge group, whose rows, unlike those of a huge site, get any action."""
    if not len(groups):
        return groups, ()
    huge = groups.sizes > max(_PLACEHOLDER_TIMES * np.median(groups.sizes), _PLACEHOLDER_SHARE * len(log))
    rows = {group: groups.rows[groups.member == group] for group in np.flatnonzero(huge).tolist()}
    rows = {
        group: members
        for group, members in rows.items()
        if np.bincount(log.action[members]).max() < _ONE_ACTION * len(members)
    }
    if not rows:
        return groups, ()
    return groups.without(np.array(list(rows))), tuple(
        key_text(cells.gather([members[0] for members in rows.values()]))
    )


def content_keys(sample: Sample, features: Sequence[Feature], reward: str) -> Iterator[Key]:
    """Rows equal in all their features, or in those that a panel keeps fixed, or in the features and the reward."""
    log = sample.with_features([feature for feature in features if not feature.part])
    names = [*(feature.name for feature in log.features), reward]
    series = [*(sample.columns[name] for name in names[:-1]), pl.Series("v", log.reward)]
    values = np.column_stack([log.x, log.reward.clip(-1e38, 1e38).astype(np.float32)])
    cells = np.where(np.isnan(values), np.float32(np.inf), values + 0).view(np.uint32)
    distinct = np.array([cells.n_unique() for cells in series])
    ranked = [place for place in np.argsort(-distinct[:-1], kind="stable").tolist() if distinct[place] > 1]

    def grouped(places: list[int]) -> Groups:
        hashes = cells[:, places].astype(np.uint64) @ (scramble(np.arange(len(places)), 0) | np.uint64(1))
        # In the order of a feature rather than the reward, so that a rule along that feature shows as smooth.
        order = cells[:, min(places[:2], key=lambda place: place == len(names) - 1)].view(np.float32)
        return Groups.of(order, hashes, known=~np.isnan(values[:, places[0]]))

    repeating = [place for place in ranked if distinct[place] <= len(log) - _LEAST_PAIRS]
    tried = [ranked] if ranked == repeating else []
    for start in range(min(len(repeating), _SEARCH_STARTS)):
        places = _telling_apart(cells, repeating[start:], len(log) / sample.share)
        for _ in range(_SEARCH_ROUNDS if places else 0):
            if not (more := _linked(cells, grouped(places), [place for place in repeating if place not in places])):
                break
            places = [place for place in repeating if place in (*places, *more)]
            tried.append(places)
    if distinct[-1] <= len(log) - _LEAST_PAIRS and ranked == repeating:
        tried.append([len(names) - 1, *ranked])
    for places in map(list, filter(None, dict.fromkeys(map(tuple, tried)))):
        groups, first = grouped(places), places[0]
        if len(groups.pairs[0]) >= _LEAST_PAIRS:
            # A common value of the first column, such as a reward of 0, makes rows equal by chance.
            by_first = Groups.of(values[:, first], known=~np.isnan(values[:, first]))
            kept, placeholders = _without_placeholders(by_first, series[first], log)
            common = np.unique(groups.member[~np.isin(groups.rows, kept.rows)])
            groups = groups.without(common)
            fine = 4 * distinct[first] >= len(groups)
            by_chance = len(log) * np.prod([_chance(cells[:, place]) for place in places])
            linked = bool(groups.typical_size(1) - 1 > _TIMES_CHANCE * by_chance)
            yield Key(tuple(names[place] for place in places), "content", groups, placeholders, fine, linked)


def _chance(column: np.ndarray) -> float:
    """That two rows are equal in it."""
    counts = np.unique(column[:_SEARCH_PAIRS], return_counts=True)[1]
    return float(counts @ (counts - 1) / counts.sum() ** 2)


def _telling_apart(cells: np.ndarray, places: list[int], rows: float) -> list[int]:
    """The first few of these columns: enough that only a few of so many rows would share them all by chance."""
    for count, place in enumerate(places, 1):
        rows *= _chance(cells[:, place])
        if rows <= _BY_CHANCE:
            return places[:count]
    return []


def _linked(cells: np.ndarray, groups: Groups, places: list[int]) -> list[int]:
    """The columns that are equal in these pairs most often beyond chance, as those that a panel keeps fixed are."""
    first, second = (cells[rows[:: len(rows) // _SEARCH_PAIRS + 1]][:, places] for rows in groups.pairs)
    if len(first) < _LEAST_PAIRS or not places:
        return []
    some = cells[:_SEARCH_PAIRS, places]
    equal, chance = (first == second).mean(axis=0), ((some[1:] == some[:-1]).sum(axis=0) + 1) / (len(some) + 1)
    sure = (equal - chance) * len(first) > _LINKED * np.sqrt(len(first) * chance * (1 - chance)) + _LEAST_PAIRS
    beyond = sure * (equal - chance) / (1 - chance)
    return [place for place, ratio in zip(places, beyond, strict=True) if ratio > _NEARLY * beyond.max()]
