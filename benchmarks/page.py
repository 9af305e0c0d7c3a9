"""How a benchmark reports: it prints each table, and writes it into docs/benchmarks.md if it ran as the page says.

A table's place on the page is marked `<!-- table NAME -->` and `<!-- end -->`. Its headline is also written between
`<!-- headline NAME -->` and `<!-- end -->` in the README.
"""

import argparse
import os
import platform
import re
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE, README = ROOT / "docs/benchmarks.md", ROOT / "README.md"


@dataclass
class Table:
    lines: list[str] = field(default_factory=list)
    sentences: list[str] = field(default_factory=list)
    headline: str = ""
    targets: dict[str, bool] = field(default_factory=dict)

    def header(self, *titles: str) -> None:
        self.lines += [""] * bool(self.lines)
        print()
        self.row(*titles)
        self.row(*["---"] * len(titles))

    def row(self, *cells: object) -> None:
        self.lines.append("| " + " | ".join(map(str, cells)) + " |")
        print(self.lines[-1], flush=True)

    def target(self, name: str, met: object) -> None:
        self.targets[name] = bool(met)

    @property
    def missed(self) -> list[str]:
        return [name for name, met in self.targets.items() if not met]

    def summary(self) -> str:
        verdict = f"**Missed:** {'; '.join(self.missed)}." if self.missed else "Every target is met."
        return _wrapped(" ".join([self.headline, *self.sentences, verdict * bool(self.targets), _machine()]))


class Benchmark:
    """Its options are named by keyword, with their defaults."""

    def __init__(self, description: str | None, *tables: str, **options: object) -> None:
        parser = argparse.ArgumentParser(description=description, epilog="With other options, the page is not written.")
        parser.add_argument("--only", choices=tables, help="one table")
        for name, default in options.items():
            kind = {"nargs": "*"} if isinstance(default, list) else {"type": type(default)}
            parser.add_argument(f"--{name.replace('_', '-')}", default=default, help="default: %(default)s", **kind)
        self.given = parser.parse_args()
        self.writes = all(getattr(self.given, name) == default for name, default in options.items())
        self._missed = False

    def wants(self, name: str) -> bool:
        return self.given.only in (None, name)

    @contextmanager
    def table(self, name: str, *titles: str) -> Iterator[Table]:
        (table := Table()).header(*titles)
        yield table
        print(f"\n{table.summary()}")
        self._missed |= bool(table.missed)
        if self.writes:
            write(name, table)

    def finish(self) -> None:
        """Exit 1 if a target was missed."""
        sys.exit(self._missed)


def marked(kind: str, name: str = r"[\w-]+") -> re.Pattern[str]:
    return re.compile(rf"(<!-- {kind} (?P<name>{name}) -->\n)(?P<text>.*?)(<!-- end -->)", re.DOTALL)


def write(name: str, table: Table) -> None:
    _replace(PAGE, marked("table", name), "\n".join(["", *table.lines, "", table.summary(), "", ""]))
    if table.headline:
        _replace(README, marked("headline", name), f"\n{_wrapped(table.headline)}\n\n")


def _replace(path: Path, place: re.Pattern[str], text: str) -> None:
    replaced, count = place.subn(lambda found: found[1] + text + found[4], path.read_text())
    if count != 1:
        sys.exit(f"{path} has {count} places for {place.pattern}, and needs one.")
    path.write_text(replaced)


def _wrapped(text: str) -> str:
    return textwrap.fill(" ".join(text.split()), 120, break_long_words=False, break_on_hyphens=False)


def _machine() -> str:
    versions = f"Python {platform.python_version()}, LightGBM {version('lightgbm')}"
    return f"({os.cpu_count()} {platform.machine()} cores, {versions}.)"
