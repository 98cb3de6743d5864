"""Checking sunlight against what the sun can give, whoever says what its unit is.

A wrong unit changes the harvest by a large factor and leaves no other trace. Every column that
holds sunlight therefore passes through `checked`, which converts it to W/m2 and compares it with
the limits here.
"""

import dataclasses

import numpy as np

from esjax import quantities
from esjax.arrays.checks import InputError
from esjax.quantities import ENERGY, ILLUMINANCE, IRRADIANCE, IRRADIATION, POWER
from esjax.traces import names
from esjax.traces.measurements import Duration, Measurements
from esjax.traces.resampling import DAY

DIMENSIONS = (IRRADIANCE, IRRADIATION, POWER, ENERGY, ILLUMINANCE)  # of the unit of a reading
LUX_PER_WATT = 120  # in daylight, for each W/m2
NOON_TOLERANCE = 5400  # seconds by which the mean day's light may be off solar noon
ASK_FOR_UNIT = (
    'set unit to the sunlight that a reading of 1 stands for, as in "W/m2", "J/cm2", '
    '"0.0083 W/m2" for lux in daylight, or "200 W/m2" for the kW of a 5 kW array'
)
# Limits in W/m2.
_ABOVE_ATMOSPHERE = 1420  # facing the sun, in early January
_BRIGHTEST_DAY = 560  # the mean over 24 hours above the atmosphere, at a pole in midsummer
_BRIGHTEST_MOMENT = 2000  # the edge of a cloud can add to the direct beam for some minutes
_TWILIGHT = 5  # while the sun is just below the horizon
_MOST_OFFSET = 20  # that a sensor reads in the dark
_DAYLIGHT = 100  # that no night has
_MAX_IMPOSSIBLE = 0.05  # the share of the rows that may be treated as missing
_MOST_COMPARED = 5000  # rows, with the sun's path


def checked(
    found: Measurements, unit: str | None = None, step: Duration = None, has_panel: bool = False
) -> Measurements:
    """The readings with a few impossible ones made missing, and with doubts about the rest.

    `unit` and `step` are the user's, and override the file's. With no unit from either, a column
    that feeds a panel or is named as sunlight is supposed to be in W/m2. If the readings cannot be
    sunlight in that unit, `_unit_fault` of the result says why.
    """
    if has_panel or names.global_light([found._name]):
        found = dataclasses.replace(found, _is_sunlight=True)
    is_set, is_supposed = unit is not None, unit is None and found._unit is None
    if unit is None and found._unit:
        unit = found._unit.unit
    elif unit is None and (found._is_sunlight or names.is_light(found._name)):
        unit = "W/m2"
    if unit is None:
        return found
    try:
        size, dimension = quantities.parse_any("unit", unit, DIMENSIONS)
    except InputError:
        if is_set:
            raise
        return found
    if dimension in (POWER, ENERGY):
        return found
    found = dataclasses.replace(found, _is_sunlight=found._is_sunlight or not is_supposed)
    spacing = found._spacing(step)
    if dimension is IRRADIATION and spacing:
        watts, basis = found.values * size / _intervals(found, spacing), f"in {unit} for each row"
    elif dimension is not IRRADIATION and found._readings != "counter":
        size /= LUX_PER_WATT if dimension is ILLUMINANCE else 1
        watts, basis = found.values * size, f"in {unit}"
    else:
        return found

    def faulty(finding: str, remedy: str = ASK_FOR_UNIT) -> Measurements:
        """The readings marked as impossible in this unit, for the reason in `finding`."""
        fault = f"{basis}, the readings {finding}; {remedy}"
        # A unit that nobody stated and nothing needs is not worth a warning.
        doubted = found if is_supposed else found._doubting(fault)
        return dataclasses.replace(doubted, _unit_fault=fault)

    # The longer the time that a reading averages, the lower its limit.
    limit = _BRIGHTEST_DAY if spacing > 0.8 * DAY else _ABOVE_ATMOSPHERE
    impossible = watts > (_BRIGHTEST_MOMENT if 0 < spacing < 1800 else 1.05 * limit)
    # Far outliers are marks for missing readings. Near ones are the top of a scale that is wrong.
    lit_watts = watts[(watts > 0) & (watts < 2 * limit)]
    bright = float(np.quantile(lit_watts, 0.99)) if len(lit_watts) else 0.0
    if impossible.mean() > _MAX_IMPOSSIBLE or bright > limit:
        remedy = f"list any marks for missing readings in missing_values, or {ASK_FOR_UNIT}"
        return faulty(f"reach {np.nanmax(watts):.0f} W/m2, which the sun cannot give", remedy)
    watts[impossible] = np.nan
    finding = _unlike_outdoors(found, watts, bright, spacing, is_supposed)
    if finding and dimension is not ILLUMINANCE:  # lux may well be measured indoors
        # It is only a doubt if the user set the unit, or the file did and the mean is too bright.
        if not (is_set or (finding.startswith("average") and not is_supposed)):
            return faulty(finding)
        doubt = f"{basis}, the readings {finding}; if they are outdoors, check unit"
        found = found._doubting(doubt)
    if impossible.any():
        found = found._doubting(
            f"{impossible.sum()} readings of up to {found.values[impossible].max():g} are more "
            "than the sun can give, and are treated as missing"
        )
        found = dataclasses.replace(found, values=np.where(impossible, np.nan, found.values))
    found = _aligned(found, watts, spacing)
    return found._doubting(*_unlike_the_site(found, watts, spacing))


def _aligned(found: Measurements, watts: np.ndarray, step: float) -> Measurements:
    """The readings with their stamps taken as the sun shows, and a note if that is not as read.

    ERA5 and others stamp an hour's light with the hour's end, and seldom say so. Taken for the
    start, that leaves light in the evening that the sun cannot give. Clouds and hills only take
    light away, so such readings are safe evidence.
    """
    times, site = found._time_axis, found._site
    if not times or times.day_of_year is None or None in site or step != times.step:
        return found
    if found._stamps or found._is_tilted or found._needs_slot or step > DAY / 4:
        return found
    darkness = _TWILIGHT + np.clip(np.nanquantile(watts, 0.1), 0, _MOST_OFFSET)
    (rows,) = np.nonzero(watts > darkness)
    rows = rows[:: 1 + len(rows) // _MOST_COMPARED]
    instant = step / 2 if found._instant is None else found._instant
    starts = times.start + times.places[rows] * step + instant - step / 2

    def too_bright(lag: float) -> int:
        """How many readings the sun cannot give, if they were measured so many seconds earlier."""
        height = site.sun_heights(starts - lag, step, times.day_of_year or 0)
        return np.sum(watts[rows] > darkness + _ABOVE_ATMOSPHERE * np.maximum(height, 0).mean(1))

    # The lags to try: a stamp at the end or the middle of its step, and a clock an hour off.
    places = {} if times.ends or found._instant is not None else {step: "end", step / 2: "middle"}
    slips = [lag + hour for lag in (0, *places) for hour in (3600, -3600)]
    best = min(0, *places, *(x for x in slips if abs(x) <= NOON_TOLERANCE), key=too_bright)
    if too_bright(0) < 2 + 4 * too_bright(best):  # nothing is wrong, or no lag would mend it
        return found
    if best in places:
        note = f'is taken for the {places[best]} of its step; if it is not, set stamps = "start"'
        return found._stamped_at(places[best])._doubting(f"by the sun's path, each stamp {note}")
    return dataclasses.replace(found, _instant=instant - best)._doubting(
        f"by the sun's path, the clock is about an hour {'fast' if best > 0 else 'slow'}, "
        "as from summer time; a tilt allows for that, but check timezone"
    )


def _intervals(found: Measurements, spacing: float) -> np.ndarray:
    """The seconds over which each reading built up. A counter's gain may span blank rows."""
    times, has_value = found._time_axis, ~np.isnan(found.values)
    intervals = np.full(len(has_value), spacing)
    if found._readings == "counter":
        seconds = times.seconds if times else spacing * np.arange(len(has_value))
        intervals[has_value] = np.maximum(np.diff(seconds[has_value], prepend=0), spacing)
    return intervals


def _unlike_outdoors(
    found: Measurements, watts: np.ndarray, bright: float, spacing: float, is_supposed: bool
) -> str:
    """Why the series as a whole is too bright or too dim to be sunlight outdoors, or "".

    `bright` is the 99th percentile of the lit `watts`. The `least` that it should reach grows with
    the length of the series. `is_supposed` says that nobody stated the unit.
    """
    times = found._time_axis
    span = max(times.seconds[-1] + spacing if times else len(watts) * spacing, DAY)
    if (mean := np.nansum(watts) * spacing / span) > _BRIGHTEST_DAY:
        return f"average {mean:.0f} W/m2 over day and night, which is more than the sun gives"
    if spacing > 3 * 3600:  # these are means over much of a day
        least = np.interp(span / DAY, [30, 300], [30, 150])
    else:
        # The length of the day tells how high the sun climbs, without knowing the site.
        is_lit = watts > 0.02 * bright
        hours = 24 * (is_lit.sum() * spacing / span if spacing else is_lit.mean())
        least = np.interp(hours, [0, 6, 11.5], [5, 50, 400])
        # A week may be overcast throughout, but a year has clear summer days anywhere.
        least *= np.interp(span / DAY, [7, 60, 300], [1 if is_supposed else 0.25, 1, 1.35])
    if 0 < bright < least:
        return f"reach only {bright:.3g} W/m2, which is too dim for sunlight outdoors"
    return ""


def _unlike_the_site(found: Measurements, watts: np.ndarray, spacing: float) -> list[str]:
    """A doubt if there is light when the sun at the site cannot give it."""
    times, site = found._time_axis, found._site
    if not times or site.latitude is None:
        return []
    starts = times.start + times.seconds
    if times.day_of_year is not None and spacing <= 31 * DAY and not found._is_tilted:
        # Compare each day's mean with that above the atmosphere, which needs no time zone.
        days = np.maximum(starts // DAY, 0).astype(int)
        means = np.bincount(days, np.nan_to_num(watts) * min(spacing / DAY, 1))
        midnights = DAY * np.arange(len(means))
        height = site.sun_heights(midnights, max(spacing, DAY), times.day_of_year)
        if count := np.sum(means > _ABOVE_ATMOSPHERE * np.maximum(height, 0).mean(1) + 10):
            return [
                f"{count} days are brighter than level ground can be at latitude "
                f"{site.latitude:g}; unless the sensor is tilted, check latitude and unit"
            ]
    # Look for light from 22:00 to 02:00 solar time, except near the poles, with their light nights.
    if site.solar_lead is not None and spacing <= 3600 and abs(site.latitude) < 62:
        solar_hour = (starts + spacing / 2 + site.solar_lead) % DAY / 3600
        if count := np.sum(((solar_hour < 2) | (solar_hour >= 22)) & (watts > _DAYLIGHT)):
            return [
                f"{count} readings show sunlight around midnight at longitude {site.longitude:g}; "
                "check timezone, or list any marks for missing readings in missing_values"
            ]
    return []
