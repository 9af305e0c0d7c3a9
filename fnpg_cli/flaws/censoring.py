"""Noticing a reward that is a duration, cut off in some rows, when nobody said so.

The numbers alone cannot tell: any skewed amount beside a yes/no column looks the same. So two signs must agree, of the
reward's name, the flag's name, and a pile of rows at the longest duration that all have the same flag.
"""

import re

import numpy as np
import polars as pl

from fnpg_cli.core.messages import Notice, as_argument, quote
from fnpg_cli.flaws.follow_up import end_of_study
from fnpg_cli.flaws.sample import Sample
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.rows.binding import USUAL_NAMES
from fnpg_cli.logs.words import name_words

# Each must match a whole word of a name.
_DURATION = re.compile(
    r"(day|week|month|year|hour)s?|(?!over|down|up)[a-z]*time|t|duration|tenure|surv[a-z]*|follow(up)?|fu|os|[pdre]fs|tte"
)
_CENSORING = re.compile(r"event|cens(or[a-z]*)?|cnsr")
_EVENT = re.compile(
    r"death|dead|died|deceased|alive|survived|fail(ed|ure)?|attrition|arrest(ed)?|f?stat|exited|left|ended|"
    r"(relaps|recur|progress|churn|cancel|default|terminat)[a-z]*"
)
_EARLIER = {"prior", "previous", "prev", "past", "history", "baseline", "before", "ever"}  # such a flag is a feature
_WITH_STATUS = {"status", "vital", "os", "pfs", "survival"}  # with any other word it is one too, like marital_status
_LEAST_DURATIONS, _MOST_FLAG_VALUES = 8, 3  # distinct ones
_STEM = 5  # letters that the two names share, as days_to_purchase and purchased do
_LUCK = 1e-6  # that a pile of rows all have the same flag


def censoring_notices(sample: Sample, layout: Layout) -> list[Notice]:
    reward, name = sample.log.reward, str(layout.roles.reward)
    if layout.roles.has_durations or layout.reward_range[0] < 0 or len(np.unique(reward)) < _LEAST_DURATIONS:
        return []
    timed, unnamed = _has(name, _DURATION), name.lower() in USUAL_NAMES["reward"]
    pile = end_of_study(reward)
    outcomes = enumerate(layout.roles.measured)
    columns = sample.columns | {column: pl.Series(sample.log.of_outcome(place).reward) for place, column in outcomes}
    found = {}
    for column, cells in columns.items() if timed or unnamed or pile is not None else ():
        named = _names_event(column, name)
        if (named or pile is not None) and _is_flag(cells):
            piled = pile is not None and _same_in(pile, cells)
            # A reward with no name of its own may be anything, so the flag's must leave no doubt.
            signs = named + piled + (timed or (unnamed and (piled or _has(column, _CENSORING))))
            found[column] = signs, named
    flag = max(found, key=found.__getitem__, default=None)
    if flag is None or found[flag][0] < 2:
        return []
    message = (
        f"{quote(name)} looks like a duration, and {quote(flag)} like the flag that says whether it ended in the "
        "event. Rows that were cut off then count as if they had ended, which can hide a gain or invent one. Pass "
        f"--event {as_argument(flag)} and --horizon with the time that matters. If none was cut off, pass "
        "--allow censored_reward."
    )
    return [Notice("censored_reward", message, (flag,))]


def _has(name: str, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, name_words(name)))


def _names_event(column: str, reward: str) -> bool:
    words, of_reward = name_words(column), name_words(reward)
    stems = {word[:_STEM] for word in of_reward if len(word) >= _STEM and of_reward & {"to", "until"}}
    awaited = any(word[:_STEM] in stems for word in words)
    status = "status" in words and words <= _WITH_STATUS
    return bool(_has(column, _CENSORING) or _has(column, _EVENT) or status or awaited) and not words & _EARLIER


def _is_flag(cells: pl.Series) -> bool:
    if cells.dtype.is_nested() or cells.head(100).drop_nulls().n_unique() > _MOST_FLAG_VALUES:
        return False
    return 2 <= cells.drop_nulls().n_unique() <= _MOST_FLAG_VALUES


def _same_in(pile: np.ndarray, cells: pl.Series) -> bool:
    """And not only there: a flag for the longest duration itself says nothing of the others."""
    same = cells.eq_missing(cells[int(pile.argmax())]).to_numpy()
    return bool(same[pile].all() and same[~pile].any() and same.mean() ** pile.sum() < _LUCK)
