"""The policy file: a pickle of built-in values only, with a version and a checksum. See docs/policy-file.md."""

import hashlib
import io
import pickle
import pickletools
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from fnpg_cli.atomic import replacing
from fnpg_cli.constraints.limits import Limits
from fnpg_cli.constraints.prices import Prices
from fnpg_cli.errors import FnpgError, Notice
from fnpg_cli.evaluation.fingerprint import Fingerprint
from fnpg_cli.evaluation.interval import Estimate, Tail
from fnpg_cli.evaluation.result import Evaluation
from fnpg_cli.logs.layout import Layout
from fnpg_cli.policies.design import Design
from fnpg_cli.policies.policy import Decider, Fitted
from fnpg_cli.policies.terms import Linear, Network, Sum, Trees
from fnpg_cli.version import __version__

FORMAT, FORMAT_VERSION = "fnpg-policy", 1
# These names, and the records' field names, are the format: to change one, add a version and a migration.
_RECORDS: dict[str, Any] = {
    "policy": Fitted,
    "decider": Decider,
    "design": Design,
    "sum": Sum,
    "linear": Linear,
    "network": Network,
    "trees": Trees,
    "limits": Limits,
    "prices": Prices,
    "evaluation": Evaluation,
    "estimate": Estimate,
    "tail": Tail,
    "notice": Notice,
    "fingerprint": Fingerprint,
}
_NAMES = {record: name for name, record in _RECORDS.items()}
_DTYPES = ("<f4", "<f8", "<i8", "<u8")


def write_policy(fitted: Fitted, path: str | Path) -> None:
    content = _plain(fitted)
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    pickler = pickle.Pickler(buffer := io.BytesIO(), protocol=4)
    pickler.fast = True  # no memo, so that equal policies are equal bytes
    pickler.dump(header | {"checksum": checksum([header, content]), "content": content})
    if path == "-":
        sys.stdout.buffer.write(buffer.getbuffer())
        return
    with replacing(path) as scratch:
        scratch.write_bytes(buffer.getbuffer())


def read_policy(path: str | Path) -> Fitted:
    try:
        with open(path, "rb") as file:
            data = file.read(1)
            data += file.read() if data == pickle.PROTO else b""  # a log named by mistake may be huge
    except OSError as error:
        raise FnpgError(f"Cannot read the policy {path}: {error.strerror}. Give a file written by fnpg fit.") from error
    foreign = FnpgError(f"{path} is not an fnpg policy file. Give a file written by fnpg fit.")
    damaged = FnpgError(f"The policy file {path} is truncated or damaged. Restore it from a copy, or fit again.")
    try:
        whole = _unpickled(data)
    except Exception as error:  # damaged bytes can raise nearly anything
        raise (damaged if FORMAT.encode() in data[:100] else foreign) from error
    if not isinstance(whole, dict) or whole.get("format") != FORMAT:
        raise foreign
    if isinstance(version := whole.get("format_version"), int) and version > FORMAT_VERSION:
        raise FnpgError(
            f"{path} has format version {version}, and this fnpg reads up to {FORMAT_VERSION}. Upgrade fnpg."
        )
    try:
        content, expected = whole.pop("content"), whole.pop("checksum")
        fitted = _restored(content) if checksum([whole, content]) == expected else None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise damaged from error
    if not isinstance(fitted, Fitted):
        raise damaged
    return fitted


def checksum(value: Any) -> str:
    """SHA-256 of a walk over the values, which unlike a pickle's bytes is the same in every Python."""
    digest = hashlib.sha256()

    def walk(item: Any) -> None:
        if isinstance(item, dict | list):
            digest.update(f"{type(item).__name__} {len(item)} ".encode())
            for child in [part for pair in item.items() for part in pair] if isinstance(item, dict) else item:
                walk(child)
        else:
            data = item if isinstance(item, bytes) else str(item).encode(errors="surrogatepass")
            digest.update(f"{type(item).__name__} {len(data)} ".encode() + data)

    walk(value)
    return digest.hexdigest()


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise pickle.UnpicklingError("a policy file names no classes")


def _unpickled(data: bytes) -> Any:
    # One flipped bit in a length or a memo index could otherwise ask for gigabytes.
    for opcode, _, position in pickletools.genops(data):
        if opcode.name in ("LONG_BINPUT", "PUT") or (opcode.name == "STOP" and position != len(data) - 1):
            raise pickle.UnpicklingError(opcode.name)
    return _Unpickler(io.BytesIO(data)).load()


def _plain(value: Any) -> Any:
    """Every dict that is not a record is wrapped, so that no label of a user's can pass for a record's type."""
    if isinstance(value, Layout):
        return {"type": "layout", "items": value.to_plain()}
    if type(value) in _NAMES:
        return {"type": _NAMES[type(value)]} | {item.name: _plain(getattr(value, item.name)) for item in fields(value)}
    if isinstance(value, np.ndarray):
        dtype = value.dtype.newbyteorder("<")
        return {"type": "array", "dtype": dtype.str, "shape": list(value.shape), "data": value.astype(dtype).tobytes()}
    if isinstance(value, dict):
        return {"type": "dict", "items": {key: _plain(item) for key, item in value.items()}}
    if isinstance(value, tuple):
        return {"type": "tuple", "items": [_plain(item) for item in value]}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any) -> Any:
    if isinstance(value, list):
        return [_restored(item) for item in value]
    if not isinstance(value, dict):
        return value
    match value["type"]:
        case "layout":
            return Layout.from_plain(value["items"])
        case "array":
            return np.frombuffer(value["data"], _DTYPES[_DTYPES.index(value["dtype"])]).reshape(value["shape"])
        case "dict":
            return {key: _restored(item) for key, item in value["items"].items()}
        case "tuple":
            return tuple(_restored(value["items"]))
    return _RECORDS[value["type"]](**{key: _restored(item) for key, item in value.items() if key != "type"})
