"""The check that every output passes before any work is done: it can be written, and it replaces no input."""

import os
import stat
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from fnpg_cli.core.atomic import check_writable
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.objects import is_url, resolved
from fnpg_cli.files.listing import DELTA_LOG, is_data
from fnpg_cli.files.shards import files_and_tables

Identity = tuple[int, int] | str  # device and inode, which a file shares with a stream; or what a name resolves to


def check_outputs(outputs: Iterable[str | Path | None], inputs: Iterable[object] = ()) -> None:
    """Inputs may be files, folders, globs or "-". Anything else, such as a data frame, cannot be overwritten."""
    sources = [str(source) for source in inputs if isinstance(source, str | Path)]
    taken: set[Identity] = set()
    for output in (str(output) for output in outputs if output is not None):
        if output != "-":
            check_writable(output)
        target = _identity(output, sys.stdout)
        if target in taken:
            raise FnpgError(f"{output} is named for two outputs. Give each a file of its own.")
        taken.add(target)
        # A pipe or a device holds nothing that could be lost, and what is in a store is not on this disk.
        if is_url(output) or isinstance(target, tuple) or not (output == "-" or os.path.exists(output)):
            for source in sources:
                if is_url(output) or not is_url(source):
                    _check_spares(source, output, target)


def _check_spares(source: str, output: str, target: Identity) -> None:
    name = "Standard output" if output == "-" else output
    files, tables = ([], []) if source == "-" else files_and_tables(source)
    if any(_identity(file, sys.stdin) == target for file in (source, *files)):
        raise FnpgError(f"{name} is one of the inputs, and would be lost. Write to another file.")
    path = resolved(output)
    for table in tables if output != "-" else ():
        folder = resolved(table)
        if path.startswith(f"{folder}/{DELTA_LOG}/") or (path.startswith(f"{folder}/") and is_data(path)):
            raise FnpgError(f"{name} is in the Delta table {table}, one of the inputs. Write outside its folder.")


def _identity(path: str, stream: IO[Any] | None) -> Identity:
    """`stream` is what "-" stands for."""
    with suppress(OSError, ValueError):
        found = os.stat(stream.fileno() if path == "-" and stream else path)
        if stat.S_ISREG(found.st_mode):
            return found.st_dev, found.st_ino
    return resolved(path)
