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
    (kept,) = np.nonzero(~rows.duplicated().to_numpy())
    if 1 < len(kept) < len(rows) and np.mean(np.diff(kept) > 1) <= 0.1:
        once = _with_step([x._replace(local=x.local.iloc[kept]) for x in options], ends)
        if once and once.is_even:
            return once._replace(order=kept[once.order])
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
    return _dated(TimeAxis(step, start, rows, order, seconds), best, False)._replace(start=start)


def _dated(times: TimeAxis, stamps: Timestamps, ends: bool) -> TimeAxis:
    """The axis with its date and its zone."""
    if stamps.is_elapsed:
        return times._replace(start=0.0, is_elapsed=True)
    first = stamps.local.iloc[times.order].dropna().iloc[0]
    date = None if first.year == 1970 else first.date()
    return times._replace(date=date, utc_offset=stamps.utc_offset).with_ends(ends)


def _ordered(stamps: pd.Series) -> TimeAxis | None:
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
    # A clock that was reset leaves one huge gap once the rows are sorted.
    is_reset = lapses.max() > tidy.seconds[-1] / 2 and np.sum(np.diff(kept.seconds) < 0) < 3
    if not kept.is_even:
        return tidy if tidy.is_even and not is_reset else kept
    # After sorting, a row with a wrong timestamp is isolated and has left a gap, whereas a row that
    # was only out of place has filled one.
    apart = np.r_[True, lapses > 1.5 * tidy.step, True]
    fits = tidy.gaps <= kept.gaps or not (is_reset or tidy.irregular or any(apart[1:] & apart[:-1]))
    is_misplaced = np.any(kept.places != np.rint(kept.seconds / kept.step))
    return tidy if fits and is_misplaced and tidy.irregular < kept.irregular else kept


def _in_one_year(stamps: pd.Series) -> pd.Series:
    """Moves a typical meteorological year, whose months come from different years, into one year.

    Any other timestamps are returned unchanged.
    """
    if not stamps.max() - stamps.min() > np.timedelta64(366, "D"):
        return stamps
    for lag in (np.timedelta64(0, "s"), np.timedelta64(1, "s")):  # 24:00 ends the day before
        times = stamps - lag
        years = times.dt.year.groupby(times.dt.month).nunique()
        if len(years) > 2 and years.max() == 1 and np.ptp(years.index) == len(years) - 1:
            year = 2000 if ((times.dt.month == 2) & (times.dt.day == 29)).any() else 2001
            parts = {"year": year, "month": times.dt.month, "day": times.dt.day}
            days = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
            return days + (stamps - times.dt.normalize())
    return stamps


def _axis(stamps: pd.Series, order: np.ndarray, newest_first: bool) -> TimeAxis | None:
    """The axis of the rows in a given order. Its step is the median interval between them."""
    stamps = stamps.iloc[order]
    lapses = stamps.diff().dt.total_seconds().to_numpy(copy=True)[1:]
    if not (lapses > 0).any():
        return None
    step = float(np.quantile(lapses[lapses > 0], 0.5, method="lower"))
    # A typical year joins months of different years, and may leave out 29 February. Such a seam
    # counts as one step, and so does the lapse to or from a stamp that is not understood.
    month, day = stamps.dt.month.to_numpy(float), stamps.dt.day.to_numpy(float)
    months = np.diff(month) % 12
    changes_year = (months <= 1) & (np.abs(lapses) > 300 * DAY)
    skips_leap_day = (months == 1) & (month[1:] == 3) & (lapses <= DAY + step)
    is_seam = (day[1:] == 1) & (changes_year | skips_leap_day) & (lapses % DAY == step % DAY)
    lapses[np.isnan(lapses) | is_seam] = step
    counts = np.maximum(np.rint(lapses / step), 1)
    places = _places(lapses, step)
    shared = len(places) - len(np.unique(places))
    irregular = max(int(np.sum(np.abs(lapses / step - counts) > 0.25)), shared)
    known = int(stamps.notna().to_numpy().argmax())
    since_midnight = (stamps.iloc[known] - stamps.iloc[known].normalize()).total_seconds()
    start, seconds = (since_midnight - known * step) % DAY, np.r_[0, np.cumsum(lapses)]
    return TimeAxis(step, start, places, order, seconds, irregular, newest_first)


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
    lasting = scipy.ndimage.median_filter(ahead, 5, mode="mirror")
    shifted = (lasting != gaps) & (np.abs(np.abs(lasting - gaps) * step - 3600) >= step / 2)
    return rank + (lasting - lasting[0] if shifted.sum() > max(4, len(rank) / 100) else gaps)
