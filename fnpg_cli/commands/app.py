"""The `fnpg` command: its subcommands, and the exit status of each way to end."""

import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, NoReturn

import typer

from fnpg_cli.commands import diagnose, evaluate, explain, export, fit, ingest, predict, simulate
from fnpg_cli.commands.help import Command, CommandGroup
from fnpg_cli.core.messages import FnpgError
from fnpg_cli.report.console import discard_output, guard_streams, print_error, reader_may_leave
from fnpg_cli.version import __version__

app = typer.Typer(
    name="fnpg",
    cls=CommandGroup,
    epilog="fnpg fit logs.parquet\nfnpg evaluate policy.pkl\nfnpg fit --help",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
_COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Learn a policy and check it": [fit.fit, evaluate.evaluate, diagnose.diagnose],
    "Use a policy": [predict.predict, explain.explain, export.export],
    "Prepare logs": [ingest.ingest, simulate.simulate],
}
for topic, commands in _COMMANDS.items():
    for command in commands:
        app.command(cls=Command, rich_help_panel=topic, epilog=sys.modules[command.__module__].EXAMPLES)(command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"fnpg {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """Learn a better decision rule from a log of past decisions, and see whether to trust it."""


def main() -> None:
    signal.signal(signal.SIGTERM, _terminate)
    guard_streams()
    # LightGBM imports scikit-learn if it can, which takes a second, for classes that fnpg does not use.
    sys.modules.setdefault("sklearn", None)  # type: ignore[arg-type]
    try:
        _run()
    except FnpgError as error:
        _refuse(str(error))
    except MemoryError:
        _refuse("Out of memory. Use fewer rows or --features, a larger machine, or --scheduler.")


def _run() -> None:
    try:
        app()
    except SystemExit as leaving:
        if isinstance(leaving.__context__, BrokenPipeError):  # Typer turns a closed pipe into status 1
            discard_output()
            return
        with reader_may_leave():
            sys.stdout.flush()
        raise


def _terminate(number: int, frame: object) -> NoReturn:
    raise SystemExit(128 + number)  # unwinding removes scratch files


def _refuse(message: str) -> NoReturn:
    with suppress(FnpgError):  # standard error may be what is full
        print_error(message)
    sys.exit(2)
