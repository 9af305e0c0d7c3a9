"""What programs can rely on: flags, JSON keys and Python names. Only the public interface is used here.

At a release, record it with `python tests/released/interface.py > tests/released/fixtures/interface-VERSION.json`.
Two releases call themselves 0.1.0, so the later one's recording also names its commit.
"""

import contextlib
import inspect
import json
import shlex
import tempfile

import onnx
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
    # Outcomes, guardrails, groups and exploration
    "simulate coupons --rows 1500 -o mail.csv --json",
    "ingest mail.csv --cost-column coupon_cost --outcome unsubscribed --outcome complained -o mail.parquet --json",
    "fit mail.parquet --reward-value 25 --budget 1 --guardrail 'unsubscribed<=0.03' --by channel -o mail.pkl --json",
    "evaluate mail.pkl mail.parquet --against always=none --control none --by member --require-lift -9 --allow "
    "training_log --json",
    "predict mail.pkl mail.csv --sample --explore 0.1 --scores --keep age --key average_basket -o mail-out.csv --json",
    "diagnose mail.pkl --json",
    "explain mail.pkl --json",
    # Estimated propensities, clusters, and the headroom
    "simulate clustered --rows 900 -o homes.csv --json",
    "fit homes.csv --propensity estimate --ignore propensity --cluster household --adjust x6 --policy-class linear "
    "-o homes.pkl --json",
    "ingest homes.csv --time x5 --missing-reward 0 --json",
    "diagnose homes.pkl --json",
    "export homes.pkl --to json",
    # A catalogue with a row for each candidate, and one with a table of items
    "simulate catalogue --rows 400 -o shop.csv --json",
    "ingest shop.csv --decision decision --chosen chosen --json",
    "fit shop.csv --decision decision --chosen chosen --policy-class linear --capacity p100=0.01 -o shop.pkl --json",
    "evaluate shop.pkl shop.csv --json",
    "predict shop.pkl shop.csv -o shop-out.csv --json",
    "predict shop.pkl shop.csv --scores -o shop-ranked.csv --json",
    "diagnose shop.pkl --json",
    "explain shop.pkl --json",
    "fit log.csv --items items.csv --policy-class linear -o items.pkl --json",
    "predict items.pkl log.csv --scores -o items-out.csv --json",
]
_MOST_KEYS = 100  # more are a catalogue's items
ITEMS = {"action": ["A", "B", "C"], "dose": [1.0, 2.0, 4.0]}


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
    """Such as `lift.logging.lower: number`. A key that follows from the data, not from the interface, is `*`."""
    by_data = path.endswith(("shares", ".drivers", ".parts", ".probabilities"))
    if isinstance(value, dict) and not path.endswith(".tree"):
        by_data |= len(value) > _MOST_KEYS
        below = (key_paths(item, f"{path}.{'*' if by_data else key}") for key, item in value.items())
        return {f"{path}: object"}.union(*below)
    if isinstance(value, list):
        return {f"{path}: list"}.union(*(key_paths(item, f"{path}[]") for item in value))
    kinds = {dict: "object", str: "text", bool: "boolean", int: "number", float: "number"}
    return {f"{path}: {kinds[type(value)]}" if value is not None else f"{path}: "}


def json_keys():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        pl.DataFrame(ITEMS).write_csv("items.csv")
        found = {command: sorted(key_paths(json.loads(printed(command)))) for command in COMMANDS}
        found["columns of predict"] = pl.read_csv("out.csv").columns
        for name in ("mail-out.csv", "shop-out.csv", "shop-ranked.csv", "items-out.csv"):
            found[f"columns of {name}"] = pl.read_csv(name).columns
        for name in ("mail.pkl", "shop.pkl", "items.pkl"):
            found[f"ONNX model of {name}"] = onnx_names(name)
        row, candidate = (pl.read_csv(name).row(0, named=True) for name in ("mail.csv", "shop.csv"))
        found["decide"] = sorted(key_paths(fnpg_cli.load("mail.pkl").decide(row)))
        found["decide among"] = sorted(key_paths(fnpg_cli.load("shop.pkl").decide(candidate, candidates=[candidate])))
        return found


def onnx_names(policy):
    """Each input and output with its type and number of axes, and the keys of the metadata."""
    printed(f"export {policy} --to onnx -o model.onnx")
    model = onnx.load("model.onnx")
    return [f"metadata {entry.key}" for entry in model.metadata_props] + [
        f"{side} {value.name}: {onnx.TensorProto.DataType.Name(tensor.elem_type)} of {len(tensor.shape.dim)} axes"
        for side in ("input", "output")
        for value in getattr(model.graph, side)
        for tensor in [value.type.tensor_type]
    ]


def keywords():
    """The flags that each call takes as keywords. Its signature may hide them behind `**`, so each is tried."""
    policy = fnpg_cli.fit(fnpg_cli.simulate("saturated", rows=100), policy_class="linear")
    calls = {
        "fit": lambda **given: fnpg_cli.fit("absent", **given),
        "evaluate": lambda **given: fnpg_cli.evaluate(policy, "absent", **given),
        "ingest": lambda **given: fnpg_cli.ingest("absent", **given),
        "predict": lambda **given: policy.predict("absent", **given),
    }

    def takes(call, keyword, value):
        try:
            call(**{keyword: value})
        except (TypeError, fnpg_cli.FnpgError) as error:
            return isinstance(error, fnpg_cli.FnpgError)

    return {
        name: [
            keyword
            for flag, use in flags()[name].items()
            if flag.startswith("--")
            for keyword in [flag[2:].replace("-", "_")]
            if takes(call, keyword, () if use["several"] else use["default"])
        ]
        for name, call in calls.items()
    }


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
    parts = {"flags": flags, "json": json_keys, "python": python_names, "keywords": keywords}
    print(json.dumps({name: record() for name, record in parts.items()}, indent=1))
