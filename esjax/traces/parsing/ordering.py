"""From the timestamps of the rows to a time axis: their order, their step, and the gaps."""

import numpy as np
import pandas as pd
import scipy

from esjax.arrays.checks import InputError
from esjax.traces.parsing.timestamps import Roles, Timestamps, candidates
from esjax.traces.resampling import DAY, TimeAxis


def time_axis(rows: pd.DataFrame, roles: Roles, stepless: bool, ends: bool) -> TimeAxis | None:
    """The time axis of the rows, or None if their times are not understood.

    `stepless` rows are events or held values. `ends` says that a stamp marks the end of its step.
    """
    options = [x for x in candidates(rows, roles) if x.local.notna().mean() >= 0.9]
    if len(rows) < 2 or not options:
        return None
    if stepless:
        return _without_step(options)
    times = _with_step(options, ends)
    if not times or times.is_even:
        return times
    # Joined downloads may overlap. They are evenly spaced once the runs of repeated rows are gone.
    (unique_rows,) = np.nonzero(~rows.duplicated().to_numpy())
    if 1 < len(unique_rows) < len(rows) and np.mean(np.diff(unique_rows) > 1) <= 0.1:
        axis = _with_step([x._replace(local=x.local.iloc[unique_rows]) for x in options], ends)
        if axis and axis.is_even:
            return axis._replace(order=unique_rows[axis.order])
    return times


def _with_step(options: list[Timestamps], ends: bool) -> TimeAxis | None:
    """The axis of evenly spaced rows, from the most regular interpretation of their timestamps."""
    axes = [(_ordered(stamps.local), stamps) for stamps in options]
    usable = [_dated(times, stamps, ends or stamps.ends) for times, stamps in axes if times]
    return min(usable, key=lambda x: (x.irregular, x.step * x.length), default=None)


def _without_step(options: list[Timestamps]) -> TimeAxis:
    """The axis of events or held values, which are sorted by time and have no fixed step.

    Among interpretations of the timestamps, such as day or month first, the shortest span is taken.
    """
    best = min(options, key=lambda x: (x.local.isna().sum(), x.local.max() - x.local.min()))
    if best.local.isna().any():
        raise InputError(f"line {best.local.isna().idxmax()} has a time that is not understood")
    seconds = (best.local - best.local.min().normalize()).dt.total_seconds().to_numpy()
    lapses = np.diff(seconds)
    fall = lapses.argmin() + 1  # a logger that reboots loses over half of its elapsed time
    if best.is_elapsed and 0 < np.mean(lapses < 0) < 0.1 and seconds[fall] < seconds[fall - 1] / 2:
        line = best.local.index[fall]
        raise InputError(f"at line {line} the elapsed time starts again; split the file there")
    # Rows of one instant keep their order, which decides the value that is held.
    rows = np.arange(len(seconds))
    order = rows[::-1] if np.sum(lapses < 0) > np.sum(lapses > 0) else rows
    order = order[np.argsort(seconds[order], kind="stable")]
    start, seconds = seconds[order[0]], seconds[order] - seconds[order[0]]
    step = float(np.median(np.diff(np.unique(seconds)))) if seconds[-1] else 1.0
    times = _dated(TimeAxis(step, start, rows, order, seconds), best, ends=False)
    return times._replace(start=start)


def _dated(times: TimeAxis, stamps: Timestamps, ends: bool) -> TimeAxis:
    """The axis with its date and its zone."""
    if stamps.is_elapsed:
        return times._replace(start=0.0, is_elapsed=True)
    first = stamps.local.iloc[times.order].dropna().iloc[0]
    date = None if first.year == 1970 else first.date()  # 1970 stands for no date
    return times._replace(date=date, utc_offset=stamps.utc_offset).with_ends(ends)


def _ordered(stamps: pd.Series) -> TimeAxis | None:
    """The axis with the rows in the file's order, or sorted if that is clearly more regular.

    Sorting repairs rows that are out of place, but would move a row whose timestamp is wrong.
    """
    newest_first = bool(stamps.diff().dt.total_seconds().median() < 0)
    as_is = _axis(stamps, np.arange(len(stamps))[:: -1 if newest_first else 1], newest_first)
    if as_is and as_is.is_even and not as_is.irregular:
        return as_is
    stamps = _in_one_year(stamps)
    by_time = _axis(stamps, np.argsort(stamps.ffill().bfill().to_numpy(), kind="stable"), False)
    if not (as_is and by_time):
        return by_time
    lapses = np.diff(by_time.seconds)
    # A clock that was reset leaves one huge gap once the rows are sorted.
    is_reset = lapses.max() > by_time.seconds[-1] / 2 and np.sum(np.diff(as_is.seconds) < 0) < 3
    if not as_is.is_even:
        return by_time if by_time.is_even and not is_reset else as_is
    # After sorting, a row with a wrong timestamp is isolated and has left a gap, whereas a row that
    # was only out of place has filled one.
    is_gap = np.r_[True, lapses > 1.5 * by_time.step, True]
    has_isolated_row = any(is_gap[1:] & is_gap[:-1])
    fits = by_time.gaps <= as_is.gaps or not (is_reset or by_time.irregular or has_isolated_row)
    is_misplaced = np.any(as_is.places != np.rint(as_is.seconds / as_is.step))
    return by_time if fits and is_misplaced and by_time.irregular < as_is.irregular else as_is


def _in_one_year(stamps: pd.Series) -> pd.Series:
    """Moves a typical meteorological year, whose months come from different years, into one year.

    Any other timestamps are returned unchanged.
    """
    if not stamps.max() - stamps.min() > np.timedelta64(366, "D"):
        return stamps
    for lag in (np.timedelta64(0, "s"), np.timedelta64(1, "s")):  # 24:00 ends the day before
        times = stamps - lag
        years = times.dt.year.groupby(times.dt.month).nunique()
        # There are three or more consecutive months, and each lies in a single year.
        if len(years) > 2 and years.max() == 1 and np.ptp(years.index) == len(years) - 1:
            year = 2000 if ((times.dt.month == 2) & (times.dt.day == 29)).any() else 2001
            parts = {"year": year, "month": times.dt.month, "day": times.dt.day}
            days = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
            return days + (stamps - times.dt.normalize())
    return stamps


def _axis(stamps: pd.Series, order: np.ndarray, newest_first: bool) -> TimeAxis | None:
    """The axis of the rows in a given order. Its step is the median lapse from row to row."""
    stamps = stamps.iloc[order]
    lapses = stamps.diff().dt.total_seconds().to_numpy(copy=True)[1:]
    if not (lapses > 0).any():
        return None
    step = float(np.quantile(lapses[lapses > 0], 0.5, method="lower"))
    # A seam, or the lapse to or from a stamp that is not understood, counts as one step.
    lapses[np.isnan(lapses) | _is_seam(stamps, lapses, step)] = step
    places = _places(lapses, step)
    whole_steps = np.maximum(np.rint(lapses / step), 1)
    rows_off_step = int(np.sum(np.abs(lapses / step - whole_steps) > 0.25))
    rows_sharing_a_step = len(places) - len(np.unique(places))
    irregular = max(rows_off_step, rows_sharing_a_step)
    # The first row's time of day is counted back from the first stamp that is understood.
    first_valid = int(stamps.notna().to_numpy().argmax())
    stamp = stamps.iloc[first_valid]
    since_midnight = (stamp - stamp.normalize()).total_seconds()
    start, seconds = (since_midnight - first_valid * step) % DAY, np.r_[0, np.cumsum(lapses)]
    return TimeAxis(step, start, places, order, seconds, irregular, newest_first)


def _is_seam(stamps: pd.Series, lapses: np.ndarray, step: float) -> np.ndarray:
    """Marks the lapses between stamps that are only the joins of a typical meteorological year.

    It takes its months from different years, and may leave out 29 February. So on the first of a
    month the date may jump, while the time of day goes on by one step.
    """
    month, day = stamps.dt.month.to_numpy(float), stamps.dt.day.to_numpy(float)
    months_on = np.diff(month) % 12
    changes_year = (months_on <= 1) & (np.abs(lapses) > 300 * DAY)
    skips_leap_day = (months_on == 1) & (month[1:] == 3) & (lapses <= DAY + step)
    return (day[1:] == 1) & (changes_year | skips_leap_day) & (lapses % DAY == step % DAY)


def _places(lapses: np.ndarray, step: float) -> np.ndarray:
    """The step that each row belongs to, given the intervals between the rows."""
    rank = np.arange(len(lapses) + 1)
    # By how many steps each row's stamp is ahead of its rank in the file.
    ahead = np.rint(np.concatenate([[0], np.cumsum(lapses)]) / step) - rank
    # A jump in time is a gap only if it lasts. If later rows undo it, it was a wrong timestamp or
    # daylight saving, and the rows stay consecutive.
    gaps = np.maximum(np.minimum.accumulate(ahead[::-1])[::-1], 0)
    # Extra rows or a drifting step would then shift the time of day, so follow the timestamps if
    # many rows are off by other than the hour of daylight saving.
    smoothed = scipy.ndimage.median_filter(ahead, 5, mode="mirror")
    is_off = (smoothed != gaps) & (np.abs(np.abs(smoothed - gaps) * step - 3600) >= step / 2)
    return rank + (smoothed - smoothed[0] if is_off.sum() > max(4, len(rank) / 100) else gaps)
