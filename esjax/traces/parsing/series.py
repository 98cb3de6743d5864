"""Finding the time and the readings in the tables of some files, and what the files say of them."""

import dataclasses
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from esjax.arrays.checks import InputError
from esjax.traces import reading_kinds
from esjax.traces.measurements import Measurements
from esjax.traces.parsing import cells, columns, ordering, time_columns
from esjax.traces.parsing.containers import open_table
from esjax.traces.parsing.layout import RawTable, check_cells
from esjax.traces.parsing.metadata import Metadata
from esjax.traces.parsing.timestamps import without_zones
from esjax.traces.reading import ReadSettings
from esjax.traces.site import Site

_END = re.compile(r"(?i)(?<![a-z])end(ing)?(?![a-z])")  # as in period_end, or hour ending
_METADATA = re.compile(r"(?i)(lat|latitude|lon|lng|longitude|units?|unit.of.measure\w*)\b")
_EPW_MINUTE = 4  # the position of that column

_Fact = TypeVar("_Fact")


def read_series(
    sources: Mapping[str, Path | pd.Series | pd.DataFrame], settings: ReadSettings
) -> Measurements:
    """The one series in some files or a pandas object, given by the names that messages use."""
    settings, own_site = settings.validated(), settings.site()
    first, *others = sources
    joint_name = f"{first} and {len(others)} more" if others else first
    tables, doubts = {}, []
    try:
        for name, source in sources.items():
            tables[name] = table = open_table(source, settings.encoding, settings.decimal)
            doubts += [doubt for doubt in table.doubts if doubt not in doubts]
            check_cells(sum(len(x.rows) for x in tables.values()), table.rows.shape[1])
        name = joint_name  # from here on, an error is about all the files
        found = _series(tables, settings, own_site)
    except InputError as error:
        raise InputError("; ".join([f"{name}: {error}", *doubts])) from None
    return dataclasses.replace(found, _source=joint_name, _doubts=(*doubts, *found._doubts))


def _series(tables: dict[str, RawTable], settings: ReadSettings, own_site: Site) -> Measurements:
    """The series in the joined tables. `own_site` is what the user has said of the site."""
    files = {file: Metadata(table) for file, table in tables.items()}
    form, headers = _agreed("columns", {file: (x.format, x.headers) for file, x in files.items()})
    first, names, readings = next(iter(files.values())), headers[0], settings.readings
    rows, stepless = first.table.rows, readings in ("events", "held")
    if len(tables) > 1:  # a row's label then names its file as well as its line
        rows = pd.concat(x.rows.add_suffix(f" of {file}", axis=0) for file, x in tables.items())
    rows, clock_zone = without_zones(columns.select(rows, headers, settings.where))

    # Which columns hold the time, and which `places` add up to a reading.
    places = columns.chosen(headers, settings.column)
    if settings.time:
        clock = time_columns.given(rows, headers, settings.time)
    else:
        clock = time_columns.guess(rows, names, places, stepless)
    if form == "EPW" and rows[_EPW_MINUTE].nunique() == 1:  # an hourly file's minute means nothing
        clock.roles.pop("minute", None)
    taken = [*clock.columns, *(columns.find(headers, key, "where") for key in settings.where)]
    # A column that never changes, such as "latitude" or "unit", is metadata.
    unchanging = [i for i in rows if _METADATA.match(names[i]) and rows[i].nunique() == 1]
    if not places and readings != "events":
        places = [columns.obvious(rows, names, taken + unchanging)]
    taken += places
    if clock.columns:  # a remark between the rows has text for a time, and no reading
        others = rows[places] if places else rows.drop(columns=clock.columns[0])
        lone_times = rows[clock.columns[0]][(others == "").all(axis=1)]
        rows = rows.drop(lone_times.index[lone_times.map(cells.kind) == "text"])

    # The readings, in the order of their times.
    name = " + ".join(names[place] for place in places)
    parts = [cells.numbers(rows[i], settings.decimal, first.table.separator) for i in places]
    marks = [*cells.MISSING_MARKS, *settings.missing_values]
    for place, part in zip(places, parts):
        part[np.isin(part, marks) | (part >= first.ceiling(names[place]))] = np.nan
    values = np.sum(parts, axis=0) if parts else np.ones(len(rows))
    if np.isnan(values).all():
        raise InputError(f"column {places[0]} ({name[:40]}) has no readings; choose another")
    time_names = [names[i] for i in clock.roles.values()]
    ends = form in ("EPW", "TMY3", "SolarAnywhere") or any(map(_END.search, time_names))
    doubts: list[str] = []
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
    if form in ("delimited", "TOA5"):
        labels = [i for i in rows if i not in taken and not time_columns.is_part(names[i])]
        doubts += columns.check_one_series(rows[labels], names, values, times, readings == "events")
    doubts += reading_kinds.suspicions(values, name, times, readings)

    # What each file says of the unit and the site.
    constants = [f"{names[i]}: {rows[i].iloc[0]}"[:300] for i in unchanging]
    unit, description = None, ""
    if places:
        is_only = not any(
            cells.mostly(rows[i], "number") for i in rows if i not in taken + unchanging
        )
        units = {file: x.unit(places[0], constants, is_only) for file, x in files.items()}
        _agreed("units", {file: x and x.unit for file, x in units.items()})
        own_labels, naming, _, _ = first.texts(places[0])
        unit, description = next(iter(units.values())), " ".join(own_labels + naming)
    zone = times.utc_offset if times and clock_zone is None else clock_zone
    given = own_site.completed_by(Site(utc_offset=zone))
    sites = {file: given.completed_by(x.site(constants, time_names)) for file, x in files.items()}
    site = _agreed("sites or time zones", sites)

    found = Measurements(
        reading_kinds.gains(values) if readings == "counter" else values,
        _time_axis=times,
        _format=form,
        _position=places[0] if places else None,
        _name=name,
        _skipped=sum(table.skipped + len(table.rows) for table in tables.values()) - len(rows),
        _readings=readings or "amount",
        _doubts=tuple(doubts),
        _unit=unit,
        _site=site if times and not times.is_elapsed else site._replace(utc_offset=None),
        _is_sunlight=own_site.latitude is not None,
        _names=tuple(names),
        _description=description,
        _is_tilted=first.is_tilted(name),
        _instant=first.instant(),
    )
    return found._stamped_at(settings.stamps) if settings.stamps else found


def _agreed(what: str, facts: dict[str, _Fact]) -> _Fact:
    """A fact, given by file, on which all the files must agree if they are to be one series."""
    first, *others = facts
    for name in others:
        if facts[name] != facts[first]:
            raise InputError(
                f"the {what} of {name} and of {first} differ; list only the files of one series"
            )
    return facts[first]
