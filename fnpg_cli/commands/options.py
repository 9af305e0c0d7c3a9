"""Options that several commands share."""

import os
from typing import Annotated

import typer

from fnpg_cli.commands.help import EFFECTS, LIMITS, RUNNING
from fnpg_cli.core.errors import FnpgError


def _limit_threads(threads: int | None) -> int | None:
    # Polars and the BLAS size their pools at import, which comes after the options are read.
    if threads:
        for name in ("POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ[name] = str(threads)
    return threads


def check_one_output(json: bool, output: str | None, flag: str = "-o") -> None:
    if json and output == "-":
        raise FnpgError(f"--json and {flag} - cannot share standard output. Name a file with {flag}.")


def amounts_of(pairs: list[str] | None, flag: str, what: str) -> dict[str, float]:
    amounts: dict[str, float] = {}
    for pair in pairs or ():
        action, equals, number = pair.rpartition("=")  # a label may hold = itself
        if action in amounts:
            raise FnpgError(f"{flag} names {action!r} twice. Give each action once.")
        try:
            amount = float(number[:-1]) / 100 if what == "SHARE" and number.endswith("%") else float(number)
        except ValueError:
            equals = ""
        if not equals:
            raise FnpgError(f"{flag} {pair!r} is not of the form ACTION={what}. Write it like {flag} email=0.2.")
        amounts[action] = amount
    return amounts


Allow = Annotated[
    list[str] | None,
    typer.Option(
        metavar="CODE", help="Show this warning, but let it leave the verdict and the gate alone; repeatable."
    ),
]
Control = Annotated[
    str | None,
    typer.Option(
        metavar="ACTION",
        help="Measure effects from this action. Default: one named like control, none or 0; else the commonest.",
        rich_help_panel=EFFECTS,
    ),
]
Cost = Annotated[
    list[str] | None,
    typer.Option(
        metavar="ACTION=AMOUNT",
        help="An action's cost, in reward units unless --reward-value is given; repeatable.",
        rich_help_panel=LIMITS,
    ),
]
Depth = Annotated[int, typer.Option(min=1, metavar="N", help="The most questions that a rule may ask, up to 4.")]
PolicyFile = Annotated[str, typer.Argument(metavar="POLICY", help="A policy file written by fit.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.", rich_help_panel=RUNNING)]
Quiet = Annotated[
    bool,
    typer.Option("--quiet", "-q", help="No progress and no summary; warnings still show.", rich_help_panel=RUNNING),
]
Seed = Annotated[
    int, typer.Option(min=0, max=2**31 - 1, metavar="N", help="Seed of every random choice.", rich_help_panel=RUNNING)
]
Threads = Annotated[
    int | None,
    typer.Option(
        min=1, metavar="N", callback=_limit_threads, help="Cores to use; all by default.", rich_help_panel=RUNNING
    ),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS", help="Run on the Dask cluster whose scheduler is at this address.", rich_help_panel=RUNNING
    ),
]
