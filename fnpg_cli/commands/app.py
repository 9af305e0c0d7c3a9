"""The `fnpg` command: its subcommands, and the exit status of each way to end."""

import os
import signal
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated, NoReturn

import typer

from fnpg_cli.errors import FnpgError
from fnpg_cli.version import __version__

app = typer.Typer(
    name="fnpg",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for name in ("fit", "predict", "evaluate", "diagnose", "ingest", "explain", "export", "simulate"):
    if find_spec(f"fnpg_cli.commands.{name}"):
        app.command()(getattr(import_module(f"fnpg_cli.commands.{name}"), name))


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
    try:
        app()
    except FnpgError as error:
        _refuse(str(error))
    except MemoryError:
        _refuse("Out of memory. Use fewer rows or --features, a larger machine, or --scheduler.")
    except SystemExit as leaving:
        # Typer turns a closed pipe into status 1, but a reader that has seen enough is no failure.
        if not isinstance(leaving.__context__, BrokenPipeError):
            _flush()
            raise
        _discard_output()


def _terminate(number: int, frame: object) -> NoReturn:
    raise SystemExit(128 + number)  # unwinding removes scratch files


def _refuse(message: str) -> NoReturn:
    from fnpg_cli.report.console import print_error

    print_error(message)
    sys.exit(2)


def _flush() -> None:
    try:
        sys.stdout.flush()
    except BrokenPipeError:
        _discard_output()


def _discard_output() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
