"""The pieces that terminal screens are made of."""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.cells import cell_len
from rich.text import Text

from fnpg_cli.core.messages import counted, plain
from fnpg_cli.report.console import console

_WIDEST = 100  # longer lines are hard to read
_MARGIN = 10


class Screen:
    """Lines wrap on a terminal and not in a pipe. All text passes through `plain`."""

    def __init__(self) -> None:
        self._console = console()
        self._width = min(self._console.width, _WIDEST) if self._console.is_terminal else self._console.width

    def line(self, text: str = "", style: str = "") -> None:
        self._hanging(Text(), Text(plain(text), style))

    def field(self, name: str, *sentences: str, style: str = "") -> None:
        """A paragraph with its name in the margin."""
        if sentences:
            self._hanging(Text(name.ljust(_MARGIN), "bold"), Text(plain(" ".join(sentences)), style))

    def fields(self, name: str, lines: Iterable[str]) -> None:
        for place, line in enumerate(lines):
            self.field("" if place else name, line)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]], right: Sequence[int] = ()) -> None:
        """Columns at the places `right` are aligned right. The widest column wraps if space is short."""
        cells = [[plain(cell) for cell in row] for row in (header, *rows)]
        widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
        widest = widths.index(max(widths))
        spare = self._width - sum(widths) - 2 * (len(widths) - 1)
        widths[widest] = min(widths[widest], max(widths[widest] + spare, 12))
        for number, row in enumerate(cells):
            for part in self._wrapped(Text(row[widest]), widths[widest]):
                row[widest] = part.plain
                gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
                padded = [gap + row[place] if place in right else row[place] + gap for place, gap in enumerate(gaps)]
                self._console.print(Text("  ".join(padded).rstrip(), "" if number else "bold"), soft_wrap=True)
                row = [""] * len(row)

    def warnings(self, warnings: Sequence[Mapping[str, Any]]) -> None:
        """Only their number: the command prints them on standard error."""
        if warnings:
            follow = "follows" if len(warnings) == 1 else "follow"
            self.field("Distrust", f"{counted(len(warnings), 'warning')} {follow}.", style="yellow")
        else:
            self.field("Distrust", "No warnings.")

    def command(self, name: str, path: str, *options: str) -> None:
        """On one line however long, so that it can be copied."""
        words = ["fnpg", name, f"./{path}" if path.startswith("-") and path != "-" else path, *options]
        line = Text.assemble(("Next".ljust(_MARGIN), "bold"), plain(shlex.join(words)))
        self._console.print(line, soft_wrap=True)

    def _hanging(self, margin: Text, text: Text) -> None:
        for part in self._wrapped(text, max(self._width - len(margin), 12)):
            self._console.print(Text.assemble(margin, part), soft_wrap=True)
            margin = Text(" " * len(margin))

    def _wrapped(self, text: Text, width: int) -> list[Text]:
        parts = list(text.wrap(self._console, width, overflow="fold"))
        for part in parts:
            part.rstrip()
        return parts
