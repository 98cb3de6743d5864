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
from esjax.traces.resampling import DAY

_PARTS = {
    "year": r"year|yr|yy|yyyy|jahr|ann[eé]e|a[nñ]o|anno|год|年",
    "month": r"month|mon?|mm|monat|mois|m[eê]s|mese|месяц|月",
    "day": r"day|dy|dd|da|day of month|tag|jour|d[ií]a|giorno|день|日",
    "doy": r"doy|[jy] ?day|julian( day)?|day ?of ?(the )?year|day number",
    "clock": r"hour|hr|hh|hour of day|h+ ?mm( ?ss)?|stunde|heure|hora|ora|час|時|时|時刻",
    "minute": r"minute|min|mi|mn|mm|minuto|分",
    "second": r"second|sec|ss|秒",
}
_RANGES = {"year": (1900, 2100), "month": (1, 12), "day": (1, 31), "doy": (1, 366)}
_RANGES |= {"clock": (0, 240_000), "minute": (0, 60), "second": (0, 60)}
_UNIT_NAME = re.compile(  # "ms" or "minutes", in a group that is named as in timestamps.UNITS
    r"\b(?:(?P<ns>ns|nanos\w*)|(?P<us>us|μs|micros\w*)|(?P<ms>ms|msecs?|millis\w*)"
    r"|(?P<s>s|secs?|seconds?)|(?P<min>mins?|minutes?)|(?P<h>h|hrs?|hours?)|(?P<d>days?))\b"
)
_TIME_NAME = re.compile(r"(?<![a-z])(date|time|stamp|epoch|unix)+(?![a-z])", re.IGNORECASE)
_TIME_WORD = re.compile(r"\b(ts?|elapsed|(up|run)?time|(time)?stamp|zeit|temps|tiempo|utc)\b")
# A duration, or the end of an interval, is used only if nothing better is found.
_SECOND_BEST = re.compile(r"elapsed|uptime|duration|\b(end|stop|to|until|bis)\b")
# The usual orders of columns that have no names.
_DATES = ["year month day", "year doy", "year doy month day", "day month year", "month day year"]
_DATES += ["month day", "doy"]
_CLOCKS = ("", "clock", "clock minute", "clock minute second", "clock second")
# The reading that ends a cell such as "09:00:00 -> 512".
_TIME_THEN_READING = r":\d\d\S*\s[-=>\s]*(\d[\d.]*)$"
_SAMPLE = 3000  # rows, for trying a guess


class TimeColumns(NamedTuple):
    """The columns that hold the time, and what each holds."""

    roles: Roles  # empty if they were not understood
    columns: list[int]  # these hold no readings, whether they have a role or not
    doubts: Sequence[str] = ()


def guess(rows: pd.DataFrame, names: list[str], readings: list[int], uneven: bool) -> TimeColumns:
    """Finds the time columns, given any columns of `readings`. `uneven` rows need no step."""
    search = _TimeFinder(
        rows, names, [i for i in rows if i not in readings[:1]], uneven, told=False
    )
    named_columns = [i for i in rows if _TIME_NAME.search(names[i])]
    for roles in search.proposals():  # the first one wins
        dates = [i for i in named_columns if timestamps.number_role(search.rows[i], None)]
        return TimeColumns(roles, [*roles.values(), *search.stamped, *dates], search.doubts(roles))
    return TimeColumns({}, search.stamped or named_columns[:1])


def given(rows: pd.DataFrame, headers: list[list[str]], time: Sequence[str | int]) -> TimeColumns:
    """The time columns that the user names. A part or a unit may follow, as in "0 [ms]"."""
    names, places = list(headers[0]), []
    for entry in map(str, time):
        role = re.fullmatch(r"(.+?) *\[(.+)\]", entry)
        role = None if any(entry in header for header in headers) else role  # unless it is a name
        places.append(columns.find(headers, role[1] if role else entry, "time"))
        if role:
            names[places[-1]] = role[2]
    if places[0] == 1 and not names[0] and cells.mostly(rows[0], "time"):
        places.insert(0, 0)  # a space has cut the stamp in two
    places = list(dict.fromkeys(places))
    search = _TimeFinder(rows[places], names, places, uneven=True, told=True)
    roles = next((x for x in search.proposals() if set(x.values()) == set(places)), {})
    return TimeColumns(roles, places, search.doubts(roles))


def is_part(name: str) -> bool:
    """Whether a name is that of a part of a date or time."""
    return any(re.fullmatch(pattern, words(name)) for pattern in _PARTS.values())


class _TimeFinder:
    """A search for the roles of columns, such as {"date": 0, "clock": 1}, that give sound times.

    Attributes:
      free: the columns that may be taken for their values alone.
      uneven: the rows have no step, so it is enough that their times are in order.
      told: the user has named the columns, so a proposal needs no evidence, and should use all.
      stamped: the columns whose text is a date or a time of day, the most promising first.
    """

    def __init__(
        self, rows: pd.DataFrame, names: list[str], free: list[int], uneven: bool, told: bool
    ) -> None:
        self.rows, self.names, self.free = rows.iloc[:_SAMPLE], names, free
        self.uneven, self.told = uneven, told
        stamped = [i for i in rows if cells.mostly(rows[i], "time")]
        self.stamped = sorted(stamped, key=self._is_second_best)
        for column in (cells.sample(rows[i], 50) for i in stamped):
            if column.str.extract(_TIME_THEN_READING)[0].nunique() > 3:
                raise InputError(
                    f"has cells such as {column.iloc[0][:50]!r}, which hold a time and a reading; "
                    "put the file's separator between them"
                )

    def proposals(self) -> Iterator[Roles]:
        """Yields each way to read the time, from the most certain down."""
        rows, names, parts = self.rows, self.names, self._named_parts()
        clocks = [i for i in self.stamped if timestamps.is_clock(rows[i])]
        dates = [i for i in self.stamped if i not in clocks]
        # The time of day may be written as in "9:30", or counted in columns of numbers.
        text_clock: Roles = {"clock": clocks[0]} if clocks else {}
        clock_parts: Roles = {x: parts[x] for x in ("clock", "minute", "second") if x in parts}

        has_day = "doy" in parts or {"month", "day"} <= set(parts)
        if has_day and {"year", "clock"} <= set(parts):
            yield self._with_clock(parts)
        if dates:
            counts = [rows[i].nunique() for i in dates]  # skip columns that hardly change
            date = next(i for i, count in zip(dates, counts) if 2 * count >= max(counts))
            yield self._with_clock({"date": date} | (text_clock or clock_parts))

        # Next, one column of numbers that are whole timestamps. Those named like a time go first.
        numbers = [i for i in self.free if cells.mostly(rows[i], "number")]
        timely = [i for i in numbers if self.told or _is_timely(names[i]) or _unit(names[i])]
        timely.sort(key=lambda i: (self._is_second_best(i), not _TIME_NAME.search(names[i])))
        for i in timely + [i for i in numbers if i not in timely]:
            role = timestamps.number_role(rows[i], _unit(names[i]))
            if role == "compact":
                yield self._with_clock({role: i} | (text_clock or clock_parts))
            elif role and i in timely:
                yield {role: i}
            elif role in timestamps.UNITS:
                # A large running total looks like Unix time, so it must be first or evenly spaced.
                is_first = i == 0 and (len(self.free) > 1 or self.uneven or not names[i])
                if is_first or self._is_regular({role: i}):
                    yield {role: i}

        # Then a partial date, parts with no names, or a time of day alone.
        if has_day:
            yield self._with_clock(parts | (clock_parts or text_clock))
        yield from filter(None, [self._unnamed_parts(), text_clock])
        if (
            "clock" in clock_parts
            and self._fills_the_day(clock_parts)
            and not rows[parts["clock"]].is_unique
        ):
            yield clock_parts
        # Last, the time since a start, which an unnamed first column may also be.
        if not names[0] and 0 in numbers and (self.uneven or len(names) > 1):
            timely.append(0)
        for i in filter(self._may_be_elapsed, timely):
            yield {_unit(names[i]) or "s": i}

    def doubts(self, roles: Roles) -> list[str]:
        """A doubt if elapsed time is counted in a unit that nobody has named."""
        i = roles.get("s")
        if i is None or _unit(self.names[i]) or timestamps.number_role(self.rows[i], None):
            return []
        doubt = f"column {i} is taken to be seconds since the start"
        return [f'{doubt}; for another unit, set time = "{i} [ms]", or [min] or [h]']

    def _is_second_best(self, column: int) -> bool:
        return bool(_SECOND_BEST.search(words(self.names[column])))

    def _named_parts(self) -> Roles:
        """The columns that are named as parts of a date or time, such as the month or the hour."""
        parts: Roles = {}
        for i in self.rows:
            name = words(re.sub(r"[(\[].*", "", self.names[i]))
            for role, pattern in _PARTS.items():
                # Unless it follows the hour, "min" is a minimum, and "mm" is a month or rainfall.
                prior = {"minute": "clock", "second": "minute"}.get(role)
                is_placed = self.told or name == role or not prior or parts.get(prior) == i - 1
                if role not in parts and is_placed and re.fullmatch(pattern, name):
                    parts[role] = i
                    break
        # With no month, a day between the year and the hour is the day of the year.
        if "day" in parts and "month" not in parts:
            day = parts["day"]
            if parts.get("year") == day - 1 or parts.get("clock") == day + 1:
                parts.setdefault("doy", parts.pop("day"))
        return parts

    def _with_clock(self, date: Roles) -> Roles:
        """Adds to a date the columns of the hour, minute and second, if rows share their dates."""
        unused = [i for i in self.free if i not in date.values()]
        later = [i for i in unused if self.told or i > max(date.values())]
        lacking = [role for role in ("clock", "minute", "second") if role not in date]
        # Give none, one, two or all of the lacking roles to the next columns, in order.
        options = [date | dict(zip(lacking[:count], later)) for count in range(len(lacking) + 1)]
        if "clock" not in date and later[1:]:  # as in 0930 and 15
            options.append(date | {"clock": later[0], "second": later[1]})
        stamps = timestamps.candidates(self.rows, date)
        if self.told and stamps:  # use as many of the user's columns as possible
            fullest = [x for x in options if len(x) == max(map(len, options))]
            return self._finest(fullest) or fullest[0]
        if len(self.rows) < 12 or not stamps or stamps[0].local.duplicated().mean() < 0.4:
            return date
        if "clock" not in date:
            if (stamps[0].local != stamps[0].local.dt.normalize()).mean() > 0.5:
                return date  # its text has a time of day already
            options += [date | {"clock": i} for i in unused if i in self.free[:8]]
        return self._finest(list(filter(self._fills_the_day, options[1:]))) or date

    def _unnamed_parts(self) -> Roles:
        """Finds parts of a date from their values alone, by trying the usual orders of columns."""
        options = []
        for start, date, clock in itertools.product(range(1 if self.told else 3), _DATES, _CLOCKS):
            order = f"{date} {clock}".split()
            roles = dict(zip(order, self.free[start:]))
            if not (
                1 < len(order) == len(roles) and all(map(self._in_range, order, roles.values()))
            ):
                continue
            uses_all = len(roles) == len(self.free)
            if uses_all if self.told else self._is_calendar(roles):
                options.append(roles)
        return self._finest(options) or (options[0] if self.told and options else {})

    def _in_range(self, role: str, column: int) -> bool:
        """Whether a column holds whole numbers in the range of a part of a date or time."""
        head, (low, high) = self.rows[column].iloc[:50], _RANGES[role]
        if not all(re.fullmatch(r"\d+(\.0*)?", x) and low <= float(x) <= high for x in head):
            return role == "clock" and timestamps.is_clock(head)
        # Minutes of the day start like days of the year, so look further down as well.
        return (cells.numeric(self.rows[column].iloc[::20]) > high).mean() <= 0.1

    def _is_calendar(self, roles: Roles) -> bool:
        """Whether unnamed columns are a date and a clock, and not a sensor's number and a count."""
        if len(self.rows) < 12 or ("clock" in roles and not self._fills_the_day(roles)):
            return False
        if "year" in roles or "clock" not in roles:
            return "year" in roles
        # With no year, the day must change, or the clock count in hhmm, where 0100 follows 0059.
        day = self.rows[roles["day" if "day" in roles else "doy"]]
        clock = cells.numeric(self.rows[roles["clock"]])
        return day.nunique() > 1 or (1200 <= clock.max() <= 2400 and (clock % 100).max() < 60)

    def _fills_the_day(self, roles: Roles) -> bool:
        """Whether the finest part of the time spans its range, which a sensor's number does not."""
        role, column = list(roles.items())[-1]
        if role != "clock":
            return 30 <= cells.numeric(self.rows[column]).max() <= 60
        seconds = timestamps.seconds_of_day(self.rows[column])
        return seconds.max() <= DAY and (seconds.max() >= DAY / 2 or seconds.nunique() > 60)

    def _finest(self, options: list[Roles]) -> Roles:
        """Among the options that give orderly times, the first with the most distinct ones."""
        best, most = {}, 0
        for roles in options:
            times = timestamps.candidates(self.rows, roles)[0].local
            in_order = self.uneven and _is_sorted(times.diff().dt.total_seconds())
            if times.nunique() > most and (in_order or self._is_regular(roles)):
                best, most = roles, times.nunique()
        return best

    def _is_regular(self, roles: Roles) -> bool:
        """Whether the columns can be read as times that are mostly evenly spaced."""
        for times in timestamps.candidates(self.rows, roles):
            lapses = times.local.drop_duplicates().sort_values().diff().dt.total_seconds()[1:]
            is_even = (lapses / lapses.median() - 1).abs() < 0.1
            if times.local.notna().mean() > 0.9 and len(lapses) > 3 and is_even.mean() > 0.8:
                return True
        return False

    def _may_be_elapsed(self, column: int) -> bool:
        """Whether a column can be the time since a start, in the unit of its name or in seconds."""
        name, values = self.names[column], cells.numeric(self.rows[column]).dropna()
        is_sorted = values.nunique() > 1 and _is_sorted(values.diff())
        if not self._is_regular({"s": column}):  # uneven times must be in order
            return is_sorted and (
                self.uneven or (name != "" and 2 * values.nunique() > len(values))
            )
        if not (is_sorted or values.is_unique):
            return False
        step = float(np.median(np.diff(np.unique(values))))
        counts_rows = step == 1 and not (values % 1).any()
        # With no unit given, refuse what looks like row numbers or milliseconds.
        # Long steps in seconds are whole minutes, and those in milliseconds are round thousands.
        off_minutes, off_halves = (abs(step / size - round(step / size)) for size in (60, 500))
        counts_ms = step >= 99 and (off_minutes > 0.05 or off_halves < 0.02)
        return self.told or _unit(name) is not None or not (counts_rows or counts_ms)


def _is_timely(name: str) -> bool:
    """Whether a name suggests a time, as "timestamp" or "uptime" does."""
    return bool(_TIME_NAME.search(name) or _TIME_WORD.search(words(name)))


def _unit(name: str) -> str | None:
    """The unit in the name of a time, such as "time_ms" or "seconds"."""
    match = _UNIT_NAME.search(words(name))
    return match.lastgroup if match and (match[0] == words(name) or _is_timely(name)) else None


def _is_sorted(lapses: pd.Series) -> bool:
    """Whether nine in ten of the intervals have the same sign."""
    return len(lapses) > 2 and max((lapses[1:] >= 0).mean(), (lapses[1:] <= 0).mean()) > 0.9
