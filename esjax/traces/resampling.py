"""From the times of a file's rows to slots: filling nights and gaps, and cutting to whole days.

A *step* is the time between a file's rows, and a *slot* is the time between a model's decisions.
"""

import datetime
from typing import NamedTuple

import numpy as np
import scipy  # its parts load when first used

from esjax.arrays.checks import InputError
from esjax.model.arrivals.replay import MAX_SLOTS

DAY = 86_400  # seconds
LONG_GAP = 3 * 3600  # seconds
_SHORTEST_NIGHT = 2 * 3600
_SURE_NIGHT = 8 * 3600  # a gap this long around midnight needs no second night to confirm it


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


class EvenSeries(NamedTuple):
    """Amounts on an even grid of time."""

    amounts: np.ndarray  # NaN where missing
    step: float  # seconds, or 0 if unknown
    start: float  # seconds after the first midnight

    @property
    def span(self) -> float:
        """The seconds that it covers."""
        return len(self.amounts) * self.step

    @property
    def middles(self) -> np.ndarray:
        """The middle of each step, in seconds after the first midnight."""
        return self.start + self.step * (np.arange(len(self.amounts)) + 0.5)


def checked_count(count: float) -> int:
    """The number of slots as an integer. Refuses more than a trace can hold."""
    if not 1 <= count <= MAX_SLOTS:
        raise InputError(f"slot: makes {count:.0f} slots, and there must be from 1 to {MAX_SLOTS}")
    return int(count)


def with_nights(steps: EvenSeries) -> tuple[EvenSeries, np.ndarray]:
    """Sets to 0 the nights in which the logger sleeps. Returns the series and their mask.

    If the series starts or ends with such a night, it is extended to midnight, so that its first or
    last day is not cut off as incomplete.
    """
    amounts, step, start = steps
    unchanged = steps, np.zeros(len(amounts), bool)
    if not (1 <= step <= DAY / 3 and steps.span > DAY and np.isnan(amounts).any()):
        return unchanged
    # Pad with missing steps, back to the first midnight and on to the last.
    before = int(start // step)
    after = int(-(before + len(amounts)) * step % DAY // step)
    padded = np.pad(amounts, (before, after), constant_values=np.nan)
    inside = np.pad(np.ones(len(amounts), bool), (before, after))
    asleep = _asleep(np.isnan(padded), inside, step)
    if not asleep.any():
        return unchanged
    # Keep the padding at an end only if all of it is night.
    first = 0 if asleep[:before].all() else before
    last = len(padded) - (0 if asleep[len(padded) - after :].all() else after)
    amounts = np.where(asleep, 0, padded)[first:last]
    return EvenSeries(amounts, step, start - (before - first) * step), asleep[first:last]


def _asleep(absent: np.ndarray, inside: np.ndarray, step: float) -> np.ndarray:
    """Marks the absent steps that are absent at the same hour on nearly every day.

    The arrays have an entry for each step from a midnight. `inside` is false on the padding before
    and after the file. A step's *phase* is its place in its day. The *core* of the night is the
    phases that are usually absent. The night is the core, widened as the nearest week shows.
    """
    day, phase = np.divmod((np.arange(len(absent)) + 1e-6) * step, DAY)  # 1e-6 offsets rounding
    day, phase = day.astype(int), (phase // step).astype(int)
    gap_seconds = _run_totals(absent, inside) * step  # of each step's gap, less any padding
    # An outage of a day or more says nothing about the hours in which the logger sleeps.
    absent, is_evidence = absent & (gap_seconds < DAY), inside & (gap_seconds < DAY)
    samples, absences = np.zeros((2, day[-1] + 1, phase.max() + 1))  # each is (days, phases)
    samples[day, phase], absences[day, phase] = is_evidence, is_evidence & absent

    # Usually absent means on three days in four, and either twice or once in a sure night.
    in_sure_night = _run_totals(absent, (phase == 0) & (gap_seconds >= _SURE_NIGHT)) > 0
    is_confirmed = (absences.sum(0) > 1) | (np.bincount(phase, in_sure_night & is_evidence) > 0)
    is_usual = is_confirmed & (absences.sum(0) >= 0.75 * samples.sum(0))
    # The core is hours of such phases in a row. Tiling the day lets a run cross midnight.
    run_steps = _run_totals(np.tile(is_usual, 3))[len(is_usual) : -len(is_usual)]
    core = absent & (run_steps >= max(2, _SHORTEST_NIGHT / step))[phase]

    # The length of the night changes with the season, so its edges are judged by the nearest week.
    week_samples = scipy.ndimage.convolve1d(samples, np.ones(7), axis=0, mode="constant")
    week_absences = scipy.ndimage.convolve1d(absences, np.ones(7), axis=0, mode="constant")
    is_usual_lately = (week_absences > 1) & (2 * week_absences >= week_samples)
    night = _run_totals(core | (absent & is_usual_lately[day, phase]), core) > 0
    # Clouds also move the moment when the logger stops, so allow an hour more than is usual.
    is_brief = _run_totals(absent & ~night) * step <= max(step, 3600)
    return is_brief & (_run_totals(absent, core) > 0)


def _run_totals(mask: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """For each element of a run of true values, the run's length or total weight. Otherwise 0."""
    run, _ = scipy.ndimage.label(mask)
    return np.bincount(run, weights)[run] * mask


def filled(values: np.ndarray, step: float) -> np.ndarray:
    """Fills the NaNs by interpolation.

    A straight line across a long gap would ignore its nights, so there each step is interpolated
    between the same time of day on the days before and after.
    """
    result = _interpolated(values)
    period = round(DAY / step) if step else 0
    if 1 < period < len(values):
        is_long = _run_totals(np.isnan(values)) > max(1, LONG_GAP / step)
        for phase in np.unique(np.flatnonzero(is_long) % period):
            rows = slice(phase, None, period)
            if not np.isnan(values[rows]).all():
                result[rows] = np.where(is_long[rows], _interpolated(values[rows]), result[rows])
    return result


def _interpolated(values: np.ndarray) -> np.ndarray:
    """The values with straight lines across the NaNs, and level before and after the numbers."""
    (known,) = np.nonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), known, values[known])


def resampled(steps: EvenSeries, slot: float) -> tuple[EvenSeries, int]:
    """The total in each slot, and the `period` of the trace.

    If the slots divide a day and the series holds two whole days, it is cut to whole days and the
    period is the number of slots in a day. Otherwise the period is 1.
    """
    amounts, step, start = steps
    # Round the start down to a whole step. Otherwise rows stamped at ten past the hour, as in
    # PVGIS, would each be split between two hourly slots.
    start = start // step * step
    wait = -start % DAY  # seconds until the first whole day begins
    period, days = round(DAY / slot), int((steps.span - wait) / DAY + 1e-9)
    if days >= 2 and 1 < period <= DAY and abs(period * slot - DAY) < 1e-6:
        count = days * period
    else:
        wait, period, count = 0.0, 1, int(np.ceil(steps.span / slot - 1e-9))
    # A slot's amount is the rise of the running total between its edges, which count in steps.
    totals = np.concatenate([[0.0], np.cumsum(amounts)])
    edges = (wait + slot * np.arange(checked_count(count) + 1)) / step
    amounts = np.maximum(np.diff(np.interp(edges, np.arange(len(totals)), totals)), 0)
    return EvenSeries(amounts, slot, start + wait), period
