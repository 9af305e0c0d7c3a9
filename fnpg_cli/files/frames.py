"""Data frames of any library, as Polars frames."""

from typing import Any, Protocol

import polars as pl

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.files.source import first_line


class Frame(Protocol):
    """Anything with the Arrow stream interface: a frame of Polars or pandas, an Arrow table, a DuckDB result."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


def as_polars(frame: object) -> pl.DataFrame:
    """A stream may be readable only once, so it is loaded whole."""
    if isinstance(frame, pl.DataFrame):
        return frame
    kind = type(frame).__name__
    if not hasattr(frame, "__arrow_c_stream__"):
        raise FnpgError(f"Cannot read a {kind}. Give a path, or a Polars, pandas or Arrow data frame.")
    try:
        return pl.DataFrame(_StreamOnly(frame))
    except ImportError as error:
        raise FnpgError(f"Reading this {kind} needs pyarrow. Install it with: pip install pyarrow") from error
    except (
        ValueError,
        TypeError,
        NotImplementedError,
        pl.exceptions.PolarsError,
        pl.exceptions.PanicException,
    ) as error:
        raise FnpgError(
            f"Cannot read the {kind} ({first_line(error)}). Give each column its own name and a single type."
        ) from error


class _StreamOnly:
    """Hides a frame's library, for which Polars has ways of its own that drop a named index."""

    def __init__(self, frame: Any) -> None:
        self.__arrow_c_stream__ = frame.__arrow_c_stream__
