"""Choosing how Vowpal Wabbit's events become columns, from all the files of a log."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.text import quote
from fnpg_cli.files import maxima
from fnpg_cli.files.options import EventStyle

# The keys that can name an action. A policy file stores one of these.
TAG, FEATURE, FIRST_WORD, ALL_FEATURES, POSITION = "tag", "feature ", "first feature", "features", "position"
_MOST_FLAGS = 1000  # values of one feature; with more it is free text
_FEW_NAMES, _EVENTS_PER_NAME = 20, 10  # features that seldom repeat, such as prices, name no action
_MOVES = -1  # in place of a name's position
_SLOT_NAME = re.compile(r"(?i)(^|[\W_])(rank|slot|pos|position|order|index|idx)([\W_]?id)?$")


@dataclass
class EventScan:
    """What a pass over some events finds. Scans add up."""

    file: str = ""
    events: int = 0
    listed: bool = False
    # The keys that tell the actions of every event apart, and for each the position that each name always has.
    keys: dict[str, dict[str, int]] | None = None
    values: dict[str, set[str]] = field(default_factory=dict)  # of each feature that is text, up to a limit
    numbers: set[str] = field(default_factory=set)  # the features that are not
    several: set[str] = field(default_factory=set)  # those that have several values in one event
    most_actions: int = maxima.ACTIONS

    def add(self, other: "EventScan") -> None:
        self.file, self.events, self.listed = (
            self.file or other.file,
            self.events + other.events,
            self.listed or other.listed,
        )
        self.numbers |= other.numbers
        self.several |= other.several
        for name, values in other.values.items():
            if len(known := self.values.setdefault(name, set())) <= _MOST_FLAGS:
                known |= values
        if other.keys is not None:
            self._add_keys(other.keys)

    def _add_keys(self, later: dict[str, dict[str, int]]) -> None:
        keys = {key: {} for key in later} if self.keys is None else self.keys
        self.keys = {key: seen for key, seen in keys.items() if key in later}
        for key, seen in list(self.keys.items()):
            for name, place in later[key].items():
                seen[name] = place if seen.get(name, place) == place else _MOVES
            if len(seen) > self.most_actions:
                if key in (TAG, POSITION):
                    remedy = "Group them" + ", or pass --action-features" * (self.most_actions < maxima.ITEMS)
                    raise FnpgError(f"{self.file} has more than the limit of {self.most_actions:,} actions. {remedy}.")
                del self.keys[key]


def settled_style(scans: Sequence[EventScan], known: EventStyle) -> EventStyle:
    """`known` is what a policy has decided."""
    total = EventScan(most_actions=maxima.ITEMS if known.long else maxima.ACTIONS)
    for scan in scans:
        if known.key and scan.keys is not None and known.key not in scan.keys:
            raise FnpgError(
                f"The policy names its actions by {key_words(known.key)}, which does not tell apart those of every "
                f"event in {scan.file}. Write them as in the policy's log, or fit again."
            )
        total.add(scan)
    key = known.key or _best_key(total, known.actions)
    # To Vowpal Wabbit, genre=war is a feature of its own. It is a category only while an event has one genre at most.
    mixed = total.several | {name.partition("=")[0] for name in total.numbers}
    flagged = frozenset(name for name, own in total.values.items() if name in mixed and len(own) <= _MOST_FLAGS)
    actions = tuple(dict.fromkeys([*known.actions, *(total.keys or {}).get(key, ())]))
    flagged = flagged if known.flagged is None else known.flagged
    return EventStyle(key, actions, flagged, total.listed, known.long, settled=True)


def _best_key(scan: EventScan, known: Sequence[str]) -> str:
    keys = dict(scan.keys or {TAG: {}})
    if len(keys.get(ALL_FEATURES, ())) > max(_FEW_NAMES, scan.events / _EVENTS_PER_NAME):
        del keys[ALL_FEATURES]

    def rank(key: str) -> tuple[object, ...]:
        # A name that never changes its position may be that of a slot, such as rank=1, and not of what fills it.
        slot = _MOVES not in keys[key].values() or key == POSITION or bool(_SLOT_NAME.search(key))
        last = key == ALL_FEATURES, key == POSITION or bool(_SLOT_NAME.search(key))
        return -len(keys[key].keys() & known), key != TAG, slot, last, not key.lower().endswith("id")

    return min(keys, key=rank)


def key_words(key: str) -> str:
    if key.startswith(FEATURE):
        return f"the feature {quote(key.removeprefix(FEATURE))}"
    return "their position in the event, from 1" if key == POSITION else f"their {key}"
