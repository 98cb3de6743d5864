"""`TimeAxis`: when the rows of a file were measured."""

import datetime
from typing import NamedTuple

import numpy as np

from esjax.model.arrivals.replay import MAX_SLOTS

DAY = 86_400  # seconds


class TimeAxis(NamedTuple):
    """The times of a table's rows. The arrays list the rows in `order`."""

    step: float  # seconds
    start: float  # seconds after midnight of the first row, or after the start of elapsed time
    places: np.ndarray  # (rows,) in steps from the first row; some may be absent or repeated
    order: np.ndarray  # (rows,) the position of each in the file
    seconds: np.ndarray  # (rows,) from the first row, as stamped
    irregular: int = 0  # rows that are off the steps, out of order, or share a step
    newest_first: bool = False
    is_elapsed: bool = False  # the times count from an unknown start
    date: datetime.date | None = None  # that of `start`, if the rows have dates
    utc_offset: float | None = None  # seconds by which the stamps are ahead of UTC, if they say
    ends: bool = False  # a stamp ends its step, so `start` is a step before the first

    @property
    def day_of_year(self) -> int | None:
        """That of `date`, from 1."""
        return self.date.timetuple().tm_yday if self.date else None

    @property
    def length(self) -> int:
        """The number of steps from the first row to the latest."""
        return int(self.places.max()) + 1

    @property
    def gaps(self) -> int:
        """The number of steps that have no row."""
        return self.length - len(np.unique(self.places[self.places >= 0]))

    @property
    def is_even(self) -> bool:
        """Whether the rows are regular enough to be put on even steps."""
        rows = len(self.places)
        is_dense = self.length <= min(MAX_SLOTS, 10 * rows)
        return bool(self.places.min() >= 0 and self.irregular <= rows / 10 and is_dense)

    def shifted(self, seconds: float) -> "TimeAxis":
        """The same rows, this much later."""
        days, start = divmod(self.start + seconds, DAY)
        date = self.date + datetime.timedelta(days) if self.date else None
        return self._replace(start=start, date=date)

    def with_ends(self, ends: bool) -> "TimeAxis":
        """The same stamps, taken for the ends of their steps or for the starts."""
        if ends == self.ends:
            return self
        return self.shifted(-self.step if ends else self.step)._replace(ends=ends)
