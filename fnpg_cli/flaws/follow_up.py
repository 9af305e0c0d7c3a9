"""Whether a log's rows were followed for long enough to say what happens by the horizon."""

import math

import numpy as np

from fnpg_cli.core.messages import FnpgError, Notice, counted, quote
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.life_table import TIMES, LifeTable
from fnpg_cli.logs.log import Log

_FEW, _ENOUGH = 0.1, 0.2  # shares of the rows that are still followed: to warn, and for a horizon that is suggested
_LEAST_ROWS = 5  # that reach the horizon, for the stretch before it to be more than a guess
_OPEN = 0.05  # of the rows; if fewer are still without the event, it hardly matters how they go on
_ACTION_ROWS = 100  # for an action's own follow-up to be judged
_PILE_ROWS, _PILE_SHARE = 10, 0.02


def follow_up_notices(log: Log, layout: Layout) -> list[Notice]:
    """`log` is a fair sample of the rows."""
    if not (horizon := layout.roles.horizon) or not layout.completeness:
        return []
    table, longest = LifeTable.of(log, np.ones(len(log))), layout.completeness.longest
    if longest < horizon and table.pooled().without_event[-1] > _OPEN:
        raise FnpgError(
            f"--horizon {horizon:g} is beyond all follow-up: the longest duration is {longest:.4g}, so the log cannot "
            f"say what happens by then. {_remedy(table.pooled(), horizon)}"
        )
    return _reversed_flag(log, layout) or _short(table, log, horizon, "rows")


def later_follow_up_notices(later: Log, layout: Layout) -> list[Notice]:
    """For the rows that --time holds out, which are the most cut off."""
    if not (horizon := layout.roles.horizon):
        return []
    found = _short(LifeTable.of(later, np.ones(len(later))), later, horizon, "of the later rows that give the value")
    return [Notice(notice.code, f"{notice.message} Or leave out --time.") for notice in found]


def _short(table: LifeTable, log: Log, horizon: float, rows: str) -> list[Notice]:
    counts = table.at_risk[0]
    each = [
        (f"rows of {quote(log.actions[place])}", table.of_action(place))
        for place in np.flatnonzero(counts >= _ACTION_ROWS).tolist()
    ]
    found = []
    for whose, one in [(rows, table.pooled()), *each]:
        fading = one.still_followed[:, 0] < _FEW
        if fading.any() and one.without_event[fading.argmax(), 0] > _OPEN:
            reach, hardly = int(one.known[-1, 0]), one.known[-1, 0] < _LEAST_ROWS
            effect = "the last stretch is a guess" if hardly else "the last stretch rests on those few"
            message = (
                f"{f'Only {reach:,}' if reach else 'None'} of {one.at_risk[0, 0]:,.0f} {whose} reached the horizon of "
                f"{horizon:g} without the event, so {effect}. {_remedy(one, horizon)}"
            )
            found.append(Notice("no_follow_up" if hardly else "short_follow_up", message))
    return sorted(found, key=lambda notice: notice.code != "no_follow_up")[:1]


def _remedy(table: LifeTable, horizon: float) -> str:
    """From the table of one action."""
    steps = int(np.sum((table.still_followed[:, 0] >= _ENOUGH) & (table.at_risk[1:, 0] >= _LEAST_ROWS)))
    if not (longest := TIMES[min(steps, len(TIMES) - 1)] * horizon * bool(steps)):
        return "Give a far shorter horizon, in the units of the durations."
    unit = 10.0 ** (math.floor(math.log10(longest)) - 1)
    return f"The log can support --horizon {longest // unit * unit:g}."


def end_of_study(durations: np.ndarray) -> np.ndarray | None:
    """(rows,) those with the longest duration, if they are so many that they must have been cut off together."""
    pile = durations == durations.max()
    return pile if pile.sum() >= max(_PILE_ROWS, _PILE_SHARE * len(pile)) else None


def _reversed_flag(log: Log, layout: Layout) -> list[Notice]:
    assert log.followed is not None and log.event is not None and layout.roles.horizon
    pile, longest = end_of_study(log.followed), log.followed.max()
    if not layout.roles.event or pile is None or not log.event[pile].all() or log.event.all():
        return []
    message = (
        f"All {counted(int(pile.sum()), 'row')} with the longest duration, {longest * layout.roles.horizon:.4g}, count "
        f"as events, which is how rows look that were cut off. If a yes in {quote(layout.roles.event)} has the other "
        "meaning, swap its values. If they did all end then, pass --allow censored_reward."
    )
    return [Notice("censored_reward", message)]
