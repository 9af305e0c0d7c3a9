"""fnpg diagnose"""

import sys
from typing import Annotated

import typer

from fnpg_cli.commands.options import Json, PolicyFile, Quiet, Threads
from fnpg_cli.errors import FnpgError
from fnpg_cli.files.destinations import check_outputs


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
    """Show the flow, the regret bound, overlap and the nuisance models' fit."""
    from fnpg_cli.atomic import replacing
    from fnpg_cli.jobs.summary import diagnose_summary
    from fnpg_cli.policies.file import read_policy
    from fnpg_cli.report.console import print_json, print_warnings, progress
    from fnpg_cli.report.diagnosis import print_diagnosis
    from fnpg_cli.report.page import render_page

    if html == "-" and json:
        raise FnpgError("--json and --html - would both use standard output. Give --html a file name.")
    check_outputs([html], [policy, truth])
    fitted = read_policy(policy)
    if truth is None:
        summary = diagnose_summary(fitted)
    else:
        from fnpg_cli.jobs.diagnose import diagnose_with_truth

        with progress(quiet) as stage:
            summary = diagnose_with_truth(fitted, truth, threads, stage)
    if html == "-":
        sys.stdout.buffer.write(render_page(summary).encode())
    elif html is not None:
        with replacing(html) as scratch:
            scratch.write_text(render_page(summary), encoding="utf-8")
    if json:
        print_json(summary)
    elif not quiet and html != "-":
        print_diagnosis(summary, html)
    print_warnings(summary["warnings"])
