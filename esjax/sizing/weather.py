"""Whether a record of weather is fit to size on, and the darker winter that a short one lacks."""

import datetime
import math

import numpy as np

from esjax.arrays.checks import InputError
from esjax.judging.calendar import DAY, YEAR, Calendar

MONTH, SEASON = 30, 90  # days
_NEARLY_A_YEAR = 360  # days
_TROPICS = 23.5  # degrees, within which the clouds and not the sun decide the dark season
_BRIEF = 0.5  # days; shorter stretches that were filled in do not count
_MOST_FILLED = 3  # days in any month
# With one year of weather, the darkest month has this share less light. On ten years at De Bilt,
# this is about the least with which a design from one year holds in nine, whatever its autonomy.
_DARKER = 0.5
_ENOUGH_YEARS = 10
_ANYWAY = "or set incomplete_weather = true in [size] to size on it anyway"


def check_dark_season(calendar: Calendar, latitude: float | None) -> None:
    """Refuses less than a year, unless it has the whole season around the winter solstice."""
    if calendar.days >= _NEARLY_A_YEAR:
        return
    first, span = calendar.first_day, f"{calendar.days:.3g} days"
    lack = "so it may lack the dark season; give a whole year"
    if first is not None:
        last = first + datetime.timedelta(math.ceil(calendar.days) - 1)
        span += f", from {_date(first)} to {_date(last)}"
        if latitude is None:
            lack += ", or the latitude if it holds a whole winter"
        elif abs(latitude) > _TROPICS:
            half = datetime.timedelta(SEASON // 2)
            solstice = datetime.date(first.year, 12 if latitude > 0 else 6, 21)
            if solstice + half < first:
                solstice = solstice.replace(year=first.year + 1)
            start, end = solstice - half, solstice + half
            if first <= start and end <= last:
                return
            lack = f"so it lacks the dark season, {_date(start)} to {_date(end)}; give a whole year"
    raise InputError(f"system.energy.file: has only {span}, {lack}, {_ANYWAY}")


def check_filled(calendar: Calendar, filled: list[tuple[float, float]]) -> None:
    """Refuses a record with a month of which much was filled in.

    `filled` has the start and the length of each such stretch, in seconds.
    """
    stretches = [(start / DAY, length / DAY) for start, length in filled if length >= _BRIEF * DAY]
    for first, _ in stretches:
        near = [(start, length) for start, length in stretches if first <= start < first + MONTH]
        if (days := sum(length for _, length in near)) > _MOST_FILLED:
            ends = int(max(first, 0)), math.ceil(sum(near[-1])) - 1
            dates = [f"day {day + 1}" for day in ends]
            if calendar.first_day:
                dates = [_date(calendar.first_day + datetime.timedelta(day)) for day in ends]
            raise InputError(
                f"system.energy.file: has no readings for {days:.3g} days from {dates[0]} to "
                f"{dates[1]}, and their weather would be invented; give a whole record, {_ANYWAY}"
            )


def default_darkening(calendar: Calendar) -> float:
    """How much darker a winter to size for. The worst of n years moves about as log n does."""
    years = max(math.floor(calendar.days * DAY / YEAR + 0.05), 1)
    return round(_DARKER * max(1 - math.log(years, _ENOUGH_YEARS), 0), 2)


def darkest(sunlight: np.ndarray, calendar: Calendar, days: int) -> np.ndarray:
    """The slots of the days on end with the least harvest. Whole years are taken as a loop."""
    length = int(np.clip(round(days * DAY / calendar.slot), 1, len(sunlight)))
    looped = np.concatenate([sunlight, sunlight[:length]]) if calendar.is_whole_years else sunlight
    totals = np.cumsum(np.pad(looped, (1, 0)), dtype=np.float64)
    first = np.argmin(totals[length:] - totals[:-length])
    return (first + np.arange(length)) % len(sunlight)


def darkened(sunlight: np.ndarray, calendar: Calendar, share: float) -> np.ndarray:
    """The harvest with this share less in its darkest month, and half that in the season around."""
    factors = np.ones_like(sunlight)
    factors[darkest(sunlight, calendar, SEASON)] = 1 - share / 2
    factors[darkest(sunlight, calendar, MONTH)] = 1 - share
    return factors * sunlight


def _date(day: datetime.date) -> str:
    return f"{day.day} {day:%B %Y}"
