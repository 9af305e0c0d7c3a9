"""fnpg fit"""

from typing import Annotated, Any, Literal

import typer

from fnpg_cli.commands.help import LEARNING, LIMITS
from fnpg_cli.commands.options import Allow, Json, Quiet, Scheduler, Seed, Threads, check_one_output
from fnpg_cli.commands.roles import Logs, with_roles
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.learning.classes import POLICY_CLASSES
from fnpg_cli.logs.roles import Roles
from fnpg_cli.report.console import print_result, progress

PolicyClassName: Any = Literal[POLICY_CLASSES]

EXAMPLES = """fnpg fit logs.parquet
fnpg fit trial.csv --action arm --reward recovered --propensity 1/2 --ignore notes
fnpg fit logs.parquet --cost discount=2 --budget 0.5 -o offers.pkl"""


@with_roles
def fit(
    logs: Logs,
    *,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="The policy file to write.")
    ] = "policy.pkl",
    allow: Allow = None,
    roles: Roles,
    policy_class: Annotated[
        PolicyClassName, typer.Option(help="The family of policies to choose from.", rich_help_panel=LEARNING)
    ] = "tree",
    method: Annotated[
        Literal["debiased", "paper"],
        typer.Option(help="Doubly robust and cross-fitted, or the algorithm as printed.", rich_help_panel=LEARNING),
    ] = "debiased",
    entropy: Annotated[
        float | None,
        typer.Option(
            metavar="LAMBDA",
            help="How soft the policy is, in reward units. Default: from the data.",
            rich_help_panel=LEARNING,
        ),
    ] = None,
    cost: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ACTION=AMOUNT", help="An action's cost, in reward units; repeatable.", rich_help_panel=LIMITS
        ),
    ] = None,
    capacity: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ACTION=SHARE",
            help="The largest share of rows to get an action; repeatable.",
            rich_help_panel=LIMITS,
        ),
    ] = None,
    budget: Annotated[
        float | None, typer.Option(metavar="AMOUNT", help="The largest mean cost per row.", rich_help_panel=LIMITS)
    ] = None,
    scheduler: Scheduler = None,
    json: Json = False,
    quiet: Quiet = False,
    seed: Seed = 0,
    threads: Threads = None,
) -> None:
    """Learn a policy, write it, and print its value and what to distrust."""
    from fnpg_cli import api
    from fnpg_cli.report.value import print_fit

    check_one_output(json, output)
    with progress(quiet) as stage:
        summary = api.fit(
            logs,
            output=output,
            policy_class=policy_class,
            method=method,
            entropy=entropy,
            cost=_amounts(cost, "--cost", "AMOUNT"),
            capacity=_amounts(capacity, "--capacity", "SHARE"),
            budget=budget,
            allow=allow or (),
            seed=seed,
            threads=threads,
            scheduler=scheduler,
            progress=stage,
            **roles.as_options(),
        ).summary
    print_result(summary, json, quiet or output == "-", lambda: print_fit(summary, output))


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
