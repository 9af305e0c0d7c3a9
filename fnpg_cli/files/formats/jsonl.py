"""JSON Lines, and a JSON array of objects. A nested object becomes columns named like `user.age`."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import polars as pl

from fnpg_cli.core.messages import FnpgError, quote
from fnpg_cli.files import maxima
from fnpg_cli.files.formats.spooled import Record, has_long_numbers, record_frames, spell, spool_frames
from fnpg_cli.files.source import Source, coalesce
from fnpg_cli.files.streams import TextFile


def open_jsonl(file: TextFile, head: str, scratch: Path) -> Source:
    frames = _array_frames(file) if head.lstrip().startswith("[") else coalesce(_line_frames(file))
    source = spool_frames(frames, file.name, scratch)
    source.notices += file.notices
    return source


def json_object(text: str, where: str) -> Record:
    """One line's object. `where` names the file and line."""
    return _as_object(_parse(text, where), where)


def check_depth(depth: int, where: str) -> None:
    if depth > maxima.JSON_DEPTH:
        raise _too_deep(where)


def _too_deep(where: str) -> FnpgError:
    return FnpgError(f"{where} nests deeper than the limit of {maxima.JSON_DEPTH} levels. Flatten it.")


def _parse(text: str, where: str) -> Any:
    try:
        return json.loads(text, strict=False)
    except RecursionError as error:
        raise _too_deep(where) from error
    except ValueError as error:
        cause = f"{error.msg}, at character {error.pos + 1:,}" if isinstance(error, json.JSONDecodeError) else error
        raise FnpgError(f"{where} is not valid JSON ({cause}). Write one whole object on each line.") from error


def _as_object(value: Any, where: str) -> Record:
    if not isinstance(value, dict):
        raise FnpgError(f'{where} is not a JSON object. Write each row like {{"action": "a", "reward": 1}}.')
    return value


def _line_frames(file: TextFile) -> Iterator[pl.DataFrame]:
    first = 1
    for block in file.blocks():
        lines = block.splitlines()
        if (frame := _plain_frame(block, lines)) is not None:
            yield frame
        else:
            placed = ((f"{file.name}: line {number:,}", line.decode()) for number, line in enumerate(lines, first))
            records = (_flat(json_object(line, where), where) for where, line in placed if line.strip())
            yield from record_frames(records, file.name)
        first += len(lines)


def _plain_frame(block: bytes, lines: list[bytes]) -> pl.DataFrame | None:
    """Polars' reading of flat objects that all have the same keys and types; it would coerce anything else."""
    if b"[" in block or b"\\u" in block or not block.count(b"{") == block.count(b"}") == len(lines):
        return None
    try:
        first = json.loads(lines[0])
        if not isinstance(first, dict) or len(first) > maxima.COLUMNS or block.count(b'":') != len(first) * len(lines):
            return None
        if any(block.count(f'"{key}":'.encode()) != len(lines) for key in list(first)[:200]):
            return None
        frame = pl.read_ndjson(block, infer_schema_length=None)
    except (ValueError, pl.exceptions.PolarsError):
        return None
    strings = sum(column.count() for column in frame if column.dtype == pl.String)
    coerced = strings != block.count(b'":"') + block.count(b'": "')
    booleans = sum(column.count() for column in frame if column.dtype == pl.Boolean)
    coerced |= booleans != sum(block.count(b'":' + word) for word in (b"true", b"false", b" true", b" false"))
    coerced |= any(has_long_numbers(column) for column in frame if column.dtype.is_float())  # ids among fractions
    return None if coerced or frame.shape != (len(lines), len(first)) else frame


def _array_frames(file: TextFile) -> Iterator[pl.DataFrame]:
    text = bytearray()
    for block in file.blocks():
        text += block
        if len(text) > maxima.JSON_ARRAY_BYTES:
            raise FnpgError(
                f"{file.name} is one JSON array of more than the limit of {maxima.JSON_ARRAY_BYTES >> 20} MiB. "
                "Write one object on each line."
            )
    placed = (
        (f"{file.name}: item {number:,}", item) for number, item in enumerate(_parse(text.decode(), file.name), 1)
    )
    return record_frames((_flat(_as_object(item, where), where) for where, item in placed), file.name)


def _flat(record: Record, where: str) -> Record:
    flat: Record = {}
    for key, value in _leaves(record, "", 1, where):
        if key in flat:
            raise FnpgError(f"{where} has two keys that both come out as the column {quote(key)}. Rename one.")
        flat[key] = value
    return flat


def _leaves(record: Record, prefix: str, depth: int, where: str) -> Iterable[tuple[str, Any]]:
    check_depth(depth, where)
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.", depth + 1, where)
        else:
            yield spell(prefix + key), value
