"""Testing the logged actions against time: a ramped split, or an action that starts or stops."""

from collections.abc import Iterator, Sequence

import numpy as np

from fnpg_cli.core.messages import Notice, listing, quote
from fnpg_cli.flaws.audit import IF_TAMPERED, beyond_propensities, bins_of, least_chance
from fnpg_cli.flaws.groups import Groups
from fnpg_cli.flaws.keys import Key
from fnpg_cli.logs.layout import Periods
from fnpg_cli.logs.log import Feature, Log, sources
from fnpg_cli.logs.words import name_words

_FALSE_ALARMS = 1e-4  # for all the actions at both ends
_LEAST_PERIOD = 0.02  # of the rows; a shorter absence is too small to matter
_PERIODS = 12  # between which the effects are compared
_ROUND_TIMES = 1, 24, 96  # in a day
_OF_BIRTH = {"birth", "birthday", "birthdate", "born", "dob"}


def period_notices(log: Log) -> list[Notice]:
    """The features of `log` are the parts of its dates."""
    if absence := next(_absences(log), None):
        return [absence]
    return ramp_notices([] if log.propensity is None else beyond_propensities(log, log.propensity))


def period_keys(log: Log) -> list[Key]:
    """The rows in a few periods, by each date. However fine a date is, these have enough rows to compare."""
    pairs = zip(log.features, log.x.T, strict=True)
    return [Key((part.source,), "date", Groups.of(bins_of(part, times))) for part, times in pairs if _is_time(part)]


def decision_periods(log: Log, named: str | None) -> Periods | None:
    """By the `named` date, or else by the latest: the others are likely to be about the row's past."""
    pairs = zip(log.features, log.x.T.astype(np.float64), strict=True)
    dates = {part: times[~np.isnan(times)] for part, times in pairs if _is_time(part) and not np.isnan(times).all()}
    possible = [part for part in dates if not name_words(part.source) & _OF_BIRTH]
    if not (part := max(possible, key=lambda part: (part.source == named, np.median(dates[part])), default=None)):
        return None
    starts = np.quantile(times := dates[part], np.arange(1, _PERIODS) / _PERIODS, method="higher")
    if part.is_date:  # so that a warning can name the start
        per_day = next((count for count in _ROUND_TIMES if np.ptp(times) * count >= _PERIODS), _ROUND_TIMES[-1])
        starts = np.round(starts * per_day) / per_day
    starts = np.unique(starts[(starts > times.min()) & (starts <= times.max())])
    return Periods(part, tuple(starts.tolist())) if len(starts) else None


def ramp_notices(suspects: Sequence[Feature]) -> list[Notice]:
    message = (
        f"The propensities do not fit the log: the actions' shares change with {listing(sources(suspects))}, as when a "
        "split is ramped up. If so, give each row's true propensity. If those are lost, and nothing but the date and "
        "the features swayed the draw, pass --propensity estimate. If that column was recorded after the decision, "
        f"remove it from the log, or --ignore it and name the decision's own --time. {IF_TAMPERED}"
    )
    return [Notice("propensity_mismatch", message, sources(suspects))] if suspects else []


def _absences(log: Log) -> Iterator[Notice]:
    for feature, times in zip(log.features, log.x.T, strict=True):
        if not _is_time(feature):
            continue
        known = ~np.isnan(times)
        for action in np.unique(log.action[known]).tolist():
            could = known if log.eligible is None else known & log.eligible[:, action]
            got = known & (log.action == action)
            chance = got.sum() / could.sum()
            chance = chance if log.propensity is None else min(chance, least_chance(log.propensity[got]))
            ends = {"before": times[got].min(), "after": times[got].max()}
            for side, end in ends.items():
                rows = np.count_nonzero(could & (times < end if side == "before" else times > end))
                if rows >= _LEAST_PERIOD * len(log) and (1 - chance) ** rows < _FALSE_ALARMS / (2 * len(log.actions)):
                    when = np.datetime64(int(end // 1), "D") if feature.part else f"{end:.10g}"
                    yield Notice(
                        "action_period",
                        f"{quote(log.actions[action])} was never logged where {quote(feature.source)} is {side} {when} "
                        f"({rows / len(log):.0%} of the rows), so its effect cannot be told from a change over time. "
                        "Say which rows could get it with --eligible, or keep only the period that has every action.",
                    )


def _is_time(part: Feature) -> bool:
    """Rather than an hour or a weekday, which come round again."""
    return part.part in ("time", "")
