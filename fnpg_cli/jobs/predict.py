"""Decide for new rows, a batch at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import PRICING_ROWS
from fnpg_cli.core.arrays import masked
from fnpg_cli.core.cores import Cores, using
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.notices import Notice, one_of_each
from fnpg_cli.core.text import label_order, quote
from fnpg_cli.evaluation.warnings import overshoot
from fnpg_cli.files.kept import KeptType
from fnpg_cli.files.table import Table, open_table
from fnpg_cli.jobs.sources import Sources
from fnpg_cli.logs.new_rows import FeatureBatch, feature_batches
from fnpg_cli.logs.roles import Roles
from fnpg_cli.store.policy import FittedPolicy

_STANDARD_ERRORS = 3  # so that an ordinary batch is warned about once in a thousand


@dataclass(frozen=True)
class PredictRequest:
    fitted: FittedPolicy
    keep: Sequence[str]
    roles: Roles  # only the spelling counts
    seed: int | None  # to draw the actions with; None for the most probable
    scores: bool = False  # whether to add the expected rewards

    def __post_init__(self) -> None:
        if self.scores and self.fitted.forecast is None:
            raise FnpgError("--scores needs expected rewards, which this older policy file lacks. Fit again.")


@dataclass
class Counts:
    """What the decisions so far amount to."""

    actions: np.ndarray  # (actions,) rows given each
    notices: list[Notice] = field(default_factory=list)
    kept: Mapping[str, KeptType] = field(default_factory=dict)

    @staticmethod
    def none(fitted: FittedPolicy) -> "Counts":
        return Counts(np.zeros(len(fitted.layout.actions), np.int64))

    def add(self, other: "Counts") -> None:
        self.actions, self.notices = self.actions + other.actions, one_of_each(self.notices + other.notices)

    def warnings(self, fitted: FittedPolicy) -> list[Notice]:
        return self.notices + list(_overshoots(self.actions, fitted.limits, fitted.layout.rows))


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
    fitted = request.fitted
    batches = feature_batches(table, fitted.layout, request.keep, request.roles, fitted.stand_ins)
    counts.kept = batches.keep
    for batch in batches:
        if only is not None and first_row >= only.stop:
            break
        if only is None or first_row in only:
            logits, use = fitted.decider.logits(batch.x, None, cores), fitted.decider.use(batch.x, cores)
            choice, chances = fitted.decider.decide(masked(logits, batch.eligible), use, first_row, request.seed)
            by_action = {"p": chances} | (
                {"q": fitted.expected_rewards(batch.x, logits, cores)} if request.scores else {}
            )
            counts.actions += np.bincount(choice, minlength=len(counts.actions))
            yield _frame(batch, fitted.layout.actions, choice, by_action, request.seed is not None)
        first_row += len(batch)
    counts.notices += batches.notices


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
    if clash := [column.name for column in columns if column.name in batch.kept.columns]:
        raise FnpgError(
            f"--keep {quote(clash[0])} has the name of a column that predict writes. Rename it, or leave it out."
        )
    return pl.DataFrame([*batch.kept, *columns])


def _overshoots(counts: np.ndarray, limits: Limits, log_rows: int) -> Iterator[Notice]:
    """Beyond the sampling error of this batch and of the log that set the prices. Outcomes are for `evaluate`."""
    if rows := counts.sum():
        for name, usage, bound in ((own.name, own.usage, own.bound) for own in limits.known()):
            use = counts @ usage / rows
            # The variance of a use that sits at the limit is at most this.
            variance = max((usage.max() - bound) * (bound - usage.min()), 0)
            if (
                use
                > bound + _STANDARD_ERRORS * np.sqrt(variance * (1 / rows + 1 / min(log_rows, PRICING_ROWS))) + 1e-12
            ):
                yield overshoot(name, use, bound)
