"""Where a file was measured: its latitude, its longitude and the time zone of its timestamps."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from esjax.arrays import checks
from esjax.traces.time_axis import DAY

# Hours east of UTC. CST, IST and BST are left out, because each names several zones.
_ZONES = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2}
_ZONES |= {"EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10}
_ZONES |= {"PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CDT": -5, "EST": -5, "EDT": -4}
_OFFSET = r"([-+])(\d\d?(?:\.\d+)?):?(\d\d)?"
_ZONE_IN_TEXT = re.compile(
    rf"(?<![A-Za-z])(utc|gmt|{'|'.join(list(_ZONES)[1:])})(?![A-Za-z])( ?{_OFFSET})?"
)
_ZONE_KEY = re.compile(r"(?i)(?:^\W*|\.)(?:time.?(?:zone|standard|reference)|tz|utc.?offset)(.*)")
_DEGREES = (
    r"(?i)(?<![a-z])(?:{})(?: ?[(\[][^()\[\]]*[)\]])?[\s:=]*([-+]?\d+(?:[.,]\d+)?)"
    r"(?:[^a-z]{{0,14}}({})\b)?"
)
_LATITUDE = re.compile(_DEGREES.format(r"lat|latitude|coordinates: \S+", "s|south"))
_LONGITUDE = re.compile(_DEGREES.format("lon|lng|longitude|coordinates", "w|west"))


class Site(NamedTuple):
    """The place and the clock of a measurement. A part that is unknown is None."""

    latitude: float | None = None  # degrees north
    longitude: float | None = None  # degrees east
    utc_offset: float | None = None  # the seconds by which the timestamps are ahead of UTC

    @property
    def solar_lead(self) -> float | None:
        """The seconds by which mean solar time is ahead of the clock, if that is known."""
        if self.longitude is None or self.utc_offset is None:
            return None
        return self.longitude / 360 * DAY - self.utc_offset

    def completed_by(self, other: "Site") -> "Site":
        """This site, with its unknown parts taken from another."""
        return Site(*(theirs if own is None else own for own, theirs in zip(self, other)))


def given(latitude: float | None, longitude: float | None, timezone: str | None) -> Site:
    """The site that the user's settings give."""
    if latitude is not None:
        latitude = checks.reals("latitude", latitude, -90, 90, ndim=0)
    if longitude is not None:
        longitude = checks.reals("longitude", longitude, -180, 180, ndim=0)
    offset = None if timezone is None else utc_offset(str(timezone))
    if offset is None and timezone is not None:
        raise checks.refuse("timezone", 'a fixed offset, such as "UTC" or "-05:00"', timezone)
    return Site(latitude, longitude, offset)


def stated(lines: list[str], time_names: Iterable[str]) -> Site:
    """The site that a file states in its metadata lines, or in the names of its time columns."""
    names = [name for name in time_names if name]
    zones = [_zone_in(name) for name in names]
    for line in lines:
        if key := _ZONE_KEY.search(line):
            zones += [_zone_in(key[1]), _zone_as_number(key[1])]
        elif any(re.match(rf"\W*{re.escape(name)} *[=:] *\D", line) for name in names):
            zones.append(_zone_in(line))  # the line explains a time column
    offset = next((zone for zone in zones if zone is not None), None)
    return Site(_degrees(_LATITUDE, lines, 90), _degrees(_LONGITUDE, lines, 360), offset)


def utc_offset(zone: str) -> float | None:
    """The seconds east of UTC of a zone such as "CET", "+02:00", "PDT-0700" or "5.5"."""
    zone = re.sub(r"^(?=\d)", "+", zone.strip().upper())
    if not (offset := re.fullmatch(rf"[A-Z]* ?{_OFFSET}", zone)):
        return 3600.0 * _ZONES[zone] if zone in _ZONES else None
    if (seconds := 3600 * float(offset[2]) + 60 * int(offset[3] or 0)) > 15 * 3600:
        return None
    return seconds if offset[1] == "+" else -seconds


def clock_text(seconds: float) -> str:
    """A time of day, such as "09:30"."""
    hours, minutes = divmod(int(seconds // 60), 60)
    return f"{hours:02}:{minutes:02}"


def offset_text(seconds: float) -> str:
    """An offset from UTC as ISO 8601 writes it, such as "-05:00"."""
    return ("-" if seconds < 0 else "+") + clock_text(round(abs(seconds)))


def _zone_in(text: str) -> float | None:
    found = _ZONE_IN_TEXT.search(text)
    return utc_offset(found[0]) if found else None


def _zone_as_number(text: str) -> float | None:
    """The offset in the rest of a line such as "Time Zone: -7" or "utc_offset_seconds: 3600"."""
    if seconds := re.fullmatch(r".?seconds[\s:=]+(-?\d{1,5})", text):
        return float(seconds[1])
    return utc_offset(text.lstrip(" :="))


def _degrees(pattern: re.Pattern[str], lines: list[str], limit: float) -> float | None:
    for found in filter(None, map(pattern.search, lines)):
        if abs(degrees := float(found[1].replace(",", "."))) <= limit:
            return -abs(degrees) if found[2] else degrees
    return None
