"""When the rows of a table were measured: their step, their time of day, and the gaps."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy  # its parts load when first used

from esjax.traces.stamps import DAY, candidates


class Timing(NamedTuple):
    """The time axis of a table."""

    step: float  # seconds
    start: float  # seconds after midnight of the first row
    places: np.ndarray  # (rows,) in steps from the first row; some may be absent or repeated
    irregular: int  # rows that are off the steps, out of order, or share a step
    newest_first: bool  # if so, all the above is for the rows in reverse

    @property
    def length(self) -> int:
        """The steps from the first row to the latest."""
        return int(self.places.max()) + 1

    @property
    def gaps(self) -> int:
        """How many of them have no row."""
        return self.length - len(np.unique(self.places[self.places >= 0]))


def timing(rows: Any, names: list[str], columns: list[int]) -> Timing | None:
    """The most regular reading of the time columns, or None if there is none.

    Days, months and years are tried in each usual order. Equally regular ones give one result.
    """
    with warnings.catch_warnings(action="ignore"):
        options = [_timing(stamps) for stamps in candidates(rows, names, columns)]
    usable = [option for option in options if option]
    return min(usable, key=lambda x: (x.irregular, x.step * x.length), default=None)


def _timing(stamps: Any) -> Timing | None:
    if len(stamps) < 2 or stamps.notna().mean() < 0.9:
        return None
    if newest_first := bool(stamps.diff().dt.total_seconds().median() < 0):
        stamps = stamps.iloc[::-1]
    lapses = stamps.diff().dt.total_seconds().to_numpy(copy=True)[1:]
    if not (lapses > 0).any():
        return None
    step = float(np.quantile(lapses[lapses > 0], 0.5, method="lower"))
    # A typical year joins months of different years, and may leave out 29 February.
    year, month, day = (getattr(stamps.dt, x).to_numpy(float) for x in ("year", "month", "day"))
    turns = month[1:] == month[:-1] % 12 + 1
    spliced = turns & (
        (np.diff(year) != (month[1:] == 1)) | (month[1:] == 3) & (lapses <= DAY + step)
    )
    spliced |= (np.diff(year) != 0) & (np.abs(lapses) > 300 * DAY) & (np.diff(month) == 0)
    spliced &= day[1:] == 1
    lapses[np.isnan(lapses) | (spliced & (lapses % DAY == step % DAY))] = step
    counts = np.maximum(np.rint(lapses / step), 1)
    places = _places(lapses, step)
    shared = len(places) - len(np.unique(places))
    irregular = max(int(np.sum(np.abs(lapses / step - counts) > 0.25)), shared)
    known = int(stamps.notna().to_numpy().argmax())
    since_midnight = (stamps.iloc[known] - stamps.iloc[known].normalize()).total_seconds()
    return Timing(step, (since_midnight - known * step) % DAY, places, irregular, newest_first)


def _places(lapses: np.ndarray, step: float) -> np.ndarray:
    rank = np.arange(len(lapses) + 1)
    ahead = np.rint(np.concatenate([[0], np.cumsum(lapses)]) / step) - rank
    # Only a jump that lasts is a gap. One that is undone is a wrong stamp, or a clock change.
    gaps = np.maximum(np.minimum.accumulate(ahead[::-1])[::-1], 0)
    # But extra rows or a drifting step would shift the time of day: then the stamps decide.
    lasting = scipy.ndimage.median_filter(ahead, 5, mode="mirror")
    shifted = (lasting != gaps) & (np.abs(np.abs(lasting - gaps) * step - 3600) >= step / 2)
    return rank + (lasting - lasting[0] if shifted.sum() > max(4, len(rank) / 100) else gaps)
