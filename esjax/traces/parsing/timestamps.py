"""Parsing the cells of the time columns into timestamps, in each way that they can be read."""

import contextlib
import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from esjax.traces import site
from esjax.traces.parsing.cells import numeric
from esjax.traces.resampling import DAY

# Maps each role to the position of the column that has it. The roles are:
#   "date"              text that gives a date, and perhaps a time of day
#   "compact"           a date and time in digits alone
#   "sheet"             a spreadsheet's count of days
#   "year", "month", "day", "doy" (the day of the year), "clock", "minute", "second"
#   a key of UNITS      Unix time, or the time since a start, in that unit
Roles = dict[str, int]

_EPOCH = pd.Timestamp("1970-01-01")
UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": DAY}
_UNREADABLE = (ValueError, OverflowError, TypeError)  # what pandas raises for a strange date
_UNIX = 3e8  # seconds; a smaller count is not from 1970
_SHEET_EPOCH = 25_569  # a spreadsheet's number for 1 January 1970
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_COMPACT |= {11: "%Y%j%H%M"}
_SHORT_YEAR = {10: "%y%m%d%H%M", 12: "%y%m%d%H%M%S"}
# "9:30" or "[9:30:15.5 pm]": the hour, the minute, the second, and "a" or "p".
_CLOCK = re.compile(r"(?i)\[?(\d{1,5}):(\d\d?)(?::(\d\d?(?:\.\d+)?))?\s*(?:([ap])m?)?\]?$")
# A time of day, and then its zone: a name, an offset or both, perhaps with a remark after them.
_ZONE = r" ?(?=[-+A-Z])((?:Z|UTC|[A-Z]{1,4}T)? ?(?:[-+]\d\d?:?(?:\d\d)?)?)"
_ZONE += r"(?: [A-Z]{3,5}| ?[(\[].*)?$"
# The end of "2024-05-01 09:30 CET", and all of "0930 UTC". The groups are the time and the zone.
_ZONED = re.compile(rf"((?::|\d[T ]\d\d|\d[T ]\d{{4}})\d\d(?:[.,]\d+)?(?: [AP]M)?){_ZONE}")
_ZONED_CLOCK = re.compile(rf"^(\d\d?:[\d:.]+(?: [AP]M)?|\d{{2,6}}(?= ?[A-Z])){_ZONE}")
_INTERVAL_END = re.compile(  # in "09:00 - 10:00" or "09:00Z/PT1H"; group 1 belongs to the start
    r"(?i)(?<=:\d\d)((?:\.\d+)?(?: ?[ap]m|z|[-+]\d\d:?\d\d)?)"
    r"(?:/| ?(?:--|\u2013|~) ?| - | to )(?:P|\d).*$"
)


class Timestamps(NamedTuple):
    """One interpretation of the time columns."""

    local: pd.Series  # NaT where a row's time is not understood
    ends: bool = False  # the days run to 24:00, so a stamp is the end of its interval
    is_elapsed: bool = False  # 1970 stands for the start, whose time of day is unknown
    utc_offset: float | None = None  # seconds by which `local` is ahead of UTC, if the cells say


def without_zones(rows: pd.DataFrame) -> tuple[pd.DataFrame, float | None]:
    """Takes the zone off times of day that have no date, as in "0900 UTC", and gives its offset."""
    for i in rows:
        first = _ZONED_CLOCK.fullmatch(rows[i].iloc[0]) if len(rows) else None
        if first and (offset := site.utc_offset(first[2])) is not None:
            parts = rows[i].str.extract(_ZONED_CLOCK)
            if parts[1].nunique() <= 2:  # otherwise "-10:00" is the end of an interval
                rows = rows.copy()
                rows[i] = parts[0].fillna(rows[i])
                return rows, offset
    return rows, None


def is_clock(column: pd.Series) -> bool:
    """Whether a column holds times such as 9:30, with no date."""
    return bool(_starts(column.iloc[:200]).map(_clock_seconds).notna().mean() > 0.5)


def number_role(column: pd.Series, unit: str | None) -> str | None:
    """The role of a column whose numbers are whole timestamps, or None.

    They may be digits such as 202405010900, a spreadsheet's days, or Unix time in some unit.
    """
    values = numeric(column)
    low, middle = values.quantile([0.02, 0.5])
    # Digits run from 19000101 to 20991231235959, and a spreadsheet's days from 1954 to 2119.
    if 19e6 < middle < 21e12 and _compact(column).dt.year.between(1900, 2099).mean() > 0.9:
        return "compact"
    if low > 2e4 and middle < 8e4 and unit in (None, "d") and (values % 1).any():
        return "sheet"
    # Milliseconds since a logger started pass for Unix seconds after some days.
    units = [unit] if unit in ("ms", "us", "ns") else ["s", "ms", "us", "ns"]
    return next((x for x in units if low * UNITS[x] >= _UNIX and middle * UNITS[x] < 4e9), None)


def seconds_of_day(column: pd.Series) -> pd.Series:
    """The seconds since midnight of times written as 9:30, 9.5, 930 or 93000.

    A count of minutes or of seconds since midnight is understood too.
    """
    if is_clock(column):
        return _starts(column).map(_clock_seconds)
    values = numeric(column.str.rstrip("h時时"))
    top = values.quantile(0.99)
    if top <= 24:
        return values * 3600
    if top <= 2400:  # hhmm, or else minutes
        is_packed = (values % 100).max() < 60
        return values // 100 * 3600 + values % 100 * 60 if is_packed else values * 60
    hours, minutes, seconds = values // 10_000, values // 100 % 100, values % 100
    is_packed = minutes.max() < 60 and seconds.max() < 60  # hhmmss, or else seconds
    return hours * 3600 + minutes * 60 + seconds if is_packed else values


def candidates(rows: pd.DataFrame, roles: Roles) -> list[Timestamps]:
    """Each interpretation of the columns, such as with the day first and with the month first."""
    cells = {role: rows[i] for role, i in roles.items()}
    for unit in UNITS.keys() & cells:  # there is at most one
        seconds = numeric(cells[unit]) / (1 / UNITS[unit])
        is_unix = seconds.quantile(0.02) >= _UNIX
        times = Timestamps(_after(_EPOCH, seconds), is_elapsed=not is_unix)
        return [times._replace(utc_offset=0.0) if is_unix else times]
    if "sheet" in cells:  # a spreadsheet's days since 1899
        seconds = (numeric(cells["sheet"]) - _SHEET_EPOCH) * DAY
        return [Timestamps(_after(_EPOCH, seconds.round()))]
    if "date" in cells and re.match(r"\d+ days?", cells["date"].iloc[-1]):
        lapses = pd.to_timedelta(cells["date"], errors="coerce")
        return [Timestamps(_after(_EPOCH, lapses.dt.total_seconds()), is_elapsed=True)]

    if "clock" not in cells:
        return _days(cells) if cells else []
    clock = seconds_of_day(cells["clock"])
    if "minute" in cells:
        clock += numeric(cells["minute"]) * 60
    if "second" in cells:
        clock += numeric(cells["second"])
    if cells.keys() <= {"clock", "minute", "second"}:
        if clock.max() > DAY + 3600:  # hours since the start
            return [Timestamps(_after(_EPOCH, clock), is_elapsed=True)]
        days = (clock.diff() < -DAY / 2).cumsum()  # the clock falls at each midnight
        return [Timestamps(_after(_EPOCH, days * DAY + clock), _ends(clock == DAY))]
    if clock.min() >= 3600 and DAY < clock.max() <= DAY + 3600:
        clock -= 3600  # hours that count from 1, with minutes within them
    options = []
    for stamps in _days(cells):
        midnights = stamps.local.dt.normalize()
        if (stamps.local - midnights).nunique() <= 2:  # otherwise the dates have a clock already
            stamps = Timestamps(_after(midnights, clock), _ends(clock == DAY))
        options.append(stamps)
    return options


def _days(cells: dict[str, pd.Series]) -> list[Timestamps]:
    """Each interpretation of the columns of the date, which may hold a time of day too."""
    if "date" in cells:
        text, midnight = _standard(cells["date"]), r"([ T])24(?=:00)"
    elif "compact" in cells:
        text, midnight = cells["compact"], r"^(\d{8})24"
    else:
        return [Timestamps(_from_parts(cells))]
    wrapped = text.str.replace(midnight, r"\g<1>00", regex=True)  # pandas does not read 24:00
    at_24 = wrapped != text
    zoned = _ZONED.search(wrapped.iloc[0][-60:])  # all rows are put on the first row's clock
    offset = site.utc_offset(zoned[2]) if zoned else None
    shifts = pd.Series(np.where(at_24, DAY, 0.0) + (offset or 0), text.index)
    dates = _dates(wrapped) if "date" in cells else [_compact(wrapped)]
    return [Timestamps(_after(x, shifts), _ends(at_24), utc_offset=offset) for x in dates]


def _ends(at_24: pd.Series) -> bool:
    """Whether stamps of 24:00 end their intervals. Not if a file only starts with one."""
    return bool(at_24.any() and (at_24.iloc[-1] or not at_24.iloc[0]))


def _after(times: pd.Series | pd.Timestamp, seconds: pd.Series) -> pd.Series:
    """Adds seconds to times. An absurd number of seconds gives NaT rather than an overflow."""
    return times + pd.to_timedelta(seconds.where(seconds.abs() < 4e9), unit="s")


def _compact(column: pd.Series) -> pd.Series:
    """Parses timestamps that are only digits, such as 202405010900, by their length."""
    digits = column.str.removesuffix(".0")
    length = int(digits.str.len().median())

    def read(form: str) -> pd.Series:
        times = pd.to_datetime(digits, format=form, errors="coerce")
        return times.where(times.dt.year.between(1900, 2200))

    times = read(_COMPACT.get(length, "%Y%m%d"))
    if length in _SHORT_YEAR and len(digits) >= 24 and times.isna().any():
        # Unix seconds also have ten digits, but are seldom all valid dates over more than an hour.
        short = read(_SHORT_YEAR[length])
        if short.notna().mean() > max(0.98, times.notna().mean()) and short.dt.hour.nunique() > 1:
            return short
    return times


def _from_parts(cells: dict[str, pd.Series]) -> pd.Series:
    """The days that a year, and a month and day or a day of the year, stand for."""
    parts = {role: numeric(column) for role, column in cells.items()}
    by_month = {"month", "day"} <= set(parts)
    # The place in the year is a number mmdd, or else the day of the year.
    in_year = parts["month"] * 100 + parts["day"] if by_month else parts["doy"]
    if "year" in parts:  # two digits mean 1950 to 2049
        year = parts["year"].where(parts["year"] >= 100, (parts["year"] + 50) % 100 + 1950)
    else:  # make up a year, which is a leap year if the file has the extra day
        new_years = (in_year.diff() < (-1000 if by_month else -300)).cumsum()  # passed so far
        if new_years.max() > max(1, len(in_year) / 365):  # the rows are shuffled
            new_years[:] = 0
        leap = new_years[in_year == (229 if by_month else 366)]
        year = new_years + (2000 - leap.iloc[0] if len(leap) else 2001)
    # Parse yyyymmdd. A day of the year is added to 1 January (0101), to the nearest minute.
    digits = (year * 10_000 + (in_year if by_month else 101)).map("{:.0f}".format).astype(object)
    days = _compact(digits)
    return days if by_month else _after(days, ((in_year - 1) * 1440).round() * 60)


def _starts(text: pd.Series) -> pd.Series:
    """Keeps only the start of intervals such as "09:00-10:00".

    The end looks like an offset from UTC, but differs from row to row as an offset does not.
    """
    ends = re.findall(r"(?m):\d\d-(\d\d?:\d\d(?::\d\d)?)$", "\n".join(text.iloc[:200]))
    if len(set(ends)) > 2:
        return text.str.replace(r"-\d\d?:\d\d(:\d\d)?$", "", regex=True)
    return text.str.replace(_INTERVAL_END, r"\1", regex=True)


def _standard(text: pd.Series) -> pd.Series:
    """Rewrites timestamps into forms that pandas parses correctly."""
    text = _starts(text.str.replace("[\u00a0\u202f]", " ", regex=True).str.strip("[]()"))
    year = 2000 if text.str.match(r"(0?2/29|29/0?2) ").any() else 2001  # for dates that have none
    for pattern, form in (
        (r"^(\d{8})(\d{4,6})[-/]\d{12,14}$", r"\1 \2"),  # 202405010900-202405011000
        # 2024-122T09:00, with the day of the year
        (r"^(\d{4})-(\d{3})(?=[T ])", lambda x: str(np.datetime64(x[1], "D") + int(x[2]) - 1)),
        (r"^(\d\d?/\d\d?) +(?=\d\d?:)", rf"\1/{year} "),  # 5/1 9:00
        (r"^(\d{8})(\d\d):", r"\1 \2:"),  # 2024050109:00
        (r"^(\d{8}(?=[:_-]\d{4})|[-\d]{10}(?=_)).", r"\1 "),  # 20240501:0900
        (r"^(\d{4})年(\d+)月(\d+)日 ?", r"\1-\2-\3 "),
        (r"( \d\d)-(\d\d)-(\d\d)$", r"\1:\2:\3"),  # 2024-05-01 09-00-00
        (r"(?i)\s?([ap])\.?\s?m\b\.?", lambda x: f" {x[1].upper()}M"),  # 9:00 a.m.
        (_ZONED, _with_plain_offset),
        (r" [A-Z]{2,3}T$", ""),  # a zone's name that is left over
    ):
        # Rewriting every row is slow, so a sample of about 100 must show the form first.
        if any(map(re.compile(pattern).search, text.iloc[:: 1 + len(text) // 100].tolist())):
            text = text.str.replace(pattern, form, regex=True)
    return text


def _with_plain_offset(zoned: re.Match[str]) -> str:
    """A match of `_ZONED` with its zone as in "-05:00", since pandas takes GMT-5 to be east."""
    offset = site.utc_offset(zoned[2])
    return zoned[1] + ("" if offset is None else site.offset_text(offset))


def _clock_seconds(cell: str) -> float:
    """The seconds since midnight of a time such as "9:30" or "9:30:15 pm", or else NaN."""
    if not (match := _CLOCK.match(cell)):
        return np.nan
    hour, (minute, second, half_day) = float(match[1]), match.group(2, 3, 4)
    if half_day:
        hour = hour % 12 + (12 if half_day in "pP" else 0)
    return hour * 3600 + int(minute) * 60 + float(second or 0)


def _dates(text: pd.Series) -> list[pd.Series]:
    """Parses dates in each order of day, month and year that they allow. Zoned ones become UTC."""
    middle, versions = len(text) // 2, []
    orders = [(text, False)]  # each text, and whether the day comes before the month
    if not re.match(r"\d{4}", text.iloc[middle]):
        orders.append((text, True))
    if re.match(r"\d\d([-/.])\d\d\1\d\d(?!\d)", text.iloc[middle]):  # a short year may come first
        orders.append(("20" + text, False))
    for text, day_first in orders:
        options = {"errors": "coerce", "utc": True, "dayfirst": day_first}
        with contextlib.suppress(*_UNREADABLE), warnings.catch_warnings(action="ignore"):
            form = pd.tseries.api.guess_datetime_format(text.iloc[middle][:64], dayfirst=day_first)
            stamps = pd.to_datetime(text, format=form or "mixed", **options)
            if stamps.isna().any():  # rows in another form than the middle one
                again = pd.to_datetime(text[stamps.isna()].str[:64], format="mixed", **options)
                stamps = stamps.fillna(again)
            versions.append(stamps.where(stamps.dt.year.between(1900, 2200)).dt.tz_localize(None))
    return versions
