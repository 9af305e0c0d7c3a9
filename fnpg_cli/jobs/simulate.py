"""Write a simulated log, and the truth about its world."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from fnpg_cli.core.atomic import replacing
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.progress import Progress
from fnpg_cli.files.output import open_output, output_format
from fnpg_cli.worlds.truth import Truth, population
from fnpg_cli.worlds.world import World, batches


@dataclass(frozen=True)
class TrueValues:
    """Of three policies in a world."""

    logging: float
    best_constant: float
    best: float
    best_constant_action: str
    features: list[str]


def simulate(world: World, rows: int, seed: int, write: Callable[[pl.DataFrame], None], progress: Progress) -> None:
    done = 0
    for batch in batches(world, rows, seed):
        write(batch.log)
        done += len(batch.log)
        progress(f"Drew {done:,} of {rows:,} rows")


@contextmanager
def writing_truth(world: World, rows: int, seed: int, path: str | Path | None) -> Iterator[TrueValues]:
    """The truth file appears only if the block, which writes the log, succeeds."""
    if path == "-":
        raise FnpgError("The truth needs a file of its own. Give --truth a name such as truth.parquet.")
    truth = replace(population(world), rows=rows, seed=seed)
    constants = truth.share @ truth.means
    with ExitStack() as stack:
        if path is not None:
            # Finished before the log is begun, so that only a rename is left to fail afterwards.
            content = _encoded(truth, path)
            stack.enter_context(replacing(path)).write_bytes(content)
        yield TrueValues(
            logging=float(truth.share @ (truth.logging * truth.means).sum(axis=1)),
            best_constant=float(constants.max()),
            best=float(truth.share @ truth.means.max(axis=1)),
            best_constant_action=world.actions[constants.argmax()],
            features=truth.features.columns,
        )


def _encoded(truth: Truth, path: str | Path) -> bytes:
    format = output_format(path)
    with tempfile.TemporaryDirectory(prefix="fnpg-") as folder:
        draft = Path(folder, Path(path).name)
        with open_output(draft, format) as writer:
            writer.write(truth.table())
        return draft.read_bytes()
