"""Labelling each row with its group, where rows were noticed to belong together."""

from collections.abc import Sequence

import polars as pl

from fnpg_cli.logs.derived import as_dates
from fnpg_cli.logs.labels import key_text
from fnpg_cli.logs.layout import Grouping


def row_hashes(columns: Sequence[pl.Series]) -> pl.Series:
    return pl.DataFrame({str(place): column for place, column in enumerate(columns)}).hash_rows(seed=0).alias("v")


def group_labels(grouping: Grouping, columns: Sequence[pl.Series], rows: Sequence[pl.Series]) -> pl.Series:
    """`columns` are those of the grouping. A row with no id is a group of its own, told apart by `rows`."""
    first = key_text(as_dates(columns[0], grouping.date_order).dt.date() if grouping.by_day else columns[0])
    labels = first if len(columns) == 1 else row_hashes(columns).cast(pl.String)
    alone = first.is_in(grouping.placeholders).fill_null(True) | first.is_null()
    return labels.zip_with(~alone, "no id " + row_hashes(rows).cast(pl.String)) if alone.any() else labels
