"""Working copies in the temporary folder. A failure there is the fault of neither the input nor the output."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fnpg_cli.core.errors import FnpgError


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
