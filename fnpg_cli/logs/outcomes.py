"""What followed a decision besides its reward: a cost that was paid, and other outcomes."""

import math
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.files.table import Chunk
from fnpg_cli.logs.faults import Fault
from fnpg_cli.logs.layout import Outcome
from fnpg_cli.logs.numbers import NumberReader
from fnpg_cli.logs.roles import LARGEST


@dataclass(frozen=True)
class OutcomeSurvey:
    """What a survey finds in such a column. Adding two keeps the earlier one's name."""

    name: str
    low: float = math.inf
    high: float = -math.inf
    total: float = 0.0  # weighted, as are the next two
    mass: float = 0.0
    nonzero_mass: float = 0.0
    fault: Fault = field(default_factory=Fault)

    @staticmethod
    def of(chunk: Chunk, name: str, weight: pl.Series | None, numbers: NumberReader) -> "OutcomeSurvey":
        values = read_outcome(chunk, name, numbers)
        fault = Fault.where(~(values.abs() < LARGEST).fill_null(False), chunk, chunk[name])
        if fault or not len(chunk):
            return OutcomeSurvey(name, fault=fault)
        amounts, weights = values.to_numpy(), np.ones(len(chunk)) if weight is None else weight.to_numpy()
        total, nonzero = float(weights @ amounts), float(weights @ (amounts != 0))
        return OutcomeSurvey(name, float(amounts.min()), float(amounts.max()), total, float(weights.sum()), nonzero)

    def __add__(self, later: "OutcomeSurvey") -> "OutcomeSurvey":
        return OutcomeSurvey(
            self.name,
            min(self.low, later.low),
            max(self.high, later.high),
            self.total + later.total,
            self.mass + later.mass,
            self.nonzero_mass + later.nonzero_mass,
            self.fault + later.fault,
        )

    def outcome(self) -> Outcome:
        return Outcome(self.name, self.low, self.high, self.total / self.mass, self.total / (self.nonzero_mass or 1))

    def check(self) -> None:
        """Such rows are never dropped: an empty cost usually means none, and the rest would not be a fair sample."""
        if self.fault:
            problem = self.fault.describe(self.name, "is missing, infinite, beyond 1e100 or not a number")
            raise FnpgError(f"{problem}. A cost or an outcome needs a number in every row: if empty means 0, write 0.")


def read_outcome(chunk: Chunk, name: str, numbers: NumberReader) -> pl.Series:
    values = numbers.read(chunk[name], name)
    return values.fill_null(0) if chunk.source.sparse else values
