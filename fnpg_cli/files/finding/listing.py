"""The files that a path, a folder or a glob stands for, on disk or in object storage."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import islice
from pathlib import Path

from fnpg_cli.core.messages import FnpgError
from fnpg_cli.core.objects import Denied, StoredObject, absolute, find_object, is_url, objects_under, split_url

DELTA_LOG = "_delta_log"
_NOT_DATA = {".md", ".rst", ".crc", ".pkl", ".html", ".pdf", ".png", ".py", ".sql", ".yaml", ".yml", ".toml", ".ini"}
_NOT_DATA |= {".do", ".sps", ".sas", ".sas7bcat"}
_WILD = re.compile(r"[*?\[]")
_MARKER_FILES = 1000  # one page of a listing

Entries = dict[str, bool]  # the names in a folder, and whether each is a folder


@dataclass
class Listing:
    # Those that hold data, in natural order. A Delta table's log is among them if the whole table was asked for,
    # since its files may all be elsewhere.
    files: list[str]
    root: str  # the folder below which names like day=3/ are columns
    single: bool = False  # the source named this very file
    objects: dict[str, StoredObject] = field(default_factory=dict)  # all that a store has under the root

    def holds(self, folder: str, suffix: str) -> bool:
        """Whether there is such a folder, with a file whose name ends so. Raises Denied if it may not be listed."""
        if not is_url(folder):
            return os.path.isdir(folder) and any(name.endswith(suffix) for name in _disk_entries(folder))
        if not self.single and folder.startswith(self.root + "/"):
            return any(name.endswith(suffix) for name in self.tree.get(folder, ()))
        return any(stored.url.endswith(suffix) for stored in islice(objects_under(folder), _MARKER_FILES))

    @cached_property
    def tree(self) -> dict[str, Entries]:
        """The folders that the objects' keys imply. An object with the name of one only marks it."""
        found: dict[str, Entries] = {self.root: {}}
        for url in self.objects:
            folder = self.root
            *folders, name = url[len(folder) + 1 :].split("/")
            for inner in folders:
                found[folder][inner] = True
                found.setdefault(folder := f"{folder}/{inner}", {})
            if name:
                found[folder].setdefault(name, False)
        return found


def list_files(source: str, common: str) -> Listing:
    """`common` is the root for a single file."""
    found = _in_store(absolute(source), common) if is_url(source) else _on_disk(os.path.expanduser(source), common)
    found.files = sorted(set(found.files), key=_natural)
    return found


def _on_disk(source: str, common: str) -> Listing:
    if os.path.exists(source) and not os.path.isdir(source):
        return Listing([source], common if os.path.isfile(source) else os.path.dirname(source), single=True)
    root, patterns = _split_glob("/" * source.startswith("/"), source, os.path.exists)
    if os.path.isdir(root or ("." if patterns else "")):
        return Listing(list(_matching(root, patterns, _disk_entries)), root)
    raise FnpgError(f"{source} does not exist. Check the path.")


def _disk_entries(folder: str) -> Entries:
    try:
        return {name: os.path.isdir(os.path.join(folder, name)) for name in os.listdir(folder or ".")}
    except OSError as error:
        kind = Denied if isinstance(error, PermissionError) else FnpgError
        raise kind(f"Cannot read {folder or '.'}: {error.strerror}. Check its permissions.") from error


def _in_store(url: str, common: str) -> Listing:
    def has_objects(folder: str) -> bool:
        return next(objects_under(folder), None) is not None

    denied = None
    try:
        # Some tools mark a folder with an empty object of its name.
        if (stored := find_object(url)) and (stored.size or not has_objects(url)):
            return Listing([url], common, single=True, objects={url: stored})
    except Denied as error:  # which is also the answer for a folder, if only what is in it may be read
        denied = error
    root, patterns = _split_glob(*split_url(url), has_objects)
    listing = Listing([], root, objects={stored.url: stored for stored in objects_under(root)})
    if not listing.objects:
        raise denied or FnpgError(f"{url} does not exist. Check the path.")
    listing.files = list(_matching(root, patterns, listing.tree.__getitem__))
    return listing


def _split_glob(root: str, path: str, exists: Callable[[str], bool]) -> tuple[str, list[str]]:
    """The folder that `path` spells out below `root`, and the patterns after it. A name that exists is no pattern."""
    parts = [part for part in path.split("/") if part]
    for place, part in enumerate(parts):
        if _WILD.search(part) and not exists(os.path.join(root, part)):
            patterns = [pattern for pattern in parts[place:] if pattern != "."]
            return root, patterns + ["*"] * path.endswith("/")  # a last slash asks for folders only
        root = os.path.join(root, part)
    return root, []


def _matching(folder: str, patterns: Sequence[str], entries: Callable[[str], Entries]) -> Iterator[str]:
    """The data files that a glob matches, and those in the folders that it matches. With no patterns, all."""
    pattern, *rest = patterns or ["*"]
    if pattern == "**":
        yield from _matching(folder, rest, entries)
        if not rest:
            return
        pattern, rest = "*", list(patterns)
    found = entries(folder)
    for name in [pattern] if pattern in found and pattern != "*" else found:
        if name != pattern and not fnmatchcase(name, pattern):
            continue
        path = os.path.join(folder, name)
        if not rest and (name == DELTA_LOG if found[name] else is_data(name)):
            yield path
        elif found[name] and (_is_data_folder(name) or name[0] == pattern[0]):  # a hidden one must be asked for
            yield from _matching(path, rest, entries)


def _is_data_folder(name: str) -> bool:
    return "=" in name or not name.startswith((".", "_"))


def is_data(path: str) -> bool:
    """False for what Spark, Excel and people leave beside the data."""
    name = os.path.basename(path)
    hidden = name.startswith((".", "_", "~$")) or name.upper().startswith(("README", "LICENSE", "THUMBS.DB"))
    return not hidden and Path(name).suffix.lower() not in _NOT_DATA and not name.endswith("_$folder$")


def _natural(name: str) -> list[tuple[int, str]]:
    return [(int(piece) if piece.isdecimal() else -1, piece) for piece in re.split(r"(\d+)", name)]
