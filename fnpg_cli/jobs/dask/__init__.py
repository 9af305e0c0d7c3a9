"""The same jobs on Dask, which only this folder knows."""

from fnpg_cli.core.extras import require


def require_dask() -> None:
    require("cluster", "--scheduler needs Dask")
