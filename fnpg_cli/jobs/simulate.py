"""Write a simulated log, and the truth about its world."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import polars as pl

from fnpg_cli.core.atomic import replacing, scratch_folder
from fnpg_cli.core.messages import FnpgError, Progress
from fnpg_cli.files.write.output import open_output, output_format
from fnpg_cli.worlds.world import TrueValues, World


def simulate(world: World, rows: int, seed: int, write: Callable[[pl.DataFrame], None], progress: Progress) -> None:
    done = 0
    for log, decisions in world.logs(rows, seed):
        write(log)
        done += decisions
        progress(f"Drew {done:,} of {rows:,} rows")


@contextmanager
def writing_truth(world: World, rows: int, seed: int, path: str | Path | None) -> Iterator[TrueValues]:
    """The truth file appears only if the block, which writes the log, succeeds."""
    if path == "-":
        raise FnpgError("The truth needs a file of its own. Give --truth a name such as truth.parquet.")
    table, values = world.truth(rows, seed)
    with ExitStack() as stack:
        if path is not None:
            # Finished before the log is begun, so that only a rename is left to fail afterwards.
            content = _encoded(table, path)
            stack.enter_context(replacing(path)).write_bytes(content)
        yield values


def _encoded(truth: pl.DataFrame, path: str | Path) -> bytes:
    format = output_format(path)
    with scratch_folder() as folder:
        draft = Path(folder, Path(path).name)
        with open_output(draft, format) as writer:
            writer.write(truth)
        return draft.read_bytes()
