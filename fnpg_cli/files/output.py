"""Writing a table a batch at a time, to a file that appears whole or to standard output."""

import gzip
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, get_args

import zstandard

from fnpg_cli.core.atomic import check_writable, replacing, writing
from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.scratch import scratch_folder
from fnpg_cli.files.options import OutputFormat
from fnpg_cli.files.writers import ColumnarWriter, ExcelWriter, TextWriter, Writer

_FORMATS = {f".{name}": name for name in get_args(OutputFormat)} | {
    ".txt": "csv",
    ".tab": "tsv",
    ".pq": "parquet",
    ".feather": "arrow",
    ".ipc": "arrow",
    ".ndjson": "jsonl",
    ".json": "jsonl",
}
_PACKED = (".gz", ".zst")


def output_format(path: str | Path, format: str | None = None) -> str:
    """The format to write, or an error now if the destination cannot work."""
    names = ", ".join(get_args(OutputFormat))
    if format is not None and format not in get_args(OutputFormat):
        raise FnpgError(f"--output-format {format} is not known. Choose from {names}.")
    if str(path) == "-":
        if format in ("parquet", "arrow", "xlsx") and sys.stdout.isatty():
            raise FnpgError(f"A terminal cannot show {format}. Name a file with -o, or redirect the output.")
        return format or "csv"
    check_writable(path)
    name = Path(Path(path).name.lower())
    suffix = Path(name.stem).suffix if name.suffix in _PACKED else name.suffix
    if chosen := format or _FORMATS.get(suffix) or ("" if suffix else "csv"):
        return chosen
    raise FnpgError(f"Cannot tell a format from the name {path}. End it in one of {names}, or pass --output-format.")


@contextmanager
def open_output(
    path: str | Path, format: str | None = None, metadata: Mapping[str, str] | None = None
) -> Iterator[Writer]:
    """`metadata` goes into the footer of a Parquet file."""
    format = output_format(path, format)
    with ExitStack() as stack:
        stream = stack.enter_context(_destination(path))
        writer: Writer
        if format in ("csv", "tsv", "jsonl"):
            yield TextWriter(stream, format)
            return
        whole = stack.enter_context(scratch_folder()) / "whole"
        writer = ExcelWriter(whole) if format == "xlsx" else ColumnarWriter(whole, format, dict(metadata or {}))
        yield writer
        writer.finish()
        with whole.open("rb") as finished:  # copied by Python, so that a closed pipe or full disk is reported as such
            shutil.copyfileobj(finished, stream)


@contextmanager
def _destination(path: str | Path) -> Iterator[IO[bytes]]:
    if str(path) == "-":
        with writing("standard output"):
            sys.stdout.flush()
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        return
    with replacing(path) as scratch, scratch.open("wb") as file, ExitStack() as stack:
        stream: Any = file
        if (suffix := Path(path).suffix.lower()) == ".gz":
            stream = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        elif suffix == ".zst":
            stream = stack.enter_context(zstandard.open(file, "wb"))
        yield stream
