"""Files that appear whole or not at all, and working copies in the temporary folder."""

import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fnpg_cli.core.messages import FnpgError
from fnpg_cli.core.objects import check_destination, is_url, upload


def check_writable(path: str | Path) -> None:
    """Refuse a hopeless destination before the work is done, not after."""
    if is_url(path):
        return check_destination(str(path))
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise FnpgError(f"{path} is a folder. Give a file name to write to.")
    if not target.parent.is_dir():
        raise FnpgError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if not os.access(target if _is_device(Path(path)) else target.parent, os.W_OK):
        raise FnpgError(f"Cannot write {path}: permission denied. Choose another place.")


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block succeeds."""
    if _is_device(Path(path)):  # renaming over /dev/null or a named pipe would destroy it
        with writing(str(path)):
            yield Path(path)
        return
    with writing(str(path), "Nothing was changed"), _uploading(str(path)) if is_url(path) else _renaming(path) as new:
        yield new


@contextmanager
def writing(name: str, advice: str = "Check the disk that it goes to") -> Iterator[None]:
    """A reader that has left is no failure, and is dealt with elsewhere."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise FnpgError(f"Cannot write {name}: {error.strerror or error}. {advice}.") from error


@contextmanager
def _uploading(url: str) -> Iterator[Path]:
    with scratch_folder() as folder:
        with writing_scratch(url):
            yield folder / "whole"
        upload(folder / "whole", url)


@contextmanager
def _renaming(path: str | Path) -> Iterator[Path]:
    check_writable(path)
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".fnpg-{secrets.token_hex(6)}.tmp")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _is_device(path: Path) -> bool:
    return path.is_char_device() or path.is_fifo()


def write_whole(path: str | Path, content: bytes) -> None:
    """To a file, or with "-" to standard output."""
    if path == "-":
        with writing("standard output"):
            sys.stdout.buffer.write(content)
        return
    with replacing(path) as scratch:
        scratch.write_bytes(content)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    with writing_scratch("any file"):
        folder = tempfile.TemporaryDirectory(prefix="fnpg-")
    with folder as path:
        yield Path(path)


@contextmanager
def writing_scratch(name: str, *library_errors: type[Exception]) -> Iterator[None]:
    """Around writes to a working copy of `name`, and nothing else."""
    failures: tuple[type[Exception], ...] = (OSError, *library_errors)
    try:
        yield
    except failures as error:
        cause = getattr(error, "strerror", None) or str(error).strip().partition("\n")[0]
        raise FnpgError(
            f"Cannot write a working copy of {name} in {tempfile.tempdir or 'the temporary folder'}: {cause}. "
            "Make room there, or set TMPDIR to a larger disk."
        ) from error
