"""Knowing, before a log is loaded, whether fitting it will fit in memory."""

from pathlib import Path

import psutil

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.logs.layout import Layout
from fnpg_cli.models.design import one_hot_room

FIXED_BYTES = 500e6  # the libraries, and the samples whose size does not grow with the log


def row_bytes(layout: Layout) -> int:
    """Peak bytes for each row: features as given, binned and expanded; four arrays over the actions; and the roles.

    The factors were measured.
    """
    # With adjusters, the nuisance models and the policy each have features of their own.
    each = [layout.features, *([layout.features + layout.adjusters] if layout.adjusters else [])]
    levels = sum(min(sum(len(feature.levels) for feature in own), one_hot_room(layout.rows)) for own in each)
    outcomes = len(layout.outcomes) * (12 * layout.action_set.choices + 100)
    offers = layout.action_set.row_bytes(layout.features)
    return 11 * sum(map(len, each)) + 4 * levels + 16 * layout.action_set.choices + 250 + outcomes + offers


def check_memory(layout: Layout, name: str) -> None:
    needed, free = FIXED_BYTES + layout.rows * row_bytes(layout), available() + psutil.Process().memory_info().rss
    if needed > free:
        rows = int(max(free - FIXED_BYTES, 0) / row_bytes(layout))
        other = (
            "Dask with --scheduler"
            if layout.action_set.supports("--scheduler")
            else "fewer candidates for each decision"
        )
        raise FnpgError(
            f"Fitting the {layout.rows:,} rows of {name} needs about {needed / 1e9:.1f} GB of memory, and "
            f"{free / 1e9:.1f} GB are free. Use {other}, fewer --features, or at most {rows:,} rows."
        )


def available() -> float:
    """Bytes that this process can still take: the machine's, or less inside a container or under a ulimit."""
    process = psutil.Process()
    free, used = [float(psutil.virtual_memory().available)], process.memory_info()
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if Path(limit).is_file() and (text := Path(limit).read_text().strip()).isdecimal():
            free.append(int(text) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (soft := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        free.append(soft - used.vms)
    return min(free)
