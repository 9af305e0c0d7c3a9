"""The check that every output passes before any work is done: it can be written, and it replaces no input."""

import os
import stat
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from fnpg_cli.core.atomic import check_writable
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.objects import is_url
from fnpg_cli.files.shards import files_named

Identity = tuple[int, int] | str  # device and inode, which links and other spellings of a path share; or a URL


def check_outputs(outputs: Iterable[str | Path | None], inputs: Iterable[object] = ()) -> None:
    """Inputs may be files, folders, globs or "-". Anything else, such as a data frame, cannot be overwritten."""
    taken: set[str] = set()
    for output in (str(output) for output in outputs if output is not None):
        if output != "-":
            check_writable(output)
        if (real := os.path.realpath(output)) in taken:
            raise FnpgError(f"{output} is named for two outputs. Give each a file of its own.")
        taken.add(real)
        target = output if is_url(output) else _identity(sys.stdout if output == "-" else output)
        if target and target in _identities([own for own in inputs if is_url(own) == is_url(output)]):
            name = "Standard output" if output == "-" else output
            raise FnpgError(f"{name} is one of the inputs, and would be lost. Write to another file.")


def _identities(inputs: Iterable[object]) -> Iterator[Identity | None]:
    for source in (str(source) for source in inputs if isinstance(source, str | Path)):
        if is_url(source):
            yield from (source, *files_named(source))
        else:
            yield from map(_identity, [sys.stdin] if source == "-" else files_named(source))


def _identity(file: str | IO[Any] | None) -> Identity | None:
    """None unless it is a regular file: a pipe or a device holds nothing that could be lost."""
    try:
        found = os.stat(file if isinstance(file, str) else file.fileno()) if file else None
    except (OSError, ValueError):
        return None
    return (found.st_dev, found.st_ino) if found and stat.S_ISREG(found.st_mode) else None
