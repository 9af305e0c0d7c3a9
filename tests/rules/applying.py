"""A second reading of a rules document, in Polars, to check the SQL and the search against."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from fnpg_cli.core.errors import FnpgError
from fnpg_cli.rules.sql import FALSE, NO_NUMBER, TRUE, columns_read
from fnpg_cli.rules.tree import FORMAT_VERSION


def apply_rules(document: Mapping[str, Any], frame: pl.DataFrame) -> list[str]:
    """Each row's action, with numbers compared as float64."""
    if document.get("format") != "fnpg-rules" or document.get("format_version") != FORMAT_VERSION:
        raise FnpgError("These are not rules that this version of fnpg reads. Export them again.")
    for name in columns_read(document):
        if name not in frame.columns:
            raise FnpgError(f"The rules need the column {name!r}. Add it to the rows.")
    chosen = _decide(document["tree"], document["eligible"], frame)
    if chosen.has_nulls():
        row = chosen.is_null().arg_true()[0] + 1
        raise FnpgError(f"Row {row:,} is eligible for no action. Allow it at least one, or leave it out.")
    return chosen.to_list()


def _decide(node: Mapping[str, Any], eligible: Mapping[str, str], frame: pl.DataFrame) -> pl.Series:
    # Columns are renamed because Polars takes a name like ^a$ for a pattern.
    if "actions" not in node:
        answer = _answer(node, frame[node["column"]].alias("v")).fill_null(node["missing"] == "yes")
        return _decide(node["yes"], eligible, frame).zip_with(answer, _decide(node["no"], eligible, frame))
    chosen = pl.repeat(None, len(frame), dtype=pl.String, eager=True)
    for action in reversed(node["actions"]):
        given = pl.repeat(action, len(frame), eager=True)
        if action in eligible:
            given = given.zip_with(_boolean(frame[eligible[action]].alias("v")).fill_null(False), chosen)
        chosen = given
    return chosen


def _answer(node: Mapping[str, Any], column: pl.Series) -> pl.Series:
    """Yes, no, or null for a missing value."""
    if node["test"] == "in":
        return column.cast(pl.String).str.strip_chars(" ").is_in(node["values"] + node["aliases"])
    values = _boolean(column) if node["kind"] == "boolean" else _number(column, node["column"])
    if node["test"] == "present":
        return values.is_not_null()
    return values if node["test"] == "true" else values <= node["value"]


def _boolean(column: pl.Series) -> pl.Series:
    meaning = dict.fromkeys(TRUE, True) | dict.fromkeys(FALSE, False)
    return column.cast(pl.String).str.to_lowercase().replace_strict(meaning, default=None, return_dtype=pl.Boolean)


def _number(column: pl.Series, name: str) -> pl.Series:
    numbers = column.cast(pl.Float64, strict=False)
    unread = column.filter(numbers.is_null()).drop_nulls().cast(pl.String)
    unread = unread.filter(~unread.str.to_lowercase().is_in(NO_NUMBER))
    if len(unread):
        raise FnpgError(f"The column {name!r} holds {unread[0]!r}, not a number. Correct it or leave it empty.")
    return numbers.set(~numbers.is_finite().fill_null(False), None)
