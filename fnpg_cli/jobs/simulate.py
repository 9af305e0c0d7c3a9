"""Write a simulated log, and the truth about its world."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from fnpg_cli.core.atomic import replacing
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.progress import Progress
from fnpg_cli.core.scratch import scratch_folder
from fnpg_cli.files.output import open_output, output_format
from fnpg_cli.worlds.catalogue import ROLES, Shop, as_log, best_by, best_fixed_ranking, true_value
from fnpg_cli.worlds.truth import population
from fnpg_cli.worlds.world import World, batches

_SHOP_DECISIONS = 50_000  # of its truth, as many as a world's rows


@dataclass(frozen=True)
class TrueValues:
    """Of three policies in a world."""

    logging: float
    best_constant: float
    best: float
    best_constant_action: str | None  # None for a catalogue, whose best constant policy is a ranking
    features: list[str]
    actions: list[str]


def simulate(
    world: World | Shop, rows: int, seed: int, write: Callable[[pl.DataFrame], None], progress: Progress
) -> None:
    done = 0
    logs = (
        map(as_log, world.batches(rows, seed))
        if isinstance(world, Shop)
        else (own.log for own in batches(world, rows, seed))
    )
    for log in logs:
        write(log)
        done += log["decision"].n_unique() if isinstance(world, Shop) else len(log)
        progress(f"Drew {done:,} of {rows:,} rows")


@contextmanager
def writing_truth(world: World | Shop, rows: int, seed: int, path: str | Path | None) -> Iterator[TrueValues]:
    """The truth file appears only if the block, which writes the log, succeeds."""
    if path == "-":
        raise FnpgError("The truth needs a file of its own. Give --truth a name such as truth.parquet.")
    table, values = _of_shop(world, seed) if isinstance(world, Shop) else _of_world(world, rows, seed)
    with ExitStack() as stack:
        if path is not None:
            # Finished before the log is begun, so that only a rename is left to fail afterwards.
            content = _encoded(table, path)
            stack.enter_context(replacing(path)).write_bytes(content)
        yield values


def _of_world(world: World, rows: int, seed: int) -> tuple[pl.DataFrame, TrueValues]:
    truth = replace(population(world), rows=rows, seed=seed)
    constants = truth.share @ truth.means
    return truth.table(), TrueValues(
        logging=float(truth.share @ (truth.logging * truth.means).sum(axis=1)),
        best_constant=float(constants.max()),
        best=float(truth.share @ truth.means.max(axis=1)),
        best_constant_action=world.actions[constants.argmax()],
        features=truth.features.columns,
        actions=list(world.actions),
    )


def _of_shop(shop: Shop, seed: int) -> tuple[pl.DataFrame, TrueValues]:
    """On other visitors of the same month."""
    truth = shop.draw(_SHOP_DECISIONS, seed, stream=1).drop(ROLES)
    return truth, TrueValues(
        logging=float((truth["mean"] * truth["logging"]).sum()) / _SHOP_DECISIONS,
        best_constant=true_value(truth, best_fixed_ranking(truth)),
        best=true_value(truth, best_by(truth, pl.col("mean"))),
        best_constant_action=None,
        features=as_log(truth).columns[2:],
        actions=truth["action"].unique().sort().to_list(),
    )


def _encoded(truth: pl.DataFrame, path: str | Path) -> bytes:
    format = output_format(path)
    with scratch_folder() as folder:
        draft = Path(folder, Path(path).name)
        with open_output(draft, format) as writer:
            writer.write(truth)
        return draft.read_bytes()
