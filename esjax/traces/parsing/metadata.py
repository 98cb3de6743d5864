"""What a file says beside its numbers: its format, its site, and the unit of each column."""

import contextlib
import io
import itertools
import math
import re
import unicodedata

from esjax import quantities
from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.quantities import IRRADIANCE, IRRADIATION
from esjax.traces.measurements import ColumnUnit
from esjax.traces.parsing.layout import RawTable, Row, padded
from esjax.traces.site import ZONES, Site, utc_offset

_MAX_LINES, _MAX_LENGTH = 200, 300  # of the metadata that is searched, and of each line

# The standard formats. Some are known by the name of a column.
_MARKERS = {
    "ghi source": "TMY3",
    "observationtime(lst)": "SolarAnywhere",
    "time(utc)": "PVGIS",
    "h_sun": "PVGIS hourly",
    "date (mm/dd/yyyy)": "MIDC",
}
_FIXED_UNITS = {  # by format, and by a pattern for the column's name
    "EPW": {r"ghi|dni|dhi|etrn?": "Wh/m2"},
    "SURFRAD": {r"[du]w_solar|direct_n|diffuse": "W/m2"},
    "NSRDB": {r"(clearsky )?(ghi|dni|dhi)": "W/m2"},
    "PVGIS": {r"g[bdr]?\([hin]\)": "W/m2", "p": "W"},
}
_EPW_MARKS = {  # of a missing reading, by a pattern for the column's name
    r"temp_air|temp_dew": 99.9,
    r"relative_humidity|wind_speed|wind_direction": 999,
    r"ghi|dni|dhi|etrn?|ghi_infrared|zenith_luminance": 9999,
    r"\w+_illum": 999_900,
    r"atmospheric_pressure": 999_999,
}

# The site, and the sensor.
_DEGREES = (  # "Latitude (deg): 45.2 S": the number, and any word that makes it negative
    r"(?i)(?<![a-z])(?:{})(?: ?[(\[][^()\[\]]*[)\]])?[\s:=]*([-+]?\d+(?:[.,]\d+)?)"
    r"(?:[^a-z]{{0,14}}({})\b)?"
)
_LATITUDE = re.compile(_DEGREES.format(r"lat|latitude|coordinates: \S+", "s|south"))
_LONGITUDE = re.compile(_DEGREES.format("lon|lng|longitude|coordinates", "w|west"))
_ZONE_NAMES = "|".join(["utc", "gmt", *(name for name in ZONES if name != "Z")])
# "UTC+2" or "CET"; then a line such as "Time Zone: -7", with the text after the key as its group.
_ZONE = re.compile(rf"(?<![A-Za-z])({_ZONE_NAMES})(?![A-Za-z])( ?[-+]\d\d?(\.\d+)?:?(\d\d)?)?")
_ZONE_KEY = re.compile(r"(?i)(?:^\W*|\.)(?:time.?(?:zone|standard|reference)|tz|utc.?offset)(.*)")
# A line such as "Slope: 35"; then a name such as "G(i)" or "poa_global".
_SLOPE = re.compile(r"(?i)(?:^\W*|\.)(?:slope|tilt)(?:\.value)?[\s:=]+(\d+(?:\.\d+)?)")
_IN_PLANE = re.compile(r"(?i)\(i\)|(?<![a-z])(poa|gti|tilt(ed)?)(?![a-z])")
_TIME_OFFSET = re.compile(r"Irradiance Time Offset \(h\): ?(-?\d\.\d+)")

# Finds a unit among other words, in any case. Whatever joins an area or a time to it means "per".
_UNIT = re.compile(  # "kWh/m2/day", "W m-2" or "watts_per_m2"
    r"(?i)(?<![a-z])(?P<prefix>kilo|milli|mega|micro|[kmu\u03bc])?"
    r"(?P<base>(?:watts?|w)(?:[-_. *\u00b7]?(?:hours?|hr?))?|joules?|j|cal)"
    r"(?:[-_ ./*\u00b7]*(?:per[-_ ]?)?(?P<area>c?m|ft)(?:\^|\*\*)?\{?-?2\}?)?"
    r"(?:(?: ?/ ?|[-_ ]per[-_ ]|[ _.](?=[a-z]+\^?-1))(?P<time>day|d|hour|hr|h|min|s)(?:\^?-1)?)?"
    r"(?![a-z0-9])"
)
_LENGTH = r"(?:(c|centi)?m(?:et(?:er|re)s?)?)"
_SQUARE = re.compile(  # an area that is spelled out: "square metre" or "m*m"
    rf"(?i)sq(?:uare)?[-_ .]*{_LENGTH}|{_LENGTH}[-_ .]*(?:sq(?:uared?)?|\* ?c?m|(?<=[res])\^?-?2)"
)
_PREFIXES = {"kilo": "k", "milli": "m", "mega": "M", "micro": "u", "\u03bc": "u"}
_LIGHT = re.compile(r"(?i)(?<![a-z])k?(lux|lx)(?![a-z])|illum|langley|[u\u03bc]mol|btu")
_OTHER_UNIT = re.compile(  # "mV", "ADC counts" or "%"
    r"(?<![A-Za-z])([mu]?[VA]|m[va]|fc|[Ll]y|PAR|PPFD|ADC|adc|counts?|volts?|mol)(?![A-Za-z])"
    r"|%|k[WJ]|MJ|(?<=[a-z])(Lux|Wh)"
)
_BRACKETS = re.compile(r"[(\[]([^()\[\]]+)[)\]]")
_NO_UNIT = re.compile(r"(?i)[hin]|[gd][hnt]i|poa|avg|average|mean|global|horizontal")  # in brackets
_FACTOR = r"(0[.,]\d+|10+|1e-?\d|10\^-?\d)"  # "0.1", "100" or "1e-3"
# What changes the unit beside it: "0.1 " or "tenths of " before, and " x 10" or "/nm" after.
_FACTOR_BEFORE = re.compile(rf"({_FACTOR}|/|tenths of)[ _x*]*$", re.IGNORECASE)
_FACTOR_AFTER = re.compile(rf" ?/|[ _)\]]*[x*\u00d7] ?{_FACTOR}|[ _.]+(c?m|nm|sr)\b")
_UNIT_LINE = re.compile(r"(?i)(?:^\W*|\.)units?(?:.of.measure\w*)?[\s:=]+(.+)")  # "# Units: Wh"


class Metadata:
    """What one file says of itself, and what its format leaves unsaid.

    Attributes:
      format: the name of a standard format, or else "delimited".
      headers: the rows of names and units. There is at least one, whose names may be empty.
      lines: the text around the data, as in "latitude: 45.0".
    """

    def __init__(self, table: RawTable) -> None:
        self.table = table
        self.format, self.headers = _recognised(table)
        above = table.above[:_MAX_LINES]
        lines = [" ".join(row).strip() for row in above] + list(table.legend)
        # Some formats give their site by position, and others as names over a row of values.
        pairs = [x for names, values in itertools.pairwise(above[:3]) for x in zip(names, values)]
        if self.format in ("TMY3", "SolarAnywhere") and above:
            pairs = list(zip(("timezone", "latitude", "longitude"), above[0][3:]))
        elif self.format == "EPW":
            pairs = list(zip(("latitude", "longitude", "timezone"), above[0][6:]))
        elif self.format == "SURFRAD":  # all its stations are in the west, whatever the sign
            latitude, longitude = padded(above[-1], 2)
            pairs = [("latitude", latitude), ("longitude", f"{longitude} W")]
        # PVGIS writes UTC even in its EPW files, whose header names the local zone.
        if self.format.startswith(("PVGIS", "SURFRAD")) or "Irradiance Time Offset" in str(lines):
            pairs.insert(0, ("timezone", "UTC"))
        self.lines = [x[:_MAX_LENGTH] for x in [f"{key}: {value}" for key, value in pairs] + lines]

    def ceiling(self, name: str) -> float:
        """The value at and above which a column's reading is the format's mark for missing."""
        marks = _EPW_MARKS if self.format == "EPW" else {}
        return next((marks[pattern] for pattern in marks if re.fullmatch(pattern, name)), math.inf)

    def is_tilted(self, name: str) -> bool:
        """Whether a column holds the light on a sloping plane."""
        slopes = [float(found[1]) for found in map(_SLOPE.search, self.lines) if found]
        return bool(_IN_PLANE.search(name)) and slopes[:1] != [0]  # unless it is said to be level

    def instant(self) -> float | None:
        """The seconds into its step at which a reading holds, if it is from a satellite's image."""
        if offset := _TIME_OFFSET.search("\n".join(self.lines)):
            return float(offset[1]) % 1 * 3600
        return 0.0 if self.format in ("PVGIS hourly", "NSRDB") else None

    def site(self, constants: list[str], time_names: list[str]) -> Site:
        """The site that the file states in its lines, or in the names of its time columns.

        `constants` are further lines, such as "lat: 45", for the columns that never change.
        """
        lines, names = constants + self.lines, list(filter(None, time_names))
        zones = [_zone_in(name) for name in names]
        for line in lines:
            if key := _ZONE_KEY.search(line):  # as in "Time Zone: -7" or "utc_offset_seconds: 3600"
                seconds = re.fullmatch(r".?seconds[\s:=]+(-?\d{1,5})", key[1])
                number = float(seconds[1]) if seconds else utc_offset(key[1].lstrip(" :="))
                zones += [_zone_in(key[1]), number]
            elif any(re.match(rf"\W*{re.escape(name)} *[=:] *\D", line) for name in names):
                zones.append(_zone_in(line))  # the line explains a time column
        offset = next((zone for zone in zones if zone is not None), None)
        return Site(_degrees(_LATITUDE, lines, 90), _degrees(_LONGITUDE, lines, 360), offset)

    def unit(self, column: int, constants: list[str], is_only: bool) -> ColumnUnit | None:
        """The unit that the file states for a column, or None if it says nothing of one.

        The format decides if it can. Otherwise the first of these that mentions a unit does: the
        column's name and the cells above it, a line that names the column, and a line such as
        "unit: Wh" if this `is_only` column of readings. `constants` are as for `site`.
        """
        for pattern, unit in _FIXED_UNITS.get(self.format.split()[0], {}).items():
            if re.fullmatch(pattern, _plain(self.headers[0][column]).lower()):
                return ColumnUnit(self.format, unit)
        labels, naming, titles, legend = self.texts(column)
        unit_texts = [x[1] for x in map(_UNIT_LINE.search, constants or titles + legend) if x]
        sources = (labels, True), (naming, False), (unit_texts if is_only else [], True)
        for texts, is_label in sources:  # units that disagree, or are not understood, give a doubt
            if found := [x for text in texts for x in _units(text, is_label)]:
                agree = len({x.unit for x in found}) == 1
                return found[0] if agree else found[0]._replace(unit=None)
            if is_label and (doubt := next(filter(_has_other_unit, texts), None)):
                return ColumnUnit(doubt, None)
        # A unit in any other line may be this column's or another's.
        others = (x for line in titles + unit_texts for x in _units(line, is_label=False))
        return next((x._replace(unit=None) for x in others if x.unit != "W/m2"), None)

    def texts(self, column: int) -> tuple[list[str], list[str], list[str], list[str]]:
        """A column's own labels, the lines that name it, and all the titles and lines of legend."""
        names = [header[column] for header in self.headers if header[column]]
        above = self.table.above[-_MAX_LINES:]
        cells = [padded(row, column + 1)[column] for row in above]
        top = len(above)  # the row at which the titles end and the column's own labels begin
        if names:
            top = max((i for i, cell in enumerate(cells) if cell == names[-1]), default=0)
        titles = [_plain(" ".join(row).strip()) for row in above[:top]]
        legend = list(map(_plain, self.table.legend))
        # Any of the column's names, as a whole word. With no names, "(?!)" matches nothing.
        word = re.compile("|".join(rf"(?<!\w){re.escape(name)}(?!\w)" for name in names) or "(?!)")
        # A footer may also hold a column's total, whose unit is not that of its readings.
        naming = [x for x in legend if word.match(x) or (word.search(x) and "unit" in x.lower())]
        naming += filter(word.search, titles)
        return list(map(_plain, names + cells[top:])), naming, titles, legend


def _recognised(table: RawTable) -> tuple[str, list[Row]]:
    """The name of a table's format, and its rows of names."""
    titles = [" ".join(row).lower() for row in table.above]
    width = table.rows.shape[1]
    headers = table.headers or [[""] * width]
    if any(title.startswith("data periods") for title in titles) and 22 <= width <= 35:
        return "EPW", [_epw_names()[:width]]
    if any(" version " in title for title in titles[:4]) and not table.headers and width == 48:
        return "SURFRAD", [require("pvlib.iotools.surfrad", "traces").SURFRAD_COLUMNS]
    for marker, name in _MARKERS.items():
        if marker in map(str.lower, headers[0]):
            return name, headers[:1]
    if len(titles) > 1 and titles[0].startswith("toa5"):  # its names are on the second line
        return "TOA5", [padded(table.above[1], width)]
    if any(title.startswith("nsrdb") for title in titles):
        return "NSRDB", headers[:1]
    return "delimited", headers


def _epw_names() -> list[str]:
    """pvlib's names for the columns of an EPW file, which has no header row."""
    row = ",".join(["2001", *["1"] * 34])
    sample = "LOCATION,a,b,c,d,0,0,0,0,0\n" + "-\n" * 7 + f"{row}\n"
    return list(require("pvlib.iotools", "traces").read_epw(io.StringIO(sample))[0].columns)


def _zone_in(text: str) -> float | None:
    """The seconds east of UTC of the first zone that a text names, or None."""
    found = _ZONE.search(text)
    return utc_offset(found[0]) if found else None


def _degrees(pattern: re.Pattern[str], lines: list[str], limit: float) -> float | None:
    """The first latitude or longitude in the lines. It is negative if "S" or "W" follows it."""
    for match in filter(None, map(pattern.search, lines)):
        if abs(degrees := float(match[1].replace(",", "."))) <= limit:
            return -abs(degrees) if match[2] else degrees
    return None


def _plain(text: str) -> str:
    """The start of a text, with superscripts and minus signs in their ASCII forms."""
    return unicodedata.normalize("NFKC", text[:_MAX_LENGTH]).replace("\u2212", "-")


def _has_other_unit(label: str) -> bool:
    """Whether a label seems to give a unit that is not a power or an energy, such as volts."""
    unknown = any(not _NO_UNIT.fullmatch(x.strip()) for x in _BRACKETS.findall(label))
    return unknown or bool(_OTHER_UNIT.search(label))


def _units(text: str, is_label: bool) -> list[ColumnUnit]:
    """The units of power, energy or light in a text.

    A lone "W" or "J" counts only in a column's label or legend. In a title it is more often "west",
    or an initial.
    """
    # A line such as "unit: W" or "P: power (W)" counts as a label.
    is_label = is_label or bool(re.search(r"(units?: [WJ]|^\w+ ?[:=].*\([WJ]\))$", text))
    spelled = _SQUARE.sub(lambda x: "cm2" if x[1] or x[2] else "m2", text)
    spelled = re.sub(r"(?<=/)\((c?m\^?2)\)", r"\1", spelled)  # "W/(m2)" becomes "W/m2"
    matches = list(_UNIT.finditer(spelled))
    # In "W pyranometer (W/m2)", the lone letter is not the unit.
    longer = [x for x in matches if len(x[0]) > 1]
    units: list[str | None] = [None] if _LIGHT.search(text) else []  # lux and the like are in doubt
    units += map(_spelled, matches if is_label and not longer else longer)
    # Otherwise pint may know the brackets that end a label, as in "G [J/(s*m2)]". But a factor may
    # multiply the readings or the unit, and "mw" or "MW" may be milli or mega.
    brackets = re.search(r"[(\[](.+)[)\]]$", text)
    if is_label and brackets and not any(units) and not re.search(rf"{_FACTOR}|(?i:mw)|mJ", text):
        with contextlib.suppress(InputError):
            quantities.parse_any("unit", brackets[1], (IRRADIANCE, IRRADIATION))
            units = [brackets[1]]
    return [ColumnUnit(text, unit) for unit in units]


def _spelled(found: re.Match[str]) -> str | None:
    """A match of `_UNIT` as `quantities` spells it, or None if it is unclear or has a factor."""
    before, after = found.string[: found.start()], found.string[found.end() :]
    if _FACTOR_BEFORE.search(before) or _FACTOR_AFTER.match(after):
        return None
    prefix, base = found["prefix"] or "", found["base"]
    # In a name that is all in one case, the prefix m may be milli or mega.
    is_cased = base[0].isupper() and not (found["area"] or "m").isupper()
    if prefix in ("m", "M") and not (is_cased and (prefix == "m" or base[0] == "J")):
        return None
    prefix = prefix if prefix == "M" else _PREFIXES.get(prefix.lower(), prefix.lower())
    base = {"j": "J", "c": "cal", "w": "Wh" if "h" in base.lower() else "W"}[base[0].lower()]
    area = f"/{found['area'].lower()}2" if found["area"] else ""
    time = f"/{found['time'].lower()}" if found["time"] else ""
    return prefix + base + area + time
