"""Roles that take a column for each action: one-hot arms as the action, and probabilities as the propensity.

Such a role is spelled "A,B,C" or "p_<action>". A chunk gets a column of that name, which is then read as any other.
"""

from collections.abc import Collection, Iterator, Sequence

import polars as pl

from fnpg_cli.files.names import find, find_action, match, normalized, split_names
from fnpg_cli.files.table import Chunk
from fnpg_cli.logs.cells.values import NumberReader, is_empty
from fnpg_cli.logs.roles import Roles

EACH_ACTION = "<action>"
NO_ARM = "none"


def arm_columns(action: str | None, columns: Collection[str]) -> dict[str, str | None]:
    """The column of each arm, if it has one. Empty if the action is a single column."""
    if action is None or "," not in action or find(action, columns):
        return {}
    return {name.strip(): column for name, column in split_names(action, columns) if name.strip()}


def columns_like(pattern: object, columns: Collection[str]) -> dict[str, str]:
    """Those that a pattern such as p_<action> fits, by the action that they would be of."""
    if not isinstance(pattern, str) or EACH_ACTION not in pattern or find(pattern, columns):
        return {}
    before, _, after = pattern.partition(EACH_ACTION)
    parts = ((name, len(before), len(name) - len(after)) for name in columns)
    return {
        name[start:end]: name
        for name, start, end in parts
        if start < end and (normalized(name[:start]), normalized(name[end:])) == (normalized(before), normalized(after))
    }


def action_columns(actions: Sequence[str], columns: dict[str, str]) -> dict[str, str]:
    """The column of each action that has one, from the columns by the action that their names spell."""
    found = match(actions, columns)
    free = [label for label in columns if label not in found.values()] if len(found) < len(actions) else []
    labels = {action: found.get(action) or find_action(action, free) for action in actions}
    return {action: columns[label] for action, label in labels.items() if label}


def logged_columns(actions: pl.Series, columns: dict[str, str]) -> Iterator[tuple[pl.Series, str]]:
    """The rows of each of these actions that has a column, with that column."""
    spellings = actions.drop_nulls().unique().to_list()
    found = action_columns(spellings, columns)
    for action in spellings:  # two of which may be one action
        if column := found.get(action) or found.get(find_action(action, found) or ""):
            yield (actions == action).fill_null(False), column


def columns_to_read(roles: Roles, columns: Collection[str]) -> list[str]:
    arms = filter(None, arm_columns(roles.action, columns).values())
    return [*arms, *columns_like(roles.propensity, columns).values()]


def joined_arms(
    chunk: Chunk, arms: dict[str, str | None], numbers: NumberReader
) -> tuple[pl.Series, dict[str, pl.Series]]:
    """Each row's arm, and by problem the rows that are free of it. A row with a problem shows it as its arm."""
    cells = [chunk[str(column)] for column in arms.values()]
    values = [numbers.read(arm, name) for name, arm in zip(arms, cells, strict=True)]
    empty = [is_empty(*pair) for pair in zip(cells, values, strict=True)]
    unclear = [~(gaps | number.is_in([0.0, 1.0]).fill_null(False)) for gaps, number in zip(empty, values, strict=True)]
    said = [
        pl.when(wrong).then(f"{name} = " + arm.cast(pl.String)).when(number == 1).then(pl.lit(name))
        for name, arm, number, wrong in zip(arms, cells, values, unclear, strict=True)
    ]
    count = pl.sum_horizontal(number == 1 for number in values)
    found = pl.select(
        shown=pl.concat_str(said, separator=" and ", ignore_nulls=True),
        # Beside a yes, an empty cell can only mean no. Without one, it may hide the arm.
        nothing=pl.when(~pl.any_horizontal(empty)).then(pl.lit(NO_ARM)),
        single=count <= 1,
        clear=~pl.any_horizontal(unclear),
    )
    arm = found["shown"].zip_with(found["shown"] != "", found["nothing"]).alias("v")
    return arm, {"several arms": found["single"], "arm code": found["clear"]}


def logged_probability(chunk: Chunk, actions: pl.Series, columns: dict[str, str], numbers: NumberReader) -> pl.Series:
    found = pl.Series("v", [], pl.Float64).clear(len(chunk))
    for rows, column in logged_columns(actions, columns):
        found = numbers.read(chunk[column], column).zip_with(rows, found)
    return found
