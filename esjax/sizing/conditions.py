"""The conditions that a design must bear: its margins, and a winter as dark as one may come.

A short record of weather has no bad winter in it, so its own is darkened. One that lacks a winter,
or of which much was filled in, is refused.
"""

import datetime
import math
from typing import Any, NamedTuple

import numpy as np

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.judging.targets import share
from esjax.judging.years import DAY, YEAR, Calendar
from esjax.quantities import TIME
from esjax.scenario import kinds

# For each margin, the words for it and the most that may be asked for.
MARGINS = {
    "light": ("less light", 0.9),
    "capacity": ("less capacity", 0.9),
    "traffic": ("more traffic", 1.0),
    "gauge": ("a gauge that reads high", 0.5),
    "clock": ("a clock that is off", DAY / 2),
}
_CLOCK = 3600.0  # seconds; the default margin, which covers a clock that is set to summer time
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


class Condition(NamedTuple):
    """How the world differs from the specification. With no arguments it does not.

    Attributes:
      light: every slot's harvest is less by this share.
      capacity: the battery holds less by this share, and the policy is not told.
      traffic: every node has this share more arrivals.
      gauge: the charge reads high by this share of a full battery.
      clock: the policy's time of day is early or late by this much. A reserve rule does not read
        it.
      winter: the darkest month's harvest is less by this share; see `darkened`.
    """

    light: float = 0.0
    capacity: float = 0.0
    traffic: float = 0.0
    gauge: float = 0.0
    clock: float = 0.0  # seconds ahead
    winter: float = 0.0

    def cases(self, reads_clock: bool) -> list["Condition"]:
        """The conditions that a policy must pass to bear this one.

        Less light or capacity and more traffic only do harm. But a gauge or a clock that is wrong
        may help one target as it harms another, so each is tried both ways.
        """
        clocks = (0.0, self.clock, -self.clock) if reads_clock else (0.0,)
        cases = (self._replace(gauge=x, clock=y) for x in (0.0, self.gauge) for y in clocks)
        return list(dict.fromkeys(cases))


def amount_text(margin: str, amount: float) -> str:
    """The size of a margin, in hours or in percent."""
    return f"{amount / 3600:.3g} h" if margin == "clock" else f"{100 * amount:.3g}%"


def parse(size: dict[str, Any], calendar: Calendar, is_indoors: bool) -> Condition:
    """The condition that a `[size]` table requires."""
    table = kinds.table("size.margins", size.get("margins", {}))
    kinds.check_keys("size.margins", table, MARGINS)
    # The worst of n winters moves about as log n does. A year may be 5% short and still count.
    years = max(math.floor(calendar.days * DAY / YEAR + 0.05), 1)
    darker = round(_DARKER * max(1 - math.log(years, _ENOUGH_YEARS), 0), 2)
    winter = size.get("darker_winter", 0.0 if is_indoors else darker)
    amounts = {"clock": _CLOCK}
    amounts["winter"] = 0.0 if winter is False else share("size.darker_winter", winter)
    for name, value in table.items():
        field, most = f"size.margins.{name}", MARGINS[name][1]
        amount = quantities.parse(field, value, TIME) if name == "clock" else share(field, value)
        if amount > most:
            raise checks.refuse(field, f"at most {amount_text(name, most)}", value)
        amounts[name] = amount
    return Condition(**amounts)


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
            last_start, last_length = near[-1]
            end_days = int(max(first, 0)), math.ceil(last_start + last_length) - 1
            dates = [f"day {day + 1}" for day in end_days]
            if calendar.first_day:
                dates = [_date(calendar.first_day + datetime.timedelta(day)) for day in end_days]
            raise InputError(
                f"system.energy.file: has no readings for {days:.3g} days from {dates[0]} to "
                f"{dates[1]}, and their weather would be invented; give a whole record, {_ANYWAY}"
            )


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
