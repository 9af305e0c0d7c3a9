"""The flags that say how to open a file when it cannot be told from the file."""

from dataclasses import dataclass
from typing import Literal

InputFormat = Literal["csv", "tsv", "parquet", "arrow", "jsonl", "excel", "vw", "vw-adf", "dsjson"]
OutputFormat = Literal["csv", "tsv", "parquet", "arrow", "jsonl", "xlsx"]


@dataclass(frozen=True, kw_only=True)
class FileOptions:
    input_format: str | None = None
    encoding: str | None = None
    sheet: str | None = None
