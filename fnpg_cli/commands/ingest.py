"""fnpg ingest"""

from typing import Annotated

import typer

from fnpg_cli.commands.options import Json, Keywords, Logs, Quiet, check_one_output, with_options
from fnpg_cli.options import IngestOptions
from fnpg_cli.report.console import print_result, progress

EXAMPLES = """fnpg ingest campaign.csv --action offer --reward revenue -o clean.parquet"""


@with_options(IngestOptions)
def ingest(
    logs: Logs,
    *,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="FILE", help="Write a canonical log, which fit takes with no flags."),
    ] = None,
    options: Keywords,
    json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Check and summarize logs; with -o, write them in canonical form."""
    from fnpg_cli import api
    from fnpg_cli.report.screens import print_summary

    check_one_output(json, output)
    with progress(quiet or output == "-") as stage:
        summary = api.ingest(logs, output=output, progress=stage, **options)
    print_result(summary, json, quiet or output == "-", lambda: print_summary(summary))
