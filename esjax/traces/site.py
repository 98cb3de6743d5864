"""Where a file was measured: its place, the zone of its timestamps, and the sun's path there."""

import re
from typing import NamedTuple

import numpy as np

from esjax.extras import require
from esjax.traces.resampling import DAY, EvenSeries

# Hours east of UTC. CST, IST and BST are left out, because each names several zones.
ZONES = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2}
ZONES |= {"EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10}
ZONES |= {"PST": -8, "PDT": -7, "MST": -7, "MDT": -6, "CDT": -5, "EST": -5, "EDT": -4}
_RESOLUTION = 600  # seconds between the positions of the sun within a step of up to a day
_CLEAR_SKY_POWER = 1.2  # above 1, because a low sun also shines through more air
_OFFSET = re.compile(r"[A-Z]* ?([-+])(\d\d?(?:\.\d+)?):?(\d\d)?")  # "PDT-0700" or "+5.5"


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

    def sun_heights(self, starts: np.ndarray, step: float, day_of_year: int) -> np.ndarray:
        """The sine of the sun's elevation at even moments within steps: (steps, moments).

        `starts` count from the midnight that begins `day_of_year`. If the longitude or the zone is
        unknown, the sun is highest at about 12:00.
        """
        position = require("pvlib.solarposition", "traces")
        moments = int(np.ceil(min(step, DAY) / _RESOLUTION))
        seconds = starts[:, None] + (np.arange(moments) + 0.5) * step / moments
        day = (day_of_year + seconds // DAY) % 365.25
        solar = seconds + (self.solar_lead or 0) + 60 * position.equation_of_time_spencer71(day)
        latitude, hour_angle = np.radians(self.latitude or 0), 2 * np.pi * (solar / DAY - 0.5)
        declination = position.declination_spencer71(day)
        return np.cos(position.solar_zenith_analytical(latitude, hour_angle, declination))

    def in_daylight(self, slots: EvenSeries, day_of_year: int) -> np.ndarray:
        """Shares each day's total among its slots, in the shape of a day with a clear sky."""
        height = self.sun_heights(slots.middles - slots.step / 2, slots.step, day_of_year)
        day = (slots.middles // DAY).astype(int)
        # In a polar night the horizon is lowered, so that the twilight falls around noon.
        highest = np.full(day[-1] + 1, -1.0)
        np.maximum.at(highest, day, height.max(1))
        horizon = np.minimum(highest[day, None] - 0.01, 0)
        weight = (np.maximum(height - horizon, 0) ** _CLEAR_SKY_POWER).sum(1)
        return weight * np.bincount(day, slots.amounts)[day] / np.bincount(day, weight)[day]


def utc_offset(zone: str) -> float | None:
    """The seconds east of UTC of a zone such as "CET", "+02:00", "PDT-0700" or "5.5"."""
    zone = re.sub(r"^(?=\d)", "+", zone.strip().upper())
    if not (offset := _OFFSET.fullmatch(zone)):
        return 3600.0 * ZONES[zone] if zone in ZONES else None
    sign, hours, minutes = offset.groups()
    if (seconds := 3600 * float(hours) + 60 * int(minutes or 0)) > 15 * 3600:  # no such zone
        return None
    return seconds if sign == "+" else -seconds


def clock_text(seconds: float) -> str:
    """A time of day, such as "09:30"."""
    hours, minutes = divmod(int(seconds // 60), 60)
    return f"{hours:02}:{minutes:02}"


def offset_text(seconds: float) -> str:
    """An offset from UTC as ISO 8601 writes it, such as "-05:00"."""
    return ("-" if seconds < 0 else "+") + clock_text(round(abs(seconds)))
