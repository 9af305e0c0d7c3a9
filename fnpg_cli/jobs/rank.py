"""`predict` for a catalogue: choosing among each decision's candidates, a batch at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from fnpg_cli.constraints.prices import on_rows
from fnpg_cli.core.arrays import masked
from fnpg_cli.core.cores import Cores, using
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.notices import Notice
from fnpg_cli.core.randomness import label_keys, row_keys
from fnpg_cli.core.text import label_order, listing
from fnpg_cli.files import maxima
from fnpg_cli.files.kept import KeptType, as_kept, kept_types
from fnpg_cli.files.names import ItemIndex, find
from fnpg_cli.files.table import Table, open_table
from fnpg_cli.jobs.predict import FEW_ROWS, Counts, PredictRequest, beside_kept
from fnpg_cli.jobs.sampling import Sampling, costed_rows
from fnpg_cli.jobs.sources import Sources
from fnpg_cli.logs.candidates import Candidates, on_slots
from fnpg_cli.logs.decisions import Decisions, describe, has_decisions
from fnpg_cli.logs.items import check_all_listed, stored_items, todays_items, unlisted, unlisted_error
from fnpg_cli.logs.labels import label_text, lot_text
from fnpg_cli.logs.new_rows import FeatureBatch, feature_batches
from fnpg_cli.logs.offers import CandidateReader

_CELLS = 1_000_000  # rows * slots that are decided at a time


def rank(rows: Sources, request: PredictRequest, write: Callable[[pl.DataFrame], None], threads: int | None) -> Counts:
    with open_table(rows, request.roles) as table, using(threads) as cores:
        ranker = Ranker(table, request, cores)
        for frame in ranker.frames():
            write(frame)
    return ranker.counts


@dataclass(frozen=True)
class _Chosen:
    """For some decisions of a batch."""

    rows: np.ndarray
    candidates: Candidates
    slot: np.ndarray
    columns: dict[str, np.ndarray]  # (rows, slots): the probabilities, and with --scores the expected rewards and ranks


class Ranker:
    def __init__(self, table: Table, request: PredictRequest, cores: Cores, key: np.ndarray | None = None) -> None:
        """`key` is for a table of a single decision."""
        layout, roles = request.fitted.layout, request.roles
        assert layout.catalogue
        self.table, self.request, self.cores, self.key, self.counts = (
            table,
            request,
            cores,
            key,
            Counts.none(request.fitted),
        )
        self.decision = roles.decision or layout.roles.decision or "decision"
        long = bool(roles.decision) or has_decisions(table, layout.roles.decision)
        stored = stored_items(layout.catalogue, table, long)
        items, self.counts.notices = todays_items(roles, str(layout.roles.action), layout.own_features, stored)
        self.long = long or items is None
        check_all_listed(layout.catalogue, items, self.long)
        self.layout = replace(layout, catalogue=replace(layout.catalogue, items=items))
        self.reader, self.met = CandidateReader(self.layout), set[int]()  # of the withdrawn items
        if request.scores and not self.long and len(self.reader.labels) > maxima.ACTIONS:
            raise FnpgError(
                f"--scores writes columns for each item, which it does for at most {maxima.ACTIONS:,}. Give a row for "
                "each candidate with --decision, or fewer --items."
            )

    def frames(self) -> Iterator[pl.DataFrame]:
        """One at least."""
        request, reader, first_row = self.request, self.reader, 0
        offered = ~self._withdrawn(list(reader.labels)) if not self.long else np.ones(len(reader.labels), bool)
        if not self.long and not offered.any():
            raise FnpgError("--exclude names every item. Leave at least one.")
        read = replace(self.layout, features=(*self.layout.context, *reader.in_rows), actions=reader.labels)
        read = replace(read, actions=self.layout.actions) if self.long else read  # whose names settle value labels
        decision = self.decision if self.long else None
        batches = feature_batches(
            self.table, read, request.keep, request.roles, request.fitted.stand_ins, request.key, offered, decision
        )
        self.counts.kept = batches.keep
        for batch in batches:
            frame, rows = self._long(batch, first_row) if self.long else self._wide(batch, offered, first_row)
            first_row += rows
            yield frame
        self.counts.notices += batches.notices + self._unmet()

    def _wide(self, batch: FeatureBatch, offered: np.ndarray, first_row: int) -> tuple[pl.DataFrame, int]:
        """A row for each decision, whose candidates are the items of the table."""
        labels, candidates = self.reader.labels, self.reader.whole_catalogue(len(batch), batch.eligible)
        keys = row_keys(batch.x, first_row) if batch.keys is None else batch.keys
        chosen = self._choose(batch.x, candidates, offered, keys)
        place, propensity = self._decided(chosen, candidates, pl.Series(labels, dtype=pl.String))
        columns = [pl.Series("action", labels, pl.String).gather(place), pl.Series("propensity", propensity)]
        for prefix in ("p", "q")[: 1 + self.request.scores] if len(labels) <= maxima.ACTIONS else ():
            values = np.full((len(batch), len(labels)), 0.0 if prefix == "p" else np.nan)
            for own in chosen:
                row, slot = np.nonzero(own.candidates.offered)
                values[own.rows[row], own.candidates.places[row, slot]] = own.columns[prefix][row, slot]
            columns += [
                pl.Series(f"{prefix}_{labels[own]}", values[:, own], nan_to_null=True) for own in label_order(labels)
            ]
        return beside_kept(batch.kept, columns), len(batch)

    def _long(self, batch: FeatureBatch, first_row: int) -> tuple[pl.DataFrame, int]:
        """A row for each candidate."""
        decisions, context = batch.decisions, len(self.layout.context)
        assert decisions is not None
        chunk, (distinct, item) = decisions.chunk, decisions.items
        decisions.check_named()
        if self.reader.items and (fault := unlisted(chunk, decisions.action, self.reader.item_index)):
            raise unlisted_error(fault, decisions.action, self.request.roles.item_file is not None)
        candidates, offered = (
            self.reader.long(decisions, batch.x[:, context:]),
            ~self._withdrawn(distinct.to_list())[item],
        )
        if fault := decisions.fault(candidates.counts(offered) == 0):
            raise FnpgError(
                f"{describe(fault, decisions.action, 'has only what --exclude names')}. Offer another candidate there."
            )
        x, labels = batch.x[decisions.first, :context], distinct.gather(item)
        chosen = self._choose(x, candidates, offered, self._keys(batch, decisions, x, first_row))
        place, propensity = self._decided(chosen, candidates, labels)
        ids = as_kept(chunk[decisions.decision], self.decision, self._id_type, chunk.source.name)
        kept = pl.DataFrame([ids, *(own for own in batch.kept if find(own.name, [ids.name]) is None)])
        if not self.request.scores:
            columns = [labels.gather(place).alias("action"), pl.Series("propensity", propensity)]
            return beside_kept(kept[place], columns), len(decisions)
        values = {name: np.zeros(len(chunk)) for name in ("chosen", "propensity", "rank", "p", "q")}
        values["chosen"][place], values["propensity"][:], values["propensity"][place] = 1, np.nan, propensity
        for own in chosen:
            for name, column in own.columns.items():
                values[name][own.candidates.places[own.candidates.offered]] = column[own.candidates.offered]
        kinds = {"chosen": pl.Boolean, "rank": pl.Int64}
        columns = [
            pl.Series(name, own, nan_to_null=True).cast(kinds.get(name, pl.Float64)) for name, own in values.items()
        ]
        return beside_kept(kept, [labels.alias("action"), *columns]), len(decisions)

    @cached_property
    def _id_type(self) -> KeptType:
        return kept_types(self.table.sources, [self.decision])[self.decision]

    def _keys(self, batch: FeatureBatch, decisions: Decisions, x: np.ndarray, first_row: int) -> np.ndarray:
        if batch.keys is not None:
            if fault := decisions.fault(
                decisions.number(batch.keys != batch.keys[decisions.first][decisions.owner]) > 0
            ):
                problem = describe(fault, str(self.request.key), "differs between the rows")
                raise FnpgError(f"{problem}. Give --key one id for each decision.")
            return batch.keys[decisions.first]
        self.counts.fractions = True  # the ids tell decisions apart
        ids = decisions.chunk[decisions.decision].gather(decisions.first)
        named = label_keys(lot_text(ids).fill_null(label_text(ids))) if self.request.by_chance else np.uint64(0)
        return row_keys(x, first_row) + named

    def _choose(
        self, context: np.ndarray, candidates: Candidates, offered: np.ndarray, keys: np.ndarray
    ) -> list[_Chosen]:
        """`offered` is for each position in the candidates' `x`."""
        fitted, serving, cores, found = self.request.fitted, self.request.serving, self.cores, []
        inputs = np.pad(context, ((0, 0), (0, candidates.x.shape[1])))
        self.counts.fractions |= bool((context[:FEW_ROWS] % 1 > 0).any())
        for rows in filter(len, candidates.alike_in_width(_CELLS)):
            x, own = inputs[rows], candidates[rows].narrowed()
            logits, use = fitted.decider.logits(x, None, cores, own), fitted.decider.use(x, cores, own)
            allowed = masked(logits, own.offered & offered[own.places])
            slot, chances = serving.decide(
                allowed, use, keys[rows] if self.key is None else self.key, self.request.seed
            )
            if serving.exploring:
                some = costed_rows(len(x), self.request.seed)
                best = serving.decider.prices.expected(allowed[some], on_rows(use, some))
                given_up = (best - chances[some]) * fitted.expected_gains(x[some], logits[some], cores, own[some])
                banned = on_slots(np.append(fitted.banned, False), own)
                self.counts.sampling += Sampling.of(chances, np.isfinite(allowed) & ~banned, given_up)
            columns = {"p": chances}
            if self.request.scores:
                ranks = np.lexsort((-allowed, -chances, ~own.offered)).argsort(axis=1) + 1
                columns |= {"q": fitted.expected_rewards(x, logits, cores, own), "rank": ranks}
            found.append(_Chosen(rows, own, slot, columns))
        return found

    def _decided(
        self, chosen: list[_Chosen], candidates: Candidates, labels: pl.Series
    ) -> tuple[np.ndarray, np.ndarray]:
        """Counts the decisions, and returns their positions in the candidates' `x` and their propensities."""
        place, propensity, known = (
            np.zeros(len(candidates), np.intp),
            np.ones(len(candidates)),
            len(self.layout.actions),
        )
        for own in chosen:
            place[own.rows] = own.candidates.at(own.slot)
            if self.request.serving.exploring:
                propensity[own.rows] = own.columns["p"][np.arange(len(own.rows)), own.slot]
        item = candidates.x[place, -1].astype(np.intp)
        self.counts.actions += np.bincount(item, minlength=known + 1)[:known]
        self.counts.new_items.update(labels.gather(place[item == known]))
        return place, propensity

    def _withdrawn(self, labels: list[str]) -> np.ndarray:
        found, withdrawn = np.zeros(len(labels), bool), self.request.serving.withdrawn
        places = ItemIndex(labels)(withdrawn)
        found[places[places >= 0]] = True
        self.met.update(np.flatnonzero(places >= 0).tolist())
        return found

    def _unmet(self) -> list[Notice]:
        """An item may be new, so a name that is not known is no error."""
        withdrawn = self.request.serving.withdrawn
        known = ItemIndex(self.layout.actions)(withdrawn) >= 0
        unknown = [own for place, own in enumerate(withdrawn) if place not in self.met and not known[place]]
        message = f"--exclude names {listing(unknown)}, which neither the policy's log nor these rows have."
        return [Notice("unknown_item", f"{message} Check the spelling.")] if unknown else []
