"""From the timestamps of the rows to a time axis: their order, their step, and the gaps."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import scipy  # its parts load when first used

from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.model.arrivals.replay import MAX_SLOTS
from esjax.traces.timestamps import DAY, Timestamps


class TimeAxis(NamedTuple):
    """When the rows of a table were measured. The arrays list the rows in `order`."""

    step: float  # seconds
    start: float  # seconds after midnight of the first row, or after the start of elapsed time
    places: np.ndarray  # (rows,) in steps from the first row; some may be absent or repeated
    irregular: int  # rows that are off the steps, out of order, or share a step
    newest_first: bool
    order: np.ndarray  # (rows,) the position of each in the file
    seconds: np.ndarray  # (rows,) from the first row, as stamped
    is_elapsed: bool = False  # the times count from an unknown start
    date: datetime.date | None = None  # that of `start`, if the rows have dates
    utc_offset: float | None = None  # as in `Timestamps`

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

    @property
    def was_sorted(self) -> bool:
        """Whether the rows are in neither the file's order nor its reverse."""
        return bool((np.abs(np.diff(self.order)) > 1).any())


def with_step(options: list[Timestamps], ends: bool) -> TimeAxis | None:
    """The axis of evenly spaced rows, from the most regular interpretation of their timestamps.

    `ends` says that a timestamp marks the end of its step. Returns None if no interpretation works.
    """
    found = [(_ordered(x.local), x) for x in _sound(options)]
    usable = [(times, x) for times, x in found if times]
    if not usable:
        return None
    times, stamps = min(usable, key=lambda x: (x[0].irregular, x[0].step * x[0].length))
    return _dated(times, stamps, times.start - times.step * (ends or stamps.ends))


def without_step(options: list[Timestamps]) -> TimeAxis | None:
    """The axis of events or held values, which are sorted by time and have no fixed step.

    Among interpretations of the timestamps, such as day or month first, the shortest span is taken.
    """
    if not (options := _sound(options)):
        return None
    best = min(options, key=lambda x: (x.local.isna().sum(), x.local.max() - x.local.min()))
    if best.local.isna().any():
        raise InputError(f"line {best.local.isna().idxmax()} has a time that is not understood")
    seconds = (best.local - best.local.min().normalize()).dt.total_seconds().to_numpy()
    back = np.diff(seconds) < 0
    if best.is_elapsed and 0 < back.mean() < 0.1 and _restarts(seconds):
        line = best.local.index[np.diff(seconds).argmin() + 1]
        raise InputError(f"at line {line} the elapsed time starts again; split the file there")
    # Rows of one instant keep their order, which decides the value that is held.
    order = np.arange(len(seconds))[:: -1 if back.sum() > (np.diff(seconds) > 0).sum() else 1]
    order = order[np.argsort(seconds[order], kind="stable")]
    start, seconds = seconds[order[0]], seconds[order] - seconds[order[0]]
    step = float(np.median(np.diff(np.unique(seconds)))) if seconds[-1] else 1.0
    times = TimeAxis(step, start, np.arange(len(order)), 0, False, order, seconds)
    return _dated(times, best, start)._replace(start=start)


def _dated(times: TimeAxis, stamps: Timestamps, start: float) -> TimeAxis:
    """Adds the date and the zone. A negative `start` lies on the day before the first timestamp."""
    if stamps.is_elapsed:
        return times._replace(start=0.0, is_elapsed=True)
    first = stamps.local.iloc[times.order].dropna().iloc[0]
    has_dates = first.year != 1970
    date = first.date() + datetime.timedelta(int(start // DAY)) if has_dates else None
    return times._replace(start=start % DAY, date=date, utc_offset=stamps.utc_offset)


def _restarts(seconds: np.ndarray) -> bool:
    """Whether elapsed time falls back by more than half, as when a logger reboots."""
    after = np.diff(seconds).argmin() + 1
    return bool(seconds[after] < seconds[after - 1] / 2)


def _sound(options: list[Timestamps]) -> list[Timestamps]:
    """The interpretations that understand at least nine timestamps in ten."""
    return [x for x in options if len(x.local) > 1 and x.local.notna().mean() >= 0.9]


def _ordered(stamps: Any) -> TimeAxis | None:
    """The axis with the rows in the file's order, or sorted if that is clearly more regular.

    Sorting repairs rows that are out of place, but would move a row whose timestamp is wrong.
    """
    newest_first = bool(stamps.diff().dt.total_seconds().median() < 0)
    kept = _axis(stamps, np.arange(len(stamps))[:: -1 if newest_first else 1], newest_first)
    if kept and kept.is_even and not kept.irregular:
        return kept
    stamps = _in_one_year(stamps)
    tidy = _axis(stamps, np.argsort(stamps.ffill().bfill().to_numpy(), kind="stable"), False)
    if not (kept and tidy):
        return tidy
    lapses = np.diff(tidy.seconds)
    is_reset = lapses.max() > tidy.seconds[-1] / 2 and np.sum(np.diff(kept.seconds) < 0) < 3
    if not kept.is_even:
        return tidy if tidy.is_even and not is_reset else kept
    # After sorting, a row with a wrong timestamp is isolated and has left a gap, whereas a row that
    # was only out of place has filled one.
    apart = np.r_[True, lapses > 1.5 * tidy.step, True]
    fits = tidy.gaps <= kept.gaps or not (is_reset or tidy.irregular or any(apart[1:] & apart[:-1]))
    is_misplaced = np.any(kept.places != np.rint(kept.seconds / kept.step))
    return tidy if fits and is_misplaced and tidy.irregular < kept.irregular else kept


def _in_one_year(stamps: Any) -> Any:
    """Moves a typical meteorological year, whose months come from different years, into one year.

    Any other timestamps are returned unchanged.
    """
    if not stamps.max() - stamps.min() > np.timedelta64(366, "D"):
        return stamps
    pandas = require("pandas", "traces")
    for lag in (np.timedelta64(0, "s"), np.timedelta64(1, "s")):  # 24:00 ends the day before
        times = stamps - lag
        years = times.dt.year.groupby(times.dt.month).nunique()
        if len(years) > 2 and years.max() == 1 and np.ptp(years.index) == len(years) - 1:
            year = 2000 if ((times.dt.month == 2) & (times.dt.day == 29)).any() else 2001
            parts = {"year": year, "month": times.dt.month, "day": times.dt.day}
            days = pandas.to_datetime(pandas.DataFrame(parts), errors="coerce")
            return days + (stamps - times.dt.normalize())
    return stamps


def _axis(stamps: Any, order: np.ndarray, newest_first: bool) -> TimeAxis | None:
    """The axis of the rows in a given order. Its step is the median interval between them."""
    stamps = stamps.iloc[order]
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
    start, seconds = (since_midnight - known * step) % DAY, np.r_[0, np.cumsum(lapses)]
    return TimeAxis(step, start, places, irregular, newest_first, order, seconds)


def _places(lapses: np.ndarray, step: float) -> np.ndarray:
    """The step that each row belongs to, given the intervals between the rows."""
    rank = np.arange(len(lapses) + 1)
    ahead = np.rint(np.concatenate([[0], np.cumsum(lapses)]) / step) - rank
    # A jump in time is a gap only if it lasts. If later rows undo it, it was a wrong timestamp or
    # daylight saving, and the rows stay consecutive.
    gaps = np.maximum(np.minimum.accumulate(ahead[::-1])[::-1], 0)
    # Extra rows or a drifting step would then shift the time of day, so follow the timestamps if
    # many rows are off by other than the hour of daylight saving.
    lasting = scipy.ndimage.median_filter(ahead, 5, mode="mirror")
    shifted = (lasting != gaps) & (np.abs(np.abs(lasting - gaps) * step - 3600) >= step / 2)
    return rank + (lasting - lasting[0] if shifted.sum() > max(4, len(rank) / 100) else gaps)
