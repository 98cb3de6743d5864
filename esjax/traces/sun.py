"""The sun's path, by pvlib: its height, the nights of daily totals, and the light on a slope.

For a slope, the global irradiance is split into beam and diffuse light by the file's own columns,
or else by the Erbs model. The Hay-Davies model then gives the diffuse light that the plane sees.
"""

import datetime
from typing import NamedTuple

import numpy as np

from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.traces.resampling import EvenSeries
from esjax.traces.site import Site, clock_text
from esjax.traces.time_axis import DAY

_RESOLUTION = 600  # seconds between the positions of the sun within a step of up to a day
_CLEAR_SKY_POWER = 1.2  # above 1, because a low sun also shines through more air
NOON_TOLERANCE = 5400  # seconds by which the mean day's light may be off solar noon
_CLOSURE_TOLERANCE = 0.15  # the share by which beam plus diffuse light may miss the global

_Parts = dict[str, np.ndarray]


def heights(starts: np.ndarray, step: float, day_of_year: int, site: Site) -> np.ndarray:
    """The sine of the sun's elevation at even moments within steps: (steps, moments).

    `starts` count from the midnight that begins `day_of_year`. If the longitude or the zone is
    unknown, the sun is highest at about 12:00.
    """
    position = require("pvlib.solarposition", "traces")
    moments = int(np.ceil(min(step, DAY) / _RESOLUTION))
    seconds = starts[:, None] + (np.arange(moments) + 0.5) * step / moments
    day = (day_of_year + seconds // DAY) % 365.25
    solar = seconds + (site.solar_lead or 0) + 60 * position.equation_of_time_spencer71(day)
    latitude, hour_angle = np.radians(site.latitude or 0), 2 * np.pi * (solar / DAY - 0.5)
    declination = position.declination_spencer71(day)
    return np.cos(position.solar_zenith_analytical(latitude, hour_angle, declination))


def spread(slots: EvenSeries, day_of_year: int, site: Site) -> np.ndarray:
    """Shares each day's total among its slots, in the shape of a day with a clear sky."""
    height = heights(slots.middles - slots.step / 2, slots.step, day_of_year, site)
    day = (slots.middles // DAY).astype(int)
    # In a polar night the horizon is lowered, so that the twilight falls around noon.
    highest = np.full(day[-1] + 1, -1.0)
    np.maximum.at(highest, day, height.max(1))
    horizon = np.minimum(highest[day, None] - 0.01, 0)
    weight = (np.maximum(height - horizon, 0) ** _CLEAR_SKY_POWER).sum(1)
    return weight * np.bincount(day, slots.amounts)[day] / np.bincount(day, weight)[day]


class Sky(NamedTuple):
    """The sun's position and the parts of its light in each step, under pvlib's names."""

    solar_zenith: np.ndarray  # degrees
    solar_azimuth: np.ndarray
    ghi: np.ndarray  # W/m2
    dni: np.ndarray
    dhi: np.ndarray
    dni_extra: np.ndarray

    def on_plane(self, tilt: float, azimuth: float, albedo: float) -> np.ndarray:
        """The W/m2 on a plane that is `tilt` degrees from level and faces `azimuth`."""
        parts = require("pvlib.irradiance", "traces").get_total_irradiance(
            tilt, azimuth, **self._asdict(), albedo=albedo, model="haydavies"
        )
        return np.where(self.ghi > 0, np.nan_to_num(parts["poa_global"]), 0)


def sky(
    ghi: np.ndarray, seconds: np.ndarray, date: datetime.date | None, site: Site, measured: _Parts
) -> tuple[Sky, list[str]]:
    """The sky over the W/m2 on level ground at some `seconds` into a date, and notes on it.

    `measured` holds the file's "dni" and "dhi" at the same times, as far as it has them.
    """
    pandas, pvlib = require("pandas", "traces"), require("pvlib", "traces")
    if date is None:
        raise InputError("time: has no dates, which tilt needs; name the columns of the date")
    if site.latitude is None:
        raise InputError("latitude: is missing, and tilt needs it; give it in degrees north")
    lead, notes = _solar_lead(ghi, seconds, site)
    # Mean solar time is UTC at longitude 0. Any other longitude sees the same sun within a day.
    longitude = site.longitude or 0.0
    since_midnight = np.rint(seconds + lead - longitude / 360 * DAY)
    utc = pandas.Timestamp(date, tz="UTC") + pandas.to_timedelta(since_midnight, "s")
    sun = pvlib.solarposition.get_solarposition(utc, site.latitude, longitude, method="ephemeris")
    zenith, days = sun.zenith.to_numpy(), utc.day_of_year.to_numpy()
    parts = _split(ghi, zenith, measured)
    notes.append(f"diffuse light is {'the Erbs model' if parts is None else 'the file'}'s")
    parts = parts or pvlib.irradiance.erbs(ghi, zenith, days)
    position = sun.apparent_zenith.to_numpy(), sun.azimuth.to_numpy()
    extra = pvlib.irradiance.get_extra_radiation(days)
    return Sky(*position, ghi, parts["dni"], parts["dhi"], extra), notes


def _solar_lead(ghi: np.ndarray, seconds: np.ndarray, site: Site) -> tuple[float, list[str]]:
    """The seconds by which solar time is ahead of the file's clock, checked against its light."""
    # The circular mean of the time of day, weighted by the light.
    centre = np.angle(ghi @ np.exp(2j * np.pi * seconds / DAY)) / (2 * np.pi) * DAY % DAY
    if (lead := site.solar_lead) is None:
        note = f"solar noon is taken from the light, at {clock_text(centre)}"
        return DAY / 2 - centre, [f"{note}, for want of a longitude and a timezone"]
    if abs(error := (centre + lead) % DAY - DAY / 2) > NOON_TOLERANCE:
        raise InputError(
            f"timezone: the light is centred {abs(error) / 3600:.1f} h from solar noon at "
            f"longitude {site.longitude:g}, so tilt would be wrong; set timezone to that "
            "of the timestamps, or longitude in degrees east"
        )
    return lead, []


def _split(ghi: np.ndarray, zenith: np.ndarray, measured: _Parts) -> _Parts | None:
    """The beam and diffuse light from the file's columns, or None if they do not add up."""
    if "dhi" not in measured:
        return None
    dhi = np.clip(measured["dhi"], 0, ghi)
    if "dni" in measured:
        dni = np.maximum(measured["dni"], 0)
    else:
        dni = np.nan_to_num(require("pvlib.irradiance", "traces").dni(ghi, dhi, zenith))
    whole = np.sum(np.maximum(measured["dhi"], 0) + dni * np.maximum(np.cos(np.radians(zenith)), 0))
    is_closed = abs(whole - ghi.sum()) <= _CLOSURE_TOLERANCE * ghi.sum()
    return {"dni": dni, "dhi": dhi} if is_closed else None
