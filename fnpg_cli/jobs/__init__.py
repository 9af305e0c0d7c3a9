"""What the commands do, as functions from files to results."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import polars as pl

Sources: TypeAlias = Sequence["str | Path | pl.DataFrame"]
