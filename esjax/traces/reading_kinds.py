"""The four kinds of reading, and how each is put on even steps."""

import re

import numpy as np

from esjax.arrays.checks import InputError
from esjax.traces import names, resampling
from esjax.traces.resampling import DAY, EvenSeries, TimeAxis

READINGS = ("amount", "counter", "events", "held")
_PACKET_SIZE = re.compile(r"length|len|(packet|pkt|frame|payload) (size|length|len|bytes)")
_MAX_MISSED = 0.02  # the share of a log's events that extending one of its ends may hide
_BRIEF = 3  # rows; a counter that is 0 for longer may have been reset for the night
_UNEVEN = (
    'set readings = "events" if each row is a packet, or "held" if a value lasts until the next row'
)


def suspicions(
    values: np.ndarray, name: str, times: TimeAxis | None, readings: str | None
) -> list[str]:
    """Doubts if column `name` does not look like the kind `readings`, which None makes "amount"."""
    numbers = values[~np.isnan(values)]
    changes = np.diff(numbers)
    if readings == "counter" and 2 * np.sum(changes < 0) > np.sum(changes > 0) + 2:
        return ["the readings often fall, which a counter does not; check readings and column"]
    if readings in ("events", "held") and times and not np.any((times.start + times.seconds) % DAY):
        return ["every row is at midnight; if a column holds the time of day, name both with time"]
    if readings:  # the doubts below only ask whether the default kind is right
        return []
    doubts = []
    # A meter may read 0 while it is off, so try without the zeros too.
    if _looks_cumulative(numbers) or _looks_cumulative(values[values > 0]):
        doubts.append('the readings only rise; if this is a total, set readings = "counter"')
    if times and not times.is_even:
        doubts.append(_why_uneven(times))
    elif times:
        # Long gaps may be nights, but many short ones suggest a row for each event or change.
        jumps = np.diff(times.places)  # in steps, from each row to the next
        short_gaps = np.sum((jumps > 1) & (jumps * times.step < 2 * resampling.LONG_GAP))
        if short_gaps > max(3, len(jumps) / 8):
            doubts.append(f"many rows are absent, and are taken to be missing; {_UNEVEN}")
        elif _PACKET_SIZE.fullmatch(names.words(name)):
            doubts.append(f'{name!r} may be the size of a packet; if so, set readings = "events"')
    return doubts


def _looks_cumulative(values: np.ndarray) -> bool:
    """Whether the readings look like a running total: they fall only when they are reset."""
    changes = np.diff(values)
    rise_count, is_fall = np.sum(changes > 0), changes < -1e-3 * np.abs(values[:-1])
    resets = np.sum(is_fall & (values[1:] < values[:-1] / 2))
    fall_count = is_fall.sum()
    return len(values) >= 12 and rise_count >= 4 * (fall_count + 1) and resets >= 0.8 * fall_count


def _why_uneven(times: TimeAxis) -> str:
    """A message that says why the rows cannot be put on even steps, and what to do."""
    lapses = np.diff(times.seconds)
    # The clock goes back in rows that are otherwise a step apart.
    if (lapses < 0).any() and np.mean(np.isclose(lapses, times.step, rtol=0.25)) > 0.9:
        return (
            f"at row {lapses.argmin() + 2} the clock goes back; split the file there, "
            "correct its times, or choose one sensor with where"
        )
    if np.mean(lapses == 0) > 0.1:
        return (
            "rows share their times; choose one sensor with where, name all the time's columns "
            'with time, or set readings = "events" if each row is a packet ("held" for levels)'
        )
    return f"the file's times are uneven or mostly gaps; {_UNEVEN}"


def amounts(values: np.ndarray, times: TimeAxis) -> EvenSeries:
    """The amount in each step. Rows that share a step are averaged, and an empty step is NaN."""
    if not times.is_even:
        raise InputError(f"readings: {_why_uneven(times)}")
    places, has_value = times.places.astype(int), ~np.isnan(values)
    counts = np.bincount(places, has_value)
    means = np.bincount(places, np.where(has_value, values, 0)) / np.where(counts, counts, np.nan)
    return EvenSeries(means, times.step, times.start)


def events(sizes: np.ndarray, times: TimeAxis, slot: float) -> EvenSeries:
    """The total of the events in each slot.

    A log does not say when the listening began and ended. It is extended to midnight only where
    that silence is believable. A partial day is otherwise left out, if two whole days remain.
    """
    seconds = times.start + times.seconds  # since the first midnight
    days, clock = int(seconds[-1] // DAY) + 1, seconds % DAY

    def is_silent(length: float, in_those_hours: np.ndarray) -> bool:
        """Whether a silence of this length is usual, and other days have few events then."""
        missed = in_those_hours.sum() / max(days - 1, 1)
        return length <= 1.5 * np.diff(seconds).max() and missed <= _MAX_MISSED * len(seconds)

    from_midnight = is_silent(clock[0], clock < clock[0])
    to_midnight = is_silent(DAY - clock[-1], clock > clock[-1])
    # The slots cover the seconds from `first` to `last` inclusive, so 1e-6 leaves out a midnight.
    first = 0 if from_midnight else clock[0] // slot * slot
    last = days * DAY - 1e-6 if to_midnight else seconds[-1]
    first_whole, end_whole = 0 if from_midnight else 1, days if to_midnight else days - 1
    if end_whole - first_whole >= 2 and DAY % slot == 0 and not times.is_elapsed:
        first, last = DAY * first_whole, DAY * end_whole - 1e-6
    count = resampling.checked_count((last - first) // slot + 1)
    inside = (first <= seconds) & (seconds <= last + 1e-7)
    places = np.minimum((seconds[inside] - first) / slot + 1e-9, count - 1).astype(int)
    totals = np.bincount(places, sizes[inside], count)
    return EvenSeries(totals, slot, 0.0 if times.is_elapsed else first)


def held(levels: np.ndarray, times: TimeAxis, slot: float) -> EvenSeries:
    """The mean over each slot of values that last until the next row.

    The last value lasts for the median interval between rows.
    """
    end = times.seconds[-1] + times.step
    moments, start, count = _slot_grid(times, slot, end)
    moments, edges = np.r_[moments, moments[0] + end], np.arange(count + 1) * slot

    def integral(rates: np.ndarray) -> np.ndarray:
        """The integral over each slot of rates that each hold from one moment to the next."""
        return np.diff(np.interp(edges, moments, np.r_[0, np.cumsum(rates * np.diff(moments))]))

    held_time = integral(~np.isnan(levels))
    means = integral(np.nan_to_num(levels)) / np.where(held_time > 1e-6 * slot, held_time, np.nan)
    return EvenSeries(means, slot, start)


def _slot_grid(times: TimeAxis, slot: float, end: float) -> tuple[np.ndarray, float, int]:
    """Lays slots over uneven rows, with their edges at round times of the day.

    Returns each row's seconds since the first slot began, that slot's time of day, and the number
    of slots up to `end` seconds after the first row.
    """
    lead = times.start % slot
    count = resampling.checked_count(np.ceil((lead + end) / slot - 1e-9))
    return lead + times.seconds, 0.0 if times.is_elapsed else times.start - lead, count


def gains(counts: np.ndarray) -> np.ndarray:
    """What a counter gained since its previous reading, or NaN where a reading is not believed.

    The first reading gains nothing. Resets, and wrapping at 16 or 32 bits, are allowed for.
    """
    (rows,) = np.nonzero(~np.isnan(counts))
    changes = np.diff(counts[rows])
    rises = changes[changes > 0]
    large = 10 * np.quantile(rises, 0.75) if len(rises) else np.inf  # more than any true gain
    rows = rows[~_is_false(counts[rows], large)]

    level = counts[rows]
    is_reset = np.r_[False, level[1:] < 0.9 * level[:-1]]
    # A smaller fall is noise, so the rise that makes up for it is not a gain.
    level = np.concatenate([np.maximum.accumulate(x) for x in np.split(level, *is_reset.nonzero())])
    before = np.r_[level[0], level[:-1]]
    gained = np.where(is_reset, level, level - before)
    most_gained = gained[~is_reset].max()
    for top in (2**16, 2**32):  # a reset within one gain of the top is a wrap
        has_wrapped = is_reset & (before < top) & (top - before <= most_gained)
        gained = np.where(has_wrapped, top - before + level, gained)
    gained[is_reset & (gained > large)] = 0  # a replacement meter that did not start from 0
    result = np.full(len(counts), np.nan)
    result[rows] = gained
    return result


def _is_false(counts: np.ndarray, large: float) -> np.ndarray:
    """A mask of spurious readings: a meter may read 0 while it is off, or give one wild value.

    They are recognised because the count afterwards continues from where it was. `large` is more
    than any true gain. The arrays from `level` on have an entry for each run of equal readings.
    """
    changes = np.diff(counts)
    run = np.r_[0, np.cumsum(changes != 0)]  # the run of each reading
    level = counts[np.r_[True, changes != 0]]
    before, after = np.r_[0, level[:-1]], np.r_[level[1:], np.nan]
    rises = changes[(changes > 0) & (counts[:-1] > 0)]
    # After a true 0, the next reading is a gain like any other.
    max_gain = min(2 * rises.max(), 10 * np.quantile(rises, 0.75)) if len(rises) else np.inf
    is_off = (level == 0) & ((after > max_gain) | ((np.bincount(run) <= _BRIEF) & (before > 0)))
    is_stray = (level < before - large) | (level > after + large)
    is_stray[0] = False  # it has no level before it
    return ((is_off | is_stray) & (after >= before))[run]


def shared(gained: np.ndarray) -> np.ndarray:
    """The gains of evenly spaced rows, with each shared among the blank rows before it."""
    (rows,) = np.nonzero(~np.isnan(gained))
    return np.diff(np.interp(np.arange(-1, len(gained)), rows, np.cumsum(gained[rows])))


def counter(gained: np.ndarray, times: TimeAxis, step: float) -> EvenSeries:
    """Spreads each gain over the time since the previous reading."""
    has_value = ~np.isnan(gained)
    if times.is_even:  # a gain counts for the step of its own row, as an amount does
        moments, start = (np.maximum.accumulate(times.places) + 1) * step, times.start
        count = times.length
    elif (np.diff(times.seconds) < 0).any():
        raise InputError(f"readings: {_why_uneven(times)}")
    else:
        moments, start, count = _slot_grid(times, step, times.seconds[-1])
    edges, moments = np.arange(count + 1) * step, moments[has_value]
    spread = np.diff(np.interp(edges, moments, np.cumsum(gained[has_value])))
    # The total over a long gap is known, and the same hours of the other days give its shape.
    interval = np.searchsorted(moments, edges[:-1], side="right")  # the next reading, for each step
    is_long = np.r_[0, np.diff(moments), 0][interval] > max(resampling.LONG_GAP, 1.5 * step)
    if is_long.any() and not is_long.all():
        # Steps with no reading at the same hours daily are nights, and get none of that total.
        rows = np.diff(np.searchsorted(moments, edges, side="right"))
        padded, asleep = resampling.with_nights(EvenSeries(np.where(rows, 0, np.nan), step, start))
        is_night = asleep[round((start - padded.start) / step) :][:count]
        shape = resampling.filled(np.where(is_long, np.where(is_night, 0, np.nan), spread), step)
        total, weight = (np.bincount(interval, x)[interval] for x in (spread, shape))
        np.divide(shape * total, weight, out=spread, where=is_long & (weight > 0))
    return EvenSeries(spread, step, start)
