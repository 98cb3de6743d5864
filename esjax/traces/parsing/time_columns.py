"""Finding the columns that say when a row was measured, by their names or else their values."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from esjax.arrays.checks import InputError
from esjax.traces.names import words
from esjax.traces.parsing import cells, columns, timestamps
from esjax.traces.parsing.timestamps import Roles
from esjax.traces.time_axis import DAY

_PARTS = {
    "year": r"year|yr|yy|yyyy|jahr|ann[eé]e|a[nñ]o|anno|год|年",
    "month": r"month|mon?|mm|monat|mois|m[eê]s|mese|месяц|月",
    "day": r"day|dy|dd|da|day of month|tag|jour|d[ií]a|giorno|день|日",
    "doy": r"doy|[jy] ?day|julian( day)?|day ?of ?(the )?year|day number",
    "clock": r"hour|hr|hh|hour of day|h+ ?mm( ?ss)?|stunde|heure|hora|ora|час|時|时|時刻",
    "minute": r"minute|min|mi|mn|mm|minuto|分",
    "second": r"second|sec|ss|秒",
}
_UNIT_NAMES = {
    "ns": r"ns|nanos\w*",
    "us": r"us|μs|micros\w*",
    "ms": r"ms|msecs?|millis\w*",
    "s": r"s|secs?|seconds?",
    "min": r"mins?|minutes?",
    "h": r"h|hrs?|hours?",
    "d": r"days?",
}
_TIME_NAME = re.compile(r"(?<![a-z])(date|time|stamp|epoch|unix)+(?![a-z])", re.IGNORECASE)
_TIME_WORD = re.compile(r"\b(ts?|elapsed|(up|run)?time|(time)?stamp|zeit|temps|tiempo|utc)\b")
_DATES = ["year month day", "year doy", "year doy month day", "day month year", "month day year"]
_DATES += ["month day", "doy"]
_CLOCKS = ("", "clock", "clock minute", "clock minute second", "clock second")
_SAMPLE = 3000  # rows, for trying a guess


class TimeColumns(NamedTuple):
    """The columns that hold the time, and what each holds."""

    roles: Roles  # empty if they were not understood
    columns: list[int]  # these hold no readings, whether they have a role or not
    doubts: list[str]


class _TimeSearch(NamedTuple):
    """Where to look for the time, and how much evidence a guess needs."""

    rows: pd.DataFrame  # the first few thousand
    free: list[int]  # the columns that may be taken by their values
    uneven: bool  # the rows have no step, so it is enough that they are in order
    told: bool  # the user has named the columns, so all are taken


def guess(rows: pd.DataFrame, names: list[str], reading: int | None, uneven: bool) -> TimeColumns:
    """Finds the time columns.

    `reading` is the column of readings, if it is known. `uneven` says that the rows need no step.
    """
    stamped = _stamped(rows, names)
    named = [i for i in rows if _TIME_NAME.search(names[i])]
    search = _TimeSearch(rows.iloc[:_SAMPLE], [i for i in rows if i != reading], uneven, told=False)
    for roles in _proposals(search, names, stamped):
        dates = [i for i in named if timestamps.number_role(search.rows[i], None)]
        return TimeColumns(roles, [*roles.values(), *stamped, *dates], _doubts(rows, roles, names))
    return TimeColumns({}, stamped or named[:1], [])


def given(rows: pd.DataFrame, headers: list[list[str]], time: Sequence[str | int]) -> TimeColumns:
    """The time columns that the user names. A part or a unit may follow, as in "0 [ms]"."""
    names, places = list(headers[0]), []
    for entry in map(str, time):
        role = re.fullmatch(r"(.+?) *\[(.+)\]", entry)
        role = None if any(entry in header for header in headers) else role
        places.append(columns.find(headers, role[1] if role else entry, "time"))
        if role:
            names[places[-1]] = role[2]
    if places[0] == 1 and not names[0] and cells.mostly(rows[0], "time"):
        places.insert(0, 0)  # a space has cut the stamp in two
    rows = rows[list(dict.fromkeys(places))]
    search = _TimeSearch(rows.iloc[:_SAMPLE], list(rows), uneven=True, told=True)
    for roles in _proposals(search, names, _stamped(rows, names)):
        if set(roles.values()) == set(places):
            return TimeColumns(roles, places, _doubts(rows, roles, names))
    return TimeColumns({}, places, [])


def _proposals(search: _TimeSearch, names: list[str], stamped: list[int]) -> Iterator[Roles]:
    """Yields each way to read the time, from the most certain down."""
    rows, free, uneven, told = search
    parts = _parts(rows, names, told)
    clocks = [i for i in stamped if timestamps.is_clock(rows[i])]
    dates = [i for i in stamped if i not in clocks]
    written: Roles = {"clock": clocks[0]} if clocks else {}
    counted: Roles = {role: parts[role] for role in ("clock", "minute", "second") if role in parts}

    has_day = "doy" in parts or {"month", "day"} <= set(parts)
    if has_day and {"year", "clock"} <= set(parts):
        yield _with_clock(search, parts)
    if dates:
        counts = [rows[i].nunique() for i in dates]  # skip columns that hardly change
        date = next(i for i, count in zip(dates, counts) if 2 * count >= max(counts))
        yield _with_clock(search, {"date": date} | (written or counted))

    numbers = [i for i in free if i not in stamped and cells.mostly(rows[i], "number")]
    timely = [i for i in numbers if told or _is_timely(names[i]) or _unit(names[i])]
    timely.sort(key=lambda i: (_is_second_best(names[i]), not _TIME_NAME.search(names[i])))
    for i in timely + [i for i in numbers if i not in timely]:
        role = timestamps.number_role(rows[i], _unit(names[i]))
        if role == "compact":
            yield _with_clock(search, {role: i} | (written or counted))
        elif role and i in timely:
            yield {role: i}
        elif role in timestamps.UNITS:
            # A large running total looks like Unix time, so it needs the first place or even steps.
            is_first = i == 0 and (len(free) > 1 or uneven or not names[i])
            if is_first or _is_regular(rows, {role: i}):
                yield {role: i}

    if has_day:
        yield _with_clock(search, parts | (counted or written))
    if roles := _unnamed_parts(search):
        yield roles
    if written:
        yield written
    if "clock" in counted and _fills_the_day(rows, counted) and not rows[parts["clock"]].is_unique:
        yield counted
    is_bare = not names[0] and 0 in numbers and (uneven or len(names) > 1)
    for i in [*timely, 0] if is_bare else timely:
        if _may_be_elapsed(search, i, names[i]):
            yield {_unit(names[i]) or "s": i}


def _doubts(rows: pd.DataFrame, roles: Roles, names: list[str]) -> list[str]:
    """A doubt if elapsed time is counted in a unit that nobody has named."""
    i = roles.get("s")
    if i is None or _unit(names[i]) or timestamps.number_role(rows[i].iloc[:_SAMPLE], None):
        return []
    doubt = f"column {i} is taken to be seconds since the start"
    return [f'{doubt}; for another unit, set time = "{i} [ms]", or [min] or [h]']


def _is_timely(name: str) -> bool:
    """Whether a name suggests a time, as "timestamp" or "uptime" does."""
    return bool(_TIME_NAME.search(name) or _TIME_WORD.search(words(name)))


def is_part(name: str) -> bool:
    """Whether a name is that of a part of a date or time."""
    return any(re.fullmatch(pattern, words(name)) for pattern in _PARTS.values())


def _is_second_best(name: str) -> bool:
    """Whether a name is that of a duration or of an interval's end, which is used last."""
    return bool(re.search(r"elapsed|uptime|duration|\b(end|stop|to|until|bis)\b", words(name)))


def _stamped(rows: pd.DataFrame, names: list[str]) -> list[int]:
    """The columns of dates and clock times, with durations and the ends of intervals last."""
    sample = cells.sample(rows, 50)
    found = [i for i in rows if cells.mostly(sample[i], "time")]
    for i in found:
        if sample[i].str.extract(r":\d\d\S*\s[-=>\s]*(\d[\d.]*)$")[0].nunique() > 3:
            raise InputError(
                f"has cells such as {sample[i].iloc[0][:50]!r}, which hold a time and a reading; "
                "put the file's separator between them"
            )
    return sorted(found, key=lambda i: _is_second_best(names[i]))


def _parts(rows: pd.DataFrame, names: list[str], told: bool) -> Roles:
    """The columns that are named as parts of a date or time, such as the month or the hour."""
    parts: Roles = {}
    for i in rows:
        name = words(re.sub(r"[(\[].*", "", names[i]))
        for role, pattern in _PARTS.items():
            # Unless it follows the hour, "min" is a minimum, and "mm" is a month or rainfall.
            above = {"minute": "clock", "second": "minute"}.get(role)
            is_placed = told or name == role or not above or parts.get(above) == i - 1
            if role not in parts and is_placed and re.fullmatch(pattern, name):
                parts[role] = i
                break
    day = parts.get("day", -2)  # alone, "dd" is the direction of the wind
    if "month" not in parts and (parts.get("year") == day - 1 or parts.get("clock") == day + 1):
        parts.setdefault("doy", parts.pop("day"))
    return parts


def _unit(name: str) -> str | None:
    """The unit in the name of a time, such as "time_ms" or "seconds"."""
    found = words(name).split()
    if len(found) > 1 and not _is_timely(name):
        return None
    units = (unit for x in found for unit, form in _UNIT_NAMES.items() if re.fullmatch(form, x))
    return next(units, None)


def _with_clock(search: _TimeSearch, date: Roles) -> Roles:
    """Adds to a date the columns of the hour, minute and second, if rows share their dates."""
    rows, free, _, told = search
    rest = [i for i in free if i not in date.values() and (told or i > max(date.values()))]
    clock = [role for role in ("clock", "minute", "second") if role not in date]
    options = [date | dict(zip(clock[:count], rest)) for count in range(len(clock) + 1)]
    if "clock" not in date and rest[1:]:  # as in 0930 and 15
        options.append(date | {"clock": rest[0], "second": rest[1]})
    times = timestamps.candidates(rows, date)
    if told and times:
        whole = [x for x in options if len(x) == max(map(len, options))]
        return _finest(search, whole) or whole[0]
    if len(rows) < 12 or not times or times[0].local.duplicated().mean() < 0.4:
        return date
    if "clock" not in date:
        if (times[0].local != times[0].local.dt.normalize()).mean() > 0.5:
            return date
        # The hour need not follow the date.
        options += [date | {"clock": i} for i in free[:8] if i not in [*date.values(), *rest[:1]]]
    return _finest(search, [x for x in options[1:] if _fills_the_day(rows, x)]) or date


def _fills_the_day(rows: pd.DataFrame, roles: Roles) -> bool:
    """Whether the finest part of the time spans its range, which a sensor's number does not."""
    role, column = list(roles.items())[-1]
    if role == "clock":
        seconds = timestamps.seconds_of_day(rows[column])
        return bool(seconds.max() <= DAY and (seconds.max() >= DAY / 2 or seconds.nunique() > 60))
    return bool(30 <= timestamps.numeric(rows[column]).max() <= 60)


def _unnamed_parts(search: _TimeSearch) -> Roles:
    """Finds parts of a date from their values alone, by trying the usual orders of columns."""
    rows, free, _, told = search
    options = []
    for start, date, clock in itertools.product(range(1 if told else 3), _DATES, _CLOCKS):
        order = f"{date} {clock}".split()
        roles = dict(zip(order, free[start:]))
        if not (1 < len(order) == len(roles) and timestamps.in_range(rows, roles)):
            continue
        if told:
            is_likely = len(roles) == len(free)
        else:
            is_dated = "year" in roles or bool(clock and _shows_a_day(rows, roles))
            is_likely = is_dated and len(rows) >= 12 and (not clock or _fills_the_day(rows, roles))
        if is_likely:
            options.append(roles)
    return _finest(search, options) or (options[0] if told and options else {})


def _shows_a_day(rows: pd.DataFrame, roles: Roles) -> bool:
    """Whether columns with no year are a day and a clock, and not a sensor's number and a count.

    Either the day changes, or the clock counts in hhmm, where 0100 follows 0059.
    """
    day = roles["day" if "day" in roles else "doy"]
    clock = timestamps.numeric(rows[roles["clock"]])
    return rows[day].nunique() > 1 or (1200 <= clock.max() <= 2400 and (clock % 100).max() < 60)


def _finest(search: _TimeSearch, options: list[Roles]) -> Roles:
    """Among the options that give orderly times, the first with the most distinct ones."""
    counts = []
    for roles in options:
        times = timestamps.candidates(search.rows, roles)[0].local
        is_sound = search.uneven and _is_sorted(times.diff().dt.total_seconds())
        counts.append(times.nunique() if is_sound or _is_regular(search.rows, roles) else 0)
    return options[int(np.argmax(counts))] if any(counts) else {}


def _is_sorted(lapses: pd.Series) -> bool:
    """Whether nine in ten of the intervals have the same sign."""
    return len(lapses) > 2 and max((lapses[1:] >= 0).mean(), (lapses[1:] <= 0).mean()) > 0.9


def _is_regular(rows: pd.DataFrame, roles: Roles) -> bool:
    """Whether the columns can be read as times that are mostly evenly spaced."""
    for times in timestamps.candidates(rows, roles):
        lapses = times.local.drop_duplicates().sort_values().diff().dt.total_seconds()[1:]
        is_even = (lapses / lapses.median() - 1).abs() < 0.1
        if times.local.notna().mean() > 0.9 and len(lapses) > 3 and is_even.mean() > 0.8:
            return True
    return False


def _may_be_elapsed(search: _TimeSearch, column: int, name: str) -> bool:
    """Whether a column can be the time since a start, in the unit of its name or in seconds."""
    values = timestamps.numeric(search.rows[column]).dropna()
    is_sorted, is_regular = _is_sorted(values.diff()), _is_regular(search.rows, {"s": column})
    is_likely = search.uneven or (name and 2 * values.nunique() > len(values))
    is_plausible = (is_sorted and (is_likely or is_regular)) or (is_regular and values.is_unique)
    if values.nunique() < 2 or not is_plausible:
        return False
    if _unit(name) or search.told or not is_regular:
        return True
    step = float(np.median(np.diff(np.unique(values))))
    counts_rows = step == 1 and not (values % 1).any()
    # Long steps in seconds are whole minutes, and those in milliseconds are round thousands.
    minutes, halves = (abs(step / size - round(step / size)) for size in (60, 500))
    counts_ms = step >= 99 and (minutes > 0.05 or halves < 0.02)
    return not (counts_rows or counts_ms)
