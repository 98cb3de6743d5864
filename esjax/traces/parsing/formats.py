"""Recognising the standard formats of weather files, and supplying what each leaves unsaid."""

import io
import itertools
import math
import re
from typing import NamedTuple

from esjax.extras import require
from esjax.traces.parsing.layout import RawTable

_EPW_MARKS = {"temp_air": 99.9, "temp_dew": 99.9, "relative_humidity": 999, "wind_speed": 999}
_EPW_MARKS |= dict.fromkeys(("ghi", "dni", "dhi", "etr", "etrn", "ghi_infrared"), 9999)
_EPW_MARKS |= {"wind_direction": 999, "zenith_luminance": 9999, "atmospheric_pressure": 999_999}
_EPW_MARKS |= {
    f"{part}_illum": 999_900 for part in ("global_hor", "direct_normal", "diffuse_horizontal")
}
_MAX_METADATA = 200  # lines
_SLOPE = re.compile(r"(?i)(?:^\W*|\.)(?:slope|tilt)(?:\.value)?[\s:=]+(\d+(?:\.\d+)?)")
_IN_PLANE = re.compile(r"(?i)\(i\)|(?<![a-z])(poa|gti|tilt(ed)?)(?![a-z])")
_TIME_OFFSET = re.compile(r"Irradiance Time Offset \(h\): ?(-?\d\.\d+)")


class FileFormat(NamedTuple):
    """The format of a table, with the names of its columns."""

    name: str
    headers: list[list[str]]  # at least one row, whose names may be empty
    stamps_end: bool = False  # a stamp marks the end of its interval

    def ceiling(self, column: int) -> float:
        """The value at and above which a column's reading is the format's mark for missing."""
        marks = _EPW_MARKS if self.name == "EPW" else {}
        return marks.get(self.headers[0][column], math.inf)


def is_tilted(table: RawTable, form: FileFormat, column: str) -> bool:
    """Whether a column holds the light on a sloping plane."""
    slopes = [float(x[1]) for x in map(_SLOPE.search, metadata(table, form)) if x]
    return bool(_IN_PLANE.search(column)) and slopes[:1] != [0]


def instant(table: RawTable, form: FileFormat) -> float | None:
    """The seconds into its step at which a reading holds, if it is from a satellite's image."""
    if offset := _TIME_OFFSET.search("\n".join(metadata(table, form))):
        return float(offset[1]) % 1 * 3600
    return 0.0 if form.name in ("PVGIS hourly", "NSRDB") else None


def recognise(table: RawTable) -> FileFormat:
    """The format of a table, which is "delimited" if it is none of the known ones."""
    titles = [" ".join(row).lower() for row in table.above]
    names = [name.lower() for name in table.headers[0]] if table.headers else []
    width = table.rows.shape[1]
    headers = table.headers or [[""] * width]
    if any(title.startswith("data periods") for title in titles) and 22 <= width <= 35:
        return FileFormat("EPW", [_epw_names()[:width]], stamps_end=True)
    if any(" version " in title for title in titles[:4]) and not names and width == 48:
        return FileFormat("SURFRAD", [require("pvlib.iotools.surfrad", "traces").SURFRAD_COLUMNS])
    for name, mark, stamps_end in (
        ("TMY3", "ghi source", True),
        ("SolarAnywhere", "observationtime(lst)", True),
        ("PVGIS", "time(utc)", False),
        ("PVGIS hourly", "h_sun", False),
        ("MIDC", "date (mm/dd/yyyy)", False),
    ):
        if mark in names:
            return FileFormat(name, headers[:1], stamps_end)
    if len(titles) > 1 and titles[0].startswith("toa5"):  # its names are on the second line
        return FileFormat("TOA5", [table.above[1][:width]])
    if any(title.startswith("nsrdb") for title in titles):
        return FileFormat("NSRDB", headers[:1])
    return FileFormat("delimited", headers)


def metadata(table: RawTable, form: FileFormat) -> list[str]:
    """What a file says beside its data, as lines such as "latitude: 45.0".

    Formats that give their site by position, or as a row of names over a row of values, are
    rewritten in that form.
    """
    above = table.above[:_MAX_METADATA]
    lines = [" ".join(row).strip()[:300] for row in above] + [x[:300] for x in table.legend]
    pairs = [x for names, values in itertools.pairwise(above[:3]) for x in zip(names, values)]
    if form.name in ("TMY3", "SolarAnywhere") and above:
        pairs = list(zip(("timezone", "latitude", "longitude"), above[0][3:]))
    elif form.name == "EPW":
        pairs = list(zip(("latitude", "longitude", "timezone"), above[0][6:]))
    elif form.name == "SURFRAD":  # all its stations are in the west, whatever the sign
        pairs = list(zip(("latitude", "longitude"), (above[-1][0], f"{above[-1][1]} W")))
    # PVGIS writes UTC even in its EPW files, whose header names the local zone.
    if form.name.startswith(("PVGIS", "SURFRAD")) or "Irradiance Time Offset" in str(lines):
        pairs.insert(0, ("timezone", "UTC"))
    return [f"{key}: {value}"[:300] for key, value in pairs] + lines


def _epw_names() -> list[str]:
    """pvlib's names for the columns of an EPW file, which has no header row."""
    row = ",".join(["2001", *["1"] * 34])
    sample = "LOCATION,a,b,c,d,0,0,0,0,0\n" + "-\n" * 7 + f"{row}\n"
    return list(require("pvlib.iotools", "traces").read_epw(io.StringIO(sample))[0].columns)
