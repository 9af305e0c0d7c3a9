"""From the files, folders and globs that a user names to a list of single files."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from fnpg_cli.core.errors import FnpgError

_NOT_DATA = {".md", ".rst", ".crc", ".pkl", ".html", ".pdf", ".png", ".py", ".sql", ".yaml", ".yml", ".toml", ".ini"}


@dataclass(frozen=True)
class Shard:
    path: str  # absolute
    name: str  # as the user would write it, for messages
    hive: tuple[tuple[str, str | None], ...] = ()  # columns spelled in the path, as in day=3/


def list_shards(sources: Sequence[str | Path]) -> list[Shard]:
    """Every file that the sources name, in order; a folder's files in natural order of their names."""
    if "-" in map(str, sources):
        raise FnpgError("Standard input cannot be split into shards. Save it to a file and name the file.")
    plain = [os.path.abspath(source) for source in sources if os.path.isfile(source)]
    # The shell expands globs before we see them, so the files' common folder stands for the root.
    common = os.path.commonpath([os.path.dirname(path) for path in plain]) if plain else ""
    shards: dict[str, Shard] = {}
    for source in map(str, sources):
        for name, root in _expand(os.path.expanduser(source), common):
            real = os.path.realpath(name)
            if real in shards:
                raise FnpgError(f"{name} is named twice, so its rows would count twice. Name each file once.")
            shards[real] = Shard(os.path.abspath(name), name, _hive(name, root))
    return list(shards.values())


def files_named(source: str) -> list[str]:
    """The files that one source stands for. None if it cannot be listed: reading it will say why."""
    try:
        return [name for name, _ in _expand(os.path.expanduser(source), "")]
    except FnpgError:
        return []


def _expand(source: str, common: str) -> list[tuple[str, str]]:
    if os.path.isdir(source):
        names, root = list(_walk(source)), source
    elif os.path.exists(source):
        return [(source, common if os.path.isfile(source) else os.path.dirname(source))]
    elif "://" in source:
        raise FnpgError(f"{source} is not a local path. Download or mount it, or pipe it in and give '-'.")
    elif wild := re.search(r"[*?\[]", source):
        found = glob.glob(source, recursive=True)
        names = [name for path in found for name in (_walk(path) if os.path.isdir(path) else [path])]
        names = [name for name in dict.fromkeys(names) if _is_data(os.path.basename(name))]
        root = os.path.dirname(source[: wild.start()])
    else:
        raise FnpgError(f"{source} does not exist. Check the path.")
    if not names:
        raise FnpgError(f"No data files were found in {source}. Check the path.")
    return [(name, root) for name in sorted(names, key=_natural)]


def _walk(folder: str) -> Iterator[str]:
    def refuse(error: OSError) -> None:
        raise FnpgError(f"Cannot read {error.filename}: {error.strerror}. Check its permissions.")

    for parent, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = [name for name in folders if "=" in name or not name.startswith((".", "_"))]
        yield from (os.path.join(parent, name) for name in files if _is_data(name))


def _is_data(name: str) -> bool:
    """False for what Spark, Excel and people leave beside the data."""
    hidden = name.startswith((".", "_", "~$")) or name.upper().startswith(("README", "LICENSE", "THUMBS.DB"))
    return not hidden and Path(name).suffix.lower() not in _NOT_DATA


def _natural(name: str) -> list[tuple[int, str]]:
    return [(int(piece) if piece.isdecimal() else -1, piece) for piece in re.split(r"(\d+)", name)]


def _hive(name: str, root: str) -> tuple[tuple[str, str | None], ...]:
    folders = Path(os.path.relpath(name, root or ".")).parts[:-1]
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
    return tuple((key, None if value == "__HIVE_DEFAULT_PARTITION__" else value) for key, value in pairs)
