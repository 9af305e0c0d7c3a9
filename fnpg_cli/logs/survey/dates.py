"""What only all of a log's dates can settle: whether they are day first, and when the log was exported."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np
import polars as pl

from fnpg_cli.core.messages import FnpgError, quote
from fnpg_cli.files.table import Chunk, Table, chunks
from fnpg_cli.logs.cells.dates import DAY, moments
from fnpg_cli.logs.cells.faults import Fault, add_faults
from fnpg_cli.logs.roles import Reading
from fnpg_cli.logs.rows.binding import bind

_STRAY_DAYS, _STRAY_GAP = 3, 365  # so few distinct days, so long after all the others, are placeholders or slips

OrderFaults = dict[tuple[str, str], Fault]  # by column, the dates that read only "dmy", only "mdy", or "either" way


def order_faults(chunk: Chunk, column: str, dmy: pl.Series, mdy: pl.Series) -> OrderFaults:
    dated = dmy.is_not_null() | mdy.is_not_null()
    readings = {"dmy": dated & mdy.is_null(), "mdy": dated & dmy.is_null(), "either": dmy != mdy}
    return {(column, order): Fault.where(found, chunk, chunk[column]) for order, found in readings.items()}


def date_order(faults: Mapping[tuple[str, str], Fault], given: str | None, usual: str | None) -> str | None:
    """Whether the dates are day first ("dmy") or month first ("mdy"); None if it makes no difference."""
    found = [(reading, column, fault) for (column, reading), fault in faults.items() if fault]
    order = given or min((reading for reading, _, _ in found if reading != "either"), default=usual)
    for reading, column, fault in found:
        if reading not in (order, "either"):
            problem = fault.describe(column, f"is not a date in {order} order")
            raise FnpgError(f"{problem}. Check --date-order, or write every date as YYYY-MM-DD.")
        if order is None:
            problem = fault.describe(column, "could be day first or month first")
            raise FnpgError(f"{problem}. Pass --date-order dmy or --date-order mdy.")
    return order


@dataclass
class EventDates:
    """Those of --since and of the reward. They take a pass of their own, since no row has a duration without them."""

    name: str = ""  # of the first file that has any
    faults: OrderFaults = field(default_factory=dict)
    days: tuple[set[float], set[float]] = field(default_factory=lambda: (set(), set()))  # day first, and month first
    latest: np.ndarray = field(default_factory=lambda: np.full(2, -np.inf))  # likewise, in seconds

    @staticmethod
    def of(table: Table, reading: Reading) -> "EventDates":
        found = EventDates()
        for source in (source for source in table.sources if source.schema and reading.roles.since):
            roles = bind(source, reading)
            names = [roles.since, str(roles.reward)] if roles.since else []
            for chunk in chunks(source, names, skip_blank=True) if names else ():
                found = EventDates.total([found, *(EventDates._of_column(chunk, name) for name in names)])
        return found

    @staticmethod
    def _of_column(chunk: Chunk, name: str) -> "EventDates":
        dmy, mdy = both = moments(chunk[name])
        first, second = (set((times // DAY).drop_nulls().unique()) for times in both)
        latest = np.array([times.drop_nulls().to_numpy().max(initial=-np.inf) for times in both])
        return EventDates(chunk.source.name, order_faults(chunk, name, dmy, mdy), (first, second), latest)

    @staticmethod
    def total(parts: Iterable["EventDates"]) -> "EventDates":
        found = EventDates()
        for part in parts:
            found.name, found.latest = found.name or part.name, np.maximum(found.latest, part.latest)
            found.days = found.days[0] | part.days[0], found.days[1] | part.days[1]
            add_faults(found.faults, part.faults)
        return found

    def settled(self, reading: Reading, usual_order: str | None) -> Reading:
        """With the dates' order, and with --as-of in ISO form."""
        if not self.name:
            return reading
        order = date_order(self.faults, reading.spelling.date_order, usual_order)
        days, latest = sorted(self.days[order == "mdy"]), float(self.latest[int(order == "mdy")])
        if reading.roles.as_of is None:
            self._check_strays(days)
            as_of = latest if days else 0.0
        else:
            as_of = _given(reading.roles.as_of, order)
            as_of = latest if as_of == latest // DAY * DAY else as_of  # a bare date stands for any time of its day
        spelling = replace(reading.spelling, date_order=order)
        return replace(reading.with_roles(as_of=_iso(as_of)), spelling=spelling)

    def _check_strays(self, days: list[float]) -> None:
        for last in range(max(len(days) - _STRAY_DAYS, 2), len(days)):
            if days[last] - days[last - 1] > max(_STRAY_GAP, days[last - 1] - days[0]):
                raise FnpgError(
                    f"{self.name}: the dates run to {_iso(days[last - 1] * DAY)} and then jump to "
                    f"{_iso(days[last] * DAY)}, so the latest is hardly when the log was exported. Empty the dates "
                    "that mean 'not yet', or pass --as-of."
                )


def _given(as_of: str, order: str | None) -> float:
    dmy, mdy = (times[0] for times in moments(pl.Series([as_of])))
    readings = {dmy, mdy} - {None}
    if len(readings) == 1 or (readings and order):
        return float(readings.pop() if len(readings) == 1 else mdy if order == "mdy" else dmy)
    raise FnpgError(f"--as-of {quote(as_of)} is not clearly a date. Write it like 2025-03-31 or 2025-03-31T18:00Z.")


def _iso(seconds: float) -> str:
    moment = datetime(1970, 1, 1) + timedelta(microseconds=round(seconds * 1e6))
    return moment.isoformat(" ").removesuffix(" 00:00:00")
