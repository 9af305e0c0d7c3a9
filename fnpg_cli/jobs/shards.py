"""A log as shards on which work can be done, here or on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from fnpg_cli.errors import FnpgError
from fnpg_cli.files.table import Table, open_table
from fnpg_cli.jobs import Sources
from fnpg_cli.logs.layout import Layout, finish, merge, survey_part
from fnpg_cli.logs.roles import Roles
from fnpg_cli.parallel import Cores, using

Result = TypeVar("Result")


class Shards(Protocol):
    @property
    def name(self) -> str: ...

    def map(self, work: Callable[..., Result], *shared: Any, first_rows: Sequence[int] = ()) -> Iterator[Result]:
        """work(table, first row, cores, *shared) for each shard, in order."""

    def run(self, work: Callable[..., Result], *shared: Any) -> Result:
        """work(cores, *shared), once."""


@dataclass
class Local:
    """All the files as a single shard."""

    name: str
    table: Table
    cores: Cores

    def map(self, work: Callable[..., Result], *shared: Any, first_rows: Sequence[int] = ()) -> Iterator[Result]:
        yield work(self.table, 0, self.cores, *shared)

    def run(self, work: Callable[..., Result], *shared: Any) -> Result:
        return work(self.cores, *shared)


@contextmanager
def open_shards(logs: Sources, roles: Roles, threads: int | None, scheduler: str | None) -> Iterator[Shards]:
    if scheduler is not None:
        require_dask()
        from fnpg_cli.cluster.remote import connect

        with connect(scheduler, logs, roles, threads) as remote:
            yield remote
    else:
        with open_table(logs, roles) as table, using(threads) as cores:
            yield Local(table.name, table, cores)


def require_dask() -> None:
    try:
        import distributed  # noqa: F401
    except ImportError as error:
        raise FnpgError(
            '--scheduler needs Dask. Install fnpg with its cluster extra: pip install ".[cluster]"'
        ) from error


def survey_shards(shards: Shards, roles: Roles, known: Layout | None = None) -> tuple[Layout, list[int]]:
    """The layout of the whole log, and the number of each shard's first row; the last number is the total."""
    first_rows = [0]

    def counted() -> Iterator[Any]:
        for part in shards.map(_survey, roles, known):
            first_rows.append(first_rows[-1] + part.counts["valid"])
            yield part

    return finish(merge(counted()), known, shards.name), first_rows


def _survey(table: Table, first_row: int, cores: Cores, roles: Roles, known: Layout | None) -> Any:
    return survey_part(table, roles, known)
