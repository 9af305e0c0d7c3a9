"""Checking logs, and making simulated ones."""

from pathlib import Path
from typing import Any

import polars as pl

from fnpg_cli.api.arguments import Data, as_roles, as_seed, as_sources, check_output_format, with_items
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.progress import Progress, silent
from fnpg_cli.files.destinations import check_outputs
from fnpg_cli.files.output import open_output
from fnpg_cli.jobs import ingest as ingesting
from fnpg_cli.jobs import simulate as simulating
from fnpg_cli.logs.roles import VALUING, Roles
from fnpg_cli.report import summaries
from fnpg_cli.report.evaluation_summary import Json
from fnpg_cli.worlds.catalogue import Shop
from fnpg_cli.worlds.named import find_world


def ingest(
    logs: Data,
    *,
    output: str | Path | None = None,
    output_format: str | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress = silent,
    **roles: Any,
) -> Json:
    """Check and summarize logs. With `output`, also write them in canonical form."""
    check_output_format(output, output_format)
    check_outputs([output], with_items(sources := as_sources(logs), roles))
    given = as_roles(roles, set(Roles().as_options()) - set(VALUING))
    found = ingesting.ingest(sources, given, output, output_format, as_seed(seed), threads, progress)
    return summaries.ingest_json(found, None if output is None else str(output))


def simulate(
    world: str,
    *,
    rows: int = 10_000,
    output: str | Path | None = None,
    output_format: str | None = None,
    truth: str | Path | None = None,
    seed: int = 0,
    progress: Progress = silent,
) -> Any:
    """A log whose right answer is known, as a frame. With `output` it writes the log, and returns the JSON."""
    if rows < 1:
        raise FnpgError(f"--rows is {rows}. A log needs at least one row.")
    check_output_format(output, output_format)
    found, seed = Shop() if world == Shop.name else find_world(world), as_seed(seed)
    check_outputs([output, truth])
    with simulating.writing_truth(found, rows, seed, truth) as values:
        if output is None:
            frames: list[pl.DataFrame] = []
            simulating.simulate(found, rows, seed, frames.append, progress)
            return pl.concat(frames)
        with open_output(output, output_format) as writer:
            simulating.simulate(found, rows, seed, writer.write, progress)
    return summaries.simulation_json(found, values, rows, seed, str(output), None if truth is None else str(truth))
