"""fnpg ingest"""

from typing import Annotated

import typer

from fnpg_cli.commands.options import Json, Quiet, Seed, Threads
from fnpg_cli.commands.roles import Logs, OutputFormat, with_roles
from fnpg_cli.errors import FnpgError
from fnpg_cli.logs.roles import Roles


@with_roles
def ingest(
    logs: Logs,
    *,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write a canonical log, which fit takes with no flags."),
    ] = None,
    output_format: OutputFormat = None,
    roles: Roles,
    json: Json = False,
    quiet: Quiet = False,
    seed: Seed = 0,
    threads: Threads = None,
) -> None:
    """Check and summarize logs; with -o, write them in canonical form."""
    from fnpg_cli.jobs import ingest as job
    from fnpg_cli.report.console import print_json, print_warnings, progress
    from fnpg_cli.report.ingest import print_summary

    if json and output == "-":
        raise FnpgError("--json and -o - would both use standard output. Give -o a file name.")
    if output_format and output is None:
        raise FnpgError("--output-format has nothing to write. Add -o FILE, or -o - for standard output.")
    with progress(quiet or output == "-") as stage:
        summary = job.ingest(logs, roles, output, output_format, seed, stage)
    if json:
        print_json(summary)
    elif not quiet and output != "-":
        print_summary(summary)
    print_warnings(summary["warnings"])
