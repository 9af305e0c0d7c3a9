"""fnpg evaluate"""

import math
from typing import Annotated

import typer

from fnpg_cli.commands.options import Json, Quiet, Scheduler, Seed, Threads
from fnpg_cli.commands.roles import with_roles
from fnpg_cli.errors import FnpgError
from fnpg_cli.logs.roles import Roles


@with_roles
def evaluate(
    policy: Annotated[str, typer.Argument(metavar="POLICY", help="A policy file, always=ACTION or column=COL.")],
    logs: Annotated[
        list[str] | None,
        typer.Argument(metavar="[LOGS...]", help="A fresh log, or - for standard input. Default: fit's held-out rows."),
    ] = None,
    *,
    against: Annotated[str | None, typer.Option(metavar="POLICY", help="Compare with this one, row by row.")] = None,
    require_lift: Annotated[
        float | None,
        typer.Option(
            metavar="X", help="Exit 3 unless the lower limit of the lift (over --against, else as logged) exceeds X."
        ),
    ] = None,
    confidence: Annotated[float, typer.Option(metavar="LEVEL", help="The level of the intervals.")] = 0.95,
    roles: Roles,
    scheduler: Scheduler = None,
    json: Json = False,
    quiet: Quiet = False,
    seed: Seed = 0,
    threads: Threads = None,
) -> None:
    """Estimate a policy's value and lifts, with intervals."""
    from fnpg_cli import api
    from fnpg_cli.report.console import console, print_json, print_warnings, progress, reader_may_leave
    from fnpg_cli.report.value import print_evaluation

    if require_lift is not None and not math.isfinite(require_lift):
        raise FnpgError(f"--require-lift is {require_lift}. Give a finite lift in reward units, such as 0.")
    with progress(quiet) as stage:
        summary = api.evaluate(
            policy,
            logs or None,
            against=against,
            confidence=confidence,
            seed=seed,
            threads=threads,
            scheduler=scheduler,
            progress=stage,
            **roles.as_options(),
        )
    over = "logging" if against is None else "against"
    lower = summary["lift"][over]["lower"]
    met = require_lift is None or lower > require_lift
    if require_lift is not None:
        summary["gate"] = {"required": require_lift, "over": over, "met": met}
    with reader_may_leave():  # a closed pipe must not open the gate
        if json:
            print_json(summary)
        elif not quiet:
            print_evaluation(summary)
        print_warnings(summary["warnings"])
        if not met and (json or quiet):
            console(stderr=True).print(
                f"Gate not met: the lift's lower limit, {lower:.4g}, is not above {require_lift:g}."
            )
    if not met:
        raise typer.Exit(3)
