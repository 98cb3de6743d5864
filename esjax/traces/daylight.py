"""Giving daily totals of sunlight their nights, from the position of the sun."""

import numpy as np

from esjax.extras import require
from esjax.traces.resampling import EvenSeries
from esjax.traces.site import Site
from esjax.traces.timestamps import DAY

_RESOLUTION = 600  # seconds between the positions of the sun that are averaged in a long slot
_CLEAR_SKY_POWER = 1.2  # above 1, because a low sun also shines through more air


def solar_lead(site: Site) -> float | None:
    """The seconds by which mean solar time is ahead of the file's clock, if that is known."""
    if site.longitude is None or site.utc_offset is None:
        return None
    return site.longitude / 360 * DAY - site.utc_offset


def sun_height(seconds: np.ndarray, day_of_year: int, site: Site) -> np.ndarray:
    """The sine of the sun's elevation, at times counted from the midnight that begins a day.

    If the longitude or the zone is unknown, the sun is highest at about 12:00.
    """
    position = require("pvlib.solarposition", "traces")
    day = (day_of_year + seconds // DAY) % 365.25
    solar = seconds + (solar_lead(site) or 0) + 60 * position.equation_of_time_spencer71(day)
    latitude, hour_angle = np.radians(site.latitude or 0), 2 * np.pi * (solar / DAY - 0.5)
    declination = position.declination_spencer71(day)
    return np.cos(position.solar_zenith_analytical(latitude, hour_angle, declination))


def spread(slots: EvenSeries, day_of_year: int, site: Site) -> np.ndarray:
    """Shares each day's total among its slots, in the shape of a day with a clear sky."""
    amounts, slot, start = slots
    parts = int(np.ceil(slot / _RESOLUTION))
    seconds = start + (np.arange(len(amounts) * parts) + 0.5) * slot / parts
    height = sun_height(seconds, day_of_year, site).reshape(-1, parts)
    day = (seconds[parts // 2 :: parts] // DAY).astype(int)
    # In a polar night the horizon is lowered, so that the twilight falls around noon.
    highest = np.full(day[-1] + 1, -1.0)
    np.maximum.at(highest, day, height.max(1))
    weight = np.maximum(height - np.minimum(highest[day, None] - 0.01, 0), 0)
    weight = (weight**_CLEAR_SKY_POWER).sum(1)
    return weight * np.bincount(day, amounts)[day] / np.bincount(day, weight)[day]
