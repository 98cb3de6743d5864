"""Finding the time and the readings in the tables of some files, and what the files say of them."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.traces import reading_kinds, site
from esjax.traces.measurements import STAMPS, Measurements
from esjax.traces.parsing import cells, column_units, columns, formats, ordering, time_columns
from esjax.traces.parsing.containers import open_table
from esjax.traces.parsing.layout import RawTable, check_cells
from esjax.traces.parsing.timestamps import without_zones
from esjax.traces.reading import ReadSettings
from esjax.traces.site import Site

_END = re.compile(r"(?i)(?<![a-z])end(ing)?(?![a-z])")  # as in period_end, or hour ending
_METADATA = re.compile(r"(?i)(lat|latitude|lon|lng|longitude|units?|unit.of.measure\w*)\b")

_Fact = TypeVar("_Fact")


def read_series(
    sources: Mapping[str, Path | pd.Series | pd.DataFrame], settings: ReadSettings
) -> Measurements:
    """The one series in some files or a pandas object, given by the names that messages use."""
    settings = _validated(settings)
    own_site = site.given(settings.latitude, settings.longitude, settings.timezone)
    first, *others = sources
    whole = f"{first} and {len(others)} more" if others else first
    tables, doubts = {}, []
    try:
        for name, source in sources.items():
            tables[name], more = open_table(source, settings)
            doubts += [doubt for doubt in more if doubt not in doubts]
            check_cells(sum(len(x.rows) for x in tables.values()), tables[name].rows.shape[1])
        name = whole
        found = _series(tables, settings, own_site)
    except InputError as error:
        raise InputError("; ".join([f"{name}: {error}", *doubts])) from None
    return dataclasses.replace(found, _source=whole, _doubts=(*doubts, *found._doubts))


def _validated(given: ReadSettings) -> ReadSettings:
    """The settings in one form: `time` and `missing_values` as lists, and `where` as a table."""

    def name_or_position(field: str, value: object) -> str | int:
        return value if isinstance(value, str) else checks.count(field, value, low=0)

    def choice(field: str, value: object, known: Sequence[str]) -> str | None:
        return None if value is None else checks.choice(field, value, known)

    column, time, marks = given.column, given.time, given.missing_values
    if given.decimal not in (None, ".", ","):
        raise checks.refuse("decimal", "'.' or ','", given.decimal)
    if not isinstance(given.encoding, str | None):
        raise checks.refuse("encoding", "a name such as 'cp932'", given.encoding)
    if not isinstance(given.where, Mapping | None):
        raise checks.refuse("where", "a table of columns and their values", given.where)
    if not (isinstance(marks, Sequence) and len(marks) == 0):
        marks = np.ravel(checks.reals("missing_values", marks, low=-1e18))
    if not isinstance(time, list | tuple):
        time = [] if time is None else [time]
    return dataclasses.replace(
        given,
        column=None if column is None else name_or_position("column", column),
        missing_values=[*cells.MISSING_MARKS, *marks],
        readings=choice("readings", given.readings, reading_kinds.READINGS),
        stamps=choice("stamps", given.stamps, STAMPS),
        time=[name_or_position("time", entry) for entry in time],
        where=given.where or {},
    )


def _series(tables: dict[str, RawTable], settings: ReadSettings, own_site: Site) -> Measurements:
    first, readings = next(iter(tables.values())), settings.readings
    form = _agreed("columns", {name: formats.recognise(table) for name, table in tables.items()})
    names, stepless = form.headers[0], readings in ("events", "held")
    rows = first.rows
    if len(tables) > 1:  # a row's label then names its file as well as its line
        rows = pd.concat(x.rows.add_suffix(f" of {file}", axis=0) for file, x in tables.items())
    rows = columns.select(rows, form.headers, settings.where)
    rows, clock_zone = without_zones(rows)

    # Which columns hold the time, and which add up to a reading.
    places = columns.chosen(form.headers, settings.column)
    if settings.time:
        clock = time_columns.given(rows, form.headers, settings.time)
    else:
        clock = time_columns.guess(rows, names, places[0] if places else None, stepless)
    if form.name == "EPW" and rows[4].nunique() == 1:  # an hourly file's minute means nothing
        clock.roles.pop("minute", None)
    taken = [*clock.columns, *(columns.find(form.headers, key, "where") for key in settings.where)]
    # A column that never changes, such as "latitude" or "unit", is metadata.
    constants = [i for i in rows if _METADATA.match(names[i]) and rows[i].nunique() == 1]
    labels = [f"{names[i]}: {rows[i].iloc[0]}"[:300] for i in constants]
    if not places and readings != "events":
        places = [columns.obvious(rows, names, taken + constants)]
    taken += places
    if clock.columns:
        rows = _without_remarks(rows, clock.columns[0], places)

    # The readings, in the order of their times.
    name = " + ".join(names[place] for place in places)
    parts = [cells.numbers(rows[place], settings.decimal, first.separator) for place in places]
    for place, part in zip(places, parts):
        part[np.isin(part, settings.missing_values) | (part >= form.ceiling(place))] = np.nan
    values = np.sum(parts, axis=0) if parts else np.ones(len(rows))
    if np.isnan(values).all():
        raise InputError(f"column {places[0]} ({name[:40]}) has no readings; choose another")
    time_names = [names[i] for i in clock.roles.values()]
    ends = form.stamps_end or any(map(_END.search, time_names))
    doubts = []
    if times := ordering.time_axis(rows, clock.roles, stepless, ends):
        rows, values = rows.iloc[times.order], values[times.order]
        doubts += clock.doubts
    elif settings.time:
        raise InputError(
            f"time: {' '.join(rows[clock.columns].iloc[0])[:60]!r} is not understood; name its "
            "columns from the year down, or say what each holds, as in '0 [doy]' or 'uptime [ms]'"
        )
    elif stepless:
        raise InputError(f"readings: {readings} need a time for each row; name it with time")
    if form.name in ("delimited", "TOA5"):
        timed = taken + [i for i in rows if time_columns.is_part(names[i])]
        doubts += columns.check_one_series(rows, names, timed, values, times, readings == "events")
    doubts += reading_kinds.suspicions(values, name, times, readings)

    # What each file says of the unit and the site.
    is_only = not any(cells.mostly(rows[i], "number") for i in rows if i not in taken + constants)
    zone = times.utc_offset if times and clock_zone is None else clock_zone
    known = own_site.completed_by(Site(utc_offset=zone))
    units, sites = dict.fromkeys(tables), {}
    for file, table in tables.items():
        if places:
            units[file] = column_units.stated(table, form, places[0], labels, is_only)
        stated = site.stated(labels + formats.metadata(table, form), time_names)
        sites[file] = known.completed_by(stated)
    _agreed("units", {file: unit and unit.unit for file, unit in units.items()})
    measured_at = _agreed("sites or time zones", sites)
    if not times or times.is_elapsed:
        measured_at = measured_at._replace(utc_offset=None)

    found = Measurements(
        reading_kinds.gains(values) if readings == "counter" else values,
        _time_axis=times,
        _format=form.name,
        _position=places[0] if places else None,
        _name=name,
        _skipped=sum(table.skipped + len(table.rows) for table in tables.values()) - len(rows),
        _readings=readings or "amount",
        _doubts=tuple(doubts),
        _unit=next(iter(units.values())),
        _site=measured_at,
        _is_sunlight=own_site.latitude is not None,
        _names=tuple(names),
        _description=column_units.description(first, form, places[0]) if places else "",
        _is_tilted=formats.is_tilted(first, form, name),
        _instant=formats.instant(first, form),
    )
    return found._stamped_at(settings.stamps) if settings.stamps else found


def _agreed(what: str, facts: dict[str, _Fact]) -> _Fact:
    """A fact on which all the files must agree, if they are to be one series."""
    first, *others = facts
    for name in others:
        if facts[name] != facts[first]:
            raise InputError(
                f"the {what} of {name} and of {first} differ; list only the files of one series"
            )
    return facts[first]


def _without_remarks(rows: pd.DataFrame, time: int, places: list[int]) -> pd.DataFrame:
    """Drops the remarks between the rows, which have text for a time and have no reading."""
    others = rows[places] if places else rows.drop(columns=time)
    return rows[(rows[time].map(cells.kind) != "text") | (others != "").any(axis=1)]
