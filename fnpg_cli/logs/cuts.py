"""The questions that rules and menus ask about features, and the words for their values."""

import json
import re
from dataclasses import dataclass

import numpy as np

from fnpg_cli.core.messages import plain


@dataclass(frozen=True)
class Cut:
    """A yes/no question about one feature: is it among `levels`, or else at most `threshold`?

    An infinite threshold asks only whether the value is present. A boolean is cut at 0.
    """

    feature: int
    threshold: float = np.inf
    levels: tuple[int, ...] = ()
    missing_left: bool = False  # never with `levels`: those name the side that missing values do not take

    def goes_left(self, column: np.ndarray) -> np.ndarray:
        if self.levels:
            return np.isin(column, self.levels)
        threshold = column.dtype.type(self.threshold)
        return ~(column > threshold) if self.missing_left else column <= threshold


@dataclass(frozen=True)
class Edge:
    """A limit on a weighted sum of some numbers. A row that lacks one of them is beyond it."""

    features: tuple[int, ...]
    slopes: tuple[float, ...]
    threshold: float

    def score(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(x[:, self.features].astype(np.float64) @ self.slopes)

    def beyond(self, x: np.ndarray) -> np.ndarray:
        return ~(self.score(x) > self.threshold)


def round_between(marks: np.ndarray) -> np.ndarray:
    """The roundest decimal between each two neighbours of some ascending values."""
    if len(marks) < 2:
        return np.empty(0)
    low, high = marks[:-1, None].astype(float), marks[1:, None].astype(float)
    largest, finest = np.abs([low[0], high[-1]]).max(), (high - low).min()
    powers = range(int(np.log10(largest)) + 1, int(np.log10(finest)) - 3, -1)
    digits, exponents = np.array([(digit, power) for power in powers for digit in (5, 1)]).T
    steps = digits * 10.0**exponents
    multiples = np.ceil(low / steps)
    with np.errstate(over="ignore"):
        # An edge must not be a mere float32 rounding away from a value, or the value's side would depend on its type.
        multiples += ((multiples * steps).astype(marks.dtype) <= low) & (multiples * steps != low)
        fits = (multiples * steps).astype(marks.dtype) < high
    edges = [
        float(f"{int(multiples[i, j]) * digits[j]}e{exponents[j]}") if fits[i, j] else low[i, 0]
        for i, j in enumerate(fits.argmax(axis=1))
    ]
    return np.array(edges)


def one_of(values: frozenset[str]) -> str:
    words = [word(value) for value in sorted(values)]
    return words[0] if len(words) == 1 else f"in {{{', '.join(words)}}}"


def word(text: str) -> str:
    """Quoted wherever it could be read as part of the sentence."""
    bare = re.fullmatch(r"[\w.-]+", text) and text not in ("missing", "not", "and", "in")
    return text if bare else plain(json.dumps(text, ensure_ascii=False))


def in_full(value: float) -> str:
    return repr(value).removesuffix(".0")
