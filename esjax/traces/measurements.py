"""A column of readings, and the rules that turn it into arrivals."""

import dataclasses
import hashlib
import re
from typing import Any

import numpy as np

from esjax.extras import require
from esjax.model import checks
from esjax.model.checks import InputError
from esjax.model.replay import MAX_SLOTS, Trace
from esjax.traces.timing import DAY, Timing

_SUSPECT_MAXIMA = (9999, 9999.9, 99_999, 999_999, 65_535)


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
            "gap_rows": int(times.places[-1]) + 1 - len(values) if times else 0,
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
            "irregular": f"{facts['irregular_rows']} rows uneven or out of order; left in place",
            "negative": f"{facts['negative']}; by default, set to 0",
            "as read": "min {min:.7g}, max {max:.7g}, mean {mean:.7g}".format(**facts),
        }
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

        With two days or more, and slots that divide a day, it is cut to whole days from midnight.

        Args:
          mean: the units in an average slot.
          scale: or else a factor from readings to units.
          slot: its length, in seconds or as in "15min". Totals are kept. By default, the step.
          step: the time between rows, which are then taken to be evenly spaced.
          missing: for missing readings and gaps: "interpolate", "zero" or "error".
          negative: for negative readings: "zero", "missing" or "error".
          phases: see `esjax.Trace`.
        """
        if mean is not None and scale is not None:
            raise InputError("mean: cannot be given together with scale; leave one out")
        times = self._timing
        seconds = _seconds("step", step) if step is not None else times and times.step
        if slot is not None and not seconds:
            raise InputError("slot: needs the time between rows, which the file lacks; set step")
        amounts, period = self._cleaned(missing, negative, even=step is not None), 1
        if seconds:
            length = seconds if slot is None else _seconds("slot", slot)
            amounts, period = _resampled(amounts, seconds, length, times.start if times else 0.0)
        if mean is not None:
            mean = checks.reals("mean", mean, high=1e6, ndim=0)
            if mean and not amounts.mean() > 1e-300:
                raise InputError("mean: cannot be reached, since every reading is 0")
            scale = mean and mean / amounts.mean()
        amounts = amounts * (1.0 if scale is None else checks.reals("scale", scale, ndim=0))
        if amounts.max() >= checks.MAX_UNITS - 1:
            raise InputError(
                f"scale: leaves {amounts.max():.3g} units in a slot, and the limit is "
                f"{checks.MAX_UNITS - 2}; lower scale or mean"
            )
        return Trace(amounts, period, phases)

    def _cleaned(self, missing: str, negative: str, even: bool) -> np.ndarray:
        missing = checks.choice("missing", missing, ("interpolate", "zero", "error"))
        negative = checks.choice("negative", negative, ("zero", "missing", "error"))
        values, times = self.values.copy(), None if even else self._timing
        if negative == "error" and (values < 0).any():
            raise InputError(f"negative: {(values < 0).sum()} readings are; set it to 'zero'")
        values[values < 0] = 0 if negative == "zero" else np.nan
        if times:
            if times.irregular > len(values) / 10 or times.places[-1] > min(
                MAX_SLOTS, 10 * len(values)
            ):
                raise InputError(
                    "step: the file's times are out of order, uneven or mostly gaps; "
                    "correct them, or set step to take the rows as evenly spaced"
                )
            values, known = np.full(int(times.places[-1]) + 1, np.nan), values
            values[times.places.astype(int)] = known
        absent = np.isnan(values)
        if absent.all() or (missing == "error" and absent.any()):
            raise InputError(
                f"missing: {absent.sum()} readings are; set it to 'interpolate' or 'zero'"
            )
        fill = np.interp(np.flatnonzero(absent), np.flatnonzero(~absent), values[~absent])
        values[absent] = fill if missing == "interpolate" else 0
        return values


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
