"""Vowpal Wabbit's events, whichever format they came in, as a table."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import polars as pl

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.notices import Notice
from fnpg_cli.core.text import quote
from fnpg_cli.files import maxima
from fnpg_cli.files.source import Source
from fnpg_cli.files.spooled import Record, record_frames, spool_frames
from fnpg_cli.files.text import TextFile

Features = dict[str, str | float]
TAG, FIRST_WORD = "their tag", "their first feature"
_ELIGIBLE = "eligible:"
_ROLES = ("action", "reward", "propensity", "weight")


@dataclass
class Event:
    context: Features
    choices: list[dict[str, str]]  # each available action's possible names, by where the name comes from
    logged: int | None = None  # a position in `choices`; None if the event is unlabelled
    cost: float = 0.0
    probability: float = 0.0
    weight: float | None = 1.0
    listed: bool = True  # False if any action was available, not only those in `choices`
    extra: Record = field(default_factory=dict)


def add_feature(features: Features, name: str, value: str | float) -> None:
    """Numbers under one name add up, as in Vowpal Wabbit; texts are joined, whatever their order."""
    if (old := features.get(name)) is None:
        features[name] = value
    elif isinstance(old, float) and isinstance(value, float):
        features[name] = old + value
    else:
        features[name] = " ".join(sorted({*str(old).split(" "), str(value)}))


def possible_names(features: Features) -> dict[str, str]:
    texts = {name: value for name, value in features.items() if isinstance(value, str)}
    ids_first = sorted(texts, key=lambda name: not name.lower().endswith("id"))
    return {f"the feature {quote(name)}": texts[name] for name in ids_first}


def open_events(file: TextFile, events: Callable[[], Iterable[Event]], scratch: Path, *, explain: bool) -> Source:
    """Reads the events twice: first to see how actions can be named. `explain` says how in a warning."""
    key, names, listed = _naming(events())
    if len(names) > maxima.ACTIONS:
        raise FnpgError(f"{file.name} has more than the limit of {maxima.ACTIONS:,} actions. Group them.")
    records = _records(events(), key, names if listed else None)
    source = spool_frames(record_frames(records, file.name, pl.Categorical), file.name, scratch)
    message = (
        f"The actions of {file.name} are named by {key or 'their position in the event, from 1'}, and their other "
        "features are not used. To name them otherwise, give each a tag."
    )
    notices = [*file.notices, *source.notices, *([Notice("vw_action_names", message)] if explain and names else [])]
    roles: Record = {role: role for role in _ROLES} | {"eligible": _ELIGIBLE if listed else None}
    return replace(source, notices=notices, sparse=True, roles=roles)


def _naming(events: Iterable[Event]) -> tuple[str | None, list[str], bool]:
    """The first source of names that tells the actions of every event apart, its names, and whether any are listed."""
    candidates: dict[str, dict[str, None]] | None = None
    most, listed = 0, False
    for event in events:
        most, listed = max(most, len(event.choices)), listed or event.listed
        if candidates is None and event.choices:
            candidates = {key: {} for key in event.choices[0]}
        for key, seen in list((candidates or {}).items()):
            names = dict.fromkeys(choice.get(key, "") for choice in event.choices)
            seen |= names
            if "" in names or len(names) < len(event.choices) or (len(seen) > maxima.ACTIONS and key != TAG):
                candidates = {other: found for other, found in (candidates or {}).items() if other != key}
            elif len(seen) > maxima.ACTIONS:
                return key, list(seen), listed
    for key, seen in (candidates or {}).items():
        return key, list(seen), listed
    return None, [str(place + 1) for place in range(most)], listed


def _records(events: Iterable[Event], key: str | None, every_action: list[str] | None) -> Iterator[Record]:
    for event in events:
        names = [choice[key] if key else str(place + 1) for place, choice in enumerate(event.choices)]
        record: Record = dict.fromkeys(_ROLES) | event.extra
        if event.logged is not None:
            values = names[event.logged], 0.0 - event.cost, event.probability, event.weight
            record |= zip(_ROLES, values, strict=True)
        for name, value in event.context.items():
            record[f"feature.{name}" if name in record or name.startswith(_ELIGIBLE) else name] = value
        if every_action is not None:
            record |= {_ELIGIBLE + name: True for name in (names if event.listed else every_action)}
        yield record
