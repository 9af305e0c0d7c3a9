"""Columns whose stored values stand for something else: a value label, or a date."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from fnpg_cli.files.formats.spooled import spell
from fnpg_cli.files.names import normalized
from fnpg_cli.files.source import Coding, Source

Decoder = Callable[[pl.Series], pl.Series]
Texts = Mapping[Any, str]  # by code
# Of a column's distinct values. With fewer, as on a scale whose ends are labelled, it stays a number.
LABELLED = 2 / 3
_STORED = "\0"  # before the name of a column's stored values, which travel with it so that it can be decoded afresh


def decoded(source: Source, decoders: Mapping[str, Decoder]) -> Source:
    """With these columns made from their stored values, however they were read before."""

    def read(columns: Sequence[str]) -> Iterator[pl.DataFrame]:
        for frame in source.read(columns):
            cells = {column.name: column for column in frame}
            for name in decoders.keys() & cells.keys():
                stored = cells.setdefault(_STORED + name, cells[name])
                cells[name] = decoders[name](stored.alias("v"))
            yield pl.DataFrame(cells)

    types = {name: decode(pl.Series("v", [], source.codings[name].dtype)).dtype for name, decode in decoders.items()}
    codes = {name: numbers for name, numbers in source.codes.items() if name not in decoders}
    return replace(source, schema=source.schema | types, read=read, codes=codes) if decoders else source


def as_stored(source: Source, columns: Iterable[str]) -> Source:
    return decoded(source, dict.fromkeys(columns, lambda cells: cells))


def with_labels(source: Source, texts: Mapping[str, Texts]) -> Source:
    source = decoded(source, {name: partial(labelled, texts=by_code) for name, by_code in texts.items()})
    numbered = (name for name in texts if source.codings[name].dtype.is_numeric())
    codes = {name: {text: float(code) for code, text in texts[name].items()} for name in numbered}
    return replace(source, codes=source.codes | codes)


def labelled(codes: pl.Series, texts: Texts) -> pl.Series:
    """A code that has no text is its own."""
    distinct = codes.drop_nulls().unique()
    spelled = pl.Series([texts.get(code) or spell(code) for code in distinct], dtype=pl.String)
    return codes.replace_strict(distinct, spelled, default=None).cast(pl.String).cast(pl.Categorical)


def mostly_labelled(codings: Iterable[Coding]) -> bool:
    """Of one column, in one file or several."""
    values = {(code, coding.labels.get(code)) for coding in codings for code in coding.seen}
    return bool(values) and sum(label is not None for _, label in values) >= LABELLED * len(values)


def label_of(coding: Coding, code: Any) -> str:
    """Stata's numlabel puts the code before each label."""
    return re.sub(rf"^{re.escape(spell(code))}\. ", "", coding.labels.get(code, "")).strip() or spell(code)


def numbered_label(coding: Coding, code: Any) -> str:
    return f"{label_of(coding, code)} ({spell(code)})"


def label_texts(coding: Coding, codes: Collection[Any]) -> dict[Any, str]:
    """A text for each of these codes. Two codes with one label stay apart."""
    plain = {code: label_of(coding, code) for code in sorted(codes)}
    uses = Counter(plain.values())
    return {
        code: numbered_label(coding, code) if uses[text] > 1 and code in coding.labels else text
        for code, text in plain.items()
    }


def agreed(sources: Sequence[Source]) -> list[Source]:
    """The files of one log, with their columns read as they would be in a single file."""
    codings: dict[str, list[Coding]] = {}
    for source in sources:
        for name, coding in source.codings.items():
            codings.setdefault(normalized(name), []).append(coding)
    seen = {name: {code for coding in found for code in coding.seen} for name, found in codings.items()}
    with_texts = {name for name, found in codings.items() if mostly_labelled(found)}
    durations = {  # times that pass the end of a day in some file
        normalized(name)
        for source in sources
        for name, coding in source.codings.items()
        if not coding.labels and source.schema[name] == coding.dtype
    }

    def settled(source: Source) -> Source:
        texts, stored = {}, []
        for name, coding in source.codings.items():
            if coding.labels and normalized(name) in with_texts:
                texts[name] = label_texts(coding, coding.seen | (seen[normalized(name)] & coding.labels.keys()))
            elif coding.labels or normalized(name) in durations:
                stored.append(name)
        return with_labels(as_stored(source, stored), texts)

    return list(map(settled, sources))
