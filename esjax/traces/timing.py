"""When the rows of a table were measured: their step, their time of day, and the gaps."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from esjax.extras import require
from esjax.traces import cells

DAY = 86_400
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_TIME_NAME = re.compile(r"(?<![a-z])(date|time|stamp|epoch|unix)+(?![a-z])", re.IGNORECASE)
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_CLOCK = r"^(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?$"


class Timing(NamedTuple):
    """The time axis of a table."""

    step: float  # seconds
    start: float  # seconds after midnight of the first row
    places: np.ndarray  # (rows,) in steps from the first row; gaps leave some out
    irregular: int  # rows that are not a whole number of steps after the one before
    newest_first: bool  # if so, all the above is for the rows in reverse


def time_columns(rows: Any, names: list[str]) -> list[int]:
    """The columns that say when, and so hold no readings."""
    lower = [name.lower() for name in names]
    if all(part in lower for part in CALENDAR[:4]):
        return [lower.index(part) for part in CALENDAR if part in lower]
    sample = rows.iloc[:: max(1, len(rows) // 50)]
    stamped = [i for i in rows if (sample[i].map(cells.kind) == "time").mean() > 0.5]
    if len(stamped) == 1 and "hour" in lower and lower.index("hour") not in stamped:
        return stamped + [lower.index(part) for part in CALENDAR[3:] if part in lower]
    return stamped or [i for i, name in enumerate(names) if _TIME_NAME.search(name)][:1]


def timing(rows: Any, names: list[str], columns: list[int]) -> Timing | None:
    """The most regular reading of the time columns, or None if there is none.

    Days and months are tried both ways round. If both are as regular, they give the same result.
    """
    with warnings.catch_warnings(action="ignore"):
        options = [_timing(stamps) for stamps in _readings(rows, names, columns)]
    usable = [option for option in options if option]
    return min(usable, key=lambda x: (x.irregular, x.step * x.places[-1]), default=None)


def _readings(rows: Any, names: list[str], columns: list[int]) -> list[Any]:
    pandas = require("pandas", "traces")

    def numeric(column: int) -> Any:
        values = pandas.to_numeric(rows[column].str.replace(",", "."), errors="coerce")
        return values.where(values.abs() < 1e14)

    def after(days: Any, seconds: Any) -> Any:
        return days + pandas.to_timedelta(seconds.where(seconds.abs() < 4e9), unit="s")

    if not columns:
        return []
    epoch = pandas.Timestamp("1970-01-01")
    if [names[i].lower() for i in columns[:4]] == list(CALENDAR[:4]):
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
        return [after(epoch, number / (1000 if middle > 1e11 else 1))] if middle > 1e8 else []

    clocks = {i: _clock(rows[i]) for i in columns}
    clock: Any = next((x for x in clocks.values() if x.notna().mean() > 0.5), None)
    dates = [i for i in columns if clocks[i].notna().mean() <= 0.5]
    if clock is None and len(columns) > 1 and names[columns[1]].lower() == "hour":
        clock = sum(numeric(i) * unit for i, unit in zip(columns[1:], (3600, 60, 1)))
    if not dates:
        return [after(epoch, clock + DAY * (clock.diff() < -DAY / 2).cumsum())]
    text = rows[dates[0]].str.replace(r"^(\d{8}):", r"\1 ", regex=True)
    midnight = text.str.contains(r"[ T]24:00")
    text = text.str.replace(r"([ T])24:00", r"\g<1>00:00", regex=True)
    readings = []
    for stamps in _dates(text):
        stamps = after(stamps, midnight * float(DAY))
        readings.append(stamps if clock is None else after(stamps.dt.normalize(), clock))
    return readings


def _clock(column: Any) -> Any:
    parts = column.str.lower().str.extract(_CLOCK)
    hour, minute, second = (parts[i].astype(float) for i in range(3))
    hour = hour.where(parts[3].isna(), hour % 12 + 12 * (parts[3] == "pm"))
    return hour * 3600 + minute * 60 + second.fillna(0)


def _dates(text: Any) -> list[Any]:
    pandas = require("pandas", "traces")
    example = text.iloc[len(text) // 2][:64]
    zone = re.search(r":\d\d(?:\.\d+)? ?([-+])(\d\d):?(\d\d)?$", text.iloc[0][-40:])
    readings = []
    for day_first in (False, True)[: 1 if re.match(r"\d{4}", example) else 2]:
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


def _timing(stamps: Any) -> Timing | None:
    if len(stamps) < 2 or stamps.notna().mean() < 0.9:
        return None
    if newest_first := bool(stamps.diff().dt.total_seconds().median() < 0):
        stamps = stamps.iloc[::-1]
    lapses = stamps.diff().dt.total_seconds().to_numpy(copy=True)[1:]
    if not (lapses > 0).any():
        return None
    step = float(np.quantile(lapses[lapses > 0], 0.5, method="lower"))
    # A typical year joins months of different years, and may leave out 29 February.
    year, month = (getattr(stamps.dt, part).to_numpy(float) for part in ("year", "month"))
    turns = (month[1:] == month[:-1] % 12 + 1) & (stamps.dt.day.to_numpy(float)[1:] == 1)
    spliced = turns & (
        (np.diff(year) != (month[1:] == 1)) | (month[1:] == 3) & (lapses <= DAY + step)
    )
    spliced |= (np.diff(year) != 0) & (np.abs(lapses) > 300 * DAY) & (np.diff(month) == 0)
    lapses[np.isnan(lapses) | (spliced & (lapses % DAY == step % DAY))] = step
    counts = np.maximum(np.rint(lapses / step), 1)
    irregular = int(np.sum(np.abs(lapses / step - counts) > 0.25))
    # Only a jump that lasts is a gap. One that is undone is a wrong stamp, or a clock change.
    rank = np.arange(len(stamps))
    ahead = np.rint(np.concatenate([[0], np.cumsum(lapses)]) / step) - rank
    places = rank + np.maximum(np.minimum.accumulate(ahead[::-1])[::-1], 0)
    known = int(stamps.notna().to_numpy().argmax())
    since_midnight = (stamps.iloc[known] - stamps.iloc[known].normalize()).total_seconds()
    return Timing(step, (since_midnight - known * step) % DAY, places, irregular, newest_first)
