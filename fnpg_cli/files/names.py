"""Column names, matched as people mean them: whatever their case and spacing."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from fnpg_cli.core.messages import Notice, listing


@lru_cache(maxsize=2**16)
def normalized(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def find(name: str, columns: Collection[str], taken: Collection[str] = ()) -> str | None:
    """The column called `name`, or else the only one, not `taken`, that differs from it in case or spacing."""
    if name in columns:
        return name
    alike = [column for column in columns if normalized(column) == normalized(name) and column not in taken]
    return alike[0] if len(alike) == 1 else None


def split_names(text: str, *tables: Collection[str]) -> Iterator[tuple[str, str | None]]:
    """Each name of a list such as A,B,C, with its column in the first table that has one."""
    pieces = text.split(",")
    while pieces:
        for end in range(len(pieces), 0, -1):  # a name may hold commas itself, so the longest run comes first
            name = ",".join(pieces[:end])
            if column := next(filter(None, (find(name, columns) for columns in tables)), None):
                break
        yield name, column
        pieces = pieces[end:]


def match(names: Iterable[str], columns: Iterable[str]) -> dict[str, str]:
    """The column for each name that has one. No column serves two names."""
    wanted, free = dict.fromkeys(names), dict.fromkeys(columns)
    found = {name: name for name in wanted if name in free}
    for name in wanted:
        if name not in found and (column := find(name, free, found.values())) is not None:
            found[name] = column
    return found


@lru_cache(maxsize=2**16)
def plain_spaces(label: str) -> str:
    """With no-break and other wide or thin spaces as plain ones, and one spelling for each accented letter."""
    return unicodedata.normalize("NFC", re.sub("[\u00a0\u2000-\u200a\u202f]", " ", label))


def find_action(label: str, actions: Collection[str]) -> str | None:
    """The action called `label`, or else the only one that differs in the kind of its spaces, or as 1.0 does from 1."""
    if label in actions:
        return label

    for key in (plain_spaces, action_key):
        if len(alike := [action for action in actions if key(action) == key(label)]) == 1:
            return alike[0]
    return None


@lru_cache(maxsize=2**16)
def action_key(label: str) -> str:
    return label.rstrip("0").removesuffix(".") if re.fullmatch(r"-?\d+\.\d+", label) else plain_spaces(label)


class ItemIndex:
    """Finds labels as `find_action` does, in a time that does not grow with the catalogue."""

    def __init__(self, known: Sequence[str]) -> None:
        self._known = known

    def __call__(self, wanted: Sequence[str]) -> np.ndarray:
        """Their positions; -1 for one that is not known."""
        found = np.array([self._places.get(label, -1) for label in wanted], np.int64)
        if len(others := np.flatnonzero(found < 0)) and self._places:
            found[others] = [self._keys.get(action_key(wanted[place]), -1) for place in others.tolist()]
        return found

    @cached_property
    def _places(self) -> dict[str, int]:
        return {label: place for place, label in enumerate(self._known)}

    @cached_property
    def _keys(self) -> dict[str, int]:
        """-1 for one that several labels share."""
        keys: dict[str, int] = {}
        for label, place in self._places.items():
            key = action_key(label)
            keys[key] = -1 if key in keys else place
        return keys


def spelled_alike(labels: Iterable[str]) -> list[str]:
    """The first labels that differ only in case, spacing or a trailing point, if any do."""
    seen: dict[str, str] = {}
    for label in labels:
        key = unicodedata.normalize("NFKC", label).casefold().strip().removesuffix(".0").rstrip(".")
        if seen.setdefault(key, label) != label:
            return [seen[key], label]
    return []


def tidy(header: Iterable[str | None], file: str) -> tuple[list[str], list[Notice]]:
    """Distinct, non-empty names without stray spaces. A repeat of `x` becomes `x (2)`."""
    given = [(name or "").strip() or f"Unnamed: {place}" for place, name in enumerate(header)]
    reserved, names, repeated = set(given), dict[str, None](), []
    for name in given:
        if name in names:
            repeated.append(name)
            copy = 2
            while f"{name} ({copy})" in reserved:
                copy += 1
            name = f"{name} ({copy})"
            reserved.add(name)
        names[name] = None
    message = (
        f"{file} has more than one column named {listing(dict.fromkeys(repeated))}; "
        "the later ones are numbered, as in 'name (2)'. Rename them to be sure which is which."
    )
    return list(names), [Notice("duplicate_column", message)] if repeated else []
