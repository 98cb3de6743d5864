"""Reading one column of a measured file."""

import io
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.traces import cells, stamps, timing
from esjax.traces.layout import Table, find_table
from esjax.traces.measurements import Measurements
from esjax.traces.text import read_text

MAX_BYTES = 2**27
_SUNLIGHT = re.compile(r"ghi|g\([hi]\)|dw_solar|global (psp|cmp\d+|horiz\w*)", re.IGNORECASE)
_EPW_MARKS = {"temp_air": 99.9, "temp_dew": 99.9, "relative_humidity": 999, "wind_speed": 999}
_EPW_MARKS |= dict.fromkeys(("ghi", "dni", "dhi", "etr", "etrn", "ghi_infrared"), 9999)
_EPW_MARKS |= {"wind_direction": 999, "zenith_luminance": 9999, "atmospheric_pressure": 999_999}
_EPW_MARKS |= {
    f"{part}_illum": 999_900 for part in ("global_hor", "direct_normal", "diffuse_horizontal")
}


class _Format(NamedTuple):
    name: str
    headers: list[list[str]]
    stamps_end: bool = False  # a stamp marks the end of its interval


def read(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    decimal: str | None = None,
    missing_values: Sequence[float] = (),
) -> Measurements:
    """Reads TMY3, EPW, NSRDB, PVGIS, SURFRAD, MIDC or any delimited file. Rows keep their order.

    Args:
      path: the file.
      column: a name, or a position from 0. By default it is the global irradiance, or else the
        only column of readings.
      decimal: "." or ",", for a file that leaves it open.
      missing_values: numbers that mark a missing reading, beside the usual ones such as -9999.
    """
    if decimal not in (None, ".", ","):
        raise checks.refuse("decimal", "'.' or ','", decimal)
    if not (column is None or isinstance(column, str)):
        column = checks.count("column", column, low=0)
    marks = list(cells.MISSING_MARKS)
    if not (isinstance(missing_values, Sequence) and len(missing_values) == 0):
        marks += list(np.atleast_1d(checks.reals("missing_values", missing_values, low=-1e18)).flat)
    require("pandas", "traces")
    text = read_text(Path(path), MAX_BYTES)
    try:
        return _read(find_table(text, decimal), column, decimal, marks)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(table: Table, column: str | int | None, decimal: str | None, marks: list[float]) -> Any:
    form, rows = _format(table), table.rows
    names = form.headers[0] if form.headers else [""] * rows.shape[1]
    when = stamps.time_columns(rows, names)
    place = _column(rows, form.headers or [names], when, column)
    if when:  # a remark between the rows has neither a time nor a reading
        rows = rows[(rows[when[0]].map(cells.kind) != "text") | (rows[place] != "")]
    values = cells.numbers(rows[place], decimal, table.separator)
    values[np.isin(values, marks)] = np.nan
    if form.name == "EPW":
        values[values >= _EPW_MARKS.get(names[place], np.inf)] = np.nan
        when = when[:4] if rows[4].nunique() == 1 else when
    if np.isnan(values).all():
        raise InputError(f"column {place} ({names[place][:40]}) has no readings; choose another")

    times = timing.timing(rows, names, when)
    if times and form.stamps_end:
        sub_hourly = form.name == "EPW" and len(when) > 4  # its minutes count from the hour before
        times = times._replace(start=(times.start - times.step - 3600 * sub_hourly) % stamps.DAY)
    if times and times.newest_first:
        values = values[::-1]
    skipped = table.skipped + len(table.rows) - len(rows)
    return Measurements(values, times, form.name, place, names[place], skipped)


def _format(table: Table) -> _Format:
    titles = [" ".join(row).lower() for row in table.above]
    names = [name.lower() for name in table.headers[0]] if table.headers else []
    width = table.rows.shape[1]
    if any(title.startswith("data periods") for title in titles) and 22 <= width <= 35:
        return _Format("EPW", [_epw_names()[:width]], stamps_end=True)
    if any(" version " in title for title in titles[:4]) and not names and width == 48:
        return _Format("SURFRAD", [require("pvlib.iotools.surfrad", "traces").SURFRAD_COLUMNS])
    for name, mark, stamps_end in (
        ("TMY3", "ghi source", True),
        ("PVGIS", "time(utc)", False),
        ("MIDC", "date (mm/dd/yyyy)", False),
    ):
        if mark in names:
            return _Format(name, table.headers[:1], stamps_end)
    if len(titles) > 1 and titles[0].startswith("toa5"):  # units and statistics follow the names
        return _Format("TOA5", [table.above[1][:width]])
    if any(title.startswith("nsrdb") for title in titles):
        return _Format("NSRDB", table.headers[:1])
    return _Format("delimited", table.headers)


def _epw_names() -> list[str]:
    """pvlib's names for the columns, which the format does not give."""
    row = ",".join(["2001", *["1"] * 34])
    sample = "LOCATION,a,b,c,d,0,0,0,0,0\n" + "-\n" * 7 + f"{row}\n"
    return list(require("pvlib.iotools", "traces").read_epw(io.StringIO(sample))[0].columns)


def _column(rows: Any, headers: list[list[str]], when: list[int], wanted: str | int | None) -> int:
    names = headers[0]
    listing = ", ".join(f"{i} {name[:30]}".strip() for i, name in enumerate(names[:40]))
    if isinstance(wanted, int) or (wanted and re.fullmatch(r"[0-9]{1,9}", wanted.strip())):
        if int(wanted) >= len(names):
            raise InputError(f"has no column {wanted}; the columns are {listing}")
        return int(wanted)
    found = _obvious(rows, names, when) if wanted is None else _named(headers, wanted)
    if len(found) == 1:
        return found[0]
    if found or wanted is None:
        options = ", ".join(f"{i} {names[i][:30]}".strip() for i in found[:40]) or listing
        raise InputError(
            f"column: does not single out one; give a name or position among {options}"
        )
    known = [_plain(name) for name in names if name]
    hint = checks.suggest(_plain(wanted), known)
    if not hint.startswith("did you"):
        hint = f"the columns are {listing}" if known else "it has no header, so give a position"
    raise InputError(f"has no column {wanted[:40]!r}; {hint[:400]}")


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).lstrip("# ")


def _without_unit(name: str) -> str:
    return re.sub(r" ?(\([^()]*\)|\[[^\[\]]*\])$", "", _plain(name)[:200])


def _named(headers: list[list[str]], wanted: str) -> list[int]:
    for form, goal in ((str, wanted), (_plain, _plain(wanted)), (_without_unit, _plain(wanted))):
        for header in headers:
            if found := [i for i, name in enumerate(header) if form(name) == goal]:
                return found
    return []


def _obvious(rows: Any, names: list[str], when: list[int]) -> list[int]:
    forms = [(_plain(name), _without_unit(name)) for name in names]
    if sunlight := [i for i, both in enumerate(forms) if any(map(_SUNLIGHT.fullmatch, both))]:
        return sunlight
    sample = rows.iloc[:: max(1, len(rows) // 200)]
    numeric = [i for i in rows if i not in when and (sample[i].map(cells.kind) == "number").any()]
    counters = [[str(first + i) for i in range(len(rows))] for first in (0, 1)]
    return numeric[1:] if numeric[1:] and rows[numeric[0]].tolist() in counters else numeric
