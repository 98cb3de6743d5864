"""Finding the columns that say when a row was measured, by their names or else their values."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays.checks import InputError
from esjax.traces import cells, columns, stamps
from esjax.traces.stamps import UNITS, Roles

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
_SECOND_BEST = re.compile(r"elapsed|uptime|duration|\b(end|stop|to|until|bis)\b")
_DATES = ("year month day", "year doy", "year doy month day", "day month year", "month day year")
_CLOCKS = ("", "clock", "clock minute", "clock minute second")
_SAMPLE = 3000  # rows, for trying a guess


class Clock(NamedTuple):
    """The columns that say when."""

    roles: Roles  # empty if they were not understood
    columns: list[int]  # these hold no readings, whether they have a role or not
    doubt: str = ""


def guess(rows: Any, names: list[str], reading: int | None, uneven: bool) -> Clock:
    """The time columns. `reading` is known not to be one, and `uneven` rows have no step."""
    stamped = _stamped(rows, names)
    named = [i for i in rows if _TIME_NAME.search(names[i])]
    free = [i for i in rows if i != reading]
    for roles, doubt in _proposals(rows, names, stamped, free, uneven, told=False):
        stamped += [i for i in named if stamps.number_role(rows[i].iloc[:_SAMPLE], None)]
        return Clock(roles, [*roles.values(), *stamped], doubt)
    return Clock({}, stamped or named[:1])


def given(rows: Any, headers: list[list[str]], time: Sequence[str | int]) -> Clock:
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
    for roles, doubt in _proposals(rows, names, _stamped(rows, names), list(rows), True, told=True):
        if set(roles.values()) == set(places):
            return Clock(roles, places, doubt)
    raise not_understood(rows, places)


def not_understood(rows: Any, places: list[int]) -> InputError:
    """The error for time columns that the user named in vain."""
    return InputError(
        f"time: {' '.join(rows[places].iloc[0])[:60]!r} is not understood as a time; name its "
        "columns from the year down, or say what each holds, as in '0 [doy]' or 'uptime [ms]'"
    )


def _proposals(
    rows: Any, names: list[str], stamped: list[int], free: list[int], uneven: bool, told: bool
) -> Iterator[tuple[Roles, str]]:
    """Each way to read the time, with any doubt about it, from the surest down."""
    parts, head = _parts(rows, names), rows.iloc[:_SAMPLE]
    clocks = [i for i in stamped if stamps.is_clock(head[i])]
    dates = [i for i in stamped if i not in clocks]
    clock: Roles = {role: parts[role] for role in ("clock", "minute", "second") if role in parts}
    has_day = "doy" in parts or {"month", "day"} <= set(parts)
    if has_day and (not dates or {"year", "clock"} <= set(parts)):
        yield _with_clock(head, parts | ({} if clock else _first(clocks)), free, told), ""
    if dates:
        counts = [rows[i].nunique() for i in dates]  # a query's own start and stop never change
        date = next(i for i, count in zip(dates, counts) if 2 * count >= max(counts))
        yield _with_clock(head, {"date": date} | (_first(clocks) or clock), free, told), ""
    numbers = [i for i in free if i not in stamped and cells.mostly(head[i], "number")]
    timely = [i for i in numbers if told or _TIME_NAME.search(names[i]) or _unit(names[i])]
    timely += [i for i in numbers if i not in timely and _TIME_WORD.search(columns.words(names[i]))]
    for i in sorted(numbers, key=lambda i: (i not in timely, _is_second_best(names[i]))):
        # A large running total passes for Unix time, but not for the file's first column.
        is_likely = i in timely or (i == 0 and (len(free) > 1 or uneven or not names[i]))
        role = stamps.number_role(head[i], _unit(names[i]))
        if role == "compact" or (role and (is_likely or _is_regular(head, {role: i}))):
            if role == "sheet" and i not in timely:
                continue
            roles = {role: i} | (_first(clocks) or clock if role == "compact" else {})
            yield _with_clock(head, roles, free, told), ""
    if roles := _unnamed_parts(head, free, parts, told):
        yield roles, ""
    if clocks:
        yield _first(clocks), ""
    if clock and "day" not in parts and head[clock["clock"]].duplicated().any():
        yield clock, ""
    first = [0] if not names[0] and 0 in numbers and (uneven or len(names) > 1) else []
    for i in timely + first:
        yield from _elapsed(head, i, _unit(names[i]), uneven or bool(names[i]), told)


def is_part(name: str) -> bool:
    """Whether a name is that of a part of a date or time."""
    return any(re.fullmatch(pattern, columns.words(name)) for pattern in _PARTS.values())


def _is_second_best(name: str) -> bool:
    return bool(_SECOND_BEST.search(columns.words(name)))


def _first(clocks: list[int]) -> Roles:
    return {"clock": clocks[0]} if clocks else {}


def _stamped(rows: Any, names: list[str]) -> list[int]:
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


def _parts(rows: Any, names: list[str]) -> Roles:
    """The columns that are named as parts of a date."""
    parts: Roles = {}
    for i in rows:
        name = columns.words(re.sub(r"[(\[].*", "", names[i]))
        for role, pattern in _PARTS.items():
            # Away from the hour, "min" is a minimum, and "mm" a month or some rain.
            above = {"minute": "clock", "second": "minute"}.get(role)
            is_placed = (
                name == role or not above or parts.get(above) == i - 1 or rows.shape[1] < len(names)
            )
            if role not in parts and is_placed and re.fullmatch(pattern, name):
                parts[role] = i
                break
    if "day" in parts and "month" not in parts and "year" in parts:
        parts.setdefault("doy", parts.pop("day"))
    return parts


def _unit(name: str) -> str | None:
    """The unit in the name of a time, such as "time_ms" or "seconds"."""
    found = columns.words(name).split()
    if len(found) > 1 and not (_TIME_NAME.search(name) or _TIME_WORD.search(" ".join(found))):
        return None
    units = (unit for x in found for unit, form in _UNIT_NAMES.items() if re.fullmatch(form, x))
    return next(units, None)


def _with_clock(rows: Any, date: Roles, free: list[int], told: bool) -> Roles:
    """Adds the columns that follow a date, if they make its rows regular."""
    rest = [i for i in free if i not in date.values() and (told or i > max(date.values()))]
    clock = [role for role in ("clock", "minute", "second") if role not in date]
    options = [date | dict(zip(clock[:count], rest)) for count in range(len(clock) + 1)]
    if told:
        return options[-1]
    if not (len(rows) >= 12 and date.keys() - UNITS.keys() - {"sheet"}):
        return date
    times = stamps.candidates(rows, date)
    if not times or times[0].local.duplicated().mean() < 0.4:
        return date
    if "clock" not in date and (times[0].local != times[0].local.dt.normalize()).mean() > 0.5:
        return date
    return _finest(rows, [x for x in options[1:] if _fills_the_day(rows, x)]) or date


def _fills_the_day(rows: Any, roles: Roles) -> bool:
    """Whether the finest part comes round, as the number of one of a few sensors does not."""
    role, column = list(roles.items())[-1]
    if role == "clock":
        return bool(stamps.seconds_of_day(rows[column]).max() >= 12 * 3600)
    return bool(stamps.numeric(rows[column]).max() >= 30)


def _unnamed_parts(rows: Any, free: list[int], named: Roles, told: bool) -> Roles:
    """Parts of a date that show only in their values."""
    options = []
    for start in range(1 if told else min(3, len(free))):
        for date in (*_DATES, "month day", "doy"):
            for clock in _CLOCKS:
                roles = dict(zip(order := f"{date} {clock}".split(), free[start:]))
                is_whole = len(roles) == len(order) and (not told or len(order) == len(free))
                if is_whole and len(order) > 1 and stamps.in_range(rows, roles):
                    # With no year to vouch for them, the hours must be seen to start again.
                    is_dated = "year" in roles or (clock and rows[free[start]].nunique() > 1)
                    is_dated = is_dated or ("day" in roles and clock and len(rows) >= 24)
                    if told or (is_dated and (not clock or _fills_the_day(rows, roles))):
                        options.append(roles)
    if told:
        return _finest(rows, options) or next(iter(options), {})
    return _finest(rows, options) if len(rows) >= 12 else {}


def _finest(rows: Any, options: list[Roles]) -> Roles:
    """Of the regular options, the first that tells the most rows apart."""
    regular = [roles for roles in options if _is_regular(rows, roles)]
    return max(regular, key=lambda x: stamps.candidates(rows, x)[0].local.nunique(), default={})


def _is_regular(rows: Any, roles: Roles) -> bool:
    for times in stamps.candidates(rows, roles):
        lapses = times.local.drop_duplicates().sort_values().diff().dt.total_seconds()[1:]
        is_even = (lapses / lapses.median() - 1).abs() < 0.1
        if times.local.notna().mean() > 0.9 and len(lapses) > 3 and is_even.mean() > 0.8:
            return True
    return False


def _elapsed(
    rows: Any, column: int, unit: str | None, is_likely: bool, told: bool
) -> Iterator[tuple[Roles, str]]:
    """Time since a start, if the column can be that."""
    values = stamps.numeric(rows[column]).dropna()
    lapses, is_regular = values.diff()[1:], _is_regular(rows, {"s": column})
    is_sorted = len(lapses) > 1 and max((lapses >= 0).mean(), (lapses <= 0).mean()) > 0.9
    is_plausible = (is_sorted and is_likely) or (is_regular and (is_sorted or values.is_unique))
    if values.nunique() < 2 or not is_plausible:
        return
    if unit:
        yield {unit: column}, ""
        return
    step = float(np.median(np.diff(np.unique(values))))
    counts_rows = step == 1 and not (values % 1).any() and is_regular
    is_round = (
        abs(step / 60 - round(step / 60)) < 0.05 and abs(step / 500 - round(step / 500)) > 0.02
    )
    if told or not (counts_rows or (is_regular and step >= 99 and not is_round)):
        doubt = f"column {column} is taken to be seconds since the start; for another unit, "
        yield {"s": column}, doubt + f'set time = "{column} [ms]", or [min] or [h]'
