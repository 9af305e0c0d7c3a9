"""A log's shards on Dask, which does the scheduling, the retries and the moving of data."""

import logging
import os
import pickle
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, TypeVar

from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError
from distributed.exceptions import WorkerStartTimeoutError

from fnpg_cli.core.cores import using
from fnpg_cli.core.messages import FnpgError
from fnpg_cli.files.arrow.frames import Sources
from fnpg_cli.files.finding.shard import Shard
from fnpg_cli.files.finding.shards import list_shards
from fnpg_cli.files.table import open_table, scan_events
from fnpg_cli.files.vw.events import settled_style
from fnpg_cli.logs.roles import Reading
from fnpg_cli.version import __version__

Result = TypeVar("Result")
_PATIENCE = 8  # seconds, for the scheduler and then for a first worker


@dataclass(frozen=True)
class Remote:
    name: str
    client: Client
    shards: list[Shard]
    reading: Reading
    threads: int  # of each task
    slots: int  # tasks that can run at once
    memory: float  # bytes, of the smallest worker
    tasks_per_worker: int

    def map(self, work: Callable[..., Result], *shared: Any, first_rows: Sequence[int] = ()) -> Iterator[Result]:
        arguments, starts = self.share(*shared), first_rows or [0] * len(self.shards)
        return self.in_order(self.on_shard(work, place, starts[place], arguments) for place in range(len(self.shards)))

    def run(self, work: Callable[..., Result], *shared: Any) -> Result:
        result: Result = self.on_worker(work, self.share(*shared)).result()
        return result

    def share(self, *values: Any) -> Future:
        """Send once what many tasks need. As a task, unlike scattered data, it outlives a lost worker."""
        return self.client.submit(pickle.loads, pickle.dumps(values), pure=False)

    def on_shard(self, work: Callable[..., Any], place: int, first_row: int, shared: Future, *further: Any) -> Future:
        """work(table, first row, cores, *shared, *further)"""
        job = pickle.dumps((work, self.shards[place], self.reading.spelling, first_row, self.threads, further))
        return self.client.submit(_on_shard, job, shared, pure=False)

    def on_worker(self, work: Callable[..., Any], shared: Future, *further: Any) -> Future:
        """work(cores, *shared, *further), where `further` may hold futures."""
        return self.client.submit(_on_worker, work, self.threads, shared, *further, pure=False)

    def in_order(self, futures: Iterable[Future]) -> Iterator[Any]:
        """Results, with only a few tasks submitted ahead, so that they never pile up."""
        waiting = iter(futures)
        ahead = deque(islice(waiting, 2 * self.slots))
        while ahead:
            result = ahead.popleft().result()
            ahead.extend(islice(waiting, 1))
            yield result

    def stretches(self, first_rows: Sequence[int], row_bytes: float) -> Iterator[tuple[int, range]]:
        """Each shard's place, with its rows in ranges small enough for one task to hold."""
        most = max(int(0.1 * self.memory / self.tasks_per_worker / row_bytes), 1000)
        for place, (first, last) in enumerate(pairwise(first_rows)):
            yield from ((place, range(start, min(start + most, last))) for start in range(first, last, most))


def _on_shard(job: bytes, shared: tuple[Any, ...]) -> Any:
    work, shard, spelling, first_row, threads, further = pickle.loads(job)
    with open_table([shard], spelling) as table, using(threads) as cores:
        return work(table, first_row, cores, *shared, *further)


def _on_worker(work: Callable[..., Any], threads: int, shared: tuple[Any, ...], *further: Any) -> Any:
    with using(threads) as cores:
        return work(cores, *shared, *further)


@contextmanager
def connect(address: str, sources: Sources, reading: Reading, threads: int | None) -> Iterator[Remote]:
    paths = [source for source in sources if isinstance(source, str | Path) and str(source) != "-"]
    if len(paths) < len(sources):
        raise FnpgError("--scheduler cannot use standard input or a data frame. Save it where the workers can read it.")
    shards = list_shards(paths)
    with _quiet(), _client(address) as client:
        try:
            workers = _checked_workers(client, address, shards)
            yield Remote(
                str(paths[0]),
                client,
                shards,
                _with_event_style(client, shards, reading),
                threads or 1,
                sum(worker["nthreads"] for worker in workers),
                min(worker["memory_limit"] for worker in workers),
                max(worker["nthreads"] for worker in workers),
            )
        except KilledWorker as error:
            raise FnpgError("One task ended several workers, most likely out of memory. Give each more.") from error
        except (CancelledError, CommClosedError) as error:
            raise FnpgError(f"The scheduler at {address} went away. Restart it and run again.") from error


@contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    finally:
        logger.setLevel(level)


def _client(address: str) -> Client:
    if not address.strip():  # Dask would start a cluster of its own
        raise FnpgError("--scheduler is empty. Give the scheduler's address, such as tcp://HOST:8786.")
    try:
        return Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise FnpgError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Check the address and that it runs."
        ) from error


def _with_event_style(client: Client, shards: list[Shard], reading: Reading) -> Reading:
    """Each task opens a shard of its own, so Vowpal Wabbit's must first agree on how."""
    found = client.gather([client.submit(scan_events, shard, reading.spelling, pure=False) for shard in shards])
    scans = list(filter(None, found))  # any of the shards may be empty, or of another format
    return reading.with_events(settled_style(scans, reading.spelling.events)) if scans else reading


def _checked_workers(client: Client, address: str, shards: list[Shard]) -> list[dict[str, Any]]:
    try:
        client.wait_for_workers(1, timeout=_PATIENCE)
    except WorkerStartTimeoutError as error:
        raise FnpgError(f"The scheduler at {address} has no workers. Start some with: dask worker {address}") from error

    def look(sizes: dict[str, int]) -> tuple[str | None, list[str], int]:
        # Nested, and so sent whole: it must run where fnpg is lacking.
        from distributed.system import MEMORY_LIMIT

        try:
            from fnpg_cli.version import __version__ as installed
        except ImportError:
            return None, [], 0
        unseen = [path for path in sizes if not os.path.isfile(path) or os.path.getsize(path) != sizes[path]]
        return installed, unseen, MEMORY_LIMIT

    _check_version(f"The scheduler at {address}", client.run_on_scheduler(look, {})[0])  # it unpacks every task
    sizes = {shard.path: _size(shard) for shard in shards if not shard.stored}
    looks = client.run(look, sizes, on_error="ignore")
    for worker, (version, unseen, _) in looks.items():
        _check_version(f"The worker {worker}", version)
        if unseen:
            raise FnpgError(
                f"The worker {worker} cannot see {unseen[0]} ({len(unseen):,} of {len(sizes):,} files). "
                "Put the log in object storage, or on a disk that every worker mounts at the same path."
            )
    workers = {
        worker: about for worker, about in client.scheduler_info(n_workers=-1)["workers"].items() if worker in looks
    }
    if not workers:
        raise FnpgError(f"The workers of {address} went away. Start them again.")
    # With --memory-limit 0, a worker has its share of its machine.
    on_host = Counter(about["host"] for about in workers.values())
    return [
        about | {"memory_limit": about["memory_limit"] or looks[worker][2] / on_host[about["host"]]}
        for worker, about in workers.items()
    ]


def _check_version(who: str, version: str | None) -> None:
    if version != __version__:
        found = f"fnpg {version}" if version else "no fnpg"
        raise FnpgError(f"{who} has {found}, and this is {__version__}. Install the same on all.")


def _size(shard: Shard) -> int:
    try:
        return os.path.getsize(shard.path)
    except OSError as error:
        raise FnpgError(f"Cannot read {shard.name}: {error.strerror}. Check the path.") from error
