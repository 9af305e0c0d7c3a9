"""Telling a file's format from its content, and opening it."""

from pathlib import Path

from fnpg_cli.files.columnar import open_arrow, open_parquet
from fnpg_cli.files.delimited import open_delimited
from fnpg_cli.files.options import FileOptions
from fnpg_cli.files.source import Source
from fnpg_cli.files.streams import byte_blocks
from fnpg_cli.files.text import TextFile


def open_file(path: Path, name: str, options: FileOptions, scratch: Path) -> Source:
    start = next(byte_blocks(path, name, 64), b"")
    if start.startswith(b"PAR1"):
        return open_parquet(path, name)
    if start.startswith(b"ARROW1"):
        return open_arrow(path, name)
    file = TextFile(path, name, options.encoding)
    return open_delimited(file, file.head())
