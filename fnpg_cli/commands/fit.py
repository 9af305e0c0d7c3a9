"""fnpg fit"""

import sys
from typing import Annotated, Literal

import typer

from fnpg_cli.commands.options import Json, Quiet, Scheduler, Seed, Threads
from fnpg_cli.commands.roles import Logs, with_roles
from fnpg_cli.errors import FnpgError
from fnpg_cli.files.destinations import check_outputs
from fnpg_cli.logs.roles import Roles


@with_roles
def fit(
    logs: Logs,
    *,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="The policy file to write.")
    ] = "policy.pkl",
    roles: Roles,
    policy_class: Annotated[
        Literal["tree", "linear"], typer.Option(help="Trees and small networks, or a purely linear softmax.")
    ] = "tree",
    method: Annotated[
        Literal["debiased", "paper"], typer.Option(help="Doubly robust and cross-fitted, or the algorithm as printed.")
    ] = "debiased",
    entropy: Annotated[
        float | None,
        typer.Option(metavar="LAMBDA", help="How soft the policy is, in reward units. Default: from the data."),
    ] = None,
    cost: Annotated[
        list[str] | None, typer.Option(metavar="ACTION=AMOUNT", help="An action's cost, in reward units; repeatable.")
    ] = None,
    capacity: Annotated[
        list[str] | None,
        typer.Option(metavar="ACTION=SHARE", help="The largest share of rows to get an action; repeatable."),
    ] = None,
    budget: Annotated[float | None, typer.Option(metavar="AMOUNT", help="The largest mean cost per row.")] = None,
    scheduler: Scheduler = None,
    json: Json = False,
    quiet: Quiet = False,
    seed: Seed = 0,
    threads: Threads = None,
) -> None:
    """Learn a policy, write it, and print its value and what to distrust."""
    from fnpg_cli import api
    from fnpg_cli.report.console import print_json, print_warnings, progress
    from fnpg_cli.report.value import print_fit

    if output == "-" and json:
        raise FnpgError("--json and -o - would both use standard output. Give -o a file name.")
    if output == "-" and sys.stdout.isatty():
        raise FnpgError("A terminal cannot show a policy file. Name a file with -o, or redirect the output.")
    check_outputs([output], logs)
    with progress(quiet) as stage:
        policy = api.fit(
            logs,
            policy_class=policy_class,
            method=method,
            entropy=entropy,
            cost=_amounts(cost, "--cost", "AMOUNT"),
            capacity=_amounts(capacity, "--capacity", "SHARE"),
            budget=budget,
            seed=seed,
            threads=threads,
            scheduler=scheduler,
            progress=stage,
            **roles.as_options(),
        )
        summary = policy.summary
        policy.save(output)
    if json:
        print_json(summary)
    elif not quiet and output != "-":
        print_fit(summary, output)
    print_warnings(summary["warnings"])


def _amounts(pairs: list[str] | None, flag: str, what: str) -> dict[str, float]:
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
