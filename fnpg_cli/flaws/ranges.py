"""Actions that stop abruptly along a number: at an age limit, or on a day that is written as a number."""

from collections.abc import Iterator, Sequence

import numpy as np

from fnpg_cli.core.notices import Notice
from fnpg_cli.core.text import quote
from fnpg_cli.logs.layout import Cutoff
from fnpg_cli.logs.log import Log

_LEAST_SHARE = 0.02  # of the rows; a smaller range is too small to matter
_LAST_ROWS = 30  # of an action, which give its rate just before it stops
_EXPECTED = 30  # rows that would have got it at that rate; an action that only fades has far fewer
_QUICK_ROWS = 2000  # enough to see that an action reaches both ends of a column


def find_cutoffs(log: Log) -> list[Cutoff]:
    """The features of `log` are numbers."""
    return [
        cutoff
        for feature, values in zip(log.features, log.x.T, strict=True)
        for cutoff in _cutoffs(log, feature.name, np.ascontiguousarray(values))
    ]


def _cutoffs(log: Log, name: str, values: np.ndarray) -> Iterator[Cutoff]:
    known = ~np.isnan(values)
    for sign in (1, -1) if known.any() else ():
        signed = sign * values
        far = np.quantile(signed[known][:_QUICK_ROWS], 1 - _LEAST_SHARE / 2)
        for action in np.setdiff1d(np.arange(len(log.actions)), log.action[signed >= far]).tolist():
            got = np.sort(signed[known & (log.action == action)])
            if len(got) < _LAST_ROWS:
                continue
            could = signed if log.eligible is None else signed[log.eligible[:, action]]
            beyond, start = np.count_nonzero(could > got[-1]), got[-_LAST_ROWS]
            rate = np.count_nonzero(got >= start) / (np.count_nonzero(could >= start) - beyond)
            if beyond >= _LEAST_SHARE * len(log) and rate * beyond >= _EXPECTED:
                yield Cutoff(action, name, sign > 0, float(sign * got[-1]), beyond / len(log))


def cutoff_notices(cutoffs: Sequence[Cutoff], actions: Sequence[str]) -> list[Notice]:
    if not cutoffs:
        return []
    widest = max(cutoffs, key=lambda cutoff: cutoff.share)
    more = f" There are {len(cutoffs):,} such ranges in all." if len(cutoffs) > 1 else ""
    message = (
        f"{quote(actions[widest.action])} was never logged where {quote(widest.feature)} is "
        f"{'above' if widest.above else 'below'} {widest.last:.7g} ({widest.share:.0%} of the rows), so a policy "
        f"fitted on this log does not give it there.{more} If a rule kept rows from an action, state it with "
        "--eligible."
    )
    return [Notice("action_range", message)]
