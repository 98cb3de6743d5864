"""The years in which targets must hold: every twelve months on end, and the first of a station."""

import calendar as month_names
import itertools
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.judging.calendar import Calendar
from esjax.judging.simulation import RUNS, Batch, Period, Simulation, Start
from esjax.judging.targets import Tally, Targets, share

# The keys of [size] and [targets] that set an installation, as the reference shows them.
KEYS = {
    "installed": (
        "a month. The year after an installation on its first day must meet the targets too. For "
        "sizing it is October, or April in the south, unless this is false."
    ),
    "initial_charge": "the share of a full battery at that installation, 30% by default.",
}
MAX_PASSES = 30  # the most passes over the whole trace in a warm-up
_SETTLED = 0.01  # the warm-up ends once a pass adds less than this share of the battery
LOW_CHARGE = 0.3  # the share of its capacity at which a battery is commonly shipped


class Installation(NamedTuple):
    """When a station begins, and with what charge."""

    day: str  # as in "on 1 October"
    month: int | None  # from 1, or None if it is not on the first of one
    starts: list[Start]  # one for each such year that the trace has

    def __str__(self) -> str:
        return f"an installation {self.day} at {self.starts[0].charge:.0%} charge"


def installation(
    path: str, table: dict[str, Any], calendar: Calendar, default: int | bool = False
) -> Installation | None:
    """The installation that a table asks for, or else one in the month `default` if it can be."""
    given = table.get("installed", default)
    if given is False:
        if "initial_charge" in table:
            raise InputError(f'{path}.initial_charge: needs installed, as in "October"')
        return None
    month = _month(f"{path}.installed", given)
    charge = share(f"{path}.initial_charge", table.get("initial_charge", LOW_CHARGE))
    if starts := [Start(slot, charge) for slot in calendar.starts_of(month)]:
        return Installation(f"on 1 {month_names.month_name[month]}", month, starts)
    if table.keys() & KEYS:
        raise InputError(
            f"{path}.installed: needs sunlight with dates, and a year of it from the 1st of "
            f"{month_names.month_name[month]}; give whole years, or leave it out"
        )
    return None


def _month(field: str, value: Any) -> int:
    """The number of a month that is given by its number, or by at least three of its letters."""
    text = str(value).strip().lower().removeprefix("1 ")
    for number in range(1, 13):
        is_named = len(text) >= 3 and month_names.month_name[number].lower().startswith(text)
        if is_named or text == str(number):
            return number
    raise checks.refuse(field, 'a month, such as "October" or 10, or false', value)


def settled(
    simulation: Simulation, calendar: Calendar, passes: int = MAX_PASSES
) -> tuple[Batch, int]:
    """Runs that are warmed up, and the month that they have come to.

    A battery that has been full has forgotten its first charge. One that has not must have stopped
    gaining from pass to pass. Starting empty can only make a design look worse.
    """
    batch, capacity = Batch(simulation, Start()), simulation.device.capacity
    was_full, before = np.zeros(RUNS, bool), np.zeros(RUNS)
    for _, month in itertools.product(range(passes), range(calendar.months)):
        (period,) = batch.advance([calendar.lengths[month]])
        was_full |= period.high >= capacity
        if was_full.all():
            break
        if month == calendar.months - 1:
            if np.mean((period.charge - before) * ~was_full) < _SETTLED * capacity:
                break
            before = period.charge
    return batch, (month + 1) % calendar.months


def steady_months(
    simulation: Simulation, calendar: Calendar, passes: int = MAX_PASSES
) -> list[Period]:
    """The totals of each month of the trace, from one whole pass after the warm-up."""
    batch, first = settled(simulation, calendar, passes)
    months = batch.advance(np.roll(calendar.lengths, -first))
    return months[-first:] + months[:-first]


def from_starts(simulation: Simulation, calendar: Calendar, starts: list[Start]) -> list[Period]:
    """The totals of the year that follows each start."""
    return [Batch(simulation, x).advance([calendar.year_from(x.slot)])[0] for x in starts]


def tally(
    simulation: Simulation,
    calendar: Calendar,
    targets: Targets,
    first: Installation | None,
    passes: int = MAX_PASSES,
) -> Tally:
    """The totals of each rolling year, and then of each first year."""
    steady = targets.tally(steady_months(simulation, calendar, passes)).summed(calendar.years)
    if first is None:
        return steady
    return Tally.joined([steady, targets.tally(from_starts(simulation, calendar, first.starts))])
