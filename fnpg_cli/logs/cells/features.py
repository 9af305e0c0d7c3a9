"""Feature columns as a policy sees them."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np
import polars as pl

from fnpg_cli.core.messages import FnpgError, quote
from fnpg_cli.files.formats import codings
from fnpg_cli.files.formats.spooled import spell
from fnpg_cli.files.names import find, match, plain_spaces
from fnpg_cli.files.source import Coding, Source
from fnpg_cli.files.table import Chunk
from fnpg_cli.logs.cells.dates import as_dates, as_lists, part_of
from fnpg_cli.logs.cells.profile import span
from fnpg_cli.logs.cells.values import NumberReader, is_missing, level_text, yes_no
from fnpg_cli.logs.log import Feature, sources
from fnpg_cli.logs.words import LARGEST_FEATURE, MISSING, alias_key, level_aliases

_TILE_CELLS = 2**16  # a tile that fits the processor's cache makes the transposition several times faster


def typed_column(chunk: Chunk, feature: Feature, numbers: NumberReader) -> pl.Series:
    """Float64, Boolean or String, with null for what is missing or unreadable. An unseen category stays as text.

    For a derived feature it is the whole column of dates or lists.
    """
    cells = chunk[feature.source]
    if feature.part and not feature.is_date:
        return as_lists(cells)
    if cells.dtype.is_nested() or cells.dtype == pl.Object:
        raise FnpgError(f"{chunk.source.name}: column {quote(feature.source)} holds lists. Give one value per row.")
    if feature.part:
        # Seconds since 1970 come as text from a CSV file.
        plain = numbers.plain(cells) if cells.dtype == pl.String else None
        return as_dates(cells if plain is None else plain, feature.date_order)
    if feature.kind == "category":
        distinct = cells.drop_nulls().unique()
        levels = as_levels(level_text(distinct), feature, typed=cells.dtype.is_numeric() or cells.dtype == pl.Boolean)
        if cells.dtype == pl.String and levels.equals(distinct):
            return cells
        return level_text(cells).replace_strict(
            dict(zip(level_text(distinct), levels, strict=True)), default=None, return_dtype=pl.String
        )
    values = numbers.read(cells, feature.name)
    if chunk.source.sparse:
        values = values.fill_null(0)
    if feature.kind == "boolean":
        return values.replace_strict({0.0: False, 1.0: True}, default=None, return_dtype=pl.Boolean)
    low, high = span(values)
    if max(-low, high) > LARGEST_FEATURE:
        values = values.set((values.abs() > LARGEST_FEATURE).fill_null(False), None)
    return values


def typed_columns(chunk: Chunk, features: Sequence[Feature], numbers: NumberReader) -> dict[str, pl.Series]:
    """By source, so that a column with several parts is read once."""
    firsts = {feature.source: feature for feature in reversed(features)}
    return {source: typed_column(chunk, firsts[source], numbers) for source in sources(features)}


def as_levels(texts: pl.Series, feature: Feature, *, typed: bool = False) -> pl.Series:
    """The level that each text stands for; itself if it is unseen, and null if it spells a missing value.

    A file that stores a category as numbers or booleans (`typed`) has lost its spelling, so 7 may stand for "007".
    """
    known = texts.is_in(_level_series(feature).implode()).fill_null(False)
    if known.all():
        return texts
    aliases = level_aliases(feature.levels)
    texts = texts.set(~known & is_missing(texts, MISSING), None)
    return pl.Series(
        "v",
        [
            aliases.get(alias_key(text), text)
            if text and not seen and (typed or re.fullmatch(r"-?\d+\.0*", text))
            else text
            for text, seen in zip(texts, known, strict=True)
        ],
        pl.String,
    )


def codes(column: pl.Series, feature: Feature, dtype: type[pl.DataType] = pl.Float32) -> pl.Series:
    """A typed column as the numbers that go into `Log.x`."""
    if feature.part:
        column = part_of(column, feature.part)
    elif feature.kind == "category":
        column = column.cast(_enum(feature), strict=False).to_physical()
    return column.cast(dtype)


def matrix(typed: Mapping[str, pl.Series], features: Sequence[Feature], x: np.ndarray) -> np.ndarray:
    """Write the features into `x`, from the result of `typed_columns`."""
    return fill_matrix(x, [codes(typed[feature.source], feature) for feature in features])


def fill_matrix(x: np.ndarray, columns: Sequence[pl.Series]) -> np.ndarray:
    """Write float32 columns into `x`, of shape (rows, features) and C order."""
    arrays = [column.to_numpy() for column in columns]
    step = max(_TILE_CELLS // max(len(arrays), 1), 1024)
    for start in range(0, len(x) if arrays else 0, step):
        x[start : start + step] = np.array([array[start : start + step] for array in arrays]).T
    return x


@lru_cache(maxsize=256)
def _level_series(feature: Feature) -> pl.Series:
    return pl.Series("v", feature.levels, pl.String)


@lru_cache(maxsize=256)
def _enum(feature: Feature) -> pl.Enum:
    return pl.Enum(feature.levels)


def as_known(source: Source, features: Iterable[Feature], action: str | None, actions: tuple[str, ...]) -> Source:
    """With coded columns read as a policy's log had them. Its features and actions show if that was as labels."""
    if not source.codings:
        return source
    known = {feature.name: feature for feature in features if not feature.part}
    known |= {action: Feature(action, "category", actions)} if action else {}
    columns = {column: name for name, column in match(known, source.schema).items() if column in source.codings}
    texts = {
        column: _texts(source.codings[column], known[name])
        for column, name in columns.items()
        if source.codings[column].labels or _are_numbers(known[name].levels)  # times stay where they name the levels
    }
    source = codings.as_stored(source, [column for column, by_code in texts.items() if not by_code])
    return codings.with_labels(source, {column: by_code for column, by_code in texts.items() if by_code})


def as_key(source: Source, key: str | None) -> Source:
    """A key's labels always count, or its draws would depend on which other keys are in the file."""
    column = key and find(key, source.codings)
    if not column or (coding := source.codings[column]).seen.isdisjoint(coding.labels):
        return source
    return codings.with_labels(source, {column: codings.label_texts(coding, coding.labels)})


def _texts(coding: Coding, feature: Feature) -> codings.Texts:
    """Empty if the stored values are meant, as those of a date are for a policy that took it for a number."""
    if feature.kind == "category":
        return _level_texts(coding, set(map(plain_spaces, feature.levels)))
    texts = {code: codings.label_of(coding, code) for code in coding.labels}
    if feature.kind == "boolean":
        words = pl.Series("v", list(texts.values()), pl.String)
        answers = {
            code: text for (code, text), yes in zip(texts.items(), yes_no(words), strict=True) if yes is not None
        }
        return answers and codings.label_texts(coding, coding.seen) | answers
    return texts if _are_numbers(texts.values()) else {}


def _are_numbers(texts: Iterable[str]) -> bool:
    return not pl.Series("v", list(texts), pl.String).cast(pl.Float64, strict=False).has_nulls()


def _level_texts(coding: Coding, levels: Collection[str]) -> codings.Texts:
    # A label that two codes share has the code after it, but only if the log had both.
    known = {
        code: text
        for code in coding.labels
        for text in (codings.label_of(coding, code), codings.numbered_label(coding, code))
        if plain_spaces(text) in levels
    }
    as_codes = sum(spell(code) in levels for code in coding.labels)
    if len(known) != as_codes:
        labels_meant = len(known) > as_codes
    else:  # the labels are numbers themselves, or the policy knows none of these values
        labels_meant = len(known) >= codings.LABELLED * len(levels) if known else codings.mostly_labelled([coding])
    return codings.label_texts(coding, coding.seen) | known if labels_meant else {}
