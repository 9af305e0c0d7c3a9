"""fnpg ingest"""

from typing import Annotated

import typer

from fnpg_cli.commands.options import Json, Quiet, Seed, Threads, check_one_output
from fnpg_cli.commands.roles import Logs, OutputFormat, with_roles
from fnpg_cli.logs.roles import VALUING, Roles
from fnpg_cli.report.console import print_result, progress

EXAMPLES = """fnpg ingest campaign.csv --action offer --reward revenue -o clean.parquet"""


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
    from fnpg_cli import api
    from fnpg_cli.report.ingest import print_summary

    check_one_output(json, output)
    with progress(quiet or output == "-") as stage:
        summary = api.ingest(
            logs,
            output=output,
            output_format=output_format,
            seed=seed,
            threads=threads,
            progress=stage,
            **{name: value for name, value in roles.as_options().items() if name not in VALUING},
        )
    print_result(summary, json, quiet or output == "-", lambda: print_summary(summary))
