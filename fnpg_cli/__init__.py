"""Offline policy learning. The names in `__all__` are public and stable; everything else is private."""

from typing import TYPE_CHECKING, Any

from fnpg_cli.core.messages import FnpgError
from fnpg_cli.version import __version__ as __version__

if TYPE_CHECKING:
    from fnpg_cli.api import Policy, evaluate, fit, ingest, load, simulate

__all__ = ["FnpgError", "Policy", "evaluate", "fit", "ingest", "load", "simulate"]


def __getattr__(name: str) -> Any:
    # Deferred, so that the command line starts without NumPy, Polars or LightGBM.
    if name in __all__:
        from fnpg_cli import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
