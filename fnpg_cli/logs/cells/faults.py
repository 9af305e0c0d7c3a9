"""Counting the rows that have something wrong with them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

import polars as pl

from fnpg_cli.core.messages import counted, quote
from fnpg_cli.files.source import in_calendar
from fnpg_cli.files.table import Chunk

Key = TypeVar("Key")


@dataclass(frozen=True)
class Fault:
    """How many rows, and the first of them. Adding two keeps the earlier one's example."""

    count: int = 0
    file: str = ""
    row: int = 0
    value: str | None = None

    @staticmethod
    def where(wrong: pl.Series, chunk: Chunk, cells: pl.Series) -> "Fault":
        if not wrong.any():
            return Fault()
        places = wrong.arg_true()
        value = in_calendar(cells.slice(places[0], 1))[0]
        return Fault(len(places), chunk.source.name, chunk.rows[places[0]], None if value is None else str(value))

    def __add__(self, later: "Fault") -> "Fault":
        return replace(self if self.count else later, count=self.count + later.count)

    def __bool__(self) -> bool:
        return self.count > 0

    def describe(self, column: str, what: str) -> str:
        shown = "empty" if not self.value else quote(self.value)
        return (
            f"{self.file}: column {quote(column)} {what} in {counted(self.count, 'row')} "
            f"(first at row {self.row:,}: {shown})"
        )


def add_faults(total: dict[Key, Fault], later: Mapping[Key, Fault]) -> None:
    for key, fault in later.items():
        total[key] = total.get(key, Fault()) + fault
