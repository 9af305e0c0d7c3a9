"""Telling a file's format from its content, and opening it."""

import re
from pathlib import Path

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.files.columnar import open_arrow, open_arrow_stream, open_parquet
from fnpg_cli.files.delimited import open_delimited
from fnpg_cli.files.dsjson import open_dsjson
from fnpg_cli.files.jsonl import open_jsonl
from fnpg_cli.files.options import FileOptions
from fnpg_cli.files.source import Source
from fnpg_cli.files.streams import Piped, byte_blocks, is_packed, spool
from fnpg_cli.files.text import TextFile
from fnpg_cli.files.vw import detect_vw, open_vw

_ARROW_STREAM = b"\xff\xff\xff\xff"
_BINARY = {
    b"ARROW1\0": "arrow",
    _ARROW_STREAM: "arrow",
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "excel",
}
_SUFFIXES = {".parquet": "parquet", ".pq": "parquet", ".arrow": "arrow", ".feather": "arrow"}


def open_file(path: Path | Piped, name: str, options: FileOptions, scratch: Path) -> Source:
    """`scratch` is a path that may be used, with any suffix, for working copies."""
    start = next(byte_blocks(path, name, 64), b"")
    suffix = Path(re.sub(r"\.(gz|zst|zstd|bz2|xz)$", "", name.lower())).suffix
    binary = next((format for magic, format in _BINARY.items() if start.startswith(magic)), None)
    if re.match(rb"PAR1.{0,3}[\x00-\x08\x15-\x1f]", start, re.S):  # one with no rows starts with its footer
        binary = "parquet"
    format = binary or options.input_format or _SUFFIXES.get(suffix)
    if not start or format not in ("parquet", "arrow", "excel"):
        return _open_text(TextFile(path, name, options.encoding), options.input_format, suffix, scratch)
    if isinstance(path, Piped):  # these formats are read from their end
        path = path.whole()
    if is_packed(path):
        path = spool(byte_blocks(path, name), scratch.with_suffix(".unpacked"), name)
    if format == "excel":
        from fnpg_cli.files.excel import open_excel  # its library is slow to import

        return open_excel(path, name, options.sheet)
    if format == "arrow":
        return (open_arrow_stream if start.startswith(_ARROW_STREAM) else open_arrow)(path, name)
    return open_parquet(path, name)


def _open_text(file: TextFile, format: str | None, suffix: str, scratch: Path) -> Source:
    head = file.head()
    if "\0" in head.partition("\n")[0]:
        raise FnpgError(
            f"{file.name} is not a table that fnpg can read. Give CSV, Parquet, Arrow, JSON Lines or Excel."
        )
    if format is None and re.match(r'\s*(\[\s*(\]\s*$|\{)|\{\s*("([^"\\]|\\.)*"\s*:|\}))', head):
        format = "dsjson" if '"_multi"' in head and re.search(r'"c"\s*:\s*\{', head) else "jsonl"
    if format is None and suffix in (".jsonl", ".ndjson", ".json", ".dsjson"):
        format = "jsonl"
    format = format or detect_vw(head, suffix in (".vw", ".ldf"))
    if format == "jsonl":
        return open_jsonl(file, head, scratch)
    if format == "dsjson":
        return open_dsjson(file, scratch)
    if format in ("vw", "vw-adf"):
        return open_vw(file, scratch, adf=format == "vw-adf")
    return open_delimited(file, head, "\t" if format == "tsv" else None)
