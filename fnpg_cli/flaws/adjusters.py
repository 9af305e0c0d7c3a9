"""The columns that the nuisance models adjust for without being asked: dates, lists of numbers and eligibility."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from fnpg_cli.files import maxima
from fnpg_cli.flaws.leaks import giving_away_reward, ruling_out_action
from fnpg_cli.flaws.sample import Sample
from fnpg_cli.logs.cells import kinds
from fnpg_cli.logs.cells.dates import DAY, STAMP, date_features
from fnpg_cli.logs.cells.profile import span
from fnpg_cli.logs.layout import GIVES_AWAY_REWARD, Layout
from fnpg_cli.logs.log import Feature

_MOST_ELIGIBILITY = 32  # columns; a catalogue has thousands, of which those that vary most will do
_NEW_SHARE = 0.01  # of the rows; fewer in new levels cannot move an estimate far
_SAME_TIME = 1.0  # days; --time may be only the day of the decision
_PROFILED_ROWS = 200  # enough to see that a column holds no dates and no lists


@dataclass
class Automatic:
    adjusters: list[Feature] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # column: reason
    times: list[Feature] = field(default_factory=list)  # those of the adjusters that are about time


def dates_and_lists(sample: Sample, layout: Layout, free: Collection[str]) -> Automatic:
    """`free` are the columns that have no use yet, and are not ignored."""
    found = Automatic()
    for name in sorted(free, key=str.casefold):
        parts, timed = _parts(sample, layout, name)
        log = sample.with_features(parts)
        varying = [part for part, column in zip(parts, log.x.T, strict=True) if len(np.unique(column)) > 1]
        # The month follows from the time itself; it is there for a policy, which cannot use the time of the past.
        varying = [part for part in varying if part.part != "month"]
        if varying and (
            sign := name not in (layout.roles.time, layout.roles.since) and _recorded_later(sample, varying)
        ):
            found.left_out[name] = f"recorded after the decision, it seems: {sign}"
        else:
            found.adjusters += varying
            found.times += varying if timed else []
    return found


def ignored_dates(sample: Sample, layout: Layout, ignored: Collection[str]) -> list[Feature]:
    """Nothing adjusts for these, but they still show a change over time. With --time, the others are of no interest."""
    time = layout.roles.time
    names = [name for name in ignored if name in sample.columns and time in (None, name)]
    return dates_and_lists(sample, layout, [name for name in names if _parts(sample, layout, name)[1]]).times


def _parts(sample: Sample, layout: Layout, name: str) -> tuple[list[Feature], bool]:
    """Also whether they are about time."""
    cells = sample.columns[name]
    if name == layout.roles.since:
        return date_features(name, ""), True
    if name == layout.roles.time:
        return date_features(name, "") if kinds.in_epoch(*span(cells)) else [Feature(name, "number")], True
    if cells.dtype == pl.String and not cells.drop_nulls().head(_PROFILED_ROWS).str.contains(f"{STAMP}|^\\[").any():
        return [], False
    profile = sample.profile(name)
    reason = kinds.classify(name, profile, wanted=False)
    if not isinstance(reason, str):
        return [], False
    return kinds.parts_of(name, reason, profile, layout.spelling.date_order), reason == kinds.TIMESTAMP


def _recorded_later(sample: Sample, parts: list[Feature]) -> str | None:
    log = sample.with_features(parts)
    if giving_away_reward(log):
        return GIVES_AWAY_REWARD
    # Only its gaps: a date whose values go with the action is a change over time, which must not be hidden.
    first = log.x[:, 0]
    gaps = np.isnan(first) | ((first == 0) & (parts[0].part == "length"))
    if ruling_out_action(replace(log, features=(parts[0],), x=np.where(gaps, np.float32(np.nan), 0)[:, None])):
        return "its gaps give away the action"
    if parts[0].part == "time" and log.time is not None and kinds.in_epoch(log.time.min(), log.time.max()):
        later = np.count_nonzero(first > log.time / DAY + _SAME_TIME)
        return "it is later than --time" if 2 * later > np.count_nonzero(~gaps) else None
    return None


def new_levels(sample: Sample, features: Sequence[Feature]) -> list[Feature]:
    """A policy's categories again, with a fresh log's own levels: a site that it never saw may still confound."""
    found = []
    for feature in features if sample.log.propensity is None else ():
        cells = sample.columns[feature.source]
        if feature.kind == "category" and (~cells.is_in(feature.levels)).sum() >= _NEW_SHARE * len(sample):
            counts = cells.drop_nulls().value_counts(name="n").sort("n", "v", descending=[True, False])
            found.append(replace(feature, levels=tuple(counts["v"].head(maxima.LEVELS))))
    return found


def eligibility_adjusters(sample: Sample, layout: Layout, excluded: Collection[str]) -> list[Feature]:
    """Rows that may have an action often differ from those that may not."""
    if sample.log.eligible is None:
        return []
    shares = sample.log.eligible.mean(axis=0)
    varying = [place for place in np.argsort(np.abs(shares - 0.5), kind="stable").tolist() if 0 < shares[place] < 1]
    columns = (layout.eligibility.get(layout.actions[place]) for place in sorted(varying[:_MOST_ELIGIBILITY]))
    return [Feature(name, "boolean") for name in columns if name is not None and name not in excluded]
