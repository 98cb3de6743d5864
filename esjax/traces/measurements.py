"""`Measurements`: a series as it was read, its description, and its conversion to a `Trace`."""

import dataclasses
import datetime
import hashlib
from typing import Any

import numpy as np

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.arrivals.replay import Trace
from esjax.traces import counters, daylight, reading_kinds, resampling, site
from esjax.traces.column_units import ColumnUnit
from esjax.traces.formats import Sensor
from esjax.traces.resampling import EvenSeries
from esjax.traces.site import Site
from esjax.traces.time_axis import TimeAxis
from esjax.traces.timestamps import DAY

_COMMON_MARKS = (999, 999.9, 9999, 9999.9, 99_999, 999_999, 32_767, 65_535)
CONTEXT_FACTS = ("unit", "latitude", "longitude", "timezone")  # in `facts` where they are known
NO_TIME = (
    "no time was understood, so gaps, nights and the time of day cannot be seen; "
    "name its columns with time"
)
NO_CLOCK = "the time of day is unknown, so the start is taken to be midnight"


@dataclasses.dataclass(frozen=True, eq=False)
class Measurements:
    """What `read` found in a measured file.

    Attributes:
      values: one entry for each row, and NaN where it is missing. For a counter they are its gains,
        and for events that are counted they are 1.
    """

    values: np.ndarray
    _time_axis: TimeAxis | None
    _format: str
    _position: int | None
    _name: str
    _skipped: int
    _readings: str = "amount"
    _doubts: tuple[str, ...] = ()
    _unit: ColumnUnit | None = None  # what the file says of it
    _site: Site = Site()
    _is_sunlight: bool = False  # it follows the sun, so it has nights
    _unit_fault: str = ""  # why it cannot be sunlight in its unit, if it cannot
    _names: tuple[str, ...] = ()  # of all the file's columns
    _description: str = ""  # all that the file says of this column
    _sensor: Sensor = Sensor()

    @property
    def _needs_slot(self) -> bool:
        """Whether the rows have times but no fixed step, so that the user must choose a slot."""
        is_uneven = self._time_axis is not None and not self._time_axis.is_even
        return self._readings in ("events", "held") or (self._readings == "counter" and is_uneven)

    def facts(self) -> dict[str, Any]:
        """What was understood, as a dict for JSON. The statistics are of the values as read."""
        times, values = None if self._needs_slot else self._time_axis, self.values
        latitude, longitude, offset = self._site
        zone = None if offset is None else site.offset_text(offset)
        context = zip(CONTEXT_FACTS, (self._unit and self._unit.unit, latitude, longitude, zone))
        optional: dict[str, Any] = (
            {} if self._readings == "amount" else {"readings": self._readings}
        )
        optional |= {key: value for key, value in context if value is not None}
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
        } | optional

    def _all_doubts(self) -> list[str]:
        """Every warning that the file may have been read wrongly. Each command shows them all."""
        top = np.nanmax(self.values)
        is_mark = top in _COMMON_MARKS and (top > 1000 or np.sum(self.values == top) > 1)
        mark = f"if {top:g} marks a missing reading, list it in missing_values"
        return [*self._doubts, *[mark] * bool(is_mark)]

    def _digest(self) -> str:
        """A fingerprint of the readings and their times. Result folders store it."""
        parts: list[Any] = [self.values]
        if times := self._time_axis:
            parts += [times.step, times.start, times.places, times.irregular, times.newest_first]
            parts += [times.seconds] * self._needs_slot
        return hashlib.sha256(b"".join(np.float64(part).tobytes() for part in parts)).hexdigest()

    def describe(self) -> str:
        """`facts` as text, with the rule that applies to each flaw."""
        facts = self.facts()
        column = f"{self._position} {self._name!r}"
        lines = [
            ("format", facts["format"]),
            ("column", "none: the rows are counted" if self._position is None else column),
            ("readings", self._readings),
            ("rows", f"{facts['rows']} ({self._skipped} other lines skipped)"),
            *self._time_lines(),
            ("missing", f"{facts['missing']} blank or marked; by default, interpolated"),
            ("negative", f"{facts['negative']}; by default, set to 0"),
            ("as read", "min {min:.7g}, max {max:.7g}, mean {mean:.7g}".format(**facts)),
            *((key, f"{facts[key]}") for key in CONTEXT_FACTS if key in facts),
            *(("check", doubt) for doubt in self._all_doubts()),
        ]
        return "\n".join(f"{label:<10}{text}" for label, text in lines)

    def _time_lines(self) -> list[tuple[str, str]]:
        if not (times := self._time_axis):
            return [("step", f"unknown: {NO_TIME}")]
        hour, minute = divmod(int(times.start // 60), 60)
        start = f"; {NO_CLOCK}" if times.is_elapsed else f", from {hour:02}:{minute:02}"
        start += ", sorted by time" if times.was_sorted else ""
        start += ", read from the bottom up" * times.newest_first
        if self._needs_slot:
            return [("step", f"none, so a slot must be given{start}"), ("span", self._span())]
        irregular = f"{times.irregular} rows uneven or out of order"
        if times.is_even and np.any(np.diff(times.places) < 1):
            irregular += "; those that share a step are averaged"
        lines = [
            ("step", f"{times.step:g} s{start}"),
            ("gaps", f"{times.gaps} rows absent; treated as missing"),
            ("irregular", irregular),
        ]
        if nights := self._nights():
            lines.append(("nights", f"{nights} steps are absent at the same hours daily; set to 0"))
        return lines

    def _span(self) -> str:
        """Describes the time covered by rows with no step, whose outages look like quiet times."""
        seconds = self._time_axis.seconds if self._time_axis else np.zeros(2)
        return (
            f"{seconds[-1] / DAY:.3g} days; gaps cannot be seen, and the longest time with no row "
            f"is {np.diff(seconds).max() / 3600:.3g} h"
        )

    def _nights(self, step: Any = None, slot: Any = None) -> int:
        """The number of steps that are set to 0 because the logger sleeps at night."""
        try:
            return int(resampling.with_nights(self._steps(step, slot))[1].sum())
        except InputError:
            return 0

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
        """Cleans, resamples and scales the readings.

        A slot gets the total of the amounts, gains or events in it, or the mean of held values.
        If slots divide a day and it holds two whole days, it is cut to those from midnight.

        Args:
          mean: the units in an average slot.
          scale: or else a factor from readings to units.
          slot: a slot's length, in seconds or as in "15min". By default it is the rows' step.
          step: the time between rows, which are then taken to be evenly spaced. Without time
            stamps, the first row is taken to be at midnight.
          missing: for missing readings and gaps: "interpolate", "zero" or "error". Hours that are
            missing on nearly every day are 0 under each.
          negative: for negative readings: "zero", "missing" or "error".
          phases: see `esjax.Trace`.
        """
        if mean is not None and scale is not None:
            raise InputError("mean: cannot be given together with scale; leave one out")
        steps = self._cleaned(step, slot, missing, negative)
        amounts, period = steps.amounts, 1
        if steps.step:
            steps, period = resampling.resampled(steps, self._durations(step, slot)[1])
            needs_nights = self._is_sunlight and self._hides_nights(step, slot)
            amounts = self._in_daylight(steps) if needs_nights else steps.amounts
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

    def _cleaned(self, step: Any, slot: Any, missing: Any, negative: Any) -> EvenSeries:
        """The readings on even steps, with the rules for missing and negative ones applied."""
        missing = checks.choice("missing", missing, ("interpolate", "zero", "error"))
        steps = self._steps(step, slot, missing, negative)
        if missing != "zero":
            steps, _ = resampling.with_nights(steps)
        return steps._replace(amounts=_completed(steps.amounts, missing, steps.step))

    def _replaced_by(self, series: EvenSeries) -> "Measurements":
        """Measurements of the same site and first day that hold a cleaned series."""
        rows, date = np.arange(len(series.amounts)), self._time_axis and self._time_axis.date
        days, start = divmod(series.start, DAY)
        date = date + datetime.timedelta(days) if date else None
        times = TimeAxis(series.step, start, rows, 0, False, rows, rows * series.step, date=date)
        return dataclasses.replace(
            self, values=series.amounts, _time_axis=times, _readings="amount"
        )

    def _first_day(self, is_cut: bool) -> datetime.date | None:
        """The date of a trace's first slot, given whether the trace `is_cut` to whole days."""
        if not (times := self._time_axis) or times.date is None:
            return None
        return times.date + datetime.timedelta(is_cut and times.start >= times.step)

    def _at(self, seconds: np.ndarray) -> np.ndarray:
        """The readings, interpolated at times that count from the first row's midnight."""
        times, known = self._time_axis, ~np.isnan(self.values)
        assert times is not None
        elapsed = times.places * times.step if times.is_even else times.seconds
        middles = np.maximum.accumulate(times.start + elapsed + times.step / 2)
        return np.interp(seconds, middles[known], self.values[known])

    def _spacing(self, step: Any) -> float:
        """The usual seconds between rows, or 0 if that is unknown."""
        if step is not None:
            return quantities.duration("step", step)
        return self._time_axis.step if self._time_axis else 0.0

    def _hides_nights(self, step: Any, slot: Any) -> bool:
        """Whether the rows are too far apart to show the nights, though the slots would."""
        spacing, length = self._spacing(step), self._durations(step, slot)[1]
        is_coarse = spacing > DAY * (0.25 if self._readings == "amount" else 0.8)
        return is_coarse and self._readings != "events" and length < min(spacing, DAY)

    def _in_daylight(self, slots: EvenSeries) -> np.ndarray:
        """The amounts in slots, with each day's total moved into its hours of daylight."""
        day = self._time_axis.day_of_year if self._time_axis else None
        if day is None or self._site.latitude is None:
            field, remedy = ("time", "name the columns of the date")
            if day is not None:
                field, remedy = "latitude", "give it in degrees north"
            raise InputError(
                f"{field}: is needed, since daily totals of sunlight show no nights; {remedy} to "
                'have them spread over the daylight hours, or set slot = "1 day"'
            )
        return daylight.spread(slots, day, self._site)

    def _on_clock(self, utc_offset: float | None) -> "Measurements":
        """The same readings with their times in another zone. Unchanged if either is unknown."""
        times, own = self._time_axis, self._site.utc_offset
        if times is None or own is None or utc_offset is None:
            return self
        times = times._replace(start=(times.start + utc_offset - own) % DAY)
        moved = self._site._replace(utc_offset=utc_offset)
        return dataclasses.replace(self, _time_axis=times, _site=moved)

    def _durations(self, step: Any, slot: Any) -> tuple[float, float]:
        """The lengths of a step and of a slot in seconds, or zeros if they are unknown."""
        length = None if slot is None else quantities.duration("slot", slot)
        if step is not None:
            if self._readings in ("events", "held"):
                raise InputError(f"step: does not apply to {self._readings} readings; set slot")
            seconds = quantities.duration("step", step)
        elif self._needs_slot:
            if length is None:
                raise InputError(
                    "slot: is needed, since these rows have no step; give one, as '1h'"
                )
            seconds = length
        else:
            seconds = self._time_axis.step if self._time_axis else 0.0
        if length and not seconds:
            raise InputError(
                "slot: needs the time between rows, and none was understood; name its columns "
                "with time, or set step if the rows are evenly spaced and none is absent"
            )
        return seconds, length or seconds

    def _steps(
        self, step: Any, slot: Any, missing: str = "interpolate", negative: str = "zero"
    ) -> EvenSeries:
        """The readings on even steps, with NaN where they are missing."""
        negative = checks.choice("negative", negative, ("zero", "missing", "error"))
        values, times, seconds = self.values.copy(), self._time_axis, self._durations(step, slot)[0]
        if negative == "error" and (values < 0).any():
            raise InputError(f"negative: {(values < 0).sum()} readings are; set it to 'zero'")
        values[values < 0] = 0 if negative == "zero" else np.nan
        if self._readings == "counter" and (times is None or step is not None):
            values = counters.shared(values)
        if times is None or step is not None:
            return EvenSeries(values, seconds, times.start if times else 0.0)
        if self._readings == "events":
            return reading_kinds.events(_completed(values, missing, 0), times, seconds)
        if self._readings == "held":
            return reading_kinds.held(
                np.nan_to_num(values) if missing == "zero" else values, times, seconds
            )
        if self._readings == "counter":
            return counters.on_steps(values, times, seconds)
        return reading_kinds.amounts(values, times)


def _completed(values: np.ndarray, missing: str, step: float) -> np.ndarray:
    """Applies the rule for `missing` readings."""
    absent = np.isnan(values)
    if absent.all() or (missing == "error" and absent.any()):
        raise InputError(f"missing: {absent.sum()} readings are; set it to 'interpolate' or 'zero'")
    return resampling.filled(values, step) if missing == "interpolate" else np.nan_to_num(values)
