"""Column names, matched as people mean them: whatever their case and spacing."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache

from fnpg_cli.core.notices import Notice
from fnpg_cli.core.text import listing


@lru_cache(maxsize=2**16)
def normalized(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def find(name: str, columns: Collection[str], taken: Collection[str] = ()) -> str | None:
    """The column called `name`, or else the only one, not `taken`, that differs from it in case or spacing."""
    if name in columns:
        return name
    alike = [column for column in columns if normalized(column) == normalized(name) and column not in taken]
    return alike[0] if len(alike) == 1 else None


def match(names: Iterable[str], columns: Iterable[str]) -> dict[str, str]:
    """The column for each name that has one. No column serves two names."""
    wanted, free = dict.fromkeys(names), dict.fromkeys(columns)
    found = {name: name for name in wanted if name in free}
    for name in wanted:
        if name not in found and (column := find(name, free, found.values())) is not None:
            found[name] = column
    return found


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
