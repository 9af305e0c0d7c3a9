"""The table of --items, and the positions of items among a log's actions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from fnpg_cli.core.messages import FnpgError, Notice, listing, quote
from fnpg_cli.files import maxima
from fnpg_cli.files.names import ItemIndex, find, match
from fnpg_cli.files.spelling import Spelling
from fnpg_cli.files.table import Chunk, Table, chunks, join_chunks, open_table
from fnpg_cli.logs.actions import Catalogue, Items
from fnpg_cli.logs.cells.faults import Fault
from fnpg_cli.logs.cells.features import matrix, typed_columns
from fnpg_cli.logs.cells.kinds import coverage_notices
from fnpg_cli.logs.cells.profile import Profile
from fnpg_cli.logs.cells.values import NumberReader
from fnpg_cli.logs.log import Feature, sources
from fnpg_cli.logs.roles import Reading
from fnpg_cli.logs.rows.valid import labels


def with_item_file(reading: Reading) -> Reading:
    """Reads the table of --items, if there is one. The log's own format and sheet say nothing of it."""
    if reading.roles.items is None or reading.item_file is not None:
        return reading
    with open_table([reading.roles.items], Spelling(encoding=reading.spelling.encoding)) as table:
        parts, rows = list[Chunk](), 0
        for part in (chunk for source in table.sources for chunk in chunks(source, table.columns, skip_blank=True)):
            parts, rows = [*parts, part], rows + len(part)
            if rows > maxima.ITEMS:
                raise FnpgError(f"{table.name} has more than the limit of {maxima.ITEMS:,} items. Keep those on offer.")
        if not parts:
            raise FnpgError(f"{table.name} is empty. Give --items a row for each action.")
        name = "the --items frame" if table.name == "the data frame" else table.name
        whole = join_chunks(parts)
        return replace(
            reading, item_file=replace(whole, source=replace(whole.source, name=name, notices=table.notices))
        )


def item_columns(file: Chunk, action: str) -> tuple[str, list[str]]:
    """Its key, and its other columns."""
    if (key := find(action, file.columns)) is None:
        raise FnpgError(
            f"{file.source.name} has no column {quote(action)} to name the items. Give that column the name of the "
            f"action's; the columns are {listing(file.columns, 20)}."
        )
    return key, [name for name in file.columns if name != key]


def item_profiles(file: Chunk, names: Sequence[str], reading: Reading) -> dict[str, Profile]:
    profiles = {name: Profile(coded=name in reading.roles.category) for name in names}
    for name, profile in profiles.items():
        profile.observe(file, name, NumberReader(file.source, reading.spelling.decimal))
    return profiles


def read_items(file: Chunk, action: str, features: Sequence[Feature], decimal: str | None) -> Items:
    """`features` are those that it is to give."""
    key = item_columns(file, action)[0]
    if file[key].dtype.is_nested():
        raise FnpgError(f"{file.source.name}: column {quote(key)} holds lists. Give one item per row.")
    text = labels(file, key)
    for wrong, problem in ((text.is_null(), "is missing"), (~text.is_first_distinct(), "repeats an item")):
        if fault := Fault.where(wrong, file, file[key]):
            raise FnpgError(f"{fault.describe(key, problem)}. Give each item one row, with its name.")
    spelled = replace(
        file, columns={name: file[column] for name, column in match(sources(features), file.columns).items()}
    )
    typed = typed_columns(spelled, features, NumberReader(file.source, decimal))
    x = matrix(typed, features, np.empty((len(file), len(features)), np.float32))
    return Items(tuple(text.sort()), sources(features), x[text.arg_sort().to_numpy()])


def stored_items(catalogue: Catalogue, table: Table, long: bool) -> Items | None:
    """Those that a policy keeps, unless the table has a row for each candidate with all that they would give."""
    items = catalogue.items
    return None if items and long and len(match(items.columns, table.schema)) == len(items.columns) else items


def todays_items(
    reading: Reading, action: str, features: Sequence[Feature], stored: Items | None
) -> tuple[Items | None, list[Notice]]:
    """For a policy whose candidates have these features, and which was fitted with the `stored` items, if any."""
    if (file := reading.item_file) is None:
        return stored, []
    found = match(sources(features), item_columns(file, action)[1])
    if lacking := [name for name in (stored.columns if stored else ()) if name not in found]:
        raise FnpgError(
            f"{file.source.name} has no column {listing(lacking)}, which the policy needs. Add it, empty if the values "
            "are not known."
        )
    given = [feature for feature in features if feature.source in found]
    profiles = item_profiles(file, [*found.values()], reading)
    notices = coverage_notices(
        file.source.name, {feature: profiles[found[feature.name]] for feature in given if not feature.part}
    )
    return read_items(file, action, given, reading.spelling.decimal), [*file.source.notices, *notices]


def check_all_listed(catalogue: Catalogue, items: Items | None, long: bool) -> None:
    """With a row for each decision, only the table of items can give the candidates' features."""
    if not long and (lacking := [name for name in catalogue.columns if not items or name not in items.columns]):
        raise FnpgError(
            f"The policy needs {listing(lacking)} of each candidate. Add that to --items, or give a row for each "
            "candidate and name the column of the decisions' ids with --decision."
        )


def unlisted(chunk: Chunk, action: str, index: ItemIndex) -> Fault:
    """The rows whose item is not in the index."""
    text = labels(chunk, action)
    distinct = text.drop_nulls().unique()
    absent = distinct.filter(pl.Series(index(distinct.to_list()) < 0))
    return Fault.where(text.is_in(absent.implode()).fill_null(False), chunk, chunk[action])


def unlisted_error(fault: Fault, action: str, given: bool) -> FnpgError:
    """`given` says that the items are not merely those that the policy keeps."""
    if given:
        problem, remedy = "names an item that --items lacks", "Add it there, with empty features if they are not known."
    else:
        problem, remedy = "names an item whose features the policy lacks", "Give today's catalogue with --items."
    return FnpgError(f"{fault.describe(action, problem)}. {remedy}")
