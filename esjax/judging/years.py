"""The years in which targets must hold: every twelve months on end, and the first of a station."""

import dataclasses
import datetime
import itertools
from calendar import month_name
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays import checks
from esjax.judging.simulation import RUNS, Batch, Simulation, Start, Totals
from esjax.judging.targets import Tally, Targets, share

# The keys of [size] and [targets] that set an installation, as the reference shows them.
KEYS = {
    "installed": "a month. The year after an installation on its first day must meet the targets "
    "too. For sizing it is October, or April in the south, unless this is false.",
    "initial_charge": "the share of a full battery at that installation, 30% by default.",
}
DAY = 86_400
YEAR = 365.25 * DAY
MONTHS = 12  # in a year
LOW_CHARGE = 0.3  # the share of its capacity at which a battery is commonly shipped
_WHOLE_YEARS = 15 * DAY  # a trace within this of a whole number of years counts as whole years
MAX_PASSES = 30  # the most passes over the whole trace in a warm-up
_SETTLED = 0.01  # the warm-up ends once a pass adds less than this share of the battery


class Calendar:
    """A trace cut into twelfths of a year, called months. A shorter trace counts as one year.

    The trace is replayed in a loop. If it holds whole years, a year may span its end and its start,
    so that the result does not depend on the month in which the file begins.
    """

    def __init__(self, slots: int, slot: float, first_day: datetime.date | None = None) -> None:
        seconds = slots * slot
        # A typical year has no leap day, so 365 days from 1 January are dated in an odd year.
        if first_day and first_day.timetuple().tm_yday == 1 and seconds == 365 * DAY:
            first_day = first_day.replace(year=first_day.year | 1)
        self.slot, self.first_day, self.days = slot, first_day, seconds / DAY
        self.is_whole_years = abs(seconds - max(round(seconds / YEAR), 1) * YEAR) < _WHOLE_YEARS
        self.months = months = min(max(round(MONTHS * seconds / YEAR), MONTHS), slots)
        self.day = max(round(DAY / slot), 1)  # slots
        # Months begin at midnight if the trace is long enough.
        grain = self.day if slots % self.day == 0 and slots // self.day >= months else 1
        self.edges = np.arange(months + 1) * (slots // grain) // months * grain  # slots
        self.lengths = np.diff(self.edges)
        self.years = np.arange(months)[None]  # (rolling years, 12) the months of each
        if months > MONTHS:
            starts = months if self.is_whole_years else months - MONTHS + 1
            self.years = (np.arange(starts)[:, None] + np.arange(MONTHS)) % months

    def year_from(self, slot: int) -> int:
        """The slots in a year that starts at a slot."""
        first = np.searchsorted(self.edges, slot, "right") - 1
        return int(np.roll(self.lengths, -first)[:MONTHS].sum())

    def starts_of(self, month: int) -> list[int]:
        """The first slot of this month (1 to 12) in each year, if a year of weather follows."""
        if self.first_day is None:
            return []
        years = range(self.first_day.year, self.first_day.year + self.months // MONTHS + 2)
        days = ((datetime.date(year, month, 1) - self.first_day).days for year in years)
        last = self.days if self.is_whole_years else self.days - YEAR / DAY + 1
        return [round(day * DAY / self.slot) for day in days if 0 <= day < last]

    def day_name(self, slot: float) -> str:
        """The day of a slot, as in "3 January 2019", or "day 3" for a trace with no dates."""
        days = int(slot * self.slot // DAY)
        if self.first_day is None:
            return f"day {days + 1}"
        day = self.first_day + datetime.timedelta(days)
        # A single year may be a typical one, which is put together from the months of many.
        return f"{day.day} {day:%B %Y}" if self.months > MONTHS else f"{day.day} {day:%B}"


class Installation(NamedTuple):
    """When a station begins, and with what charge."""

    day: str  # as in "on 1 October"
    month: int | None  # from 1, or None if it is not on the first of one
    starts: list[Start]  # one for each such year that the trace has


def installation(
    path: str, table: dict[str, Any], calendar: Calendar, default: int | bool = False
) -> Installation | None:
    """The installation that a table asks for, or else one in the month `default` if it can be."""
    given = table.get("installed", default)
    if given is False:
        if "initial_charge" in table:
            raise checks.InputError(f'{path}.initial_charge: needs installed, as in "October"')
        return None
    month = _month(f"{path}.installed", given)
    charge = share(f"{path}.initial_charge", table.get("initial_charge", LOW_CHARGE))
    if starts := [Start(slot, charge) for slot in calendar.starts_of(month)]:
        return Installation(f"on 1 {month_name[month]}", month, starts)
    if table.keys() & KEYS:
        raise checks.InputError(
            f"{path}.installed: needs sunlight with dates, and a year of it from the 1st of "
            f"{month_name[month]}; give whole years, or leave it out"
        )
    return None


def _month(field: str, value: Any) -> int:
    """The number of a month that is given by its number, or by at least three of its letters."""
    text = str(value).strip().lower().removeprefix("1 ")
    for number in range(1, 13):
        if text == str(number) or (len(text) >= 3 and month_name[number].lower().startswith(text)):
            return number
    raise checks.refuse(field, 'a month, such as "October" or 10, or false', value)


@dataclasses.dataclass(eq=False)
class Requirements:
    """The targets, and the years in which they must hold."""

    targets: Targets
    calendar: Calendar
    installation: Installation | None

    def warmed_up(self, simulation: Simulation, passes: int = MAX_PASSES) -> tuple[Batch, int]:
        """Runs that have forgotten their first charge, and the month that they have come to.

        A battery that has been full has forgotten it. One that has not must have stopped gaining
        from pass to pass over the trace. Starting empty can only make a design look worse.
        """
        batch, capacity = Batch(simulation, Start()), simulation.device.capacity
        was_full, last_charge, months = np.zeros(RUNS, bool), np.zeros(RUNS), self.calendar.months
        for _, month in itertools.product(range(passes), range(months)):
            totals = batch.advance([self.calendar.lengths[month]])
            was_full |= totals.high[0] >= capacity
            if was_full.all():
                break
            if month == months - 1:
                if np.where(was_full, 0, totals.charge - last_charge).mean() < _SETTLED * capacity:
                    break
                last_charge = totals.charge
        return batch, (month + 1) % months

    def year_after(self, simulation: Simulation, start: Start) -> Totals:
        """The totals of the year that follows a start, as one period."""
        return Batch(simulation, start).advance([self.calendar.year_from(start.slot)])

    def simulate(self, simulation: Simulation, passes: int = MAX_PASSES) -> Totals:
        """The totals of each month of the trace after a warm-up, and then of each first year."""
        batch, first_month = self.warmed_up(simulation, passes)
        # Go once round from where the warm-up ended, and then put the months back in order.
        from_first = batch.advance(np.roll(self.calendar.lengths, -first_month))
        periods = [Totals(*(np.roll(x, first_month, axis=0) for x in from_first))]
        if self.installation:
            periods += [self.year_after(simulation, x) for x in self.installation.starts]
        return Totals(*map(np.concatenate, zip(*periods)))

    def by_year(self, totals: Totals) -> Tally:
        """Sums the result of `simulate` into each rolling year, followed by each first year."""
        years, months, tally = self.calendar.years, self.calendar.months, self.targets.tally(totals)
        return Tally(*(np.vstack([x[years].sum(1), x[months:]]) for x in tally))
