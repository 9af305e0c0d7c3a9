"""All the options of each job, in one record. The commands and the Python API are both made from these."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, get_args

from fnpg_cli.core.flags import Allow, Control, Flag, Part, Scheduler, Seed, Threads, as_labels, as_names, declared
from fnpg_cli.core.messages import FnpgError
from fnpg_cli.files.spelling import OutputFormat
from fnpg_cli.learning.settings import Settings
from fnpg_cli.logs.roles import Money, Reading

OutputFormatFlag = Annotated[
    str | None,
    Flag(None, "The format to write; by default it follows the extension, or is CSV.", choices=get_args(OutputFormat)),
]


@dataclass(frozen=True)
class FitOptions:
    reading: Annotated[Reading, Part()] = field(default_factory=Reading)
    scheduler: Scheduler = None
    settings: Annotated[Settings, Part()] = field(default_factory=Settings)
    threads: Threads = None

    @property
    def log_reading(self) -> Reading:
        """A guardrail's column is an outcome, whether or not it is named as one."""
        guarded = (guardrail.column for guardrail in self.settings.guardrail)
        return self.reading.with_roles(outcome=(*self.reading.roles.outcome, *guarded))


@dataclass(frozen=True)
class EvaluateOptions:
    require_lift: Annotated[
        float | None,
        Flag(
            "X",
            "Exit 3 unless the verdict stands, and the lower limit of the lift (over --against, else as logged) "
            "exceeds X.",
        ),
    ] = None
    allow: Allow = ()
    confidence: Annotated[float, Flag("LEVEL", "The level of the intervals.")] = 0.95
    reading: Annotated[Reading, Part()] = field(default_factory=Reading)
    control: Control = None
    scheduler: Scheduler = None
    seed: Seed = 0
    threads: Threads = None

    def __post_init__(self) -> None:
        if not 0.5 <= self.confidence < 1:
            raise FnpgError(f"--confidence is {self.confidence:g}. Give a level from 0.5 to below 1, such as 0.95.")
        if self.require_lift is not None and not math.isfinite(self.require_lift):
            raise FnpgError(f"--require-lift is {self.require_lift}. Give a finite lift in reward units, such as 0.")


@dataclass(frozen=True)
class IngestOptions:
    output_format: OutputFormatFlag = None
    reading: Annotated[Reading, Part(without=("by", *declared(Money)))] = field(default_factory=Reading)
    seed: Seed = 0
    threads: Threads = None


@dataclass(frozen=True)
class PredictOptions:
    output_format: OutputFormatFlag = None
    keep: Annotated[tuple[str, ...], Flag("COL", "Copy this column to the output; repeatable.", read=as_names)] = ()
    sample: Annotated[bool, Flag(None, "Draw each action from its probabilities, to make the next log.")] = False
    explore: Annotated[
        float | None, Flag("SHARE", "With --sample, spread this share of the probability evenly, such as 0.1.")
    ] = None
    key: Annotated[str | None, Flag("COL", "Draws and lots follow this id, in any batch or order.")] = None
    exclude: Annotated[tuple[str, ...], Flag("ACTION", "Withdraw this action; repeatable.", read=as_labels)] = ()
    scores: Annotated[
        bool, Flag(None, "Add each action's expected reward, as q_<action>; for candidates, a row each.")
    ] = False
    reading: Annotated[Reading, Part(only=("items", "decision", "decimal", "encoding", "sheet", "input_format"))] = (
        field(default_factory=Reading)
    )
    scheduler: Scheduler = None
    seed: Seed = 0
    threads: Threads = None

    def __post_init__(self) -> None:
        if self.key == "":
            raise FnpgError("--key is empty. Name a column of ids.")


@dataclass(frozen=True)
class DiagnoseOptions:
    truth: Annotated[str | Path | None, Flag("FILE", "The truth file of the simulated log, for exact terms.")] = None
    html: Annotated[str | Path | None, Flag("FILE", "Also write a self-contained report page.")] = None
    threads: Threads = None


@dataclass(frozen=True)
class SimulateOptions:
    rows: Annotated[int, Flag("N", "Rows in the log; of a catalogue, decisions.", least=1)] = 10_000
    truth: Annotated[str | Path | None, Flag("FILE", "Also write fresh rows with every action's true mean reward.")] = (
        None
    )
    output_format: OutputFormatFlag = None
    seed: Seed = 0

    def __post_init__(self) -> None:
        if self.rows < 1:
            raise FnpgError(f"--rows is {self.rows}. A log needs at least one row.")
