"""The policy file: a pickle of built-in values only, with a version and a checksum. See docs/output.md."""

import errno
import hashlib
import io
import os
import pickle
import pickletools
from pathlib import Path
from typing import IO, Any, NoReturn

import numpy as np

from fnpg_cli.core.atomic import write_whole
from fnpg_cli.core.messages import FnpgError
from fnpg_cli.core.objects import check_destination, find_object, is_url
from fnpg_cli.files import maxima
from fnpg_cli.models.forest import NO_LEAF
from fnpg_cli.models.terms import Fixed, OwnOutput, Sum, Trees, as_sum
from fnpg_cli.store.policy import FittedPolicy
from fnpg_cli.store.records import from_stored, to_stored
from fnpg_cli.store.upgrades import upgraded
from fnpg_cli.version import __version__

FORMAT, FORMAT_VERSION = "fnpg-policy", 4


def write_policy(fitted: FittedPolicy, path: str | Path) -> None:
    content = to_stored(fitted)
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    pickler = pickle.Pickler(buffer := io.BytesIO(), protocol=4)
    pickler.fast = True  # no memo, so that equal policies are equal bytes
    pickler.dump(header | {"checksum": checksum([header, content]), "content": content})
    write_whole(path, buffer.getvalue())


def read_policy(path: str | Path) -> FittedPolicy:
    try:
        with _opened(path) as file:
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
        fitted = from_stored(upgraded(content, version)) if checksum([whole, content]) == expected else None
        if not isinstance(fitted, FittedPolicy):
            raise damaged
        decider, forecast = fitted.decider, fitted.forecast
        for function in (decider.function, *decider.uses, *([forecast.level] if forecast else [])):
            check_trees(function, len(fitted.layout.inputs))
    except (TypeError, ValueError, AttributeError, LookupError, OverflowError, RecursionError) as error:
        raise damaged from error
    return fitted


def _opened(path: str | Path) -> IO[bytes]:
    if not is_url(path):
        return open(path, "rb")
    if stored := find_object(str(path)):
        return stored.open("rb")
    check_destination(str(path))  # to say so if it is the bucket that is missing
    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))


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


def check_trees(function: Sum, features: int) -> None:
    """Raises ValueError unless all its trees are sound, read so many features and give a number for each action."""
    for term in function.terms:
        if isinstance(term, Fixed):
            check_trees(term.function, features + len(term.values))
        elif isinstance(term, OwnOutput):
            check_trees(as_sum(term.model, int(term.lines.values.max()) + 1), features)
        elif isinstance(term, Trees) and not (len(term.bias) in (1, len(function.bias)) and _sound(term, features)):
            raise ValueError("not a model that fnpg wrote")


def _sound(trees: Trees, features: int) -> bool:
    forest, questions = trees.forest, trees.forest.questions
    (count, leaves, width), (asked, codes) = forest.values.shape, questions.levels.T
    return (
        forest.divides.shape == forest.asks.shape == (count, leaves - 1)
        and forest.divides.dtype == np.uint8
        and bool(((forest.divides < np.arange(1, leaves)) | (forest.divides == NO_LEAF)).all())
        and forest.output.shape == (count,)
        and _below(forest.output, len(trees.bias) - width + 1)
        and _below(np.diff(forest.output), len(trees.bias))
        and _below(forest.asks, len(questions))
        and _below(questions.feature, features)
        and questions.threshold.shape == questions.if_missing.shape == (len(questions) - len(np.unique(asked)),)
        and _below(asked - len(questions.threshold), len(questions) - len(questions.threshold))
        and _below(codes, maxima.LEVELS)
    )


def _below(positions: np.ndarray, end: int) -> bool:
    return positions.dtype == np.int32 and bool(((positions >= 0) & (positions < end)).all())
