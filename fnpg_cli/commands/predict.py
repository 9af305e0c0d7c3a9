"""fnpg predict"""

from typing import Annotated

import typer

from fnpg_cli.commands.options import Json, PolicyFile, Quiet, Scheduler, Seed, Threads, check_one_output
from fnpg_cli.commands.roles import OutputFormat, with_spelling
from fnpg_cli.logs.roles import CANDIDATES, SPELLING, Roles
from fnpg_cli.report.console import print_json, print_note, print_warnings, progress
from fnpg_cli.report.phrases import new_item_words, sampling_words

EXAMPLES = """fnpg predict policy.pkl customers.csv --keep customer_id -o decisions.csv
fnpg predict policy.pkl customers.csv --sample --explore 0.1 --key customer_id --seed 7"""


@with_spelling
def predict(
    policy: PolicyFile,
    rows: Annotated[
        list[str] | None,
        typer.Argument(metavar="[ROWS...]", help="Files, folders, globs or URLs. Default: standard input."),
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
    explore: Annotated[
        float | None,
        typer.Option(metavar="SHARE", help="With --sample, spread this share of the probability evenly, such as 0.1."),
    ] = None,
    key: Annotated[
        str | None, typer.Option(metavar="COL", help="Draws and lots follow this id, in any batch or order.")
    ] = None,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="ACTION", help="Withdraw this action; repeatable.")
    ] = None,
    scores: Annotated[
        bool,
        typer.Option("--scores", help="Add each action's expected reward, as q_<action>; for candidates, a row each."),
    ] = False,
    roles: Roles,
    scheduler: Scheduler = None,
    json: Json = False,
    quiet: Quiet = False,
    seed: Seed = 0,
    threads: Threads = None,
) -> None:
    """Decide for new rows: one output row for each decision, in order."""
    from fnpg_cli import api

    check_one_output(json, output)
    with progress(quiet or output == "-") as stage:
        stage("Deciding")
        summary = api.load(policy).predict(
            rows or ["-"],
            output=output,
            output_format=output_format,
            keep=keep or (),
            sample=sample,
            explore=explore,
            key=key,
            exclude=exclude or (),
            scores=scores,
            seed=seed,
            threads=threads,
            scheduler=scheduler,
            **{name: getattr(roles, name) for name in (*SPELLING, *CANDIDATES)},
        )
    if json:
        print_json(summary)
    elif not quiet:
        if explore is not None:
            print_note(sampling_words(summary["sampling"]))
        if summary["new_item_share"] is not None and summary["rows"]:
            print_note(new_item_words(summary["new_item_share"]))
    print_warnings(summary["warnings"])
