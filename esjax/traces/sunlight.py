"""Checking sunlight against what the sun can give, whoever says what its unit is.

A wrong unit changes the harvest by a large factor and leaves no other trace. Every column that
holds sunlight therefore passes through `checked`, which converts it to W/m2 and compares it with
the limits here.
"""

import dataclasses
from typing import Any

import numpy as np

from esjax import quantities
from esjax.arrays.checks import InputError
from esjax.quantities import ENERGY, ILLUMINANCE, IRRADIANCE, IRRADIATION, POWER
from esjax.traces import columns, daylight
from esjax.traces.measurements import Measurements
from esjax.traces.timestamps import DAY

DIMENSIONS = (IRRADIANCE, IRRADIATION, POWER, ENERGY, ILLUMINANCE)  # of the unit of a reading
LUX_PER_WATT = 120  # in daylight, for each W/m2
ASK_FOR_UNIT = (
    'set unit to the sunlight that a reading of 1 stands for, as in "W/m2", "J/cm2", '
    '"0.0083 W/m2" for lux in daylight, or "200 W/m2" for the kW of a 5 kW array'
)
# Limits in W/m2.
_ABOVE_ATMOSPHERE = 1420  # facing the sun, in early January
_BRIGHTEST_DAY = 560  # the mean over 24 hours above the atmosphere, at a pole in midsummer
_BRIGHTEST_MOMENT = 2000  # the edge of a cloud can add to the direct beam for some minutes
_TWILIGHT = 100
_MAX_IMPOSSIBLE = 0.05  # the share of the rows that may be treated as missing


def checked(
    found: Measurements, unit: Any = None, step: Any = None, has_panel: bool = False
) -> Measurements:
    """The readings with a few impossible ones made missing, and with doubts about the rest.

    `unit` and `step` are the user's, and override the file's. With no unit from either, a column
    that feeds a panel or is named as sunlight is supposed to be in W/m2. If the readings cannot be
    sunlight in that unit, `_unit_fault` of the result says why.
    """
    is_sunlight = found._is_sunlight or has_panel or columns.is_sunlight(found._name)
    is_set, is_supposed = unit is not None, unit is None and found._unit is None
    if not is_set:
        unit = found._unit.unit if found._unit else "W/m2" * is_sunlight
    try:
        size, dimension = quantities.parse_any("unit", unit, DIMENSIONS) if unit else (0, None)
    except InputError:
        if is_set:
            raise
        size, dimension = 0, None
    if may_be_indoors := dimension is ILLUMINANCE:
        size, dimension = size / LUX_PER_WATT, IRRADIANCE
    is_light = dimension in (IRRADIANCE, IRRADIATION)
    found = dataclasses.replace(found, _is_sunlight=is_sunlight or is_light)
    spacing = found._spacing(step)
    is_counter = found._readings == "counter"
    if not is_light or (not spacing if dimension is IRRADIATION else is_counter):
        return found

    watts = found.values * size
    if dimension is IRRADIATION:
        watts /= _intervals(found, spacing) if is_counter else spacing
    limit = _BRIGHTEST_DAY if spacing > 0.8 * DAY else _ABOVE_ATMOSPHERE
    impossible = watts > (_BRIGHTEST_MOMENT if 0 < spacing < 1800 else 1.05 * limit)
    # Far outliers are marks for missing readings. Near ones are the top of a scale that is wrong.
    lit = watts[(watts > 0) & (watts < 2 * limit)]
    bright = float(np.quantile(lit, 0.99)) if len(lit) else 0.0
    said = f"in {unit}" + " for each row" * (dimension is IRRADIATION)
    doubts, fault = [], ""
    if impossible.mean() > _MAX_IMPOSSIBLE or bright > limit:
        fault = (
            f"{said}, the readings reach {np.nanmax(watts):.0f} W/m2, which the sun cannot give; "
            f"list any marks for missing readings in missing_values, or {ASK_FOR_UNIT}"
        )
    else:
        watts[impossible] = np.nan
        unlikely = _unlike_outdoors(found, watts, bright, spacing, is_supposed)
        if unlikely and not may_be_indoors:
            if is_set or (unlikely.startswith("average") and not is_supposed):
                doubts.append(f"{said}, the readings {unlikely}; if they are outdoors, check unit")
            else:
                fault = f"{said}, the readings {unlikely}; {ASK_FOR_UNIT}"
    if fault:  # a unit that nobody stated and nothing needs is not worth a warning
        doubts = [fault] * (not is_supposed)
        return dataclasses.replace(found, _doubts=(*found._doubts, *doubts), _unit_fault=fault)
    if impossible.any():
        doubts.append(
            f"{impossible.sum()} readings of up to {found.values[impossible].max():g} are more "
            "than the sun can give, and are treated as missing"
        )
    doubts += _unlike_the_site(found, watts, spacing)
    values = np.where(impossible, np.nan, found.values)
    return dataclasses.replace(found, values=values, _doubts=(*found._doubts, *doubts))


def _intervals(found: Measurements, spacing: float) -> np.ndarray:
    """The seconds over which each gain of a counter built up."""
    times, known = found._time_axis, ~np.isnan(found.values)
    seconds = times.seconds if times else spacing * np.arange(len(known))
    intervals = np.full(len(known), spacing)
    intervals[known] = np.maximum(np.diff(seconds[known], prepend=0), spacing)
    return intervals


def _unlike_outdoors(
    found: Measurements, watts: np.ndarray, bright: float, spacing: float, is_supposed: bool
) -> str:
    """Why the series as a whole is too bright or too dim to be sunlight outdoors, or ""."""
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
    seconds, lead = times.start + times.seconds + spacing / 2, daylight.solar_lead(site)
    if times.day_of_year is not None and spacing <= 31 * DAY and not found._sensor.is_tilted:
        # Totals of whole days do not depend on the time zone, which may be unknown.
        days = np.maximum((times.start + times.seconds) // DAY, 0).astype(int)
        means = np.bincount(days, np.nan_to_num(watts) * min(spacing / DAY, 1))
        hours = DAY * np.arange(len(means))[:, None] + np.arange(0, max(spacing, DAY), 1800)
        height = np.maximum(daylight.sun_height(hours, times.day_of_year, site), 0).mean(1)
        if count := np.sum(means > _ABOVE_ATMOSPHERE * height + 10):
            return [
                f"{count} days are brighter than level ground can be at latitude "
                f"{site.latitude:g}; unless the sensor is tilted, check latitude and unit"
            ]
    if lead is not None and spacing <= 3600 and abs(site.latitude) < 62:
        is_night = (seconds + lead + 7200) % DAY < 2 * 7200  # within two hours of solar midnight
        if count := np.sum(is_night & (watts > _TWILIGHT)):
            return [
                f"{count} readings show sunlight around midnight at longitude {site.longitude:g}; "
                "check timezone, or list any marks for missing readings in missing_values"
            ]
    return []
