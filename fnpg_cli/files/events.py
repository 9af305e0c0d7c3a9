"""Vowpal Wabbit's events, whichever format they came in, as a table."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import polars as pl

from fnpg_cli.core.notices import Notice
from fnpg_cli.files import maxima
from fnpg_cli.files.event_style import ALL_FEATURES, FEATURE, FIRST_WORD, POSITION, TAG, EventScan, key_words
from fnpg_cli.files.options import EventStyle
from fnpg_cli.files.source import Source
from fnpg_cli.files.spooled import Record, record_frames, spell, spool_frames
from fnpg_cli.files.text import TextFile

_ELIGIBLE = "eligible:"
_ROLES = ("action", "reward", "propensity", "weight")
_LONG_ROLES = ("decision", "chosen")
_OWN = "item."  # before the name of an action's feature, since a shared feature may have the same


@dataclass
class Features:
    """A feature that is given twice adds up, as in Vowpal Wabbit."""

    numbers: dict[str, float] = field(default_factory=dict)
    texts: dict[str, dict[str, float]] = field(default_factory=dict)  # the amount of each value, as in genre=war

    def add(self, name: str, amount: float, text: str | None = None) -> None:
        amounts, key = (self.numbers, name) if text is None else (self.texts.setdefault(name, {}), text)
        amounts[key] = amounts.get(key, 0) + amount  # a long whole number, such as an id, stays exact

    def renamed(self, prefix: str) -> "Features":
        numbers = {prefix + name: own for name, own in self.numbers.items()}
        return Features(numbers, {prefix + name: own for name, own in self.texts.items()})

    def columns(self, flagged: Collection[str] = ()) -> Record:
        found: Record = dict(self.numbers)
        for name, values in self.texts.items():
            if name in flagged:
                found |= {f"{name}={text}": found.get(f"{name}={text}", 0.0) + own for text, own in values.items()}
            else:
                found[name] = " ".join(sorted(values))
        return found


def possible_names(features: Features, tag: str, first_word: str = "") -> dict[str, str]:
    """An action's name by each key that gives it one."""
    columns = features.columns()
    every = " ".join(
        f"{name}={own}" if isinstance(own, str) else name if own == 1 else f"{name}:{spell(own)}"
        for name, own in sorted(columns.items())
    )
    named = [*features.texts, *(name for name in features.numbers if re.search(r"(?i:(^|[._])id)$|[a-z]I[dD]$", name))]
    names = {TAG: tag, **{FEATURE + name: spell(columns[name]) for name in named}}
    return {key: name for key, name in (names | {FIRST_WORD: first_word, ALL_FEATURES: every}).items() if name}


@dataclass
class Event:
    context: Features
    choices: list[dict[str, str]]  # each available action's possible names, by key
    logged: int | None = None  # a position in `choices`; None if the event is unlabelled
    cost: float = 0.0
    probability: float = 0.0
    weight: float | None = 1.0
    listed: bool = True  # False if any action was available, not only those in `choices`
    extra: Record = field(default_factory=dict)
    own: list[Features] = field(default_factory=list)  # of each of the choices, if the format describes them

    def names(self, key: str) -> list[str]:
        return [str(place + 1) if key == POSITION else own.get(key, "") for place, own in enumerate(self.choices)]


@dataclass(frozen=True)
class EventFile:
    """It can be opened only when all the files of its log have been scanned."""

    file: TextFile
    events: Callable[[], Iterable[Event]]
    scratch: Path
    numbered: bool  # its labels name the actions, so there is nothing to choose or explain

    def scan(self, long: bool = False) -> EventScan:
        total = EventScan(self.file.name, most_actions=maxima.ITEMS if long else maxima.ACTIONS)
        for event in self.events():
            keys = None
            if event.choices:
                tried = [*event.choices[0], POSITION] if total.keys is None else total.keys
                names = {key: event.names(key) for key in tried}
                places = {key: {name: place for place, name in enumerate(own) if name} for key, own in names.items()}
                keys = {key: own for key, own in places.items() if len(own) == len(event.choices)}
            total.add(EventScan("", 1, event.listed, keys))
            for features in (event.context, *(own.renamed(_OWN) for own in event.own if long)):
                texts = features.texts
                values, several = (
                    {name: set(own) for name, own in texts.items()},
                    {name for name in texts if len(texts[name]) > 1},
                )
                total.add(EventScan(values=values, numbers=set(features.numbers), several=several))
        return total

    def open(self, style: EventStyle, before: int) -> Source:
        """So many events came `before` this file's."""
        file, key = self.file, style.key or TAG
        if style.long:
            events = enumerate(self.events(), before + 1)
            records = (own for number, event in events for own in _long_records(event, number, key, style))
        else:
            records = (_record(event, key, style) for event in self.events())
        source = spool_frames(record_frames(records, file.name, pl.Categorical), file.name, self.scratch)
        message = (
            f"The actions of {file.name} are named by {key_words(key)}, and nothing else about them is used. "
            "To use their features, pass --action-features. To name them otherwise, give each a tag."
        )
        named = [] if self.numbered or style.long or not source.schema else [Notice("vw_action_names", message)]
        roles: Record = {role: role for role in (*_ROLES, *_LONG_ROLES * style.long)}
        roles["eligible"] = _ELIGIBLE if style.listed and not style.long else None
        return replace(
            source, notices=[*file.notices, *source.notices, *named], sparse=True, roles=roles, action_key=key
        )


def _record(event: Event, key: str, style: EventStyle) -> Record:
    names = event.names(key)
    record: Record = dict.fromkeys(_ROLES) | event.extra
    if event.logged is not None:
        record |= zip(_ROLES, (names[event.logged], 0.0 - event.cost, event.probability, event.weight), strict=True)
    for name, value in event.context.columns(style.flagged or ()).items():
        record[f"feature.{name}" if name in record or name.startswith(_ELIGIBLE) else name] = value
    if style.listed:
        record |= {_ELIGIBLE + name: True for name in (names if event.listed else style.actions)}
    return record


def _long_records(event: Event, number: int, key: str, style: EventStyle) -> Iterator[Record]:
    """A row for each action. The feature that names it is left out, since the action's own record does its work."""
    shared: Record = dict.fromkeys((*_LONG_ROLES, *_ROLES)) | event.extra | {"decision": number}
    for name, value in event.context.columns(style.flagged or ()).items():
        shared[f"feature.{name}" if name in shared or name.startswith(_OWN) else name] = value
    for place, (name, features) in enumerate(zip(event.names(key), event.own, strict=False)):
        record = shared | {"action": name, "chosen": place == event.logged}
        if place == event.logged:
            record |= zip(_ROLES[1:], (0.0 - event.cost, event.probability, event.weight), strict=True)
        own = features.renamed(_OWN)
        if key.startswith(FEATURE):
            own.numbers.pop(naming := _OWN + key.removeprefix(FEATURE), None)
            own.texts.pop(naming, None)
        elif key == FIRST_WORD:
            own.numbers = {word: amount for word, amount in own.numbers.items() if not word.endswith(f".{name}")}
        yield record | own.columns(style.flagged or ())
