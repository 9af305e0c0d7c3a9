"""Plots as inline SVG. Positions are percentages, so a plot stretches to any width while its text keeps its size."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

from fnpg_cli.report.markup import Html, join, tag
from fnpg_cli.report.numbers import known, number

Colour = Literal["main", "other", "gain", "worse", "second", "third", "fourth", "fifth"]
SERIES_COLOURS: tuple[Colour, ...] = ("main", "second", "third", "fourth", "fifth", "other")  # none means good or bad


@dataclass(frozen=True)
class Row:
    """A bar from 0 to `value`; or, given `span`, a dot on that interval."""

    name: str
    value: float | None
    text: str
    span: tuple[float, float] | None = None
    colour: Colour = "main"
    mark: float | None = None  # something to compare with


@dataclass(frozen=True)
class Series:
    name: str
    points: Sequence[tuple[float, float]]
    colour: Colour = "main"
    spans: Sequence[tuple[float, float]] = ()  # an interval for each point
    style: Literal["line", "dots", "dashed"] = "line"


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float

    @staticmethod
    def over(values: Iterable[float | None]) -> "_Axis":
        finite = [value for value in values if value is not None and known(value)] or [0.0]
        low, high = min(finite), max(finite)
        flat = high - low <= 1e-12 * max(abs(low), abs(high))
        margin = (abs(high) / 10 or 1.0) if flat else (high - low) / 25
        return _Axis(low - margin, high + margin)

    def at(self, value: float) -> float:
        return round(min(max(100 * (value - self.low) / (self.high - self.low), 0), 100), 2)

    def x(self, value: float) -> str:
        return f"{self.at(value)}%"

    def y(self, value: float) -> str:
        return f"{100 - self.at(value):.2f}%"

    def ticks(self) -> list[tuple[float, str]]:
        least = (self.high - self.low) / 5
        power = 10.0 ** math.floor(math.log10(least))
        step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
        places = range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        ticks = [(place * step, number(place * step, step)) for place in places]
        return ticks[::2] if len(ticks) > 3 and max(len(text) for _, text in ticks) > 7 else ticks


def row_chart(title: str, rows: Sequence[Row], *, zero: bool = True, axis: bool = False) -> Html:
    """One labelled row for each figure, on a shared scale that includes 0 if `zero`."""
    values = [value for row in rows for value in (row.value, row.mark, *(row.span or ()))]
    scale = _Axis.over([*values, 0.0] if zero else values)
    lines = [
        tag(
            "div",
            tag("span", row.name, class_="name"),
            tag("svg", *_row_shapes(row, scale, zero), aria_hidden="true"),
            tag("span", row.text, class_="figure"),
            class_="row",
        )
        for row in rows
    ]
    if axis:
        lines.append(tag("div", tag("svg", *_x_labels(scale, "14"), aria_hidden="true"), class_="row axis"))
    return tag("div", *lines, class_="rows", role="group", aria_label=title)


def _row_shapes(row: Row, scale: _Axis, zero: bool) -> Iterable[Html]:
    if zero:
        yield _upright(scale.x(0), "zero")
    if row.value is not None and known(row.value):
        if row.span is None:
            left, right = sorted((scale.at(0), scale.at(row.value)))
            yield tag("rect", x=f"{left}%", width=f"{right - left:.2f}%", y="25%", height="50%", class_=row.colour)
        else:
            if not any(map(math.isnan, row.span)):
                lower, upper = map(scale.x, row.span)
                yield tag("line", x1=lower, x2=upper, y1="50%", y2="50%", class_=f"span {row.colour}")
            yield tag("circle", cx=scale.x(row.value), cy="50%", r=5, class_=row.colour)
    if row.mark is not None and known(row.mark):
        yield tag("line", x1=scale.x(row.mark), x2=scale.x(row.mark), y1="12%", y2="88%", class_="mark")


def line_chart(x_name: str, y_name: str, series: Sequence[Series], mark: tuple[str, float] | None = None) -> Html:
    """`mark` names a place on the horizontal axis."""
    points = [point for one in series for point in one.points]
    across = _Axis.over([*(x for x, _ in points), mark[1] if mark else None])
    up = _Axis.over([*(y for _, y in points), *(end for one in series for span in one.spans for end in span)])
    shapes = [tag("line", x1=0, x2="100%", y1=up.y(y), y2=up.y(y), class_="grid") for y, _ in up.ticks()]
    keys = [tag("span", one.name, class_=f"key {one.colour} {one.style}") for one in series]
    if mark:
        shapes.append(_upright(across.x(mark[1]), "mark dashed"))
        keys.append(tag("span", mark[0], class_="key upright"))
    shapes += [shape for one in reversed(series) for shape in _series_shapes(one, across, up)]
    labels = [tag("text", text, x="100%", y=up.y(y), dx=-6, dy=4, text_anchor="end") for y, text in up.ticks()]
    widest = max(len(text) for _, text in up.ticks())
    return join(
        tag("div", *keys, class_="legend"),
        tag("div", y_name, class_="axis-name"),
        tag(
            "div",
            tag("svg", *labels, width=10 + 7 * widest, aria_hidden="true"),
            tag("svg", *shapes, *_x_labels(across, "100%", 18), role="img", aria_label=f"{y_name} against {x_name}"),
            class_="plot",
        ),
        tag("div", x_name, class_="axis-name across"),
    )


def _series_shapes(series: Series, across: _Axis, up: _Axis) -> Iterable[Html]:
    for (x, _), (lower, upper) in zip(series.points, series.spans, strict=False):
        if known(x) and known(lower) and known(upper):
            place = across.x(x)
            yield tag("line", x1=place, x2=place, y1=up.y(lower), y2=up.y(upper), class_=f"band {series.colour}")
    places = [(across.x(x), up.y(y)) for x, y in series.points if known(x) and known(y)]
    if series.style != "dots":
        for (x1, y1), (x2, y2) in pairwise(places):
            yield tag("line", x1=x1, y1=y1, x2=x2, y2=y2, class_=f"{series.colour} {series.style}")
    if series.style != "dashed" and len(places) <= 15:
        yield from (tag("circle", cx=x, cy=y, r=3.5, class_=series.colour) for x, y in places)


def _upright(x: str, kind: str) -> Html:
    return tag("line", x1=x, x2=x, y1=0, y2="100%", class_=kind)


def _x_labels(scale: _Axis, y: str, below: int = 0) -> list[Html]:
    return [tag("text", text, x=scale.x(x), y=y, dy=below, text_anchor="middle") for x, text in scale.ticks()]
