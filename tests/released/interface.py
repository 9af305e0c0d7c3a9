"""What programs can rely on: flags, JSON keys and Python names. Only the public interface is used here.

At a release, record it with `python tests/released/interface.py > tests/released/fixtures/interface-VERSION.json`.
"""

import contextlib
import inspect
import json
import shlex
import tempfile

import polars as pl
from typer.main import get_command
from typer.testing import CliRunner

import fnpg_cli
from fnpg_cli.commands.app import app

# Between them these print every key. They run in order, in one folder.
COMMANDS = [
    "simulate saturated --rows 900 -o log.csv --truth truth.csv --json",
    "ingest log.csv -o clean.parquet --json",
    "fit log.csv --method paper --cost A=0.02 --budget 0.01 --capacity B=0.2 --json",
    "predict policy.pkl log.csv -o out.csv --json",
    "evaluate policy.pkl --require-lift -9 --json",
    "evaluate policy.pkl log.csv --against always=A --json",
    "diagnose policy.pkl --truth truth.csv --json",
    "explain policy.pkl --json",
    "export policy.pkl --to json",
]


def printed(command):
    result = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def flags():
    """For each command, each spelling of each parameter with the way it is used."""
    root = get_command(app)
    return {
        name: {
            (spelling if spelling.startswith("-") else f"argument {place}"): {
                "switch": bool(getattr(parameter, "is_flag", False)),
                "several": bool(parameter.multiple or parameter.nargs == -1),
                "required": parameter.required,
                "default": parameter.default,
            }
            for place, parameter in enumerate(command.params)
            for spelling in parameter.opts
        }
        for name, command in {"fnpg": root, **root.commands}.items()
    }


def key_paths(value, path=""):
    """Such as `lift.logging.lower: number`. Keys under these follow from the data, not from the interface."""
    by_data = path.endswith(("shares", ".drivers", ".parts", ".tree"))
    if isinstance(value, dict) and not by_data:
        return {f"{path}: object"}.union(*(key_paths(item, f"{path}.{key}") for key, item in value.items()))
    if isinstance(value, list):
        return {f"{path}: list"}.union(*(key_paths(item, f"{path}[]") for item in value))
    kinds = {dict: "object", str: "text", bool: "boolean", int: "number", float: "number"}
    return {f"{path}: {kinds[type(value)]}" if value is not None else f"{path}: "}


def json_keys():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        found = {command: sorted(key_paths(json.loads(printed(command)))) for command in COMMANDS}
        return found | {"columns of predict": pl.read_csv("out.csv").columns}


def python_names():
    """Each public function, method and property, with its parameters' kinds and plain defaults."""
    members = {name: getattr(fnpg_cli, name) for name in fnpg_cli.__all__}
    members |= {f"Policy.{name}": member for name, member in vars(fnpg_cli.Policy).items() if name[0] != "_"}
    return {
        name: {
            parameter.name: [
                place if parameter.kind == parameter.POSITIONAL_OR_KEYWORD else parameter.kind.name,
                "given"
                if callable(parameter.default) and parameter.default is not parameter.empty
                else repr(parameter.default),
            ]
            for place, parameter in enumerate(inspect.signature(member).parameters.values())
        }
        if inspect.isfunction(member)
        else {}
        for name, member in members.items()
    }


if __name__ == "__main__":
    print(json.dumps({"flags": flags(), "json": json_keys(), "python": python_names()}, indent=1))
