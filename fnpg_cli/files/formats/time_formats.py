"""Stata, SPSS and SAS store a date as a plain number. Only the variable's display format says what it counts.

pyreadstat's own conversion cannot be chosen by column. It knows only some formats, and cuts durations to under a day.
"""

import re
from datetime import date, datetime
from functools import partial

import numpy as np
import polars as pl

from fnpg_cli.files.formats.codings import Decoder
from fnpg_cli.files.source import in_calendar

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
