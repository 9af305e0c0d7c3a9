"""The files that a path, a folder or a glob stands for, on disk or in object storage."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import islice
from pathlib import Path

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.objects import Denied, StoredObject, find_object, is_url, objects_under, split_url

_NOT_DATA = {".md", ".rst", ".crc", ".pkl", ".html", ".pdf", ".png", ".py", ".sql", ".yaml", ".yml", ".toml", ".ini"}
_NOT_DATA |= {".do", ".sps", ".sas", ".sas7bcat"}
_WILD = re.compile(r"[*?\[]")
_MARKER_FILES = 1000  # one page of a listing


@dataclass
class Listing:
    files: list[str]  # that hold data, in natural order
    root: str  # the folder below which names like day=3/ are columns
    folders: list[str] = field(default_factory=list)  # that were asked for as a whole
    single: bool = False  # the source named this very file
    objects: dict[str, StoredObject] = field(default_factory=dict)  # all that a store has under the root

    def holds(self, folder: str, suffix: str) -> bool:
        """Whether there is such a folder, with a file whose name ends so."""
        if not is_url(folder):
            return (
                os.access(folder, os.R_OK)
                and os.path.isdir(folder)
                and any(own.endswith(suffix) for own in os.listdir(folder))
            )
        if not self.single and folder.startswith(self.root + "/"):
            return any(own.endswith(suffix) for own in self._by_folder.get(folder, ()))
        try:
            return any(own.url.endswith(suffix) for own in islice(objects_under(folder), _MARKER_FILES))
        except Denied:
            return False

    @cached_property
    def _by_folder(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for folder, _, name in (url.rpartition("/") for url in self.objects):
            found.setdefault(folder, []).append(name)
        return found


def list_files(source: str, common: str) -> Listing:
    """`common` is the root for a single file."""
    found = _in_store(source, common) if is_url(source) else _on_disk(os.path.expanduser(source), common)
    found.files.sort(key=_natural)
    return found


def _on_disk(source: str, common: str) -> Listing:
    if os.path.isdir(source):
        return Listing(list(_walk(source)), source, [source])
    if os.path.exists(source):
        return Listing([source], common if os.path.isfile(source) else os.path.dirname(source), single=True)
    if not (wild := _WILD.search(source)):
        raise FnpgError(f"{source} does not exist. Check the path.")
    found = glob.glob(source, recursive=True)
    names = [name for path in found for name in (_walk(path) if os.path.isdir(path) else [path])]
    return Listing([name for name in dict.fromkeys(names) if _is_data(name)], os.path.dirname(source[: wild.start()]))


def _walk(folder: str) -> Iterator[str]:
    def refuse(error: OSError) -> None:
        raise FnpgError(f"Cannot read {error.filename}: {error.strerror}. Check its permissions.")

    for parent, folders, files in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = filter(_is_data_folder, folders)
        yield from (os.path.join(parent, name) for name in files if _is_data(name))


def _in_store(url: str, common: str) -> Listing:
    (bucket, key), denied = split_url(url), None
    try:
        # Some tools mark a folder with an empty object of its name.
        if (stored := find_object(url)) and (stored.size or not next(objects_under(url), None)):
            return Listing([url], common, single=True, objects={url: stored})
    except Denied as error:  # which is also the answer for a folder, if only what is in it may be read
        denied = error
    parts = key.strip("/").split("/") if key.strip("/") else []
    fixed = next((place for place, part in enumerate(parts) if _WILD.search(part)), len(parts))
    root = "/".join([bucket, *parts[:fixed]])
    objects = {own.url: own for own in objects_under(root)}
    if not objects:
        raise denied or FnpgError(f"{url} does not exist. Check the path.")
    markers = {url.rpartition("/")[0] for url in objects}
    names = [name for name in objects if name not in markers and _is_data(name)]
    names = [name for name in names if _matches(name[len(root) + 1 :].split("/"), parts[fixed:])]
    return Listing(names, root, [] if parts[fixed:] else [root], objects=objects)


def _matches(parts: Sequence[str], patterns: Sequence[str]) -> bool:
    """Whether a glob matches this file, or a folder above it."""
    if not patterns:
        return all(map(_is_data_folder, parts[:-1]))
    if not parts or (parts[0].startswith(".") and not patterns[0].startswith(".")):
        return False
    if patterns[0] == "**":
        return _matches(parts, patterns[1:]) or _matches(parts[1:], patterns)
    return fnmatchcase(parts[0], patterns[0]) and _matches(parts[1:], patterns[1:])


def _is_data_folder(name: str) -> bool:
    return "=" in name or not name.startswith((".", "_"))


def _is_data(path: str) -> bool:
    """False for what Spark, Excel and people leave beside the data."""
    name = os.path.basename(path)
    hidden = name.startswith((".", "_", "~$")) or name.upper().startswith(("README", "LICENSE", "THUMBS.DB"))
    return not hidden and Path(name).suffix.lower() not in _NOT_DATA and not name.endswith("_$folder$")


def _natural(name: str) -> list[tuple[int, str]]:
    return [(int(piece) if piece.isdecimal() else -1, piece) for piece in re.split(r"(\d+)", name)]
