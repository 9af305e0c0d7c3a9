"""fnpg predict"""

from dataclasses import asdict
from typing import Annotated

import typer

from fnpg_cli.commands.options import Json, PolicyFile, Quiet, Scheduler, Seed, Threads
from fnpg_cli.commands.roles import OutputFormat, with_spelling
from fnpg_cli.errors import FnpgError
from fnpg_cli.files.destinations import check_outputs
from fnpg_cli.logs.roles import Roles


@with_spelling
def predict(
    policy: PolicyFile,
    rows: Annotated[
        list[str] | None, typer.Argument(metavar="[ROWS...]", help="Files, folders or globs. Default: standard input.")
    ] = None,
    *,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="Where to write; - is standard output.")
    ] = "-",
    output_format: OutputFormat = None,
    keep: Annotated[
        list[str] | None, typer.Option(metavar="COL", help="Copy this column to the output; repeatable.")
    ] = None,
    sample: Annotated[
        bool, typer.Option("--sample", help="Draw each action from its probabilities, to make the next log.")
    ] = False,
    roles: Roles,
    scheduler: Scheduler = None,
    json: Json = False,
    quiet: Quiet = False,
    seed: Seed = 0,
    threads: Threads = None,
) -> None:
    """Decide for new rows: one output row for each, in order."""
    from fnpg_cli.evaluation.result import by_label
    from fnpg_cli.files.output import open_output
    from fnpg_cli.jobs import predict as job
    from fnpg_cli.jobs.shards import require_dask
    from fnpg_cli.policies.file import read_policy
    from fnpg_cli.report.console import print_json, print_warnings, progress

    if json and output == "-":
        raise FnpgError("--json and the decisions cannot share standard output. Name a file for them with -o.")
    sources = rows or ["-"]
    check_outputs([output], [policy, *sources])
    request = job.Request(read_policy(policy), keep or (), roles, seed if sample else None)
    with progress(quiet or output == "-") as stage, open_output(output, output_format) as writer:
        stage("Deciding")
        if scheduler is None:
            counts = job.predict(sources, request, writer.write, threads)
        else:
            require_dask()
            from fnpg_cli.cluster.predict import predict_on_cluster

            counts = predict_on_cluster(scheduler, sources, request, writer.write, threads)
    warnings = [asdict(notice) for notice in (*counts.warnings(request.fitted), *writer.notices)]
    if json:
        total = int(counts.actions.sum())
        shares = by_label(request.fitted.layout.actions, counts.actions / max(total, 1))
        print_json({"rows": total, "action_shares": shares, "warnings": warnings})
    print_warnings(warnings)
