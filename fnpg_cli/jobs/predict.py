"""Decide for new rows, a batch at a time."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import PRICING_ROWS, on_rows
from fnpg_cli.core.cores import Cores, using
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.notices import Notice, one_of_each
from fnpg_cli.core.randomness import row_keys
from fnpg_cli.core.text import label_order, quote
from fnpg_cli.evaluation.warnings import overshoot
from fnpg_cli.files.kept import KeptType
from fnpg_cli.files.table import Table, open_table
from fnpg_cli.jobs.sampling import Sampling, costed_rows
from fnpg_cli.jobs.serving import Serving
from fnpg_cli.jobs.sources import Sources
from fnpg_cli.logs.catalogue import needs_catalogue
from fnpg_cli.logs.new_rows import FeatureBatch, FeatureBatches, feature_batches
from fnpg_cli.logs.roles import Roles
from fnpg_cli.store.policy import FittedPolicy

_STANDARD_ERRORS = 3  # so that an ordinary batch is warned about once in a thousand
FEW_ROWS = 10  # in a batch so small, positions do little to tell rows apart


@dataclass(frozen=True)
class PredictRequest:
    fitted: FittedPolicy
    serving: Serving
    keep: Sequence[str]
    key: str | None  # the column that draws and lots follow
    roles: Roles  # only the spelling counts, and what says where a catalogue's candidates are
    seed: int
    scores: bool  # whether to add the expected rewards
    explore_given: bool  # if only as 0, so that no advice is wanted

    def __post_init__(self) -> None:
        if self.key == "":
            raise FnpgError("--key is empty. Name a column of ids.")
        if (flag := self.roles.catalogue_flag) and not self.fitted.layout.catalogue:
            raise needs_catalogue(flag)
        if self.scores and self.fitted.forecast is None:
            raise FnpgError("--scores needs expected rewards, which this older policy file lacks. Fit again.")

    @property
    def by_chance(self) -> bool:
        """Whether there are draws or lots."""
        return bool(self.serving.exploring or self.fitted.limits)

    def batches(self, table: Table) -> FeatureBatches:
        layout, stand_ins = self.fitted.layout, self.fitted.stand_ins
        return feature_batches(table, layout, self.keep, self.roles, stand_ins, self.key, self.serving.offered)


@dataclass
class Counts:
    """What the decisions so far amount to."""

    actions: np.ndarray  # (actions,) rows given each
    sampling: Sampling = field(default_factory=Sampling)
    fractions: bool = False  # whether any feature had a value that is no whole number, so that rows seldom repeat
    notices: list[Notice] = field(default_factory=list)
    kept: Mapping[str, KeptType] = field(default_factory=dict)
    new_items: Counter[str] = field(default_factory=Counter)  # rows given each item that the policy lacks

    @staticmethod
    def none(fitted: FittedPolicy) -> "Counts":
        return Counts(np.zeros(len(fitted.layout.actions), np.int64))

    @property
    def rows(self) -> int:
        return int(self.actions.sum()) + self.new_items.total()

    def add(self, other: "Counts") -> None:
        self.actions, self.notices = self.actions + other.actions, one_of_each(self.notices + other.notices)
        self.sampling, self.fractions = self.sampling + other.sampling, self.fractions or other.fractions

    def warnings(self, request: PredictRequest) -> list[Notice]:
        fitted, rows = request.fitted, self.rows
        found = [
            *request.serving.notices,
            *self.notices,
            *_overshoots(self.actions, rows, fitted.limits, fitted.layout.rows),
        ]
        if request.by_chance and 0 < rows < FEW_ROWS and not (request.key or self.fractions):
            message = (
                "Equal rows that are sent on their own all get the same random number, so their propensities are false "
                "and limits may break. Name a column of ids with --key, or give each call its own --seed."
            )
            found.append(Notice("same_draws", message))
        return found + ([] if request.explore_given else list(self.sampling.advice()))


def predict(
    rows: Sources,
    request: PredictRequest,
    write: Callable[[pl.DataFrame], None],
    threads: int | None,
) -> Counts:
    counts = Counts.none(request.fitted)
    with open_table(rows, request.roles) as table, using(threads) as cores:
        for frame in decisions(table, request, counts, cores):
            write(frame)
    return counts


def decisions(
    table: Table, request: PredictRequest, counts: Counts, cores: Cores, first_row: int = 0, only: range | None = None
) -> Iterator[pl.DataFrame]:
    """One frame at least. `first_row` numbers the table's rows; `only` limits the work to batches that start in it."""
    batches = request.batches(table)
    counts.kept = batches.keep
    for batch in batches:
        if only is not None and first_row >= only.stop:
            break
        if only is None or first_row in only:
            yield _decided(batch, first_row, request, counts, cores)
        first_row += len(batch)
    counts.notices += batches.notices


def _decided(
    batch: FeatureBatch, first_row: int, request: PredictRequest, counts: Counts, cores: Cores
) -> pl.DataFrame:
    fitted, serving, x = request.fitted, request.serving, batch.x
    logits, use = fitted.decider.logits(x, None, cores), fitted.decider.use(x, cores)
    keys = row_keys(x if request.by_chance else x[:, :0], first_row) if batch.keys is None else batch.keys
    allowed = serving.allowed(logits, batch.eligible)
    choice, chances = serving.decide(allowed, use, keys, request.seed)
    counts.actions += np.bincount(choice, minlength=len(counts.actions))
    counts.fractions |= bool((x[:FEW_ROWS] % 1 > 0).any())
    if serving.exploring and len(x):
        some = costed_rows(len(x), request.seed)
        best = serving.decider.prices.expected(allowed[some], on_rows(use, some))
        given_up = (best - chances[some]) * fitted.expected_gains(x[some], logits[some], cores)
        counts.sampling += Sampling.of(chances, np.isfinite(allowed) & ~fitted.banned, given_up)
    by_action = {"p": chances} | ({"q": fitted.expected_rewards(x, logits, cores)} if request.scores else {})
    return _frame(batch, fitted.layout.actions, choice, by_action, serving.exploring is not None)


def _frame(
    batch: FeatureBatch, actions: Sequence[str], choice: np.ndarray, by_action: dict[str, np.ndarray], drawn: bool
) -> pl.DataFrame:
    """`by_action` has (rows, actions) arrays under the prefixes of their columns."""
    chances, order = by_action["p"], label_order(actions)
    columns = [
        pl.Series("action", actions, pl.String).gather(choice),
        pl.Series("propensity", chances[np.arange(len(choice)), choice] if drawn else np.ones(len(choice))),
        *(
            pl.Series(f"{prefix}_{actions[place]}", own[:, place])
            for prefix, own in by_action.items()
            for place in order
        ),
    ]
    return beside_kept(batch.kept, columns)


def beside_kept(kept: pl.DataFrame, columns: Sequence[pl.Series]) -> pl.DataFrame:
    if clash := [column.name for column in columns if column.name in kept.columns]:
        raise FnpgError(
            f"--keep {quote(clash[0])} has the name of a column that predict writes. Rename it, or leave it out."
        )
    return pl.DataFrame([*kept, *columns])


def _overshoots(counts: np.ndarray, rows: int, limits: Limits, log_rows: int) -> Iterator[Notice]:
    """Beyond the sampling error of this batch and of the log that set the prices. Outcomes are for `evaluate`."""
    if rows:
        for name, usage, bound in ((own.name, own.usage, own.bound) for own in limits.known()):
            use = counts @ usage / rows
            # The variance of a use that sits at the limit is at most this. An action that no row got adds none.
            variance = max((usage[counts > 0].max(initial=0) - bound) * (bound - usage.min()), 0)
            if (
                use
                > bound + _STANDARD_ERRORS * np.sqrt(variance * (1 / rows + 1 / min(log_rows, PRICING_ROWS))) + 1e-12
            ):
                yield overshoot(name, use, bound)
