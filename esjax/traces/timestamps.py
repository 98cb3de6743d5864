"""Parsing the cells of the time columns into timestamps, in each way that they can be read."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from esjax.extras import require
from esjax.traces import site

# Maps each role to the position of the column that has it. The roles are:
#   "date"              text that gives a date, and perhaps a time of day
#   "compact"           a date and time in digits alone
#   "sheet"             a spreadsheet's count of days
#   a key of _RANGES    one part of a date or time
#   a key of UNITS      Unix time, or the time since a start, in that unit
Roles = dict[str, int]

DAY = 86_400
UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": DAY}
_UNIX = 3e8  # seconds; a smaller count is not from 1970
_RANGES = {"year": (1900, 2100), "month": (1, 12), "day": (1, 31), "doy": (1, 366)}
_RANGES |= {"clock": (0, 240_000), "minute": (0, 60), "second": (0, 60)}
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_COMPACT |= {11: "%Y%j%H%M"}
_SHORT_YEAR = {10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S"}
_CLOCK = r"^\[?(\d{1,5}):(\d\d?)(?::(\d\d?(?:\.\d+)?))?\s*(?:([ap])m?)?\]?$"
# A time of day, and then its zone: a name, an offset or both, perhaps with a remark after them.
_ZONED = re.compile(
    r"((?::|\dT\d\d|\dT\d{4})\d\d(?:[.,]\d+)?(?: [AP]M)?) ?(?=[-+A-Z])"
    r"((?:Z|UTC|[A-Z]{1,4}T)? ?(?:[-+]\d\d?:?(?:\d\d)?)?)(?: [A-Z]{3,5}| ?[(\[].*)?$"
)
_INTERVAL_END = re.compile(
    r"(?i)(?<=:\d\d)((?:\.\d+)?(?: ?[ap]m|z|[-+]\d\d:?\d\d)?)"
    r"(?:/| ?(?:--|\u2013|~) ?| - | to )(?:P|\d).*$"
)


class Timestamps(NamedTuple):
    """One interpretation of the time columns."""

    local: Any  # a Series of times, NaT where a row's is not understood
    ends: bool = False  # the days run to 24:00, so a stamp is the end of its interval
    is_elapsed: bool = False  # 1970 stands for the start, whose time of day is unknown
    utc_offset: float | None = None  # seconds by which `local` is ahead of UTC, if the cells say


def candidates(rows: Any, roles: Roles) -> list[Timestamps]:
    """Each interpretation of the columns, such as with the day first and with the month first."""
    with warnings.catch_warnings(action="ignore"):
        return _candidates({role: rows[i] for role, i in roles.items()}) if roles else []


def numeric(column: Any) -> Any:
    """The cells as numbers, and NaN where they are not."""
    pandas = require("pandas", "traces")
    values = pandas.to_numeric(column.str.replace(",", "."), errors="coerce").astype(float)
    return values.where(values.abs() < 1e19)


def in_range(rows: Any, roles: Roles) -> bool:
    """Whether each column's values are in the range of the part of a date that it is taken for."""
    for role, column in roles.items():
        cells = rows[column].iloc[:50]
        if role == "clock" and is_clock(cells):
            continue
        if not (cells.str.fullmatch(r"\d+(\.0*)?") & numeric(cells).between(*_RANGES[role])).all():
            return False
        # Minutes of the day start like days of the year, so look further down as well.
        if (numeric(rows[column].iloc[::20]) > _RANGES[role][1]).mean() > 0.1:
            return False
    return True


def is_clock(column: Any) -> bool:
    """Whether a column holds times such as 9:30, with no date."""
    return bool(_clock_text(column.iloc[:200]).notna().mean() > 0.5)


def number_role(column: Any, unit: str | None) -> str | None:
    """The role of a column whose numbers are whole timestamps, or None.

    They may be digits such as 202405010900, a spreadsheet's days, or Unix time in some unit.
    """
    values = numeric(column)
    low, middle = values.quantile(0.02), values.median()
    if 19e6 < middle < 21e12 and _compact(column).dt.year.between(1900, 2099).mean() > 0.9:
        return "compact"
    if low > 2e4 and middle < 8e4 and unit in (None, "d") and (values % 1).any():
        return "sheet"
    # Milliseconds since a logger started pass for Unix seconds after some days.
    units = [unit] if unit in ("ms", "us", "ns") else ["s", "ms", "us", "ns"]
    return next((x for x in units if low * UNITS[x] >= _UNIX and middle * UNITS[x] < 4e9), None)


def seconds_of_day(column: Any) -> Any:
    """The seconds since midnight of times written as 9:30, 9.5, 930 or 93000.

    A count of minutes or of seconds since midnight is understood too.
    """
    if is_clock(column):
        return _clock_text(column)
    values = numeric(column.str.rstrip("h時时"))
    top = values.quantile(0.99)
    if top <= 24:
        return values * 3600
    if top <= 2400:
        return (
            values // 100 * 3600 + values % 100 * 60 if (values % 100).max() < 60 else values * 60
        )
    packed = values // 10_000 * 3600 + values // 100 % 100 * 60 + values % 100
    return packed if max((values % 100).max(), (values // 100 % 100).max()) < 60 else values


def _candidates(cells: dict[str, Any]) -> list[Timestamps]:
    epoch = require("pandas", "traces").Timestamp("1970-01-01")
    for unit in UNITS.keys() & cells:
        seconds = numeric(cells[unit]) / (1 / UNITS[unit])
        is_unix = seconds.quantile(0.02) >= _UNIX
        return [Timestamps(_after(epoch, seconds), False, not is_unix, 0.0 if is_unix else None)]
    if "sheet" in cells:  # a spreadsheet's days since 1899
        return [Timestamps(_after(epoch, ((numeric(cells["sheet"]) - 25_569) * DAY).round()))]
    if "date" in cells and re.match(r"\d+ days?", cells["date"].iloc[-1]):
        lapses = require("pandas", "traces").to_timedelta(cells["date"], errors="coerce")
        return [Timestamps(_after(epoch, lapses.dt.total_seconds()), is_elapsed=True)]

    clock: Any = None
    if "clock" in cells:
        finer = (("minute", 60), ("second", 1))
        clock = seconds_of_day(cells["clock"])
        clock = clock + sum(numeric(cells[role]) * size for role, size in finer if role in cells)
    if not cells.keys() - {"clock", "minute", "second"}:
        if clock.max() > DAY + 3600:  # hours since the start
            return [Timestamps(_after(epoch, clock), is_elapsed=True)]
        dates = [_after(epoch, float(DAY) * (clock.diff() < -DAY / 2).cumsum())]
        return [Timestamps(_after(dates[0], clock), _ends(clock == DAY))]
    if clock is not None and clock.min() >= 3600 and DAY < clock.max() <= DAY + 3600:
        clock = clock - 3600  # hours that count from 1, with minutes within them
    late, offset = None, None
    if "date" in cells or "compact" in cells:
        text = _standard(cells["date"]) if "date" in cells else cells["compact"]
        midnight = r"([ T])24(?=:00)" if "date" in cells else r"^(\d{8})24"
        early = text.str.replace(midnight, r"\g<1>00", regex=True)
        late = early != text
        zoned = _ZONED.search(early.iloc[0][-60:])  # all rows are put on the first row's clock
        offset = site.utc_offset(zoned[2]) if zoned else None
        found = _dates(early) if "date" in cells else [_compact(early)]
        dates = [_after(times, late * float(DAY) + (offset or 0)) for times in found]
    else:
        dates = [_from_parts(cells)]
    readings = []
    for times in dates:
        has_clock = (times - times.dt.normalize()).nunique() > 2  # then ignore any clock column
        if clock is None or has_clock:
            readings.append(Timestamps(times, late is not None and _ends(late), False, offset))
        else:
            times = _after(times.dt.normalize(), clock)
            readings.append(Timestamps(times, _ends(clock == DAY)))
    return readings


def _ends(at_24: Any) -> bool:
    """Whether timestamps of 24:00 show that each one marks the end of its interval.

    They do not if the file starts at 24:00, which is then only its way to write midnight.
    """
    return bool(at_24.any() and not (at_24.iloc[0] and not at_24.iloc[-1]))


def _after(times: Any, seconds: Any) -> Any:
    """Adds seconds to times. An absurd number of seconds gives NaT rather than an overflow."""
    pandas = require("pandas", "traces")
    return times + pandas.to_timedelta(seconds.where(seconds.abs() < 4e9), unit="s")


def _compact(column: Any) -> Any:
    """Parses timestamps that are only digits, such as 202405010900, by their length."""
    digits = column.str.removesuffix(".0")
    length = int(digits.str.len().median())

    def read(form: str) -> Any:
        times = require("pandas", "traces").to_datetime(digits, format=form, errors="coerce")
        return times.where(times.dt.year.between(1900, 2200))

    times = read(_COMPACT.get(length, "%Y%m%d"))
    if length in _SHORT_YEAR and len(digits) >= 24 and times.isna().any():
        # Unix seconds also have ten digits, but are seldom all valid dates over more than an hour.
        short = read(_SHORT_YEAR[length])
        if short.notna().mean() > max(0.98, times.notna().mean()) and short.dt.hour.nunique() > 1:
            return short
    return times


def _from_parts(cells: dict[str, Any]) -> Any:
    """The days that a year, and a month and day or a day of the year, stand for."""
    parts = {
        role: numeric(cells[role]) for role in ("year", "month", "day", "doy") if role in cells
    }
    by_month = {"month", "day"} <= set(parts)
    within = parts["month"] * 100 + parts["day"] if by_month else parts["doy"]
    if "year" in parts:
        year = parts["year"].where(parts["year"] >= 100, (parts["year"] + 50) % 100 + 1950)
    else:  # make up a year, which is a leap year if the file has the extra day
        turns = (within.diff() < (-1000 if by_month else -300)).cumsum()
        turns = turns * (turns.max() <= max(1, len(within) / 365))  # else it is shuffled
        leap = turns[within == (229 if by_month else 366)]
        year = turns + (2000 - leap.iloc[0] if len(leap) else 2001)
    digits = (year * 10_000 + (within if by_month else 101)).map("{:.0f}".format).astype(object)
    days = _compact(digits)
    return days if by_month else _after(days, ((within - 1) * 1440).round() * 60)


def _starts(text: Any) -> Any:
    """Keeps only the start of intervals such as "09:00-10:00".

    The end looks like an offset from UTC, but differs from row to row as an offset does not.
    """
    if text.iloc[:200].str.extract(r":\d\d-(\d\d?:\d\d(?::\d\d)?)$")[0].nunique() > 2:
        return text.str.replace(r"-\d\d?:\d\d(:\d\d)?$", "", regex=True)
    return text.str.replace(_INTERVAL_END, r"\1", regex=True)


def _standard(text: Any) -> Any:
    """Rewrites timestamps into forms that pandas parses correctly.

    Zones become plain offsets, because pandas follows POSIX in taking GMT-5 to be east of
    Greenwich.
    """
    text = _starts(text.str.replace("[\u00a0\u202f]", " ", regex=True).str.strip("[]()"))
    year = 2000 if text.str.match(r"(0?2/29|29/0?2) ").any() else 2001  # for dates that have none
    for pattern, form in (
        (r"^(\d{8})(\d{4,6})[-/]\d{12,14}$", r"\1 \2"),
        (r"^(\d{4}-\d{3})(?=[T ])", lambda x: _calendar_day(x[1])),
        (r"^(\d\d?/\d\d?) +(?=\d\d?:)", rf"\1/{year} "),
        (r"^(\d{8})(\d\d):", r"\1 \2:"),
        (r"^(\d{8}(?=[:_-]\d{4})|[-\d]{10}(?=_)).", r"\1 "),
        (r"^(\d{4})年(\d+)月(\d+)日 ?", r"\1-\2-\3 "),
        (r"( \d\d)-(\d\d)-(\d\d)$", r"\1:\2:\3"),
        (r"(?i)\s?([ap])\.?\s?m\b\.?", lambda x: f" {x[1].upper()}M"),
        (_ZONED, _with_plain_offset),
        (r" [A-Z]{2,3}T$", ""),
    ):
        text = text.str.replace(pattern, form, regex=True)
    return text


def _with_plain_offset(zoned: re.Match[str]) -> str:
    offset = site.utc_offset(zoned[2])
    return zoned[1] + ("" if offset is None else site.offset_text(offset))


def _calendar_day(ordinal: str) -> str:
    return str(np.datetime64(ordinal[:4], "D") + int(ordinal[5:]) - 1)


def _clock_text(column: Any) -> Any:
    """The seconds since midnight of times such as "9:30" or "9:30:15 pm", and NaN for others."""
    parts = _starts(column).str.lower().str.extract(_CLOCK)
    hour, minute, second = (parts[i].astype(float) for i in range(3))
    hour = hour.where(parts[3].isna(), hour % 12 + 12 * (parts[3] == "p"))
    return hour * 3600 + minute * 60 + second.fillna(0)


def _dates(text: Any) -> list[Any]:
    """Parses dates in each order of day, month and year that they allow. Zoned ones become UTC."""
    pandas = require("pandas", "traces")
    example = text.iloc[len(text) // 2][:64]
    readings = []
    orders = [(text, False), (text, True)][: 1 if re.match(r"\d{4}", example) else 2]
    if re.match(r"\d\d([-/.])\d\d\1\d\d(?!\d)", example):  # a short year may come first
        orders.append(("20" + text, False))
    for text, day_first in orders:
        example = text.iloc[len(text) // 2][:64]
        options = {"errors": "coerce", "utc": True, "dayfirst": day_first}
        try:
            form = pandas.tseries.api.guess_datetime_format(example, dayfirst=day_first)
            stamps = pandas.to_datetime(text, format=form or "mixed", **options)
            if stamps.isna().any():
                again = pandas.to_datetime(text[stamps.isna()].str[:64], format="mixed", **options)
                stamps = stamps.fillna(again)
            stamps = stamps.where(stamps.dt.year.between(1900, 2200)).dt.tz_localize(None)
        except (ValueError, OverflowError, TypeError):
            continue
        readings.append(stamps)
    return readings
