"""Running totals: from a counter's readings to its gains, and from those to even steps."""

import numpy as np

from esjax.arrays.checks import InputError
from esjax.traces import reading_kinds, resampling
from esjax.traces.resampling import EvenSeries
from esjax.traces.time_axis import TimeAxis

_BRIEF = 3  # rows; a counter that is 0 for longer may have been reset for the night


def gains(counts: np.ndarray) -> np.ndarray:
    """What a counter gained since its previous reading, or NaN where a reading is not believed.

    The first reading gains nothing. Resets, and wrapping at 16 or 32 bits, are allowed for.
    """
    (rows,) = np.nonzero(~np.isnan(counts))
    changes = np.diff(counts[rows])
    large = 10 * np.quantile(changes[changes > 0], 0.75) if (changes > 0).any() else np.inf
    rows = rows[~_is_false(counts[rows], large)]

    seen = counts[rows]
    is_reset = np.r_[False, seen[1:] < 0.9 * seen[:-1]]
    # A smaller fall is noise, so the rise that makes up for it is not a gain.
    seen = np.concatenate([np.maximum.accumulate(x) for x in np.split(seen, *is_reset.nonzero())])
    before = np.r_[seen[0], seen[:-1]]
    gained = np.where(is_reset, seen, seen - before)
    usual = gained[~is_reset].max()
    for top in (2**16, 2**32):
        has_wrapped = is_reset & (before < top) & (top - before <= usual)
        gained = np.where(has_wrapped, top - before + seen, gained)
    gained[is_reset & (gained > large)] = 0  # a replacement meter that did not start from 0
    result = np.full(len(counts), np.nan)
    result[rows] = gained
    return result


def _is_false(counts: np.ndarray, large: float) -> np.ndarray:
    """A mask of spurious readings: a meter may read 0 while it is off, or give one wild value.

    They are recognised because the count afterwards continues from where it was.
    """
    changes = np.diff(counts)
    run = np.r_[0, np.cumsum(changes != 0)]  # equal readings in a row form one run
    level = counts[np.r_[True, changes != 0]]
    before, after = np.r_[0, level[:-1]], np.r_[level[1:], np.nan]
    rises = changes[(changes > 0) & (counts[:-1] > 0)]
    # After a true 0, the next reading is a gain like any other.
    most = min(2 * rises.max(), 10 * np.quantile(rises, 0.75)) if len(rises) else np.inf
    is_off = (level == 0) & ((after > most) | ((np.bincount(run) <= _BRIEF) & (before > 0)))
    is_stray = (level < before - large) | (level > after + large)
    is_stray[0] = False
    return ((is_off | is_stray) & (after >= before))[run]


def shared(gained: np.ndarray) -> np.ndarray:
    """The gains of evenly spaced rows, with each shared among the blank rows before it."""
    (known,) = np.nonzero(~np.isnan(gained))
    return np.diff(np.interp(np.arange(-1, len(gained)), known, np.cumsum(gained[known])))


def on_steps(gained: np.ndarray, times: TimeAxis, step: float) -> EvenSeries:
    """Spreads each gain over the time since the previous reading."""
    known = ~np.isnan(gained)
    if times.is_even:  # a gain counts for the step of its own row, as an amount does
        moments, start = (np.maximum.accumulate(times.places) + 1) * step, times.start
        count = times.length
    elif (np.diff(times.seconds) < 0).any():
        raise InputError(f"readings: {reading_kinds.obstacle(times)}")
    else:
        moments, start, count = reading_kinds.slot_grid(times, step, times.seconds[-1])
    edges, moments = np.arange(count + 1) * step, moments[known]
    spread = np.diff(np.interp(edges, moments, np.cumsum(gained[known])))
    # The total over a long gap is known, and the same hours of the other days give its shape.
    lapse = np.searchsorted(moments, edges[:-1], side="right")
    is_long = np.r_[0, np.diff(moments), 0][lapse] > max(resampling.LONG_GAP, 1.5 * step)
    if is_long.any() and not is_long.all():
        is_unread = np.diff(np.searchsorted(moments, edges, side="right")) == 0
        is_night = resampling.nights(EvenSeries(np.where(is_unread, np.nan, 0), step, start))
        shape = resampling.filled(np.where(is_long, np.where(is_night, 0, np.nan), spread), step)
        total, weight = (np.bincount(lapse, x)[lapse] for x in (spread, shape))
        np.divide(shape * total, weight, out=spread, where=is_long & (weight > 0))
    return EvenSeries(spread, step, start)
