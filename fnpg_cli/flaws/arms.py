"""Noticing that the action's column is not the arm that each row was assigned."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from scipy.special import chdtrc

from fnpg_cli.core.messages import Notice, as_argument, counted, listing, quote
from fnpg_cli.flaws.audit import wrong_totals
from fnpg_cli.flaws.sample import Sample
from fnpg_cli.logs.actions import ActionSet
from fnpg_cli.logs.cells.values import yes_no
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.words import name_words

_STRAY = re.compile(
    r"(?i)[\W_]+multiple[\W_]*|multi(ple)?[\W_](exposure|variant|arm|group)s?|[\W_]*(unknown|undefined|error|invalid"
    r"|missing|null|nan|n/?a|(un|not[\W_]?)(assigned|set|exposed|bucketed))[\W_]*"
)
_ASSIGNED = re.compile(r"assign[a-z]*|randomi[sz]ed|allocat[a-z]*|itt|intent(ion)?")  # a whole word of a name
_LUCK = 1e-6  # that a column only seems to go with the action, or to exclude it
_WEAK, _STRONG = 0.2, 0.5  # correlations with the action: as when 8% take it up, and when three in four follow the draw
_MORE_ARMS = 2  # than actions, since several arms may give the same one


def stray_notices(action_set: ActionSet) -> list[Notice]:
    """Labels that a platform gives to rows whose arm it does not know. A lone arm's rival is a control, by any name."""
    control, logged = action_set.named_control, action_set.logged
    stray = [place for place in logged if _STRAY.fullmatch(action_set.labels[place]) and place != control]
    labels, rows = (action_set.labels[place] for place in stray), sum(action_set.rows[place] for place in stray)
    message = (
        f"The action is {listing(labels)} in {counted(rows, 'row')}, which looks like "
        "a label for rows that saw several arms or failed, and not like something that a policy could give. If their "
        "first arm is known, give them that. Otherwise remove those rows, which is fair only if every arm lost them "
        "alike. If it is a real action, pass --allow stray_action."
    )
    return [Notice("stray_action", message)] if stray and len(logged) - len(stray) > 1 else []


def wrong_action_notices(sample: Sample, layout: Layout, found: Sequence[Notice]) -> list[Notice]:
    """`found` are the audit's notices, which such a fault would explain."""
    blamed = tuple(dict.fromkeys(name for notice in found for name in notice.columns))
    unfit = any(notice.code in ("propensity_mismatch", "propensity_of_treated") for notice in found)
    misfit = unfit and sample.log.propensity is not None and bool(wrong_totals(sample.log))
    action = str(layout.roles.action)
    if others := _other_arms(sample, action, blamed if misfit else ()):
        arms = as_argument(",".join(sorted([action, *others])))
        message = (
            f"{quote(action)} looks like one of a set of arms, with {listing(others, 20)}: no row has two of them. "
            f"Its no then pools the other arms with the control. If they are arms, pass --action {arms}. If they "
            "only ruled it out, or came after it, pass --allow wrong_action."
        )
    elif not _is_named_assigned(action) and (assigned := _assignment(sample, misfit, blamed)):
        evidence = "is named like an assignment" if sample.log.propensity is None else "fits the propensities"
        message = (
            f"{quote(assigned)} {evidence}, and {quote(action)} differs from it, as when some do not take "
            "up what they were assigned. Those who do may differ from the rest, which estimating the propensities "
            f"cannot mend. If that is the arm that was drawn, pass --action {as_argument(assigned)} --ignore "
            f"{as_argument(action)}: a policy can only assign. If not, pass --allow wrong_action."
        )
    else:
        return []
    return [Notice("wrong_action", message, blamed)]


def _other_arms(sample: Sample, action: str, blamed: Sequence[str]) -> list[str]:
    """Yes/no columns that exclude the action and each other. A menu does that too, so it takes one more sign."""
    meaning = _as_flags(pl.Series("v", sample.log.actions))
    if meaning is None or sorted(meaning.tolist()) != [False, True]:
        return []
    given = meaning[sample.log.action]
    apart = {
        name: yes
        for name, cells in sample.columns.items()
        if (yes := _as_flags(cells)) is not None
        and not (yes & given).any()
        and (1 - given.mean()) ** yes.sum() < _LUCK
        and not (yes | given).all()  # which is only the action again
    }
    alike = [name for name in apart if _stem(name) & _stem(action) or name in blamed]
    # Several that are named after each other, and not after the action, are the levels of some feature.
    unrelated = len(apart) > 1 and not set.intersection(*map(_stem, apart))
    for names, least in ((list(apart), int(not unrelated)), (alike, 0)):
        each = np.sum([given, *(apart[name] for name in names)], axis=0)
        if names and least <= each.min() and each.max() == 1:
            return names
    return []


def _as_flags(cells: pl.Series) -> np.ndarray | None:
    """An empty cell is no."""
    if cells.dtype == pl.String and cells.head(100).n_unique() <= 3:
        text = cells.str.strip_chars().replace("", None)
        cells = text.cast(pl.Float64, strict=False).fill_null(yes_no(text)).fill_null(-1.0 * text.is_not_null())
    if not (cells.dtype.is_numeric() or cells.dtype == pl.Boolean):
        return None
    numbers = np.nan_to_num(cells.cast(pl.Float64).to_numpy())
    return numbers == 1 if ((numbers == 0) | (numbers == 1)).all() else None


def _stem(name: str) -> set[str]:
    return name_words(name) - {"is", "has", "was", "flag"}


def _assignment(sample: Sample, misfit: bool, blamed: Sequence[str]) -> str | None:
    """The column that is likeliest to be the draw. `misfit` is for an action whose totals show that it is not."""
    log, found = sample.log, {}
    named = [name for name in sample.columns if _is_named_assigned(name)]
    suspects = named if log.propensity is None else sample.columns if misfit else dict.fromkeys([*blamed, *named])
    for name, arm in _arm_like(sample, suspects):
        counts = _crossed(arm, log.action)
        strength = _association(counts)
        # A stratum that was drawn unevenly, or that lost rows, goes with the action too. So it takes a further sign.
        if misfit:
            likely = strength > _WEAK or name in named or not counts.all()
        else:
            # Only swaps both ways leave the totals alone. "Opened the mail" goes one way, and follows the action.
            swapped = bool(np.count_nonzero(counts) > len(counts) if name in named else counts.all())
            likely = swapped and (strength > _STRONG or _has_labels(sample.columns[name], log.actions))
        drawn = replace(log, action=arm, actions=tuple(map(str, range(len(counts)))), eligible=None, untried=None)
        if strength and likely and (log.propensity is None or not wrong_totals(drawn)):
            found[name] = name in named, strength
    return max(found, key=found.__getitem__, default=None)


def _is_named_assigned(name: str) -> bool:
    return any(map(_ASSIGNED.fullmatch, name_words(name)))


def _has_labels(cells: pl.Series, actions: Sequence[str]) -> bool:
    return cells.dtype == pl.String and _as_flags(cells) is None and bool(cells.is_in(actions).all())


def _arm_like(sample: Sample, names: Iterable[str]) -> Iterator[tuple[str, np.ndarray]]:
    """The full columns with about as few values as there are actions, each as codes."""
    most = len(sample.log.actions) + _MORE_ARMS
    for name in names:
        cells = sample.columns.get(name)
        if cells is None or cells.dtype.is_nested() or cells.head(10 * most).n_unique() > most:
            continue
        if not cells.has_nulls() and 1 < cells.n_unique() <= most:
            yield name, cells.rank("dense").to_numpy().astype(np.intp) - 1


def _crossed(arm: np.ndarray, action: np.ndarray) -> np.ndarray:
    """(arms, logged actions) rows."""
    logged, place = np.unique(action, return_inverse=True)
    return np.bincount(arm * len(logged) + place, minlength=(arm.max() + 1) * len(logged)).reshape(-1, len(logged))


def _association(counts: np.ndarray) -> float:
    """Cramér's V, or 0 if it may be luck."""
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    squares, (rows, columns) = float(((counts - expected) ** 2 / expected).sum()), counts.shape
    sure = columns > 1 and chdtrc((rows - 1) * (columns - 1), squares) < _LUCK
    return float(np.sqrt(squares / counts.sum() / (min(rows, columns) - 1))) if sure else 0.0
