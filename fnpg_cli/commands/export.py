"""fnpg export"""

import warnings
from dataclasses import asdict
from typing import Annotated, Literal

import typer

from fnpg_cli.commands.options import Depth, PolicyFile, Quiet
from fnpg_cli.report.console import print_warnings

EXAMPLES = """fnpg export policy.pkl --to sql --table customers -o rules.sql
fnpg export policy.pkl --to onnx -o policy.onnx"""


def export(
    policy: PolicyFile,
    to: Annotated[
        Literal["sql", "json", "onnx"],
        typer.Option(help="The rules as one SELECT or as a JSON tree, or the whole policy as an ONNX model."),
    ],
    depth: Depth = 3,
    table: Annotated[str, typer.Option(metavar="NAME", help="The table that the SQL reads.")] = "rows",
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="Where to write; - is standard output.")
    ] = "-",
    quiet: Quiet = False,
) -> None:
    """Write the rules that explain shows, or the whole policy, to run without Python."""
    from fnpg_cli import api
    from fnpg_cli.api.arguments import NoticeWarning

    with warnings.catch_warnings(record=True, action="always", category=NoticeWarning) as caught:
        api.load(policy).export(to, depth=depth, table=table, output=output)
    print_warnings(asdict(found.message.notice) for found in caught if isinstance(found.message, NoticeWarning))
