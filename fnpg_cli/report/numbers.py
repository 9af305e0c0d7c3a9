"""Numbers for people: as many digits as the uncertainty earns, and no more."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

Figures = Mapping[str, Any]  # estimate, and perhaps lower and upper


def known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def number(value: float | None, step: float = 0.0, *, signed: bool = False) -> str:
    """`value` to the decimal place of `step`'s first digit; with no step, to at most four significant digits."""
    if value is None or math.isnan(value):
        return "n/a"
    if math.isinf(value):
        return str(value)
    size = _exponent(value) if value else 0
    place = max(_exponent(step), size - 14) if step else size - 3
    rounded = round(value, -place)
    scientific = size >= 12 or (size < -5 and place < -6)
    if not rounded:
        return f"{0:.{-place}f}" if step and -6 <= place < 0 else "0"
    sign = "+" if signed else ""
    if scientific:
        digits, _, power = f"{rounded:{sign}.{max(_exponent(rounded) - place, 0)}e}".partition("e")
        power = f"e{int(power)}"
    else:
        digits, power = f"{rounded if step else value:{sign},.{max(-place, 0)}f}", ""
    return (digits.rstrip("0").rstrip(".") if not step and "." in digits else digits) + power


def step_of(interval: Figures) -> float:
    """Two digits of the width; more where a limit would round to 0, since a verdict turns on its sign."""
    lower, upper = interval.get("lower", math.nan), interval.get("upper", math.nan)
    if not (known(lower) and known(upper)) or upper - lower <= 1e-13 * max(abs(lower), abs(upper)):
        return 0.0
    step = (upper - lower) / 10
    return min([step, *(abs(end) for end in (lower, upper) if abs(end) > step / 1000)])


def step_among(values: Sequence[float]) -> float:
    """Three digits of the values' range, so that a column of them shows how they differ."""
    finite = [value for value in values if known(value)] or [0.0]
    return step_of({"lower": min(finite), "upper": max(finite)}) and (max(finite) - min(finite)) / 100


def figures(interval: Figures, *, signed: bool = False) -> tuple[str, str]:
    """The estimate, and "lower to upper" if it has limits."""
    step = step_of(interval)
    estimate, lower, upper = (number(interval.get(key), step, signed=signed) for key in ("estimate", "lower", "upper"))
    return estimate, f"{lower} to {upper}" if "lower" in interval else ""


def with_span(interval: Figures, *, signed: bool = False) -> str:
    return "{} ({})".format(*figures(interval, signed=signed))


def in_percent(interval: Figures | None) -> str:
    """A relative lift with its span, or nothing if there is none to speak of."""
    if not interval or not any(interval.values()):
        return ""
    estimate, span = figures({key: 100 * value for key, value in interval.items()}, signed=True)
    return f"{estimate}% ({span.replace(' to ', '% to ')}%)"


def percent(share: float) -> str:
    """Never 0% for some rows, nor 100% for nearly all."""
    if 1e-9 < share < 0.001:
        return "<0.1%"
    if 0.999 < share < 1 - 1e-9:
        return ">99.9%"
    return f"{round(share, 3) + 0:.1%}".replace(".0%", "%").replace("-0%", "0%")


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)) + 1e-9)
