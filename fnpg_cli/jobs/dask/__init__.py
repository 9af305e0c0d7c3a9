"""The same jobs on Dask, which only this folder knows."""

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.extras import require


def require_dask() -> None:
    require("cluster", "--scheduler needs Dask")


def catalogue_on_dask(what: str = "A catalogue") -> FnpgError:
    return FnpgError(
        f"{what} cannot work with --scheduler: the workers could not tell whether a decision is split between their "
        "shards, or agree on the items. Leave --scheduler out; evaluate and predict stream on one machine."
    )
