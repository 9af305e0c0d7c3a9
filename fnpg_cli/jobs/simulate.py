"""Write a simulated log, and the truth about its world."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from fnpg_cli.atomic import replacing
from fnpg_cli.errors import FnpgError
from fnpg_cli.files.destinations import check_outputs
from fnpg_cli.files.output import open_output, output_format
from fnpg_cli.worlds.catalogue import find_world
from fnpg_cli.worlds.truth import Truth, population
from fnpg_cli.worlds.world import batches


def simulate(
    name: str,
    rows: int,
    output: str,
    *,
    truth: str | None = None,
    seed: int = 0,
    format: str | None = None,
    stage: Callable[[str], None] = lambda stage: None,
) -> dict[str, Any]:
    """Both files are written, or neither. Returns what is true of the world."""
    world = find_world(name)
    format = output_format(output, format)
    check_outputs([output, truth])
    if truth == "-":
        raise FnpgError("The truth needs a file of its own. Give --truth a name such as truth.parquet.")
    known = replace(population(world), rows=rows, seed=seed)
    with ExitStack() as stack:
        if truth is not None:
            # Finished before the log is begun, so that only a rename is left to fail afterwards.
            content = _encoded(known, truth)
            stack.enter_context(replacing(truth)).write_bytes(content)
        with open_output(output, format) as writer:
            done = 0
            for batch in batches(world, rows, seed):
                writer.write(batch.log)
                done += len(batch.log)
                stage(f"Drew {done:,} of {rows:,} rows")
    constants = known.share @ known.means
    return {
        "world": world.name,
        "description": world.description,
        "rows": rows,
        "seed": seed,
        "actions": list(world.actions),
        "features": known.features.columns,
        "output": output,
        "truth": truth,
        "true_value": {
            "logging": float(known.share @ (known.logging * known.means).sum(axis=1)),
            "best_constant": float(constants.max()),
            "best": float(known.share @ known.means.max(axis=1)),
        },
        "best_constant_action": world.actions[constants.argmax()],
    }


def _encoded(truth: Truth, path: str) -> bytes:
    format = output_format(path)
    with tempfile.TemporaryDirectory(prefix="fnpg-") as folder:
        draft = Path(folder, Path(path).name)
        with open_output(draft, format) as writer:
            writer.write(truth.table())
        return draft.read_bytes()
