"""Reading the rows that a policy is to decide for: features only, in a single pass."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import polars as pl

from fnpg_cli.core.messages import FnpgError, Notice, counted, quote
from fnpg_cli.core.randomness import label_keys
from fnpg_cli.files.kept import KeptType, kept_types
from fnpg_cli.files.names import find, match
from fnpg_cli.files.source import Source, batch_rows, empty_source
from fnpg_cli.files.table import Chunk, Table, chunks
from fnpg_cli.logs.cells.faults import Fault
from fnpg_cli.logs.cells.features import as_key, as_known, codes, fill_matrix, typed_columns
from fnpg_cli.logs.cells.kinds import empty_columns, fault_notice, filler_notice
from fnpg_cli.logs.cells.values import NumberReader, id_text, is_missing, label_text, lot_text
from fnpg_cli.logs.layout import Layout
from fnpg_cli.logs.log import Feature, sources
from fnpg_cli.logs.rows.binding import eligibility_columns, missing_column
from fnpg_cli.logs.rows.decisions import AS_CONTEXT, DecisionRows, SeenDecisions, whole_decisions
from fnpg_cli.logs.rows.per_action import action_columns
from fnpg_cli.logs.rows.valid import permission, permissions
from fnpg_cli.logs.survey.checks import no_eligibility_column
from fnpg_cli.logs.survey.resolve import missing_features


@dataclass(frozen=True)
class FeatureBatch:
    x: np.ndarray  # (rows, features) float32, coded as in Log.x
    eligible: np.ndarray | None  # (rows, actions) bool
    kept: pl.DataFrame  # the --keep columns, exactly as given
    keys: np.ndarray | None = None  # (rows,) hashes of the --key column
    decisions: DecisionRows | None = None  # in the long form, whose rows are candidates

    def __len__(self) -> int:
        return len(self.x)


@dataclass
class FeatureBatches:
    """An iterable of FeatureBatch that, once it has been read, has `notices`."""

    table: Table
    layout: Layout
    keep: Mapping[str, KeptType]
    decimal: str | None
    fillers: Mapping[Feature, float]
    key: str | None
    offered: np.ndarray  # (actions,) bool; a withdrawn action needs no eligibility column
    decision: str | None = None  # the column of the long form
    _gaps: dict[Feature, Fault] = field(default_factory=dict)  # of those features
    _faults: dict[str, Fault] = field(default_factory=dict)
    _filled: set[str] = field(default_factory=set)
    _keyed: set[str] = field(default_factory=set)  # the files in which only blank rows lack a key
    _rows: int = 0

    def __iter__(self) -> Iterator[FeatureBatch]:
        self._gaps, self._faults, self._filled, self._rows = {}, {}, set(), 0
        plans = [(source, self._plan(source)) for source in self.table.sources if source.schema]
        features = sources(self.layout.features)
        step = max(batch_rows(len(self.layout.actions)), 1)  # the caller makes a column for each action
        seen = SeenDecisions()
        for source, allowed in plans:
            spelled = {column: name for name, column in match(features, source.schema).items()}
            kept = {name: spelled.get(column, column) for name, column in match(self.keep, source.schema).items()}
            key = self.key and spelled.get(column := self._key_column(source), column)
            names = [*features, *filter(None, [*allowed, key]), *kept.values()]
            for chunk, decisions in self._pieces(source, names, step):
                if decisions is not None:
                    seen.add(decisions)
                self._rows += len(chunk)
                yield replace(self._batch(chunk, allowed, kept, key), decisions=decisions)
        if not self._rows:
            nothing = Chunk(empty_source(self.table.name), {}, pl.Series(dtype=pl.Int64))
            none = DecisionRows(nothing, np.zeros(0, np.int64), "", "", self._numbers(nothing.source))
            yield replace(self._batch(nothing, [], {}, None), decisions=none if self.decision else None)

    @property
    def notices(self) -> list[Notice]:
        features = {item.source: item for item in self.layout.features}
        empty = [name for name in features if self._rows > 1 and name not in self._filled]  # one row has only a gap
        odd = [fault_notice(item, fault) for name, item in features.items() if (fault := self._faults.get(name))]
        gaps = {
            feature.source: feature for feature, fault in self._gaps.items() if fault and feature.source not in empty
        }
        odd += [
            filler_notice(self._gaps[feature].describe(name, "is missing"), feature, self.fillers[feature])
            for name, feature in gaps.items()
        ]
        return [*self.table.notices, *empty_columns(self.table.name, empty), *odd]

    def _pieces(self, source: Source, names: list[str], step: int) -> Iterator[tuple[Chunk, DecisionRows | None]]:
        if self.decision is None:
            for chunk in chunks(source, names):
                yield from ((chunk.slice(start, step), None) for start in range(0, len(chunk), step))
            return
        for decisions in whole_decisions(source, names, *self._long_columns(source, names), self._numbers(source)):
            for name, feature in {feature.source: feature for feature in self.layout.context}.items():
                decisions.check_constant(name, AS_CONTEXT, feature)
            yield decisions.chunk, decisions

    def _numbers(self, source: Source) -> NumberReader:
        return NumberReader(source, self.decimal, self.layout.decimal)

    def _long_columns(self, source: Source, names: list[str]) -> tuple[str, str]:
        """Those of the decision and the action, under the names that they are read by."""
        spelled, found = {column: name for name, column in match(names, source.schema).items()}, []
        for role, name in (("decision", self.decision), ("action", self.layout.roles.action)):
            if (column := find(str(name), source.schema) or source.roles.get(role)) is None:
                raise missing_column(source, str(name), f"the {role}, in a table with a row for each candidate")
            found.append(spelled.get(column, column))
        return found[0], found[1]

    def _plan(self, source: Source) -> list[str | None]:
        """Check a file's columns before any row is written. Returns each action's eligibility column."""
        names = sources(self.layout.features)
        found = match(names, source.schema)
        if len(found) < len(names) and not source.sparse:
            raise missing_features(source.name, [name for name in names if name not in found])
        prefix = source.roles.get("eligible") or (None if source.sparse else self.layout.roles.eligible)
        if self.decision:
            self._long_columns(source, [])
        if prefix is None or self.decision:
            return []
        actions = list(compress(self.layout.actions, self.offered))
        columns = action_columns(actions, eligibility_columns(prefix, list(source.schema)))
        for action in actions:
            if action not in columns and not source.sparse:
                raise no_eligibility_column(source.name, prefix, action)
        return [columns.get(action) for action in self.layout.actions]

    def _key_column(self, source: Source) -> str:
        assert self.key
        if (column := find(self.key, source.schema)) is None:
            raise missing_column(source, self.key, "--key")
        return column

    def _batch(self, chunk: Chunk, allowed: list[str | None], kept: dict[str, str], key: str | None) -> FeatureBatch:
        numbers = self._numbers(chunk.source)
        typed = typed_columns(chunk, self.layout.features, numbers)
        coded = [codes(typed[feature.source], feature) for feature in self.layout.features]
        last_parts = {
            feature.source: (feature, cells) for feature, cells in zip(self.layout.features, coded, strict=True)
        }
        for name, (feature, cells) in last_parts.items():
            self._note(chunk, feature, typed[name], typed[name] if feature.part else cells)
        keep = Chunk(chunk.source, {name: chunk[column] for name, column in kept.items()}, chunk.rows)
        return FeatureBatch(
            fill_matrix(np.empty((len(chunk), len(coded)), np.float32), coded),
            _eligible(chunk, allowed, numbers, self.offered) if allowed else None,
            keep.frame(self.keep),
            self._keys(chunk, key) if key else None,
        )

    def _keys(self, chunk: Chunk, column: str) -> np.ndarray:
        source, cells = chunk.source, chunk[column]
        if cells.dtype.is_nested() or cells.dtype == pl.Object:
            raise FnpgError(f"{source.name}: column {quote(column)} holds lists. Give --key one id per row.")
        keys = lot_text(cells)
        if keys.has_nulls() and source.name not in self._keyed:
            _check_keys(source, column)
            self._keyed.add(source.name)
        return label_keys(keys.fill_null("blank row " + chunk.rows.cast(pl.String)) if keys.has_nulls() else keys)

    def _note(self, chunk: Chunk, feature: Feature, typed: pl.Series, coded: pl.Series) -> None:
        name, cells = feature.source, chunk[feature.source]
        if coded.null_count() > cells.null_count():
            present = cells.is_not_null() if cells.dtype.is_nested() else ~is_missing(label_text(cells))
            lost = (typed.is_not_null() if feature.kind == "category" else present) & coded.is_null()
            self._faults[name] = self._faults.get(name, Fault()) + Fault.where(lost, chunk, cells)
        if coded.has_nulls() and feature in self.fillers:
            self._gaps[feature] = self._gaps.get(feature, Fault()) + Fault.where(coded.is_null(), chunk, cells)
        if (typed.count() and chunk.columns) or self._faults.get(name):
            self._filled.add(name)


def feature_batches(
    table: Table,
    layout: Layout,
    keep: Sequence[str] = (),
    decimal: str | None = None,
    fillers: Mapping[Feature, float] | None = None,
    key: str | None = None,
    offered: np.ndarray | None = None,
    decision: str | None = None,
) -> FeatureBatches:
    """One batch at least, even for no rows. `keep` may hold comma-separated lists."""
    action = layout.roles.action if decision else None
    known = (as_known(as_key(source, key), layout.features, action, layout.actions) for source in table.sources)
    table = replace(table, sources=tuple(known))
    names = [piece for item in keep for piece in ([item] if match([item], table.schema) else item.split(","))]
    columns = [table.column(name) if table.schema else name for name in names]
    offered = np.ones(len(layout.actions), bool) if offered is None else offered
    kept = kept_types(table.sources, columns)
    return FeatureBatches(table, layout, kept, decimal, fillers or {}, key, offered, decision)


def _check_keys(source: Source, column: str) -> None:
    """A blank row needs none. Telling one takes a pass of its own, over all the columns."""
    names = [column, *(name for name in source.schema if name != find(column, source.schema))]
    parts = chunks(source, names if source.sheet_like else [column], skip_blank=True)
    if empty := sum((Fault.where(id_text(part[column]).is_null(), part, part[column]) for part in parts), Fault()):
        raise FnpgError(f"{empty.describe(column, 'is missing')}. Give every row a key, or leave --key out.")


def _eligible(chunk: Chunk, columns: list[str | None], numbers: NumberReader, offered: np.ndarray) -> np.ndarray:
    for column in filter(None, columns):
        if unclear := Fault.where(permission(chunk, column, numbers).is_null(), chunk, chunk[column]):
            raise FnpgError(f"{unclear.describe(column, 'is neither yes nor no')}. Fill in each row's eligibility.")
    allowed = permissions(chunk, columns, numbers)
    if len(stuck := np.flatnonzero(~allowed.any(axis=1))):
        action = "action" if offered.all() else "action that --exclude leaves"
        raise FnpgError(
            f"{chunk.source.name}: no {action} is eligible in {counted(len(stuck), 'row')} "
            f"(first at row {chunk.rows[int(stuck[0])]:,}). Allow each row at least one action, or remove it."
        )
    return allowed
