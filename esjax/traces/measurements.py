"""A column of readings, and the rules that turn it into arrivals."""

import dataclasses
import hashlib
import re
from typing import Any

import numpy as np
import scipy  # its parts load when first used

from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.extras import require
from esjax.model.process import MAX_UNITS
from esjax.model.replay import MAX_SLOTS, Trace
from esjax.traces.stamps import DAY
from esjax.traces.timing import Timing

_SUSPECT_MAXIMA = (9999, 9999.9, 99_999, 999_999, 65_535)
_LONG_GAP = 3 * 3600  # seconds


@dataclasses.dataclass(frozen=True, eq=False)
class Measurements:
    """What `read` found. `values` has one entry for each row, and NaN where it is missing."""

    values: np.ndarray
    _timing: Timing | None
    _format: str
    _position: int
    _name: str
    _skipped: int

    def facts(self) -> dict[str, Any]:
        """What was understood, in a form that JSON holds. The statistics are of the raw values."""
        times, values = self._timing, self.values
        return {
            "format": self._format,
            "column": self._name,
            "position": self._position,
            "rows": len(values),
            "skipped_lines": self._skipped,
            "step_seconds": times and times.step,
            "missing": int(np.isnan(values).sum()),
            "gap_rows": times.gaps if times else 0,
            "irregular_rows": times.irregular if times else 0,
            "negative": int((values < 0).sum()),
            "min": float(np.nanmin(values)),
            "max": float(np.nanmax(values)),
            "mean": float(np.nanmean(values)),
        }

    def _digest(self) -> str:
        """A fingerprint of the readings and their times."""
        parts = [self.values, *(self._timing or ())]
        return hashlib.sha256(b"".join(np.float64(part).tobytes() for part in parts)).hexdigest()

    def describe(self) -> str:
        """`facts` as text, with the rule that applies to each flaw."""
        facts, times = self.facts(), self._timing
        step = "unknown: no time column was understood, so gaps cannot be seen"
        if times:
            order = ", read from the bottom up" * times.newest_first
            hour, minute = divmod(int(times.start // 60), 60)
            step = f"{times.step:g} s, from {hour:02}:{minute:02}{order}"
        lines = {
            "format": facts["format"],
            "column": f"{self._position} {self._name!r}",
            "rows": f"{facts['rows']} ({self._skipped} other lines skipped)",
            "step": step,
            "missing": f"{facts['missing']} blank or marked; by default, interpolated",
            "gaps": f"{facts['gap_rows']} rows absent; treated as missing",
            "irregular": f"{facts['irregular_rows']} rows uneven or out of order",
            "negative": f"{facts['negative']}; by default, set to 0",
            "as read": "min {min:.7g}, max {max:.7g}, mean {mean:.7g}".format(**facts),
        }
        if times and times.places.min() < 0:
            lines["irregular"] += f"; {_goes_back(times)}"
        elif times and np.any(np.diff(times.places) < 1):
            lines["irregular"] += "; those that share a step are averaged"
        if facts["max"] in _SUSPECT_MAXIMA:
            lines["check"] = (
                f"if {facts['max']:g} marks a missing reading, list it in `missing_values`"
            )
        return "\n".join(f"{label:<10}{text}" for label, text in lines.items())

    def to_trace(
        self,
        *,
        mean: float | None = None,
        scale: float | None = None,
        slot: float | str | None = None,
        step: float | str | None = None,
        missing: str = "interpolate",
        negative: str = "zero",
        phases: int | None = None,
    ) -> Trace:
        """Cleans, resamples and scales the readings. Each is taken as the amount for its step.

        If slots divide a day and it holds two whole days, it is cut to those from midnight.

        Args:
          mean: the units in an average slot.
          scale: or else a factor from readings to units.
          slot: its length, in seconds or as in "15min". Totals are kept. By default, the step.
          step: the time between rows, which are then taken to be evenly spaced. Without time
            stamps, the first row is taken to be at midnight.
          missing: for missing readings and gaps: "interpolate", "zero" or "error".
          negative: for negative readings: "zero", "missing" or "error".
          phases: see `esjax.Trace`.
        """
        if mean is not None and scale is not None:
            raise InputError("mean: cannot be given together with scale; leave one out")
        times = self._timing
        seconds, length = self._durations(step, slot)
        amounts, period = self._cleaned(missing, negative, seconds, even=step is not None), 1
        if seconds:
            amounts, period = _resampled(amounts, seconds, length, times.start if times else 0.0)
        if mean is not None:
            mean = checks.reals("mean", mean, high=1e6, ndim=0)
            if mean and not amounts.mean() > 1e-300:
                raise InputError("mean: cannot be reached, since every reading is 0")
            scale = mean and mean / amounts.mean()
        amounts = amounts * (1.0 if scale is None else checks.reals("scale", scale, ndim=0))
        if amounts.max() >= MAX_UNITS - 1:
            raise InputError(
                f"scale: leaves {amounts.max():.3g} units in a slot, and the limit is "
                f"{MAX_UNITS - 2}; lower scale or mean"
            )
        return Trace(amounts, period, phases)

    def _durations(self, step: Any, slot: Any) -> tuple[float, float]:
        """The seconds in a step and in a slot, or zeros if they are unknown."""
        seconds = self._timing.step if self._timing else 0.0
        seconds = seconds if step is None else _seconds("step", step)
        if slot is not None and not seconds:
            raise InputError("slot: needs the time between rows, which the file lacks; set step")
        return seconds, seconds if slot is None else _seconds("slot", slot)

    def _cleaned(self, missing: str, negative: str, step: float, even: bool) -> np.ndarray:
        missing = checks.choice("missing", missing, ("interpolate", "zero", "error"))
        negative = checks.choice("negative", negative, ("zero", "missing", "error"))
        values, times = self.values.copy(), None if even else self._timing
        if negative == "error" and (values < 0).any():
            raise InputError(f"negative: {(values < 0).sum()} readings are; set it to 'zero'")
        values[values < 0] = 0 if negative == "zero" else np.nan
        if times:
            values = _on_steps(values, times)
        absent = np.isnan(values)
        if absent.all() or (missing == "error" and absent.any()):
            raise InputError(
                f"missing: {absent.sum()} readings are; set it to 'interpolate' or 'zero'"
            )
        return _filled(values, step) if missing == "interpolate" else np.nan_to_num(values)


def _goes_back(times: Timing) -> str:
    return f"at row {np.argmax(times.places < 0) + 1} the clock goes back to before the first row"


def _on_steps(values: np.ndarray, times: Timing) -> np.ndarray:
    """The mean reading in each step, and NaN where there is none."""
    remedy = "correct them, or set step to take the rows as evenly spaced"
    if times.places.min() < 0:
        raise InputError(f"step: in the file's times, {_goes_back(times)}; {remedy}")
    if times.irregular > len(values) / 10 or times.length > min(MAX_SLOTS, 10 * len(values)):
        raise InputError(
            f"step: the file's times are out of order, uneven or mostly gaps; {remedy}"
        )
    places, known = times.places.astype(int), ~np.isnan(values)
    counts = np.bincount(places, known)
    return np.bincount(places, np.where(known, values, 0)) / np.where(counts, counts, np.nan)


def _filled(values: np.ndarray, step: float) -> np.ndarray:
    """Interpolates. A line across a long gap would miss its nights, so there it goes day to day."""
    filled = _interpolated(values)
    period = round(DAY / step) if step else 0
    if 1 < period < len(values):
        gap, _ = scipy.ndimage.label(np.isnan(values))
        is_long = (gap > 0) & (np.bincount(gap)[gap] > max(1, _LONG_GAP / step))
        for phase in np.unique(np.flatnonzero(is_long) % period):
            same = slice(phase, None, period)
            if not np.isnan(values[same]).all():
                filled[same] = np.where(is_long[same], _interpolated(values[same]), filled[same])
    return filled


def _interpolated(values: np.ndarray) -> np.ndarray:
    (known,) = np.nonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), known, values[known])


def _seconds(name: str, value: Any) -> float:
    if isinstance(value, str) and re.search(r"[a-zA-Z]", value):
        try:
            if re.search(r"\d ?M$", value):  # minutes to pandas, and months to most people
                raise ValueError
            value = (
                require("pandas", "traces")
                .Timedelta(value.lower().replace("d", "D"))
                .total_seconds()
            )
        except (ValueError, OverflowError):
            raise checks.refuse(name, "seconds, or a time such as '15min' or '1h'", value) from None
    return checks.reals(name, value, low=1e-6, high=1e9, ndim=0)


def _resampled(
    amounts: np.ndarray, step: float, slot: float, start: float
) -> tuple[np.ndarray, int]:
    """The amounts in slots, and the slots in a day if the result is whole days, or else 1."""
    # Stamps a little past the hour are taken to be on it, so that no reading is split.
    wait = -(start // step * step) % DAY
    period, span = round(DAY / slot), len(amounts) * step
    days = int((span - wait) / DAY + 1e-9)
    if days >= 2 and 1 < period <= DAY and abs(period * slot - DAY) < 1e-6:
        count = days * period
    else:
        wait, period, count = 0.0, 1, int(np.ceil(span / slot - 1e-9))
    if not 1 <= count <= MAX_SLOTS:
        raise InputError(f"slot: makes {count} slots, and there must be from 1 to {MAX_SLOTS}")
    totals = np.concatenate([[0.0], np.cumsum(amounts)])
    edges = (wait + slot * np.arange(count + 1)) / step
    return np.maximum(np.diff(np.interp(edges, np.arange(len(totals)), totals)), 0), period
