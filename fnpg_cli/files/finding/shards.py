"""From the files, folders, globs and tables that a user names to a list of single files."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from fnpg_cli.core.messages import FnpgError
from fnpg_cli.core.objects import Denied, absolute, find_object, folders_in, is_url, resolved
from fnpg_cli.files.finding.delta import delta_shards
from fnpg_cli.files.finding.listing import DELTA_LOG, Listing, list_files
from fnpg_cli.files.finding.shard import Shard

# A table's folder keeps the files of its old versions. Each kind is known by a folder, and a kind of file in it.
_TABLES = {"Delta": (DELTA_LOG, ""), "Iceberg": ("metadata", ".metadata.json"), "Hudi": (".hoodie", "")}
# The folders that nothing but a table has, and files of which each holds at least one.
_LOGS = {DELTA_LOG: (f"{0:020}.json", "_last_checkpoint"), ".hoodie": ("hoodie.properties",)}


def list_shards(sources: Sequence[str | Path]) -> list[Shard]:
    """Every file that the sources name, once and in order; a folder's files in natural order of their names."""
    if "-" in map(str, sources):
        raise FnpgError("Standard input cannot be split into shards. Save it to a file and name the file.")
    # The shell expands globs before we see them, so the files' common folder stands for the root.
    parents = [path.split("/")[:-1] for path in map(absolute, sources) if os.path.isfile(path) or is_url(path)]
    common = "/".join(level[0] for level in takewhile(lambda level: len(set(level)) == 1, zip(*parents, strict=False)))
    shards: dict[str, Shard] = {}
    tables = _Tables()
    for source in map(str, sources):
        if not (found := tables.shards(listing := list_files(source, common))):
            raise FnpgError(f"No data files were found in {source}. Check the path.")
        for shard in found:
            first = shards.setdefault(resolved(shard.path), _located(shard, listing))
            if replace(first, path=shard.path, name=shard.name, stored=None) != shard:
                raise FnpgError(
                    f"{shard.name} is named twice, by folders or tables that disagree on its rows or columns. "
                    "Name each file once."
                )
    return list(shards.values())


def files_and_tables(source: str) -> tuple[list[str], list[str]]:
    """The files that one source may stand for, and the folders of its Delta tables.

    They are only as many as can be found: reading the source will say what is wrong with it.
    """
    files, tables = [], _Tables()
    with suppress(FnpgError):
        files += (listing := list_files(source, "")).files
        tables.shards(listing)
    return [*files, *(path for live in tables.live.values() for path in live)], list(tables.live)


class _Tables:
    """Tells the files that belong to a table from plain ones, looking at each folder only once."""

    def __init__(self) -> None:
        self._above: dict[str, str | None] = {}  # for each folder, the Delta table that it is in
        self.live: dict[str, dict[str, Shard]] = {}  # for each table, its files by path

    def shards(self, listing: Listing) -> list[Shard]:
        paths = {absolute(name): name for name in listing.files}
        found: list[Shard] = []
        tables = set()
        for path, name in paths.items():
            if (table := self._table(os.path.dirname(path), listing)) is None:
                if os.path.basename(path) != DELTA_LOG:
                    found.append(Shard(path, name, _hive(path, absolute(listing.root or "."))))
            elif listing.single and path not in self.live[table]:
                raise FnpgError(f"{name} is no longer part of the Delta table {table}. Name the table's folder.")
            elif table not in tables:
                tables.add(table)
                live, entire = self.live[table], os.path.join(table, DELTA_LOG) in paths
                if not (entire or listing.single or all(file.startswith(f"{table}/") for file in live)):
                    raise FnpgError(
                        f"The Delta table {table} has files outside its folder, so a part of that would lack rows. "
                        "Name the table's folder."
                    )
                found += [shard for file, shard in live.items() if entire or file in paths]
        return found

    def _table(self, folder: str, listing: Listing) -> str | None:
        if folder not in self._above:
            if (kind := _kind(folder, listing)) == "Delta":
                self._above[folder], self.live[folder] = folder, {shard.path: shard for shard in delta_shards(folder)}
            elif kind:
                raise FnpgError(
                    f"{folder} is an Apache {kind} table, which fnpg cannot read: its folder also holds rows that "
                    "were removed. Export the table as Parquet."
                )
            else:
                parent = os.path.dirname(folder)
                self._above[folder] = None if parent == folder or parent.endswith(":") else self._table(parent, listing)
        return self._above[folder]


def _kind(folder: str, listing: Listing) -> str | None:
    for kind, (marker, suffix) in _TABLES.items():
        try:
            if listing.holds(f"{folder}/{marker}", suffix):
                return kind
        except Denied as error:
            if marker in _LOGS and (not is_url(folder) or _may_have(folder, marker, listing)):
                raise FnpgError(
                    f"Cannot list {folder}/{marker}: access was denied. If that is a table's log, only it can tell "
                    "which rows were removed. Allow it to be listed and read, or if there is no table, name each file."
                ) from error
    return None


def _may_have(folder: str, log: str, listing: Listing) -> bool:
    """A store also denies what does not exist, and many jobs may list only their own folder. So it takes a sign."""
    with suppress(Denied):
        return log in folders_in(folder)
    for name in _LOGS[log]:
        with suppress(Denied):
            if find_object(f"{folder}/{log}/{name}"):
                return True
    # Nothing can be seen of the folder, but what was asked for may look like one of its partitions.
    partition = re.fullmatch(rf"{re.escape(folder)}(/[^/]+=[^/]*)+", listing.root) and not listing.single
    return bool(partition) and any(file.endswith(".parquet") for file in listing.files)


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
