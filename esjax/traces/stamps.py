"""The columns that say when a row was measured, and the times that they may stand for."""

import re
from typing import Any

from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.traces import cells

DAY = 86_400
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_TIME_NAME = re.compile(r"(?<![a-z])(date|time|stamp|epoch|unix)+(?![a-z])", re.IGNORECASE)
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_DURATION = re.compile(r"elapsed|uptime|duration")
_SHORT_NAMES = {"mo": "month", "dy": "day", "hr": "hour"}
_CLOCK = r"^\[?(\d{1,5}):(\d\d?)(?::(\d\d?(?:\.\d+)?))?\s*(?:([ap])m?)?\]?$"
_NAMED_OFFSET = re.compile(r" ?(?:GMT|UTC)([-+])(\d\d?):?(\d\d)?(?: \(.*\))?$")


def time_columns(rows: Any, names: list[str]) -> list[int]:
    """The columns that say when, and so hold no readings."""
    lower = _lowered(names)
    if all(part in lower for part in _CALENDAR[:4]):
        return [lower.index(part) for part in _CALENDAR if part in lower]
    sample = rows.iloc[:: max(1, len(rows) // 50)]
    stamped = [i for i in rows if (sample[i].map(cells.kind) == "time").mean() > 0.5]
    for i in stamped:
        if sample[i].str.extract(r":\d\d\S*\s[-=>\s]*(\d[\d.]*)$")[0].nunique() > 3:
            raise InputError(
                f"has cells such as {sample[i].iloc[0][:50]!r}, which hold a time and a reading; "
                "put the file's separator between them"
            )
    if len(stamped) == 1 and "hour" in lower and lower.index("hour") not in stamped:
        return stamped + [lower.index(part) for part in _CALENDAR[3:] if part in lower]
    return stamped or [i for i, name in enumerate(names) if _TIME_NAME.search(name)][:1]


def _lowered(names: list[str]) -> list[str]:
    return [_SHORT_NAMES.get(name.lower(), name.lower()) for name in names]


def candidates(rows: Any, names: list[str], columns: list[int]) -> list[Any]:
    """Each series of local times that the columns can be read as."""
    names = _lowered(names)
    pandas = require("pandas", "traces")

    def numeric(column: int) -> Any:
        values = pandas.to_numeric(rows[column].str.replace(",", "."), errors="coerce")
        return values.where(values.abs() < 1e14)

    def after(days: Any, seconds: Any) -> Any:
        return days + pandas.to_timedelta(seconds.where(seconds.abs() < 4e9), unit="s")

    if not columns:
        return []
    epoch = pandas.Timestamp("1970-01-01")
    if [names[i] for i in columns[:4]] == list(_CALENDAR[:4]):
        year, month, day, *parts = (numeric(i).where(lambda x: x.abs() < 1e4) for i in columns)
        text = (year * 10_000 + month * 100 + day).map("{:.0f}".format)
        days = pandas.to_datetime(text, format="%Y%m%d", errors="coerce")
        return [after(days, sum(part * unit for part, unit in zip(parts, (3600, 60, 1))))]
    if (number := numeric(columns[0])).notna().mean() > 0.5:
        middle, digits = number.median(), rows[columns[0]]
        if form := _COMPACT.get(len(digits.iloc[0])):
            stamps = pandas.to_datetime(digits, format=form, errors="coerce")
            if stamps.dt.year.between(1900, 2099).mean() > 0.9:
                return [stamps]
        if 2e4 < middle < 8e4 and (number % 1).any():  # a spreadsheet's days since 1899
            return [after(epoch, ((number - 25_569) * DAY).round())]
        # Milliseconds since a logger started pass for Unix seconds after some days.
        counts_up = number.quantile(0.02) < 3e8 or re.search(r"\bms\b|milli", names[columns[0]])
        if middle > 1e11 or not counts_up:
            return [after(epoch, number / (1000 if middle > 1e11 else 1))]
        return []

    columns = sorted(columns, key=lambda i: bool(_DURATION.search(names[i])))
    clocks = {i: _clock(rows[i]) for i in columns}
    clock: Any = next((x for x in clocks.values() if x.notna().mean() > 0.5), None)
    dates = [i for i in columns if clocks[i].notna().mean() <= 0.5]
    if clock is None and len(columns) > 1 and names[columns[1]] == "hour":
        clock = sum(numeric(i) * unit for i, unit in zip(columns[1:], (3600, 60, 1)))
    if not dates:
        return [after(epoch, clock + DAY * (clock.diff() < -DAY / 2).cumsum())]
    text = _standard(rows[dates[0]])
    midnight = text.str.contains(r"[ T]24:00")
    text = text.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True)
    readings = []
    for stamps in _dates(text):
        stamps = after(stamps, midnight * float(DAY))
        has_clock = (stamps - stamps.dt.normalize()).nunique() > 2  # then another is an uptime
        readings.append(
            stamps if clock is None or has_clock else after(stamps.dt.normalize(), clock)
        )
    return readings


def _standard(text: Any) -> Any:
    """Stamps in forms that pandas reads rightly: it takes GMT-5 to be east, as POSIX does."""
    text = text.str.strip("[]").str.replace(r"^(\d{8}(?=:)|[-\d]{10}(?=_)).", r"\1 ", regex=True)
    text = text.str.replace(r"( \d\d)-(\d\d)-(\d\d)$", r"\1:\2:\3", regex=True)
    text = text.str.replace(r"(?i)\s?([ap])\.?\s?m\b\.?", lambda x: f" {x[1].upper()}M", regex=True)
    text = text.str.replace(_NAMED_OFFSET, lambda x: f"{x[1]}{x[2]:0>2}{x[3] or '00'}", regex=True)
    return text.str.replace(r" [A-Z]{2,3}T$", "", regex=True)


def _clock(column: Any) -> Any:
    parts = column.str.lower().str.extract(_CLOCK)
    hour, minute, second = (parts[i].astype(float) for i in range(3))
    hour = hour.where(parts[3].isna(), hour % 12 + 12 * (parts[3] == "p"))
    return hour * 3600 + minute * 60 + second.fillna(0)


def _dates(text: Any) -> list[Any]:
    pandas = require("pandas", "traces")
    example = text.iloc[len(text) // 2][:64]
    zone = re.search(r":\d\d(?:\.\d+)?(?: [AP]M)? ?([-+])(\d\d):?(\d\d)?$", text.iloc[0][-40:])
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
        if zone:  # keep the first row's local time
            minutes = int(zone[2]) * 60 + int(zone[3] or 0)
            stamps += pandas.Timedelta(minutes=int(f"{zone[1]}{minutes}"))
        readings.append(stamps)
    return readings
