"""The words that mean yes, no or nothing, and the spellings of a level. The reader and the exports go by these."""

import re
from collections import Counter
from functools import lru_cache
from typing import Literal
from unicodedata import normalize

# Words that only ever mean "no value". A category may really be called "none", "-" or "?", but a number may not.
MISSING = ["", "na", "n/a", "nan", "null", "<na>", "#n/a", "\\n", "nat", "(null)", "<null>", "(blank)"]
MISSING_NUMBER = [*MISSING, "none", "nil", "missing", "n.a.", "-nan", "-", "--", "–", "—", "?", "."]
YES, NO = ("yes", "true", "y", "t"), ("no", "false", "n", "f")
LARGEST_FEATURE = 3.4e38  # float32; a larger number is missing
Conversion = Literal["formatted", "duration", "codes", "value labels", "spaces", "accents"]  # of a cell, as it is read


def alias_key(text: str) -> str | float:
    """What is left of a level in a file that stores it as a number or a boolean."""
    return float(text) if re.fullmatch(r"[+-]?\d{1,15}(\.\d*)?", text) else text.lower()


@lru_cache(maxsize=256)
def level_aliases(levels: tuple[str, ...]) -> dict[str | float, str]:
    """The level for each `alias_key` that only one has."""
    keys = Counter(map(alias_key, levels))
    return {key: level for level in levels if keys[key := alias_key(level)] == 1}


def level_spellings(levels: tuple[str, ...]) -> dict[str, str]:
    """The level for each likely text that is read as one: for an export, which can only look a text up."""
    numbers = {key: level for key, level in level_aliases(levels).items() if isinstance(key, float) and key % 1 == 0}
    with_zeros = {f"{number:.{zeros}f}": level for number, level in numbers.items() for zeros in (1, 2)}
    return with_zeros | {text: level for level in levels for text in accent_spellings(level)}


def accent_spellings(level: str) -> list[str]:
    """With each accented letter as one character, and as two."""
    return list(dict.fromkeys([level, normalize("NFD", level)]))


def retyped_spellings(levels: tuple[str, ...]) -> list[str]:
    """What levels such as 007, 7.0 or True become in a column of numbers or booleans, unless that is a level too."""
    found = set()
    for key, level in level_aliases(levels).items():
        if key in ("true", "false"):
            found.add(str(key))
        elif isinstance(key, float) and (bare := repr(key).removesuffix(".0")) != level:
            found |= {bare, repr(key), f"{key!r}0"}
    return sorted(found - set(levels))


def name_words(name: str) -> set[str]:
    """Those of a column's name, in lower case, however they are joined."""
    return set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
