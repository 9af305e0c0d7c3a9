"""From the files, folders, globs and tables that a user names to a list of single files."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.core.objects import absolute, find_object, is_url
from fnpg_cli.files.delta import delta_shards
from fnpg_cli.files.listing import Listing, list_files
from fnpg_cli.files.shard import Shard

# A table's folder keeps the files of its old versions. Each kind is known by a folder, and a kind of file in it.
_TABLES = {"Delta": ("_delta_log", ""), "Iceberg": ("metadata", ".metadata.json"), "Hudi": (".hoodie", "")}


def list_shards(sources: Sequence[str | Path]) -> list[Shard]:
    """Every file that the sources name, in order; a folder's files in natural order of their names."""
    if "-" in map(str, sources):
        raise FnpgError("Standard input cannot be split into shards. Save it to a file and name the file.")
    # The shell expands globs before we see them, so the files' common folder stands for the root.
    parents = [absolute(own).split("/")[:-1] for own in sources if os.path.isfile(own) or is_url(own)]
    common = "/".join(level[0] for level in takewhile(lambda level: len(set(level)) == 1, zip(*parents, strict=False)))
    shards: dict[str, Shard] = {}
    tables = _Tables()
    for source in map(str, sources):
        if not (found := tables.shards(list_files(source, common))):
            raise FnpgError(f"No data files were found in {source}. Check the path.")
        for shard in found:
            real = shard.path if shard.stored else os.path.realpath(shard.path)
            if shards.setdefault(real, shard) is not shard:
                raise FnpgError(f"{shard.name} is named twice, so its rows would count twice. Name each file once.")
    return list(shards.values())


def files_named(source: str) -> list[str]:
    """The files that one source may stand for. None if it cannot be listed: reading it will say why."""
    try:
        return list_files(source, "").files
    except FnpgError:
        return []


class _Tables:
    """Tells the files that belong to a table from plain ones, looking at each folder only once."""

    def __init__(self) -> None:
        self._above: dict[str, str | None] = {}  # for each folder, the Delta table that it is in
        self._live: dict[str, dict[str, Shard]] = {}  # for each table, its files by path

    def shards(self, listing: Listing) -> list[Shard]:
        paths, whole = {absolute(name): name for name in listing.files}, [*map(absolute, listing.folders)]
        found: dict[str, Shard] = {}
        tables = set()
        for path, name in paths.items():
            if (table := self._table(os.path.dirname(path), listing)) is None:
                found[path] = Shard(path, name, _hive(path, absolute(listing.root or ".")))
            elif listing.single and path not in self._live[table]:
                raise FnpgError(f"{name} is no longer part of the Delta table {table}. Name the table's folder.")
            elif table not in tables:
                tables.add(table)
                entire = any(f"{table}/".startswith(f"{folder}/") for folder in whole)
                found |= {own: shard for own, shard in self._live[table].items() if entire or own in paths}
        return [_located(shard, listing) for shard in found.values()]

    def _table(self, folder: str, listing: Listing) -> str | None:
        if folder not in self._above:
            kind = next((kind for kind, (own, end) in _TABLES.items() if listing.holds(f"{folder}/{own}", end)), None)
            if kind == "Delta":
                self._above[folder], self._live[folder] = folder, {own.path: own for own in delta_shards(folder)}
            elif kind:
                raise FnpgError(
                    f"{folder} is an Apache {kind} table, which fnpg cannot read: its folder also holds rows that "
                    "were removed. Export the table as Parquet."
                )
            else:
                parent = os.path.dirname(folder)
                self._above[folder] = None if parent == folder or parent.endswith(":") else self._table(parent, listing)
        return self._above[folder]


def _located(shard: Shard, listing: Listing) -> Shard:
    if not is_url(shard.path):
        return shard
    if not (stored := listing.objects.get(shard.path) or find_object(shard.path)):
        raise FnpgError(f"{shard.path} is part of its table, but does not exist. Restore it, or repair the table.")
    return replace(shard, stored=stored)


def _hive(path: str, root: str) -> tuple[tuple[str, str | None], ...]:
    folders = Path(os.path.relpath(path, root)).parts[:-1]
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
    return tuple((key, None if value == "__HIVE_DEFAULT_PARTITION__" else value) for key, value in pairs)
