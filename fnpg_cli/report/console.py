"""The pieces that screens are made of. Results go to standard output, and everything else to standard error."""

import errno
import io
import json
import math
import os
import shlex
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from fnpg_cli.core.atomic import writing
from fnpg_cli.core.messages import FnpgError, counted, plain

flag_warnings: list[dict[str, str]] = []  # about the command line itself; they join those of the result
_WIDEST = 100  # longer lines are hard to read
_MARGIN = 10


class _Console(Console):
    def on_broken_pipe(self) -> None:
        raise BrokenPipeError(errno.EPIPE, "Broken pipe")  # Rich would exit with status 1, which here means a bug


class _Stream(io.FileIO):
    """Whatever writes to it, a full disk becomes an error that says so."""

    def __init__(self, descriptor: int, title: str) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self._title = title

    def write(self, content: Any) -> int:
        try:
            with writing(self._title):
                return super().write(content)
        except FnpgError:
            _discard(self.fileno())
            raise


def guard_streams() -> None:
    """For the command: no failure to print may end in a traceback."""
    for name, title in (("stdout", "standard output"), ("stderr", "standard error")):
        stream = getattr(sys, name)
        if stream is None:  # closed by the caller, so results cannot be given, and remarks are not wanted
            nowhere = os.open(os.devnull, os.O_RDONLY if name == "stdout" else os.O_WRONLY)
            stream = io.TextIOWrapper(io.BufferedWriter(_Stream(nowhere, title)), "utf-8")
        elif stream is getattr(sys, f"__{name}__") and not stream.isatty():
            guarded = io.BufferedWriter(_Stream(stream.fileno(), title))
            stream = io.TextIOWrapper(guarded, stream.encoding, line_buffering=stream.line_buffering)
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a label that the locale cannot spell is no reason to stop
        setattr(sys, name, stream)


def console(*, stderr: bool = False) -> Console:
    """A console that never reads text as markup, and does not wrap lines in a pipe."""
    terminal = (sys.stderr if stderr else sys.stdout).isatty()
    width = None if terminal else 100_000
    return _Console(stderr=stderr, force_terminal=terminal, width=width, markup=False, emoji=False, highlight=False)


def print_json(result: Mapping[str, Any]) -> None:
    sys.stdout.write(json.dumps(_finite(result), indent=2, allow_nan=False) + "\n")


def _finite(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    value = value.item() if hasattr(value, "item") else value  # a NumPy scalar
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_warnings(warnings: Iterable[Mapping[str, str]]) -> None:
    sys.stdout.flush()
    errors = console(stderr=True)
    for warning in warnings:
        errors.print(Text.assemble((f"warning [{warning['code']}]: ", "yellow"), plain(warning["message"])))


def print_result(summary: dict[str, Any], as_json: bool, quiet: bool, print_screen: Callable[[], None]) -> None:
    summary["warnings"] = [*flag_warnings, *summary["warnings"]]
    flag_warnings.clear()
    with reader_may_leave():
        if as_json:
            print_json(summary)
        elif not quiet:
            print_screen()
    print_warnings(summary["warnings"])


def print_note(message: str) -> None:
    sys.stdout.flush()
    console(stderr=True).print(plain(message))


def print_error(message: str) -> None:
    console(stderr=True).print(Text.assemble(("error: ", "bold red"), plain(message)), soft_wrap=True)


def discard_output() -> None:
    """After the reader has left."""
    _discard(sys.stdout.fileno())


def _discard(descriptor: int) -> None:
    """Python would try to flush once more at exit, and complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


@contextmanager
def reader_may_leave() -> Iterator[None]:
    """A reader that has seen enough, as `head` does, is no failure."""
    try:
        yield
        sys.stdout.flush()
    except BrokenPipeError:
        discard_output()


@contextmanager
def progress(quiet: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function that names the current stage: a spinner on a terminal, nothing elsewhere."""
    if quiet or not sys.stderr.isatty():
        yield lambda stage: None
        return
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    with Progress(*columns, console=console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Starting")
        yield lambda stage: bar.update(task, description=stage)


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
