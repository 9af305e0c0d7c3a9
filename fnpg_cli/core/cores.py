"""Sharing out the cores: many single-threaded tasks side by side, so that no result depends on their number."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

BLOCK_ROWS = 4096
_task = threading.local()


class Cores:
    def __init__(self, count: int) -> None:
        self.count, self.pool = count, ThreadPoolExecutor(count)
        self.stopped = threading.Event()

    def start(self, work: Callable[[Item], Result], item: Item) -> Future[Result]:
        def run() -> Result:
            _task.cores = self
            return work(item)

        return self.pool.submit(run)

    def map(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        if hasattr(_task, "cores"):  # a task that waited for other tasks could deadlock
            return [work(item) for item in items]
        return [future.result() for future in [self.start(work, item) for item in items]]

    def behind(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """`work` on each item in turn, while the caller's thread makes the next item and uses the last result."""
        if self.count == 1 or hasattr(_task, "cores"):
            yield from map(work, items)
            return
        with ThreadPoolExecutor(1) as helper:  # not of the pool, so that the work can share itself out over that
            running = list[Future[Result]]()
            for item in items:
                running.append(helper.submit(work, item))
                if len(running) > 1:
                    yield running.pop(0).result()
            yield from (future.result() for future in running)

    def by_rows(self, work: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, size: int = BLOCK_ROWS) -> np.ndarray:
        """`work` on blocks of an array, joined."""
        return np.concatenate(self.map(lambda block: work(rows[block]), blocks(len(rows), size)))


def blocks(rows: int, size: int) -> list[slice]:
    """One at least."""
    return [slice(start, start + size) for start in range(0, max(rows, 1), size)]


def checkpoint() -> None:
    """Long loops call this, so that Ctrl-C or a failure elsewhere need not wait for them."""
    if hasattr(_task, "cores") and _task.cores.stopped.is_set():
        raise InterruptedError


@contextmanager
def using(threads: int | None) -> Iterator[Cores]:
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = Cores(min(threads or available, available))
    with threadpool_limits(1, "blas"):
        try:
            yield cores
        finally:
            cores.stopped.set()
            cores.pool.shutdown(cancel_futures=True)
