"""`read`: from a measured file to one series of readings, with their times and their unit."""

import dataclasses
import glob
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.traces import (
    cells,
    column_units,
    columns,
    counters,
    formats,
    layout,
    multiple_series,
    reading_kinds,
    site,
    sunlight,
    time_axis,
    time_columns,
    timestamps,
)
from esjax.traces.column_units import ColumnUnit
from esjax.traces.containers import open_table
from esjax.traces.formats import FileFormat
from esjax.traces.layout import RawTable
from esjax.traces.measurements import Measurements
from esjax.traces.site import Site


class TraceWarning(UserWarning):
    """A file was read in a way that may be wrong. The message names the setting that decides."""


_END = re.compile(r"(?i)(?<![a-z])end(ing)?(?![a-z])")  # as in period_end, or hour ending
_METADATA = re.compile(r"(?i)(lat|latitude|lon|lng|longitude|units?|unit.of.measure\w*)\b")


def read(
    path: str | os.PathLike[str] | Any,
    column: str | int | None = None,
    *,
    decimal: str | None = None,
    missing_values: Sequence[float] = (),
    readings: str | None = None,
    time: str | int | Sequence[str | int] | None = None,
    where: Mapping[Any, Any] | None = None,
    encoding: str | None = None,
    unit: str | None = None,
    latitude: float | None = None,
    longitude: float | None = None,
    timezone: str | None = None,
) -> Measurements:
    """Reads one series from delimited text, JSON, xlsx or parquet, which may be in gzip or zip.

    Args:
      path: the file, or a pandas Series or DataFrame with its times in the index. A list of files,
        or a pattern such as "sun_*.csv", is read as one series.
      column: a name, or a position from 0. By default it is the global irradiance, or else the
        only column of readings; events are counted.
      decimal: "." or ",", for a file that leaves it open.
      missing_values: numbers that mark a missing reading, beside the usual ones: -9999, -999
        and the like, and EPW's 9999.
      readings: "amount" for each row's step, "counter" for a running total, "events" for a row
        for each packet, or "held" for a value that lasts until the next row. By default they are
        amounts, with a warning if they do not look it.
      time: the column or columns of the time, if they are not found. A part or a unit may follow
        a name or position, as in `["0 [doy]", "1 [hhmm]"]` or `"uptime [ms]"`.
      where: the value that a row must have in each of some columns, as in `{"mote": 1}`.
      encoding: the text's encoding, such as "cp932". By default it is Unicode, or else detected.
      unit: what a reading of 1 stands for, such as "J/cm2" or, for lux in daylight,
        "0.0083 W/m2". By default it is what the file says in a header, a legend or a JSON key.
        Sunlight is checked against what the sun can give.
      latitude: degrees north, if the file does not say. Daily totals of sunlight need it, to be
        spread over the daylight hours. Giving it marks the readings as following the sun.
      longitude: degrees east, if the file does not say.
      timezone: the timestamps' zone, as a fixed offset such as "UTC", "CET" or "-05:00". It
        overrides the file's.

    Example:
      >>> with open("sun.csv", "w") as file:
      ...     print("time,GHI", "09:00,200", "10:00,400", "11:00,600", sep="\\n", file=file)
      >>> facts = esjax.traces.read("sun.csv").facts()
      >>> facts["step_seconds"], facts["mean"]
      (3600.0, 400.0)
    """
    given = decimal, missing_values, readings, time, where, encoding, latitude, longitude, timezone
    found = sunlight.checked(read_unchecked(path, ReadSettings(column, *given)), unit)
    for doubt in found._all_doubts():
        warnings.warn(f"{_name_of(path)}: {doubt}", TraceWarning, stacklevel=2)
    return found


def read_quietly(*arguments: Any, **settings: Any) -> Measurements:
    """`read` without its warnings, for a caller that shows the doubts in its own way."""
    with warnings.catch_warnings(action="ignore", category=TraceWarning):
        return read(*arguments, **settings)


@dataclasses.dataclass(frozen=True)
class ReadSettings:
    """The arguments of `read` that say how to read a file, as the user gave them."""

    column: Any = None
    decimal: Any = None
    missing_values: Any = ()
    readings: Any = None
    time: Any = None
    where: Any = None
    encoding: Any = None
    latitude: Any = None
    longitude: Any = None
    timezone: Any = None


def read_unchecked(source: Any, settings: ReadSettings, folder: Path = Path()) -> Measurements:
    """`read` without the check of sunlight or any warning. Relative paths start at `folder`."""
    settings = _validated(settings)
    own_site = site.given(settings.latitude, settings.longitude, settings.timezone)
    tables, doubts = {}, []
    name = _name_of(source, folder)
    try:
        for name, each in _sources(source, folder).items():
            tables[name], more = open_table(
                each, settings.decimal, settings.encoding, settings.column
            )
            doubts += [doubt for doubt in more if doubt not in doubts]
            layout.check_cells(
                sum(len(x.rows) for x in tables.values()), tables[name].rows.shape[1]
            )
        name = _name_of(source, folder)
        found = _read(tables, settings, own_site)
    except InputError as error:
        raise InputError("; ".join([f"{name}: {error}", *doubts])) from None
    return dataclasses.replace(found, _doubts=(*doubts, *found._doubts))


def _validated(given: ReadSettings) -> ReadSettings:
    """The settings in one form: `time` and `missing_values` as lists, and `where` as a table."""

    def name_or_position(field: str, value: Any) -> str | int:
        return value if isinstance(value, str) else checks.count(field, value, low=0)

    column, readings, time, marks = given.column, given.readings, given.time, given.missing_values
    if given.decimal not in (None, ".", ","):
        raise checks.refuse("decimal", "'.' or ','", given.decimal)
    if not isinstance(given.encoding, str | None):
        raise checks.refuse("encoding", "a name such as 'cp932'", given.encoding)
    if not isinstance(given.where, Mapping | None):
        raise checks.refuse("where", "a table of columns and their values", given.where)
    if readings is not None:
        readings = checks.choice("readings", readings, reading_kinds.READINGS)
    if not (isinstance(marks, Sequence) and len(marks) == 0):
        marks = np.ravel(checks.reals("missing_values", marks, low=-1e18))
    entries = time if isinstance(time, list | tuple) else [time] * (time is not None)
    return dataclasses.replace(
        given,
        column=None if column is None else name_or_position("column", column),
        missing_values=[*cells.MISSING_MARKS, *marks],
        readings=readings,
        time=[name_or_position("time", entry) for entry in entries],
        where=given.where or {},
    )


def _name_of(source: Any, folder: Path = Path()) -> str:
    """How messages refer to what is being read."""
    if isinstance(source, list | tuple) and source:
        return _name_of(source[0], folder) + f" and {len(source) - 1} more" * (len(source) > 1)
    return str(folder / source) if isinstance(source, str | os.PathLike) else type(source).__name__


def _sources(source: Any, folder: Path) -> dict[str, Any]:
    """Each file that a path, a pattern or a list of them stands for, or else the pandas object."""
    pandas = require("pandas", "traces")
    if isinstance(source, pandas.Series | pandas.DataFrame):
        return {_name_of(source): source}
    paths = []
    for entry in source if isinstance(source, list | tuple) and source else [source]:
        if not isinstance(entry, str | os.PathLike):
            raise checks.refuse("path", "a file's path, a list of them or a pandas Series", entry)
        is_pattern = re.search(r"^[^\0]*[*?[][^\0]*$", str(entry)) and not os.path.exists(
            folder / entry
        )
        matches = sorted(glob.glob(str(entry), root_dir=folder)) if is_pattern else []
        paths += [folder / match for match in matches] or [folder / entry]
    return {str(path): path for path in paths}


def _joined(tables: dict[str, RawTable]) -> Any:
    """The rows of all files. With several, a row's label names its file as well as its line."""
    if len(tables) == 1:
        return next(iter(tables.values())).rows
    parts = (
        x.rows.rename(lambda line, name=name: f"{line} of {name}") for name, x in tables.items()
    )
    return require("pandas", "traces").concat(parts)


def _agreed(what: str, tables: dict[str, RawTable], fact: Callable[[RawTable], Any]) -> Any:
    """A fact on which all the files must agree, if they are to be one series."""
    (first, value), *others = ((name, fact(table)) for name, table in tables.items())
    for name, other in others:
        if other != value:
            raise InputError(
                f"the {what} of {name} and of {first} differ; list only the files of one series"
            )
    return value


def _read(tables: dict[str, RawTable], settings: ReadSettings, own_site: Site) -> Measurements:
    """Finds the time and the readings in the tables, and what the files say about them."""
    column, readings, where = settings.column, settings.readings, settings.where
    form = _agreed("columns", tables, formats.recognise)
    names, stepless = form.headers[0], readings in ("events", "held")
    rows = columns.select(_joined(tables), form.headers, where)
    places = columns.sunlight_components(names, column)  # the columns that add up to a reading
    if column is not None and not places:
        places = [columns.find(form.headers, column)]
    if settings.time:
        clock = time_columns.given(rows, form.headers, settings.time)
    else:
        clock = time_columns.guess(rows, names, places[0] if places else None, stepless)
    if form.name == "EPW" and rows[4].nunique() == 1:  # an hourly file's minute means nothing
        clock.roles.pop("minute", None)
    taken = [*clock.columns, *(columns.find(form.headers, key, "where") for key in where)]
    if not places and readings != "events":
        places = [columns.obvious(rows, names, taken)]
    if clock.columns:  # a remark between the rows has neither a time nor a reading
        others = rows[places] if places else rows.drop(columns=clock.columns[0])
        is_text = rows[clock.columns[0]].map(cells.kind) == "text"
        rows = rows[~is_text | (others != "").any(axis=1)]
    taken += places

    first = next(iter(tables.values()))
    parts = [_numbers(rows, place, form, settings, first.separator) for place in places]
    values = np.sum(parts, axis=0) if parts else np.ones(len(rows))
    name = " + ".join(names[place] for place in places)
    if np.isnan(values).all():
        raise InputError(f"column {places[0]} ({name[:40]}) has no readings; choose another")

    time_names = [names[i] for i in clock.roles.values()]
    times = _times(rows, clock, stepless, form.stamps_end or any(map(_END.search, time_names)))
    if not times and settings.time:
        raise time_columns.not_understood(rows, clock.columns)
    if not times and stepless:
        raise InputError(f"readings: {readings} need a time for each row; name it with time")
    doubts = [clock.doubt] * bool(times and clock.doubt)
    if times:
        rows, values = rows.iloc[times.order], values[times.order]
    if form.name in ("delimited", "TOA5"):
        doubts += multiple_series.check(rows, names, taken, values, times, readings == "events")
    doubts += reading_kinds.suspicions(values, name, times, readings)

    # A column that never changes, such as "latitude" or "unit", is metadata too.
    constants = [i for i in rows if _METADATA.match(names[i]) and rows[i].nunique() == 1]
    labels = [f"{names[i]}: {rows[i].iloc[0]}"[:300] for i in constants]
    is_only = not any(cells.mostly(rows[i], "number") for i in rows if i not in taken + constants)

    def unit_in(table: RawTable) -> ColumnUnit | None:
        return column_units.stated(table, form, places[0], labels, is_only) if places else None

    def site_in(table: RawTable) -> Site:
        stated = site.stated(labels + formats.metadata(table, form), time_names)
        return own_site.completed_by(
            Site(utc_offset=times.utc_offset if times else None)
        ).completed_by(stated)

    _agreed("units", tables, lambda table: (unit := unit_in(table)) and unit.unit)
    where_measured = _agreed("sites or time zones", tables, site_in)
    if not times or times.is_elapsed:
        where_measured = where_measured._replace(utc_offset=None)
    return Measurements(
        counters.gains(values) if readings == "counter" else values,
        times,
        form.name,
        places[0] if places else None,
        name,
        sum(table.skipped + len(table.rows) for table in tables.values()) - len(rows),
        readings or "amount",
        tuple(doubts),
        unit_in(first),
        where_measured,
        _is_sunlight=own_site.latitude is not None,
        _names=tuple(names),
        _description=column_units.description(first, form, places[0]) if places else "",
        _sensor=formats.sensor(form, formats.metadata(first, form), name),
    )


def _numbers(
    rows: Any, place: int, form: FileFormat, settings: ReadSettings, separator: str
) -> np.ndarray:
    """The values of a column, with NaN for blank cells and for marks of a missing reading."""
    values = cells.numbers(rows[place], settings.decimal, separator)
    values[np.isin(values, settings.missing_values) | (values >= form.ceiling(place))] = np.nan
    return values


def _times(
    rows: Any, clock: time_columns.TimeColumns, stepless: bool, ends: bool
) -> time_axis.TimeAxis | None:
    """The time axis of the rows, or None if their times are not understood."""
    options = timestamps.candidates(rows, clock.roles)
    times = time_axis.without_step(options) if stepless else time_axis.with_step(options, ends)
    if not times or times.is_even:
        return times
    # Joined downloads may overlap. They are evenly spaced once the runs of repeated rows are gone.
    (kept,) = np.nonzero(~rows.duplicated().to_numpy())
    if 1 < len(kept) < len(rows) and np.mean(np.diff(kept) > 1) <= 0.1:
        once = time_axis.with_step([x._replace(local=x.local.iloc[kept]) for x in options], ends)
        if once and once.is_even:
            return once._replace(order=kept[once.order])
    return times
