"""Users' text and counts, as they go into messages."""

import re
from collections.abc import Iterable, Sequence

# Control characters in a label could move the cursor or recolour the terminal.
_VISIBLE = {code: repr(chr(code))[1:-1] for code in (*range(32), *range(127, 160), *range(0x202A, 0x202F))}


def plain(text: str) -> str:
    return text.translate(_VISIBLE)


def quote(text: object) -> str:
    """A user's text, short enough for a one-line message."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listing(names: Iterable[str], most: int = 8) -> str:
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(quote, names[:most])) + more


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def label_order(labels: Sequence[str]) -> list[int]:
    """Positions in the order in which people expect labels: 2 before 10."""
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(30), label) for label in labels]
    return sorted(range(len(labels)), key=lambda place: (padded[place], labels[place]))


def by_label(labels: Sequence[str], values: Iterable[float]) -> dict[str, float]:
    numbers = list(values)
    return {labels[place]: float(numbers[place]) for place in label_order(labels)}
