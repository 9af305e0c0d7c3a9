"""Columns that were recorded after the decision, as far as they show it by giving away the reward or the action."""

from collections.abc import Iterator

import numpy as np

from fnpg_cli.core.messages import Notice, listing
from fnpg_cli.logs.log import Feature, Log, sources
from fnpg_cli.logs.words import NO

_FALSE_ALARMS = 1e-5  # for each group that is tested, of which a log has hundreds
_CERTAIN = 0.99  # leaves room for a few slips in the records
_COVERED = 0.1  # of the rare outcomes; a smaller group in which they are certain may be a real segment
_EXACT = 0.98  # of the reward's variance. A column that explains nine tenths is often a proper feature.
_RANKED_ROWS = 2000  # plenty to see so strong a relation
_USUAL = 0.5  # a value that this share of the rows have is the usual one
_COMMON_ACTION = 0.1  # of the rows; a rarer action may be absent from a group by design
_LEAST_ROWS, _LEAST_SHARE = 30, 0.1  # of an action's rows, or of the log's, for a group to say anything
_NOTHING = (*NO, "0", "none", "never", "nothing")


def giving_away_reward(log: Log) -> list[str]:
    """Of a duration, that is to give away whether the event came, or when. Being cut off may well be foreseen."""
    if log.event is None:
        log = log if log.followed is None else log.take(log.known)
        values, counts = np.unique(log.reward, return_counts=True)
        if len(values) < 2:
            return []
        rare = log.reward != values[counts.argmax()] if counts.max() >= _USUAL * len(log) else None
        amounts, ranked = log.reward, np.arange(min(len(log), _RANKED_ROWS))
    else:
        assert log.followed is not None
        rare = log.event if 0 < log.event.mean() < 1 else None
        amounts, ranked = log.followed, np.flatnonzero(log.event)[:_RANKED_ROWS]
    return list(
        sources(
            feature
            for feature, column in zip(log.features, np.ascontiguousarray(log.x.T), strict=True)
            if _exact(feature, column[ranked], amounts[ranked])
            or (rare is not None and _makes_certain(feature, column, rare))
        )
    )


def reward_leak_notices(columns: list[str]) -> list[Notice]:
    message = (
        f"The reward is given away by {listing(columns, 20)}. If that was recorded after the decision, it makes a "
        "policy look better than it is: pass it to --ignore. If it was known before, as a baseline is, pass it to "
        "--adjust; or to let the policy use it, pass --allow leaking_reward."
    )
    return [Notice("leaking_reward", message, tuple(columns))] if columns else []


def _exact(feature: Feature, column: np.ndarray, reward: np.ndarray) -> bool:
    known = ~np.isnan(column)
    column, reward = column[known].astype(np.float64), reward[known]
    if len(column) < max(_LEAST_ROWS, _LEAST_SHARE * len(known)) or not np.ptp(column) or not np.ptp(reward):
        return False
    reward = (reward - reward.mean()) / np.ptp(reward)
    if feature.kind == "category":
        level = np.unique(column, return_inverse=True)[1]
        left = reward - (np.bincount(level, reward) / np.bincount(level))[level]
        freedom = len(level) - level.max() - 1
        return freedom >= _LEAST_ROWS and left @ left / freedom < (1 - _EXACT) * reward.var()
    pairs = (column, reward), (_ranks(column), _ranks(reward))
    return max(np.corrcoef(*pair)[0, 1] ** 2 for pair in pairs) > _EXACT


def _ranks(values: np.ndarray) -> np.ndarray:
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[place]


def _makes_certain(feature: Feature, column: np.ndarray, rare: np.ndarray) -> bool:
    """A column that only rules the rare outcome out, as "has no account" may, does not count."""
    least = max(np.log(_FALSE_ALARMS) / np.log(rare.mean()), _COVERED * rare.sum())
    if any(group.sum() >= least and rare[group].mean() >= _CERTAIN for group in _marked_groups(feature, column)):
        return True
    known = ~np.isnan(column)
    column, rare = column[known], rare[known]
    if feature.kind == "category":
        rows, events = (np.bincount(column.astype(np.intp), weight) for weight in (None, rare))
        certain = (events >= _CERTAIN * rows) & (rows * np.log(max(rare.mean(), 1e-9)) < np.log(_FALSE_ALARMS))
        return bool(rows[certain].sum() >= least)
    if rare.all() or not rare.any():
        return False
    for signed in (column, -column):
        edge = signed[~rare].max()
        if (tail := np.count_nonzero(signed > edge)) >= least:
            # A strong but proper feature fades: the rows next to its certain tail nearly all have the outcome too.
            below = signed <= edge
            if rare[below][np.argsort(-signed[below], kind="stable")[:tail]].mean() < (rare.mean() + 1) / 3:
                return True
    return False


def _marked_groups(feature: Feature, column: np.ndarray) -> Iterator[np.ndarray]:
    """The rows with a gap, those without, and those that lack the usual value, such as a spend of 0."""
    missing = np.isnan(column)
    if missing.any():
        yield from (missing, ~missing)
    some = column[~missing][:_RANKED_ROWS]
    if len(some) and np.mean(some == (middle := np.sort(some)[len(some) // 2])) >= _USUAL:
        yield ~missing & (column != middle)


def ruling_out_action(log: Log, control: int | None = None) -> list[str]:
    """Columns that rule an action out as one that was filled in afterwards would, such as "opened the e-mail".

    Such a column is empty, or has one value, in all the rows of that action. So has "is a member" where only members
    were mailed, but a menu seldom rules out the `control`, and nothing follows from the control alone.
    """
    counts = np.bincount(log.action, minlength=len(log.actions))
    tested = [action for action, count in enumerate(counts) if count >= _COMMON_ACTION * len(log) or action == control]
    got = {action: np.flatnonzero(log.action == action) for action in tested if counts[action]}

    def rules_out(action: int, group: np.ndarray) -> bool:
        could = np.ones(len(log), bool) if log.eligible is None else log.eligible[:, action]
        rows, rate = np.count_nonzero(could & group), counts[action] / could.sum()
        least = max(_LEAST_ROWS, (action != control) * _LEAST_SHARE * (could.sum() - counts[action]))
        absent = np.count_nonzero(group[got[action]]) <= (1 - _CERTAIN) * rows * rate
        return bool(absent and rows >= least and (1 - rate) ** rows < _FALSE_ALARMS)

    def follows(action: int, feature: Feature, column: np.ndarray) -> bool:
        missing, values = np.isnan(column), np.sort(column[got[action][:_RANKED_ROWS]])
        if missing.any() and (rules_out(action, missing) or rules_out(action, ~missing)):
            return True
        usual = values[len(values) // 2]
        if control not in (None, action) or np.mean(values == usual) < _USUAL:
            return False
        if not rules_out(action, other := ~missing & (column != usual)):
            return False
        nothing = feature.levels[int(usual)].lower() in _NOTHING if feature.levels else usual == 0
        in_every_action = np.bincount(log.action[~other], minlength=len(counts))[list(got)].all()
        return action == control or bool(in_every_action and (nothing or not np.ptp(log.action[other])))

    pairs = zip(log.features, np.ascontiguousarray(log.x.T), strict=True)
    return list(sources(pair[0] for pair in pairs if any(follows(action, *pair) for action in got)))
