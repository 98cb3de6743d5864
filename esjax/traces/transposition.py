"""From the sunlight on level ground to that on a tilted plane, with pvlib.

The global irradiance is split into beam and diffuse light by the file's own columns, or else by
the Erbs model. The Hay-Davies model then gives the diffuse light that the plane sees.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.traces import columns, daylight
from esjax.traces.measurements import Measurements
from esjax.traces.timestamps import DAY

_COMPONENTS = {  # names of columns, as `columns.words` spells them
    "dni": r"(dni|gb n|direct n|direct normal( irradiance| radiation)?)( k?wh? m ?2)?",
    "dhi": r"(dhi|gd [hi]|diffuse|diffuse (horizontal|radiation)( irradiance)?)( k?wh? m ?2)?",
}
_NOON_TOLERANCE = 5400  # seconds by which the mean day's light may be off solar noon
_CLOSURE_TOLERANCE = 0.15  # the share by which beam plus diffuse light may miss the global


def components_in(names: Sequence[str]) -> dict[str, int]:
    """The positions of the direct normal ("dni") and the diffuse ("dhi") irradiance, if named."""
    spelled = list(enumerate(map(columns.words, names)))[::-1]
    return {
        part: place
        for part, pattern in _COMPONENTS.items()
        for place, name in spelled
        if re.fullmatch(pattern, name)
    }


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


def sky(level: Measurements, measured: dict[str, np.ndarray]) -> tuple[Sky, list[str]]:
    """The sky over a cleaned series of W/m2 on level ground, and notes on what was assumed.

    `measured` holds the file's `components_in` on the same steps, as far as it has them.
    """
    pandas, pvlib = require("pandas", "traces"), require("pvlib", "traces")
    times, site, ghi = level._time_axis, level._site, level.values
    if times is None or times.date is None:
        raise InputError("time: has no dates, which tilt needs; name the columns of the date")
    if site.latitude is None:
        raise InputError("latitude: is missing, and tilt needs it; give it in degrees north")
    instant = level._sensor.instant
    seconds = times.start + times.seconds + (times.step / 2 if instant is None else instant)
    lead, notes = _solar_lead(level, seconds)
    # Mean solar time is UTC at longitude 0. Any other longitude sees the same sun within a day.
    longitude = site.longitude or 0.0
    utc = pandas.Timestamp(times.date, tz="UTC") + pandas.to_timedelta(
        np.rint(seconds + lead - longitude / 360 * DAY), "s"
    )
    sun = pvlib.solarposition.get_solarposition(utc, site.latitude, longitude, method="ephemeris")
    zenith, days = sun.zenith.to_numpy(), utc.day_of_year.to_numpy()
    parts = _split(ghi, zenith, measured)
    notes.append(f"diffuse light is {'the Erbs model' if parts is None else 'the file'}'s")
    parts = parts or pvlib.irradiance.erbs(ghi, zenith, days)
    position = sun.apparent_zenith.to_numpy(), sun.azimuth.to_numpy()
    extra = pvlib.irradiance.get_extra_radiation(days)
    return Sky(*position, ghi, parts["dni"], parts["dhi"], extra), notes


def _solar_lead(level: Measurements, seconds: np.ndarray) -> tuple[float, list[str]]:
    """The seconds by which solar time is ahead of the file's clock, checked against its light."""
    centre = np.angle(level.values @ np.exp(2j * np.pi * seconds / DAY)) / (2 * np.pi) * DAY % DAY
    if (lead := daylight.solar_lead(level._site)) is None:
        hour, minute = divmod(int(centre // 60), 60)
        note = f"solar noon is taken from the light, at {hour:02}:{minute:02}"
        return DAY / 2 - centre, [f"{note}, for want of a longitude and a timezone"]
    if abs(error := (centre + lead) % DAY - DAY / 2) > _NOON_TOLERANCE:
        raise InputError(
            f"timezone: the light is centred {abs(error) / 3600:.1f} h from solar noon at "
            f"longitude {level._site.longitude:g}, so tilt would be wrong; set timezone to that "
            "of the timestamps, or longitude in degrees east"
        )
    return lead, []


def _split(ghi: np.ndarray, zenith: np.ndarray, measured: dict[str, Any]) -> dict[str, Any] | None:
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
