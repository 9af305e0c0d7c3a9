"""The flags that say how to open a file when it cannot be told from the file."""

from dataclasses import dataclass
from typing import Literal

InputFormat = Literal["csv", "tsv", "parquet", "arrow", "jsonl", "excel", "vw", "vw-adf", "dsjson"]
OutputFormat = Literal["csv", "tsv", "parquet", "arrow", "jsonl", "xlsx"]


@dataclass(frozen=True)
class EventStyle:
    """How Vowpal Wabbit's events become columns. All the files of a log, and all that its policy reads, share one."""

    key: str | None = None  # what names the actions
    actions: tuple[str, ...] = ()
    flagged: frozenset[str] | None = None  # the features that get a column for each value
    listed: bool = False  # whether some events list the actions that they may have
    long: bool = False  # a row for each action of each event, with its features
    settled: bool = False  # until then, it holds only what a policy has decided


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    input_format: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    action_features: bool = False
    events: EventStyle = EventStyle()  # no flag sets this
