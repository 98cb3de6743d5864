"""The months and the years of a record."""

from typing import NamedTuple

import numpy as np

DAY = 86_400
_YEAR = 365.25 * DAY


class Calendar(NamedTuple):
    """A record in twelfths of a year. One shorter than a year counts as one."""

    edges: np.ndarray  # (months + 1,) in slots
    years: list[slice]  # of months, from the record's start; the last ends with the record

    @classmethod
    def of(cls, slots: int, seconds: float) -> "Calendar":
        """That of a record of so many slots of this length."""
        months = min(max(round(12 * slots * seconds / _YEAR), 12), slots)
        starts = sorted({*range(0, months - 11, 12), max(months - 12, 0)})
        return cls(np.arange(months + 1) * slots // months, [slice(x, x + 12) for x in starts])

    def by_year(self, monthly: np.ndarray) -> np.ndarray:
        """Sums along the first axis."""
        return np.stack([monthly[year].sum(0) for year in self.years])
