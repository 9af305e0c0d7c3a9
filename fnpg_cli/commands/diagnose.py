"""fnpg diagnose"""

from typing import Annotated

import typer

from fnpg_cli.commands.options import Json, PolicyFile, Quiet, Threads, check_one_output
from fnpg_cli.report.console import print_result, progress

EXAMPLES = "fnpg diagnose policy.pkl --html report.html"


def diagnose(
    policy: PolicyFile,
    truth: Annotated[
        str | None, typer.Option(metavar="FILE", help="The truth file of the simulated log, for exact terms.")
    ] = None,
    html: Annotated[str | None, typer.Option(metavar="FILE", help="Also write a self-contained report page.")] = None,
    json: Json = False,
    quiet: Quiet = False,
    threads: Threads = None,
) -> None:
    """Show what is left to gain, how good the models are, and the paper's bound."""
    from fnpg_cli import api
    from fnpg_cli.report.diagnosis import print_diagnosis

    check_one_output(json, html, "--html")
    with progress(quiet or truth is None) as stage:
        summary = api.load(policy).diagnose(truth=truth, html=html, threads=threads, progress=stage)
    print_result(summary, json, quiet or html == "-", lambda: print_diagnosis(summary, html))
