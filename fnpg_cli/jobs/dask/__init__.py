"""The same jobs on Dask, which only this folder knows."""

from fnpg_cli.core.errors import FnpgError


def require_dask() -> None:
    try:
        import distributed  # noqa: F401
    except ImportError as error:
        raise FnpgError(
            '--scheduler needs Dask. Install fnpg with its cluster extra: pip install ".[cluster]"'
        ) from error
