"""Reading the coded columns of Stata, SPSS and SAS as a policy's log had them, whichever values this file holds."""

from collections.abc import Collection, Iterable

import polars as pl

from fnpg_cli.files.codings import (
    LABELLED,
    Texts,
    as_stored,
    label_of,
    label_texts,
    mostly_labelled,
    numbered_label,
    with_labels,
)
from fnpg_cli.files.names import find, match, plain_spaces
from fnpg_cli.files.source import Coding, Source
from fnpg_cli.files.spooled import spell
from fnpg_cli.logs.labels import yes_no
from fnpg_cli.logs.log import Feature


def as_known(source: Source, features: Iterable[Feature], action: str | None, actions: tuple[str, ...]) -> Source:
    """The features' kinds and levels, and the actions' names, show whether the log gave labels or codes."""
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
    source = as_stored(source, [column for column, by_code in texts.items() if not by_code])
    return with_labels(source, {column: by_code for column, by_code in texts.items() if by_code})


def as_key(source: Source, key: str | None) -> Source:
    """A key's labels always count, or its draws would depend on which other keys are in the file."""
    column = key and find(key, source.codings)
    if not column or (coding := source.codings[column]).seen.isdisjoint(coding.labels):
        return source
    return with_labels(source, {column: label_texts(coding, coding.labels)})


def _texts(coding: Coding, feature: Feature) -> Texts:
    """Empty if the stored values are meant, as those of a date are for a policy that took it for a number."""
    if feature.kind == "category":
        return _level_texts(coding, set(map(plain_spaces, feature.levels)))
    texts = {code: label_of(coding, code) for code in coding.labels}
    if feature.kind == "boolean":
        words = pl.Series("v", list(texts.values()), pl.String)
        answers = {
            code: text for (code, text), yes in zip(texts.items(), yes_no(words), strict=True) if yes is not None
        }
        return answers and label_texts(coding, coding.seen) | answers
    return texts if _are_numbers(texts.values()) else {}


def _are_numbers(texts: Iterable[str]) -> bool:
    return not pl.Series("v", list(texts), pl.String).cast(pl.Float64, strict=False).has_nulls()


def _level_texts(coding: Coding, levels: Collection[str]) -> Texts:
    # A label that two codes share has the code after it, but only if the log had both.
    known = {
        code: text
        for code in coding.labels
        for text in (label_of(coding, code), numbered_label(coding, code))
        if plain_spaces(text) in levels
    }
    as_codes = sum(spell(code) in levels for code in coding.labels)
    if len(known) != as_codes:
        labels_meant = len(known) > as_codes
    else:  # the labels are numbers themselves, or the policy knows none of these values
        labels_meant = len(known) >= LABELLED * len(levels) if known else mostly_labelled([coding])
    return label_texts(coding, coding.seen) | known if labels_meant else {}
