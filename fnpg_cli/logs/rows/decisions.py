"""The long form, which has a row for each candidate: gathering each decision's rows, and finding its chosen one."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from fnpg_cli.core.messages import FnpgError, counted, quote
from fnpg_cli.files import maxima
from fnpg_cli.files.names import find
from fnpg_cli.files.source import EXACT, Source
from fnpg_cli.files.table import Chunk, Table, chunks, join_chunks
from fnpg_cli.logs.cells.faults import Fault
from fnpg_cli.logs.cells.features import typed_column
from fnpg_cli.logs.cells.kinds import classify, parts_of
from fnpg_cli.logs.cells.profile import Profile, span
from fnpg_cli.logs.cells.values import NumberReader, id_text, is_missing, label_text
from fnpg_cli.logs.log import Feature
from fnpg_cli.logs.roles import Roles
from fnpg_cli.logs.rows.per_action import columns_to_read
from fnpg_cli.logs.rows.valid import labels, permission

# What can be wrong with a decision: the role of the column that shows it, and the remedy
PROBLEMS = {
    "names no candidate in some row": ("action", "Name the candidate in every row"),
    "has a candidate twice": ("action", "Keep one row for each candidate"),
    "is neither yes nor no in some row": ("chosen", "Write yes or 1 in the chosen row, and no or 0 in the others"),
    "marks no row": ("chosen", "Mark the candidate that was shown, whether or not it paid"),
    "marks several rows": ("chosen", "Mark one. Make each position of a list a decision of its own"),
}
_UNNAMED, _TWICE, _UNCLEAR, UNCHOSEN, _SEVERAL = PROBLEMS
AS_CONTEXT = "The policy reads it as context. Make it the same in all the rows of a decision, or fit again."


@dataclass(frozen=True)
class DecisionRows:
    """Whole decisions of one file."""

    chunk: Chunk
    count: np.ndarray  # (decisions,) of their rows
    decision: str  # the column that tells them apart
    action: str  # the one that names the candidates
    numbers: NumberReader

    def __len__(self) -> int:
        return len(self.count)

    @cached_property
    def first(self) -> np.ndarray:
        return np.cumsum(self.count) - self.count

    @cached_property
    def owner(self) -> np.ndarray:
        """(rows,) each one's decision."""
        return np.repeat(np.arange(len(self)), self.count)

    @cached_property
    def items(self) -> tuple[pl.Series, np.ndarray]:
        """The candidates' distinct labels in their order, and each row's place among them; -1 if it has none."""
        text = labels(self.chunk, self.action)
        distinct = text.drop_nulls().unique().sort()
        return distinct, text.cast(pl.Enum(distinct)).to_physical().cast(pl.Int64).fill_null(-1).to_numpy()

    @cached_property
    def order(self) -> np.ndarray:
        """The rows, with each decision's in the order of their labels."""
        distinct, item = self.items
        return np.argsort(self.owner * (len(distinct) + 1) + item)

    def among(self, kept: np.ndarray) -> "DecisionRows":
        if kept.all():
            return self
        return replace(self, chunk=self.chunk.filter(pl.Series(kept[self.owner])), count=self.count[kept])

    def holding(self, rows: pl.Series) -> tuple["DecisionRows", np.ndarray]:
        """Those that have one of these rows of the file, and where in their chunk those rows are."""
        kept = np.zeros(len(self), bool)
        kept[self.owner[np.searchsorted(self.chunk.rows.to_numpy(), rows.to_numpy())]] = True
        found = self.among(kept)
        return found, np.searchsorted(found.chunk.rows.to_numpy(), rows.to_numpy())

    def varying(self, column: str, feature: Feature | None = None) -> np.ndarray:
        """(decisions,) whether the column differs among the rows of each, once its cells are read."""
        as_written = self._changing(self.chunk[column])
        return as_written & self._changing(self.values(column, feature)) if as_written.any() else as_written

    def values(self, column: str, feature: Feature | None = None) -> pl.Series:
        """A column as this feature reads it, or else as the one that these rows would make of it."""
        cells = self.chunk[column]
        if cells.dtype.is_float():
            return cells.fill_nan(None)
        if cells.dtype not in (pl.String, pl.Categorical, pl.Enum):
            return cells
        if feature := feature or self._feature(column):
            read = typed_column(replace(self.chunk, columns={feature.source: cells}), feature, self.numbers)
            if not read.dtype.is_float() or max(map(abs, span(read.fill_null(0)))) < EXACT:  # long ids would merge
                return read
        return id_text(cells)

    def _feature(self, column: str) -> Feature | None:
        profile = Profile()
        profile.observe(self.chunk, column, self.numbers)
        found = classify(column, profile, wanted=True)
        return found if isinstance(found, Feature) else next(iter(parts_of(column, found, profile, None)), None)

    def _changing(self, cells: pl.Series) -> np.ndarray:
        if cells.dtype == pl.Object or len(cells) < 2:
            return np.zeros(len(self), bool)
        changes = np.append(False, cells.slice(1).ne_missing(cells.slice(0, len(cells) - 1)).to_numpy())
        changes[self.first] = False
        return np.logical_or.reduceat(changes, self.first)

    def fault(self, wrong: np.ndarray) -> Fault:
        """Of some decisions, with the first one's id."""
        if not wrong.any():
            return Fault()
        firsts = Chunk(self.chunk.source, {"id": self.chunk[self.decision]}, self.chunk.rows).gather(self.first)
        return Fault.where(pl.Series(wrong), firsts, firsts["id"])

    def misnamed(self) -> dict[str, np.ndarray]:
        """(decisions,) for each of the problems with their candidates."""
        item = self.items[1][self.order]
        twice = np.append(False, (item[1:] == item[:-1]) & (item[1:] >= 0))[: len(item)]
        twice[self.first] = False
        return {_UNNAMED: self.number(item < 0) > 0, _TWICE: self.number(twice) > 0}

    def check_named(self) -> None:
        for problem, wrong in self.misnamed().items():
            if fault := self.fault(wrong):
                raise FnpgError(f"{describe(fault, self.action, problem)}. {PROBLEMS[problem][1]}.")

    def check_constant(self, column: str, why: str, feature: Feature | None = None) -> None:
        if fault := self.fault(self.varying(column, feature)):
            raise FnpgError(f"{describe(fault, column, 'differs between the rows')}. {why}")

    def chosen(self, column: str, well_named: bool) -> tuple[Chunk, dict[str, Fault]]:
        """The chosen row of each sound decision, and the faults of the others. An empty cell means no."""
        marks, cells = permission(self.chunk, column, self.numbers), self.chunk[column]
        unclear = marks.is_null() & ~is_missing(label_text(cells)) if marks.has_nulls() else marks.is_null()
        yes, wrong = marks.fill_null(False).to_numpy(), {} if well_named else self.misnamed()
        wrong[_UNCLEAR] = self.number(unclear.to_numpy()) > 0
        wrong |= {UNCHOSEN: (self.number(yes) == 0) & ~wrong[_UNCLEAR], _SEVERAL: self.number(yes) > 1}
        sound = ~np.any(list(wrong.values()), axis=0)
        faults = {problem: self.fault(marked) for problem, marked in wrong.items()}
        return self.chunk.gather(np.flatnonzero(yes & sound[self.owner])), faults

    def number(self, marked: np.ndarray) -> np.ndarray:
        """(decisions,) of the marked rows in each."""
        return np.bincount(self.owner[marked], minlength=len(self))


def describe(fault: Fault, column: str, problem: str) -> str:
    return (
        f"{fault.file}: column {quote(column)} {problem} in {counted(fault.count, 'decision')} "
        f"(first at row {fault.row:,}: decision {quote(fault.value)})"
    )


class SeenDecisions:
    """Refuses a decision whose rows are not together. It keeps a hash of each, in a few sorted runs."""

    def __init__(self) -> None:
        self._runs: list[np.ndarray] = []

    def add(self, decisions: DecisionRows) -> None:
        ids = decisions.chunk[decisions.decision].gather(decisions.first)
        hashes = id_text(ids).fill_null(label_text(ids)).hash(seed=0)
        again, run = ~hashes.is_first_distinct().to_numpy(), hashes.to_numpy()
        for earlier in self._runs:
            again |= earlier[np.searchsorted(earlier, run) % len(earlier)] == run
        if fault := decisions.fault(again):
            raise FnpgError(
                f"{fault.file}: decision {quote(fault.value)} comes again at row {fault.row:,}, apart from its earlier "
                f"rows (at least {counted(fault.count, 'such decision')}). Sort by {quote(decisions.decision)}, keep "
                "each decision's rows in one file, and give no two decisions one id."
            )
        while self._runs and len(self._runs[-1]) <= len(run):
            run = np.concatenate([self._runs.pop(), run])
        self._runs.append(np.sort(run))


def has_decisions(table: Table, column: str | None) -> bool:
    return bool(column and find(column, table.schema)) or any(source.roles.get("decision") for source in table.sources)


def whole_decisions(
    source: Source, names: Sequence[str], decision: str, action: str, numbers: NumberReader
) -> Iterator[DecisionRows]:
    """A chunk's last decision waits for the next chunk, in which it may go on."""
    waiting: list[Chunk] = []
    for piece in chunks(source, [*names, decision, action], skip_blank=True):
        chunk = join_chunks([*waiting, piece]) if waiting else piece
        count = _counts(chunk, decision)
        whole = len(chunk) - int(count[-1])
        if whole:
            yield DecisionRows(chunk.slice(0, whole), count[:-1], decision, action, numbers)
        waiting = [chunk.slice(whole, int(count[-1]))]
    for last in waiting:
        yield DecisionRows(last, np.array([len(last)]), decision, action, numbers)


def _counts(chunk: Chunk, decision: str) -> np.ndarray:
    ids = chunk[decision].fill_nan(None) if chunk[decision].dtype.is_float() else chunk[decision]
    ids = ids if ids.dtype.is_numeric() else labels(chunk, decision)
    if fault := Fault.where(ids.is_null(), chunk, chunk[decision]):
        raise FnpgError(f"{fault.describe(decision, 'is missing')}. Give every row the id of its decision.")
    count = ids.rle().struct.field("len").cast(pl.Int64).to_numpy()
    if count.max() > maxima.CANDIDATES:
        first = int(count[: count.argmax()].sum())
        raise FnpgError(
            f"{chunk.source.name}: decision {quote(ids[first])}, from row {chunk.rows[first]:,}, has more than the "
            f"limit of {maxima.CANDIDATES:,} candidates. Check that --decision names the column of the decisions' ids."
        )
    return count


def logged_chunks(
    source: Source, names: Sequence[str], roles: Roles, numbers: NumberReader, surveyed: bool = False
) -> Iterator[tuple[Chunk, DecisionRows | None, dict[str, Fault]]]:
    """Chunks with a row for each decision. In the long form, also the decisions that they came from, and any faults."""
    names = [*names, *(name for name in columns_to_read(roles, source.schema) if name not in names)]
    if roles.decision is None:
        yield from ((chunk, None, {}) for chunk in chunks(source, names, skip_blank=True))
        return
    assert roles.action and roles.chosen
    for decisions in whole_decisions(source, names, roles.decision, roles.action, numbers):
        chunk, faults = decisions.chosen(roles.chosen, well_named=surveyed and not roles.drop_invalid)
        yield chunk, decisions, faults
