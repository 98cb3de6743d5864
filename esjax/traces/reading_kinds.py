"""The kinds of reading, and how amounts, events and held values are put on even steps.

The fourth kind, a running total, is in `counters`.
"""

import re

import numpy as np

from esjax.arrays.checks import InputError
from esjax.traces import columns, resampling
from esjax.traces.resampling import EvenSeries
from esjax.traces.time_axis import TimeAxis
from esjax.traces.timestamps import DAY

READINGS = ("amount", "counter", "events", "held")
_PACKET_SIZE = re.compile(r"length|len|(packet|pkt|frame|payload) (size|length|len|bytes)")
_MAX_MISSED = 0.02  # the share of a log's events that extending one of its ends may hide
_UNEVEN = (
    'set readings = "events" if each row is a packet, or "held" if a value lasts until the next row'
)


def suspicions(
    values: np.ndarray, name: str, times: TimeAxis | None, readings: str | None
) -> list[str]:
    """Doubts about readings that do not look like the kind that they are taken for."""
    changes = np.diff(values[~np.isnan(values)])
    if readings == "counter" and 2 * np.sum(changes < 0) > np.sum(changes > 0) + 2:
        return ["the readings often fall, which a counter does not; check readings and column"]
    if readings in ("events", "held") and times and not np.any((times.start + times.seconds) % DAY):
        return ["every row is at midnight; if a column holds the time of day, name both with time"]
    return [] if readings else _unlike_amounts(values, name, times)


def _unlike_amounts(values: np.ndarray, name: str, times: TimeAxis | None) -> list[str]:
    found = []
    if _rises(values[~np.isnan(values)]) or _rises(values[values > 0]):
        found.append(
            'the readings only rise; if they are a running total, set readings = "counter"'
        )
    if times and not times.is_even:
        found.append(obstacle(times))
    elif times:
        jumps = np.diff(times.places)
        if np.sum((jumps > 1) & (jumps * times.step < 2 * resampling.LONG_GAP)) > max(
            3, len(jumps) / 8
        ):
            found.append(f"many rows are absent, and are taken to be missing; {_UNEVEN}")
        elif _PACKET_SIZE.fullmatch(columns.words(name)):
            found.append(f'{name!r} may be the size of a packet; if so, set readings = "events"')
    return found


def _rises(known: np.ndarray) -> bool:
    """Whether the readings look like a running total: they fall only when they are reset."""
    changes = np.diff(known)
    rises, falls = np.sum(changes > 0), changes < -1e-3 * np.abs(known[:-1])
    resets = np.sum(falls & (known[1:] < known[:-1] / 2))
    return len(known) >= 12 and rises >= 4 * (falls.sum() + 1) and resets >= 0.8 * falls.sum()


def obstacle(times: TimeAxis) -> str:
    """A message that says why the rows cannot be put on even steps, and what to do."""
    lapses = np.diff(times.seconds)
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
        raise InputError(f"readings: {obstacle(times)}")
    places, known = times.places.astype(int), ~np.isnan(values)
    counts = np.bincount(places, known)
    means = np.bincount(places, np.where(known, values, 0)) / np.where(counts, counts, np.nan)
    return EvenSeries(means, times.step, times.start)


def events(sizes: np.ndarray, times: TimeAxis, slot: float) -> EvenSeries:
    """The total of the events in each slot.

    A log does not say when the listening began and ended. It is extended to midnight only where
    that silence is believable. A partial day is otherwise left out, if two whole days remain.
    """
    seconds = times.start + times.seconds  # since the first midnight
    days, clock = int(seconds[-1] // DAY) + 1, seconds % DAY

    def is_silent(length: float, seen_on_other_days: np.ndarray) -> bool:
        missed = seen_on_other_days.sum() / max(days - 1, 1)
        return length <= 1.5 * np.diff(seconds).max() and missed <= _MAX_MISSED * len(seconds)

    from_midnight = is_silent(clock[0], clock < clock[0])
    to_midnight = is_silent(DAY - clock[-1], clock > clock[-1])
    first = 0 if from_midnight else clock[0] // slot * slot
    last = days * DAY - 1e-6 if to_midnight else seconds[-1]
    if days + from_midnight + to_midnight >= 4 and DAY % slot == 0 and not times.is_elapsed:
        first, last = DAY * (not from_midnight), DAY * (days - (not to_midnight)) - 1e-6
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
    moments, start, count = slot_grid(times, slot, end)
    moments, edges = np.r_[moments, moments[0] + end], np.arange(count + 1) * slot

    def integral(rates: np.ndarray) -> np.ndarray:
        return np.diff(np.interp(edges, moments, np.r_[0, np.cumsum(rates * np.diff(moments))]))

    covered = integral(~np.isnan(levels))
    means = integral(np.nan_to_num(levels)) / np.where(covered > 1e-6 * slot, covered, np.nan)
    return EvenSeries(means, slot, start)


def slot_grid(times: TimeAxis, slot: float, end: float) -> tuple[np.ndarray, float, int]:
    """Lays slots over uneven rows, with their edges at round times of the day.

    Returns each row's seconds since the first slot began, that slot's time of day, and the number
    of slots up to `end` seconds after the first row.
    """
    lead = times.start % slot
    count = resampling.checked_count(np.ceil((lead + end) / slot - 1e-9))
    return lead + times.seconds, 0.0 if times.is_elapsed else times.start - lead, count
