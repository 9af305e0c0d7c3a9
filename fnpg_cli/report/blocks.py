"""The pieces that the report's sections are made of."""

from collections.abc import Iterable, Sequence

from fnpg_cli.report.charts import Colour, Row
from fnpg_cli.report.markup import Html, tag
from fnpg_cli.report.numbers import Figures, with_span


def section(name: str, title: str, how: str, *body: Html) -> Html:
    return tag("section", tag("h2", title), tag("p", how, class_="how"), *body, id=name)


def paragraph(sentences: Iterable[str]) -> Html:
    text = " ".join(sentences)
    return tag("p", text) if text else Html()


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    """For users' own labels, which may be too long for a line."""
    lines = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("table", tag("tr", *(tag("th", title) for title in header)), *lines, class_="labels")


def interval_row(name: str, interval: Figures, colour: Colour = "main", *, signed: bool = False) -> Row:
    span = interval["lower"], interval["upper"]
    return Row(name, interval["estimate"], with_span(interval, signed=signed), span, colour)
