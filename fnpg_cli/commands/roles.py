"""The options that say how to read a log, defined once for every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Literal

import typer

from fnpg_cli.commands.help import CATALOGUE, EFFECTS, LIMITS, READING, ROLES
from fnpg_cli.files import options
from fnpg_cli.logs.roles import Roles

Command = Callable[..., None]
Logs = Annotated[
    list[str], typer.Argument(metavar="LOGS...", help="Files, folders, globs or URLs; - is standard input.")
]
OutputFormat = Annotated[
    options.OutputFormat | None,
    typer.Option("--output-format", help="The format to write; by default it follows the extension, or is CSV."),
]


def _option(kind: Any, metavar: str | None, help: str, topic: str = ROLES) -> Any:
    return Annotated[kind | None, typer.Option(metavar=metavar, help=help, rich_help_panel=topic)], None


def _switch(flag: str, help: str, topic: str = ROLES) -> Any:
    return Annotated[bool, typer.Option(flag, help=help, rich_help_panel=topic)], False


_CANDIDATES = {
    "items": _option(
        str, "FILE", "A row for each action, with its features, under the action column's name.", CATALOGUE
    ),
    "decision": _option(str, "COL", "There is a row for each candidate, and this says whose it is.", CATALOGUE),
}
_ROLES = {
    "action": _option(str, "COL", "The logged action. Default: action, treatment, arm or a."),
    "reward": _option(str, "COL", "The outcome: a number or yes/no. Default: reward, outcome or y."),
    "propensity": _option(
        str,
        "COL|NUMBER|estimate",
        "The probability of the logged action: a column, or a number such as 1/3. Default: propensity, "
        "propensity_score, pscore, action_prob or probability; else estimated.",
    ),
    "features": _option(list[str], "A,B", "Use only these features; repeatable. Default: all other columns."),
    "ignore": _option(list[str], "A,B", "Leave these columns out; repeatable."),
    "adjust": _option(list[str], "A,B", "Adjust for these columns, but keep them from the policy; repeatable."),
    "category": _option(list[str], "A,B", "The numbers in these columns are codes; repeatable."),
    "weight": _option(str, "COL", "Row weights."),
    "cluster": _option(
        str, "COL", "Rows with the same value belong together, such as one customer's. Default: noticed."
    ),
    "no_cluster": _switch("--no-cluster", "Rows are independent, whatever repeats."),
    "time": _option(str, "COL", "The time order of the rows: dates or numbers."),
    "eligible": _option(str, "PREFIX", "Yes/no columns PREFIX<action> say what each row may be given."),
    "minimize": _switch("--minimize", "A lower reward is better."),
    "missing_reward": _option(float, "NUMBER", "An empty reward means this."),
    "drop_invalid": _switch("--drop-invalid", "Drop and count rows with a bad action, reward or propensity."),
    **_CANDIDATES,
    "chosen": _option(str, "COL", "With --decision, yes in the row of the logged candidate.", CATALOGUE),
    "action_features": _switch(
        "--action-features", "Use the actions' features in a --cb_adf or DSJSON log.", CATALOGUE
    ),
    "cost_column": _option(str, "COL", "What the logged action turned out to cost. Values are net of it.", LIMITS),
    "outcome": _option(list[str], "COL", "Another outcome to report, which is never a feature; repeatable.", EFFECTS),
    "date_order": _option(Literal["dmy", "mdy"], None, "How to read a date like 01/02/2024.", READING),
}
_VALUING = {
    "reward_value": _option(
        float, "AMOUNT", "What one unit of reward is worth, so that costs can be in money.", LIMITS
    ),
    "by": _option(list[str], "COL", "Also give the effects and the lift in each group of this; repeatable.", EFFECTS),
}
_SPELLING = {
    "decimal": _option(
        Literal["point", "comma"], None, "The decimal mark, for numbers like 1,234 that read two ways.", READING
    ),
    "encoding": _option(str, "NAME", "The text encoding, if not UTF-8, UTF-16 or Windows-1252.", READING),
    "sheet": _option(str, "NAME", "The sheet of an Excel workbook.", READING),
    "input_format": _option(
        options.InputFormat,
        "FORMAT",
        "csv, tsv, parquet, arrow, jsonl, excel, vw, vw-adf or dsjson. Default: detected.",
        READING,
    ),
}


def with_roles(command: Command) -> Command:
    """Replace a command's parameter `roles: Roles` by the options for roles and spelling."""
    return _with_options(command, _ROLES | _SPELLING)


def with_valuing(command: Command) -> Command:
    """Like `with_roles`, for a command that estimates values."""
    return _with_options(command, _ROLES | _VALUING | _SPELLING)


def with_spelling(command: Command) -> Command:
    """Like `with_roles`, for a command that reads rows but no log."""
    return _with_options(command, _CANDIDATES | _SPELLING)


def _with_options(command: Command, group: dict[str, Any]) -> Command:
    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = []
    for parameter in inspect.signature(command, eval_str=True).parameters.values():
        if parameter.name == "roles":
            parameters += [
                inspect.Parameter(name, keyword, annotation=annotation, default=default)
                for name, (annotation, default) in group.items()
            ]
        else:
            parameters.append(parameter.replace(kind=keyword))

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        given = {name: value for name in group if (value := arguments.pop(name)) is not None}
        given |= {name: tuple(value) for name, value in given.items() if isinstance(value, list)}
        command(roles=Roles(**given), **arguments)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
