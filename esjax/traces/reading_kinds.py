"""What a reading means. Each meaning has a rule that puts its readings on even steps."""

import re

import numpy as np

from esjax.arrays.checks import InputError
from esjax.traces import columns, resampling
from esjax.traces.resampling import EvenSeries
from esjax.traces.time_axis import TimeAxis
from esjax.traces.timestamps import DAY

READINGS = ("amount", "counter", "events", "held")
_PACKET_SIZE = re.compile(r"length|len|(packet|pkt|frame|payload) (size|length|len|bytes)")
_UNEVEN = (
    'set readings = "events" if each row is a packet, or "held" if a value lasts until the next row'
)


def suspicions(
    values: np.ndarray, name: str, times: TimeAxis | None, readings: str | None
) -> list[str]:
    """Warnings for readings that do not look like what they are taken for."""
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
    """Whether readings never fall, but for resets."""
    changes = np.diff(known)
    rises, falls = np.sum(changes > 0), changes < -1e-3 * np.abs(known[:-1])
    resets = np.sum(falls & (known[1:] < known[:-1] / 2))
    return len(known) >= 12 and rises >= 4 * (falls.sum() + 1) and resets >= 0.8 * falls.sum()


def obstacle(times: TimeAxis) -> str:
    """Why rows cannot be put on steps, and what to do."""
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
    """The mean reading in each step."""
    if not times.is_even:
        raise InputError(f"readings: {obstacle(times)}")
    places, known = times.places.astype(int), ~np.isnan(values)
    counts = np.bincount(places, known)
    means = np.bincount(places, np.where(known, values, 0)) / np.where(counts, counts, np.nan)
    return EvenSeries(means, times.step, times.start)


def increments(counts: np.ndarray) -> np.ndarray:
    """What a counter gained since its last reading. The first gains nothing."""
    (rows,) = np.nonzero(~np.isnan(counts))
    changes = np.diff(counts[rows])
    large = 10 * np.quantile(changes[changes > 0], 0.75) if (changes > 0).any() else np.inf
    # A meter may read 0 while it is off, or nonsense once, and then go on from where it was.
    run = np.r_[0, np.cumsum(changes != 0)]
    level = counts[rows][np.r_[True, changes != 0]]
    is_stray = (level[1:-1] < level[:-2] - large) | (level[1:-1] > level[2:] + large)
    rows = rows[~np.isin(run, np.flatnonzero(is_stray & (level[2:] >= level[:-2])) + 1)]

    seen = counts[rows]
    is_reset = np.r_[False, seen[1:] < 0.9 * seen[:-1]]
    # A smaller fall is noise, and what makes up for it is no gain.
    seen = np.concatenate([np.maximum.accumulate(x) for x in np.split(seen, *is_reset.nonzero())])
    before = np.r_[seen[0], seen[:-1]]
    gains = np.where(is_reset, seen, seen - before)
    usual = gains[~is_reset].max()
    for top in (2**16, 2**32):
        gains = np.where(
            is_reset & (before < top) & (top - before <= usual), top - before + seen, gains
        )
    gains[is_reset & (gains > large)] = 0  # another meter, which did not start from 0
    result = np.full(len(counts), np.nan)
    result[rows] = gains
    return result


def shared(gains: np.ndarray) -> np.ndarray:
    """The gains of evenly spaced rows, each shared with the blank rows before it."""
    (known,) = np.nonzero(~np.isnan(gains))
    return np.diff(np.interp(np.arange(-1, len(gains)), known, np.cumsum(gains[known])))


def counter(gains: np.ndarray, times: TimeAxis, step: float) -> EvenSeries:
    """Each gain, spread over the time since the last reading."""
    known = ~np.isnan(gains)
    if times.is_even:  # a gain counts for the step of its own row, as an amount does
        moments, start = (np.maximum.accumulate(times.places) + 1) * step, times.start
        count = times.length
    elif (np.diff(times.seconds) < 0).any():
        raise InputError(f"readings: {obstacle(times)}")
    else:
        moments, start, count = _grid(times, step, times.seconds[-1])
    edges, moments = np.arange(count + 1) * step, moments[known]
    spread = np.diff(np.interp(edges, moments, np.cumsum(gains[known])))
    # Within a long gap the total is known, and the other days give its shape.
    lapse = np.searchsorted(moments, edges[:-1], side="right")
    is_long = np.r_[0, np.diff(moments), 0][lapse] > max(resampling.LONG_GAP, 1.5 * step)
    if is_long.any() and not is_long.all():
        shape = resampling.filled(np.where(is_long, np.nan, spread), step)
        total, weight = (np.bincount(lapse, x)[lapse] for x in (spread, shape))
        np.divide(shape * total, weight, out=spread, where=is_long & (weight > 0))
    return EvenSeries(spread, step, start)


def events(sizes: np.ndarray, times: TimeAxis, slot: float) -> EvenSeries:
    """The total in each slot.

    A log does not say when the listening began and ended. That is taken to be at midnight, if the
    silence this adds is like those between the rows.
    """
    quiet = 1.5 * np.diff(times.seconds).max()
    lead = times.start if times.start <= quiet else times.start % slot
    trail = -(times.start + times.seconds[-1] + 1e-6) % DAY
    span = lead + times.seconds[-1] + (trail if trail <= quiet else 0)
    count = resampling.checked_count(span // slot + 1)
    places = np.minimum((lead + times.seconds) / slot + 1e-9, count - 1).astype(int)
    return EvenSeries(np.bincount(places, sizes, count), slot, _start(times, lead))


def held(levels: np.ndarray, times: TimeAxis, slot: float) -> EvenSeries:
    """The mean over each slot of values that last until the next row, or for a usual lapse."""
    end = times.seconds[-1] + times.step
    moments, start, count = _grid(times, slot, end)
    moments, edges = np.r_[moments, moments[0] + end], np.arange(count + 1) * slot

    def integral(rates: np.ndarray) -> np.ndarray:
        return np.diff(np.interp(edges, moments, np.r_[0, np.cumsum(rates * np.diff(moments))]))

    covered = integral(~np.isnan(levels))
    means = integral(np.nan_to_num(levels)) / np.where(covered > 1e-6 * slot, covered, np.nan)
    return EvenSeries(means, slot, start)


def _grid(times: TimeAxis, slot: float, end: float) -> tuple[np.ndarray, float, int]:
    """The rows' seconds on slots that keep to the clock, the start of those, and their number."""
    lead = times.start % slot
    count = resampling.checked_count(np.ceil((lead + end) / slot - 1e-9))
    return lead + times.seconds, _start(times, lead), count


def _start(times: TimeAxis, lead: float) -> float:
    return 0.0 if times.is_elapsed else times.start - lead
