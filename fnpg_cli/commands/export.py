"""fnpg export"""

import json
import sys
from dataclasses import asdict
from typing import Annotated, Literal

import typer

from fnpg_cli.commands.options import Depth, PolicyFile, Quiet
from fnpg_cli.files.destinations import check_outputs


def export(
    policy: PolicyFile,
    to: Annotated[Literal["sql", "json"], typer.Option(help="One SELECT whose last column is action, or a JSON tree.")],
    depth: Depth = 3,
    table: Annotated[str, typer.Option(metavar="NAME", help="The table that the SQL reads.")] = "rows",
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="Where to write; - is standard output.")
    ] = "-",
    quiet: Quiet = False,
) -> None:
    """Write the rules that explain shows, to run without Python."""
    from fnpg_cli.atomic import replacing
    from fnpg_cli.jobs.summary import rules_of
    from fnpg_cli.policies.file import read_policy
    from fnpg_cli.report.console import print_warnings
    from fnpg_cli.rules.sql import to_sql

    check_outputs([output], [policy])
    rules, notices = rules_of(read_policy(policy), depth)
    text = to_sql(rules["document"], table) if to == "sql" else json.dumps(rules["document"], indent=2)
    if output == "-":
        sys.stdout.buffer.write(f"{text}\n".encode())
    else:
        with replacing(output) as scratch:
            scratch.write_bytes(f"{text}\n".encode())
    print_warnings(asdict(notice) for notice in notices)
