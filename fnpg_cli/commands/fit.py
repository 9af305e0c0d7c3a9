"""fnpg fit"""

from typing import Annotated, Any, Literal

import typer

from fnpg_cli.commands.help import LEARNING, LIMITS
from fnpg_cli.commands.options import (
    Allow,
    Control,
    Cost,
    Json,
    Quiet,
    Scheduler,
    Seed,
    Threads,
    amounts_of,
    check_one_output,
)
from fnpg_cli.commands.roles import Logs, with_valuing
from fnpg_cli.learning.classes import POLICY_CLASSES
from fnpg_cli.logs.roles import Roles
from fnpg_cli.report.console import print_result, progress

PolicyClassName: Any = Literal[POLICY_CLASSES]

EXAMPLES = """fnpg fit logs.parquet
fnpg fit trial.csv --action arm --reward recovered --propensity 1/2 --ignore notes
fnpg fit logs.parquet --cost discount=2 --budget 0.5 -o offers.pkl
fnpg fit logs.parquet --cost-column paid --reward-value 30 --guardrail 'unsubscribed<=logged' --by region
fnpg fit impressions.parquet --decision request --chosen shown --action product --reward click"""


@with_valuing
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
    cost: Cost = None,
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
    guardrail: Annotated[
        list[str] | None,
        typer.Option(
            metavar="'COL<=X'",
            help="Keep an outcome's mean at most (or with >= at least) X, a number or logged; repeatable.",
            rich_help_panel=LIMITS,
        ),
    ] = None,
    control: Control = None,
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
            cost=amounts_of(cost, "--cost", "AMOUNT"),
            capacity=amounts_of(capacity, "--capacity", "SHARE"),
            budget=budget,
            guardrail=guardrail or (),
            control=control,
            allow=allow or (),
            seed=seed,
            threads=threads,
            scheduler=scheduler,
            progress=stage,
            **roles.as_options(),
        ).summary
    print_result(summary, json, quiet or output == "-", lambda: print_fit(summary, output))
