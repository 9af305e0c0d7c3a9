"""Columns whose stored values stand for something else: a value label, or a date."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from fnpg_cli.files.formats.spooled import spell
from fnpg_cli.files.names import normalized
from fnpg_cli.files.source import Coding, Source, in_calendar

Decoder = Callable[[pl.Series], pl.Series]
Texts = Mapping[Any, str]  # by code
# Of a column's distinct values. With fewer, as on a scale whose ends are labelled, it stays a number.
LABELLED = 2 / 3
_STORED = "\0"  # before the name of a column's stored values, which travel with it so that it can be decoded afresh
_DAY = 86_400  # seconds
_ORIGINS = {"Stata": date(1960, 1, 1), "SAS": date(1960, 1, 1), "SPSS": date(1582, 10, 14)}
# A leap second came just before each of these months.
_LEAPS = sorted(
    [datetime(year, 1, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [datetime(year, 7, 1) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
)
_SEPARATOR = "[BCDNPS]?"
_LANGUAGE = "(EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS|SLO|SVE)DF"
_ISO = "(B|E|IS)8601"
# What the formats count; the first match holds. Any other, such as that of a duration or a year, leaves a number.
_FORMATS = {
    "Stata": {
        "clock or datetime": r"%-?t[cC]([Hh][Hh]|MM|mm|SS|ss|\.s+|[aA]\.?[mM]\.?|[:_.])+",
        "datetime": "%-?t[cC].*",
        "date": "%-?t?d.*",
        "weeks": "%-?tw.*",
        "months": "%-?tm.*",
        "quarters": "%-?tq.*",
        "halves": "%-?th.*",
    },
    "SPSS": {"clock or duration": "TIME", "datetime": "DATETIME|YMDHMS", "date": "[AEJS]?DATE|QYR|MOYR|WKYR"},
    "SAS": {
        "clock or duration": f"TIME|HHMM|{_ISO}(TM|TX|TZ|LZ)",
        "clock or datetime": "TOD|TIMEAMPM|NLTIME|NLTIMAP",
        "datetime": f"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|{_ISO}(D[NTXZ]|LX)"
        f"|NLDATM[A-Z]*|{_LANGUAGE}DT",
        "date": f"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?){_SEPARATOR}|YYQZ|MONYY|YYMON|(WEEK|WORD)DAT[EX]"
        "|(YY)?WEEK[UVW]|DAY|WEEKDAY|DOWNAME|MONTH|MONNAME|QTRR?|YEAR|JULDAY|JULIAN|PDJUL[GI]|NENGO|MINGUO|H(EB)?DATE"
        f"|{_ISO}DA|NLDATE[A-Z]*|{_LANGUAGE}(DD|DE|DN|DWN|MN|MY|WDX|WKX)",
    },
}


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


# Stata, SPSS and SAS store a date as a plain number. Only the variable's display format says what it counts.
#
# pyreadstat's own conversion cannot be chosen by column. It knows only some formats, and cuts durations to under a day.


def format_name(written: str) -> str:
    """Of SPSS or SAS, without the width and decimals that a column may add, as in YESNO3."""
    return written.upper().rstrip("0123456789.")


def time_decoder(maker: str, written: str, low: float, high: float) -> Decoder | None:
    """For a column of numbers from `low` to `high`. None if its format is not one of time."""
    name = written if maker == "Stata" else format_name(written)
    kind = next((kind for kind, names in _FORMATS[maker].items() if re.fullmatch(names, name)), "")
    origin, tick = _ORIGINS[maker], 1000 if maker == "Stata" else 10**6  # the tick in microseconds
    if kind.startswith("clock") and low >= 0 and high * tick < _DAY * 10**6:
        return lambda cells: (_microseconds(cells, tick) * 1000).cast(pl.Time)
    if kind.endswith("datetime"):
        return partial(_datetimes, origin=origin, tick=tick, leaps=bool(re.match("%-?tC", name)))
    if kind == "date":
        return partial(_dates, origin=origin, per_day=_DAY if maker == "SPSS" else 1)
    if per_year := {"weeks": 52, "months": 12, "quarters": 4, "halves": 2}.get(kind):
        return partial(_first_days, per_year=per_year)
    return (lambda cells: cells) if kind else None  # a duration, whatever the times of other files are


def _microseconds(ticks: pl.Series, tick: int) -> pl.Series:
    """The fraction is scaled apart, since a float cannot hold the microseconds of four centuries."""
    ticks = ticks.cast(pl.Float64).clip(-1e18 / tick, 1e18 / tick)  # still outside the calendar, and so missing
    return ticks.floor().cast(pl.Int64) * tick + ((ticks - ticks.floor()) * tick).round().cast(pl.Int64)


def _datetimes(ticks: pl.Series, origin: date, tick: int, leaps: bool) -> pl.Series:
    times = _microseconds(ticks, tick) + _days_from_1970(origin) * _DAY * 10**6
    if leaps:
        starts = pl.Series(_LEAPS).dt.epoch("us").to_numpy() + np.arange(len(_LEAPS)) * 10**6
        times -= pl.Series(np.searchsorted(starts, times.fill_null(0).to_numpy(), "right") * 10**6)
    return in_calendar(times.cast(pl.Datetime("us")))


def _dates(ticks: pl.Series, origin: date, per_day: int) -> pl.Series:
    days = (ticks / per_day).floor() + _days_from_1970(origin)
    return in_calendar(days.cast(pl.Int32, strict=False).cast(pl.Date))


def _first_days(periods: pl.Series, per_year: int) -> pl.Series:
    """Stata's periods start afresh each year, so its last week has eight or nine days."""
    count = pl.lit(periods.cast(pl.Float64).floor().cast(pl.Int32, strict=False))
    year, place = 1960 + count // per_year, count % per_year
    year = pl.when(year.is_between(1, 9999)).then(year)
    if per_year == 52:
        return pl.select(pl.date(year, 1, 1) + pl.duration(weeks=place)).to_series()
    return pl.select(pl.date(year, place * (12 // per_year) + 1, 1)).to_series()


def _days_from_1970(day: date) -> int:
    return (day - date(1970, 1, 1)).days
