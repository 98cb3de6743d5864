"""The months of a weather trace, and the rolling years over which targets are judged."""

import datetime
from typing import NamedTuple

import numpy as np

DAY = 86_400
YEAR = 365.25 * DAY
MONTHS = 12  # in a year
_WHOLE_YEARS = 15 * DAY  # a trace within this of a whole number of years counts as whole years


class Calendar(NamedTuple):
    """A trace cut into twelfths of a year, called months. A shorter trace counts as one year."""

    edges: np.ndarray  # (months + 1,) slots, at midnights if the trace is long enough
    slot: float  # seconds
    first_day: datetime.date | None

    @classmethod
    def of(cls, slots: int, slot: float, first_day: datetime.date | None = None) -> "Calendar":
        """The calendar of a trace of `slots` slots, each `slot` seconds long."""
        months = min(max(round(MONTHS * slots * slot / YEAR), MONTHS), slots)
        day = max(round(DAY / slot), 1)
        grain = day if slots % day == 0 and slots // day >= months else 1
        if first_day and first_day.timetuple().tm_yday == 1 and slots * slot == 365 * DAY:
            first_day = first_day.replace(year=first_day.year | 1)  # typical years have no leap day
        return cls(np.arange(months + 1) * (slots // grain) // months * grain, slot, first_day)

    @property
    def months(self) -> int:
        """How many months the trace has."""
        return len(self.edges) - 1

    @property
    def lengths(self) -> np.ndarray:
        """The slots in each month."""
        return np.diff(self.edges)

    @property
    def days(self) -> float:
        """The length of the trace."""
        return float(self.edges[-1] * self.slot / DAY)

    @property
    def is_whole_years(self) -> bool:
        """Whether the trace ends in the season in which it begins."""
        seconds = self.days * DAY
        return abs(seconds - max(round(seconds / YEAR), 1) * YEAR) < _WHOLE_YEARS

    @property
    def years(self) -> np.ndarray:
        """The months of every rolling year: (years, 12).

        The trace is replayed in a loop. If it holds whole years, a year may span its end and its
        start, so that the result does not depend on the month in which the file begins.
        """
        if self.months <= MONTHS:
            return np.arange(self.months)[None]
        starts = self.months if self.is_whole_years else self.months - MONTHS + 1
        return (np.arange(starts)[:, None] + np.arange(MONTHS)) % self.months

    def year_from(self, slot: int) -> int:
        """The slots in a year that starts at a slot."""
        first = np.searchsorted(self.edges, slot, "right") - 1
        return int(np.roll(self.lengths, -first)[:MONTHS].sum())

    def starts_of(self, month: int) -> list[int]:
        """The slots that begin a month of the year, from 1, and that have a year to follow."""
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
