"""Reading one column of a measured file, stage by stage."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.traces import (
    cells,
    column_units,
    columns,
    formats,
    multiple_series,
    reading_kinds,
    time_axis,
    time_columns,
    timestamps,
)
from esjax.traces.containers import open_table
from esjax.traces.layout import RawTable
from esjax.traces.measurements import Measurements


class TraceWarning(UserWarning):
    """A file was read in a way that may be wrong. The message names the setting that decides."""


_END = re.compile(r"(?i)(?<![a-z])end(ing)?(?![a-z])")  # as in period_end, or hour ending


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
) -> Measurements:
    """Reads one series from delimited text, JSON, xlsx or parquet, which may be in gzip or zip.

    Args:
      path: the file, or a pandas Series or DataFrame with its times in the index.
      column: a name, or a position from 0. By default it is the global irradiance, or else the
        only column of readings; events are counted.
      decimal: "." or ",", for a file that leaves it open.
      missing_values: numbers that mark a missing reading, beside the usual ones such as -9999.
      readings: "amount" for each row's step, "counter" for a running total, "events" for a row
        for each packet, or "held" for a value that lasts until the next row. By default they are
        amounts, with a warning if they do not look it.
      time: the column or columns of the time, if they are not found. A part or a unit may follow
        a name or position, as in `["0 [doy]", "1 [hhmm]"]` or `"uptime [ms]"`.
      where: the value that a row must have in each of some columns, as in `{"mote": 1}`.
      encoding: that of the text, such as "cp932". By default it is detected.

    Example:
      >>> with open("sun.csv", "w") as file:
      ...     print("time,GHI", "09:00,200", "10:00,400", "11:00,600", sep="\\n", file=file)
      >>> facts = esjax.traces.read("sun.csv").facts()
      >>> facts["step_seconds"], facts["mean"]
      (3600.0, 400.0)
    """
    if decimal not in (None, ".", ","):
        raise checks.refuse("decimal", "'.' or ','", decimal)
    if not (encoding is None or isinstance(encoding, str)):
        raise checks.refuse("encoding", "a name such as 'cp932'", encoding)
    if not (where is None or isinstance(where, Mapping)):
        raise checks.refuse("where", "a table of columns and their values", where)
    if readings is not None:
        readings = checks.choice("readings", readings, reading_kinds.READINGS)
    column = None if column is None else _name_or_position("column", column)
    entries = time if isinstance(time, list | tuple) else [time] * (time is not None)
    time = [_name_or_position("time", entry) for entry in entries]
    marks = list(cells.MISSING_MARKS)
    if not (isinstance(missing_values, Sequence) and len(missing_values) == 0):
        marks += list(np.atleast_1d(checks.reals("missing_values", missing_values, low=-1e18)).flat)
    pandas = require("pandas", "traces")
    if not isinstance(path, str | os.PathLike | pandas.Series | pandas.DataFrame):
        raise checks.refuse("path", "a file's path or a pandas Series", path)
    source = path if isinstance(path, str | os.PathLike) else type(path).__name__
    doubts: list[str] = []
    try:
        table, doubts = open_table(path, decimal, encoding, column)
        found = _read(table, [*doubts], column, decimal, marks, readings, time, where or {})
    except InputError as error:
        raise InputError("; ".join([f"{source}: {error}", *doubts])) from None
    for doubt in found._doubts:
        warnings.warn(f"{source}: {doubt}", TraceWarning, stacklevel=2)
    return found


def read_quietly(*arguments: Any, **settings: Any) -> Measurements:
    """`read`, for a caller that shows the doubts in its own way."""
    with warnings.catch_warnings(action="ignore", category=TraceWarning):
        return read(*arguments, **settings)


def _name_or_position(field: str, value: Any) -> str | int:
    return value if isinstance(value, str) else checks.count(field, value, low=0)


def _read(
    table: RawTable,
    doubts: list[str],
    column: str | int | None,
    decimal: str | None,
    marks: list[float],
    readings: str | None,
    time: Sequence[str | int],
    where: Mapping[Any, Any],
) -> Measurements:
    form = formats.recognise(table)
    names, stepless = form.headers[0], readings in ("events", "held")
    rows = columns.select(table.rows, form.headers, where)
    place = None if column is None else columns.find(form.headers, column)
    if time:
        clock = time_columns.given(rows, form.headers, time)
    else:
        clock = time_columns.guess(rows, names, place, stepless)
    if form.name == "EPW" and rows[4].nunique() == 1:  # an hourly file's minute means nothing
        clock.roles.pop("minute", None)
    taken = [*clock.columns, *(columns.find(form.headers, key, "where") for key in where)]
    if place is None and readings != "events":
        place = columns.obvious(rows, names, taken)
    if clock.columns:  # a remark between the rows has neither a time nor a reading
        others = rows.drop(columns=clock.columns[0]) if place is None else rows[[place]]
        is_text = rows[clock.columns[0]].map(cells.kind) == "text"
        rows = rows[~is_text | (others != "").any(axis=1)]

    values = np.ones(len(rows))
    if place is not None:
        values = cells.numbers(rows[place], decimal, table.separator)
        values[np.isin(values, marks) | (values >= form.ceiling(place))] = np.nan
        if np.isnan(values).all():
            raise InputError(
                f"column {place} ({names[place][:40]}) has no readings; choose another"
            )
        taken.append(place)

    ends = form.stamps_end or any(_END.search(names[i]) for i in clock.roles.values())
    times = _times(rows, clock, stepless, ends)
    if not times and time:
        raise time_columns.not_understood(rows, clock.columns)
    if not times and stepless:
        raise InputError(f"readings: {readings} need a time for each row; name it with time")
    if times:
        rows, values = rows.iloc[times.order], values[times.order]
        doubts += [clock.doubt] * bool(clock.doubt)

    if form.name in ("delimited", "TOA5"):
        doubts += multiple_series.check(
            rows, names, taken, values, times, adds_up=readings == "events"
        )
    name = "" if place is None else names[place]
    doubts += reading_kinds.suspicions(values, name, times, readings)
    if readings == "counter":
        values = reading_kinds.increments(values)
    skipped = table.skipped + len(table.rows) - len(rows)
    readings = readings or "amount"
    unit = None if place is None else column_units.shown(table, form, place)
    return Measurements(
        values, times, form.name, place, name, skipped, readings, tuple(doubts), unit
    )


def _times(
    rows: Any, clock: time_columns.TimeColumns, stepless: bool, ends: bool
) -> time_axis.TimeAxis | None:
    options = timestamps.candidates(rows, clock.roles)
    times = time_axis.instants(options) if stepless else time_axis.timing(options, ends)
    if not times or times.is_even:
        return times
    # Downloads that overlap widely are even once their long runs of copies are left out.
    (kept,) = np.nonzero(~rows.duplicated().to_numpy())
    if 1 < len(kept) < len(rows) and np.mean(np.diff(kept) > 1) <= 0.1:
        once = time_axis.timing([x._replace(local=x.local.iloc[kept]) for x in options], ends)
        if once and once.is_even:
            return once._replace(order=kept[once.order])
    return times
