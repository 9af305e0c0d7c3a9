"""fnpg evaluate"""

from typing import Annotated

import typer

from fnpg_cli.commands.options import Allow, Control, Cost, Json, Quiet, Scheduler, Seed, Threads, amounts_of
from fnpg_cli.commands.roles import with_valuing
from fnpg_cli.logs.roles import Roles
from fnpg_cli.report.console import console, print_result, progress, reader_may_leave

EXAMPLES = """fnpg evaluate policy.pkl
fnpg evaluate new.pkl fresh.parquet --against old.pkl --require-lift 0
fnpg evaluate always=discount logs.csv"""


@with_valuing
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
            metavar="X",
            help="Exit 3 unless the verdict stands, and the lower limit of the lift (over --against, else as logged) "
            "exceeds X.",
        ),
    ] = None,
    allow: Allow = None,
    confidence: Annotated[float, typer.Option(metavar="LEVEL", help="The level of the intervals.")] = 0.95,
    roles: Roles,
    cost: Cost = None,
    control: Control = None,
    scheduler: Scheduler = None,
    json: Json = False,
    quiet: Quiet = False,
    seed: Seed = 0,
    threads: Threads = None,
) -> None:
    """Estimate a policy's value and lifts, with intervals."""
    from fnpg_cli import api
    from fnpg_cli.report.value import gate_words, print_evaluation

    with progress(quiet) as stage:
        summary = api.evaluate(
            policy,
            logs or None,
            against=against,
            require_lift=require_lift,
            cost=amounts_of(cost, "--cost", "AMOUNT"),
            control=control,
            allow=allow or (),
            confidence=confidence,
            seed=seed,
            threads=threads,
            scheduler=scheduler,
            progress=stage,
            **roles.as_options(),
        )
    closed = "gate" in summary and not summary["gate"]["met"]
    with reader_may_leave():  # a closed pipe must not open the gate
        print_result(summary, json, quiet, lambda: print_evaluation(summary))
        if closed and (json or quiet):
            console(stderr=True).print(f"Gate {gate_words(summary)}")
    if closed:
        raise typer.Exit(3)
