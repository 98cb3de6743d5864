"""`Measurements`: a series as it was read, its description, and its conversion to a `Trace`."""

import dataclasses
import hashlib
from typing import Any, NamedTuple

import numpy as np

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.arrivals.replay import Trace
from esjax.traces import reading_kinds, resampling
from esjax.traces.resampling import DAY, EvenSeries, TimeAxis
from esjax.traces.site import Site, clock_text, offset_text

Duration = float | str | None  # a user's `step` or `slot`, if it is set

_COMMON_MARKS = (999, 999.9, 9999, 9999.9, 99_999, 999_999, 32_767, 65_535)
CONTEXT_FACTS = ("unit", "latitude", "longitude", "timezone")  # in `facts` where they are known
NO_TIME = (
    "no time was understood, so gaps, nights and the time of day cannot be seen; "
    "name its columns with time"
)
NO_CLOCK = "the time of day is unknown, so the start is taken to be midnight"


class ColumnUnit(NamedTuple):
    """What a file says of a column's unit."""

    words: str  # the text that says it
    unit: str | None  # as the quantity parser spells it, or None if the words leave it in doubt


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
    _position: int | None  # of the column, unless the rows are counted
    _name: str
    _skipped: int  # lines that are not data
    _readings: str
    _doubts: tuple[str, ...]
    _unit: ColumnUnit | None
    _site: Site
    _names: tuple[str, ...]  # of all the file's columns
    _description: str  # all that the file says of this column
    _is_sunlight: bool  # it follows the sun, so it has nights
    _is_tilted: bool  # it is the light on a sloping plane
    _instant: float | None  # seconds into its step at which a reading holds, if not a mean
    _stamps: str | None = None  # as in `read`, if the user has set it or the sun has shown it
    _unit_fault: str = ""  # why it cannot be sunlight in its unit, if it cannot
    _source: str = ""  # how messages name the files

    @property
    def _needs_slot(self) -> bool:
        """Whether the rows have times but no fixed step, so that the user must choose a slot."""
        is_uneven = self._time_axis is not None and not self._time_axis.is_even
        return self._readings in ("events", "held") or (self._readings == "counter" and is_uneven)

    def facts(self) -> dict[str, Any]:
        """What was understood, as a dict for JSON. The statistics are of the values as read."""
        times, values = None if self._needs_slot else self._time_axis, self.values
        latitude, longitude, offset = self._site
        optional = {
            "readings": None if self._readings == "amount" else self._readings,
            "unit": self._unit and self._unit.unit,
            "latitude": latitude,
            "longitude": longitude,
            "timezone": None if offset is None else offset_text(offset),
        }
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
        } | {key: value for key, value in optional.items() if value is not None}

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
        period = 1
        if steps.step:
            _, slot_seconds = self._durations(step, slot)
            steps, period = resampling.resampled(steps, slot_seconds)
        amounts = self._in_daylight(steps) if self._is_spread(step, slot) else steps.amounts
        if mean is not None:
            mean = checks.reals("mean", mean, high=1e6, ndim=0)
            if mean and not amounts.mean() > 1e-300:
                raise InputError("mean: cannot be reached, since every reading is 0")
            scale = mean / amounts.mean() if mean else 0.0
        amounts = amounts * (1.0 if scale is None else checks.reals("scale", scale, ndim=0))
        if amounts.max() >= MAX_UNITS - 1:
            limit = f"the limit is {MAX_UNITS - 2}; lower scale or mean"
            raise InputError(f"scale: leaves {amounts.max():.3g} units in a slot, and {limit}")
        return Trace(amounts, period, phases)

    # What is said of the readings.

    def _all_doubts(self) -> list[str]:
        """Every warning that the file may have been read wrongly. Each command shows them all."""
        top = np.nanmax(self.values)
        # A lone 999 may be a true reading, so it must repeat to be suspected.
        if top in _COMMON_MARKS and (top > 1000 or np.sum(self.values == top) > 1):
            return [*self._doubts, f"if {top:g} marks a missing reading, list it in missing_values"]
        return list(self._doubts)

    def _doubting(self, *doubts: str) -> "Measurements":
        return dataclasses.replace(self, _doubts=self._doubts + doubts)

    def _digest(self) -> str:
        """A fingerprint of the readings and their times. Result folders store it."""
        parts: list[Any] = [self.values]
        if times := self._time_axis:
            parts += [times.step, times.start, times.places, times.irregular, times.newest_first]
            parts += [times.seconds] if self._needs_slot else []
        return hashlib.sha256(b"".join(np.float64(part).tobytes() for part in parts)).hexdigest()

    def _time_lines(self) -> list[tuple[str, str]]:
        """The labels and texts of the lines of `describe` that are about time."""
        if not (times := self._time_axis):
            return [("step", f"unknown: {NO_TIME}")]
        start = f"; {NO_CLOCK}" if times.is_elapsed else f", from {clock_text(times.start)}"
        if (np.abs(np.diff(times.order)) > 1).any():
            start += ", sorted by time"
        if times.newest_first:
            start += ", read from the bottom up"
        if self._needs_slot:
            return [("step", f"none, so a slot must be given{start}"), ("span", span_text(times))]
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

    def _nights(self, step: Duration = None, slot: Duration = None) -> int:
        """The number of steps that are set to 0 because the logger sleeps at night."""
        try:
            return int(resampling.with_nights(self._steps(step, slot))[1].sum())
        except InputError:
            return 0

    # The same readings at other times.

    def _stamped_at(self, stamps: str) -> "Measurements":
        """The readings, with each stamp taken for the start, the middle or the end of its step."""
        times = self._time_axis
        if not times or times.is_elapsed or self._needs_slot:
            raise InputError("stamps: needs rows with a step and a time of day; leave it out")
        times, instant = times.with_ends(stamps == "end"), 0.0 if stamps == "middle" else None
        return dataclasses.replace(self, _time_axis=times, _instant=instant, _stamps=stamps)

    def _on_clock(self, utc_offset: float | None) -> "Measurements":
        """The readings with their times in another zone. Unchanged if either is unknown."""
        times, offset = self._time_axis, self._site.utc_offset
        if times is None or offset is None or utc_offset is None:
            return self
        site = self._site._replace(utc_offset=utc_offset)
        return dataclasses.replace(self, _time_axis=times.shifted(utc_offset - offset), _site=site)

    def _replaced_by(self, series: EvenSeries) -> "Measurements":
        """Measurements of the same site and first day that hold a cleaned series."""
        rows, date = np.arange(len(series.amounts)), self._time_axis and self._time_axis.date
        seconds = rows * series.step
        times = TimeAxis(series.step, start=0, places=rows, order=rows, seconds=seconds, date=date)
        plain = dataclasses.replace(self, values=series.amounts, _readings="amount", _stamps=None)
        return dataclasses.replace(plain, _time_axis=times.shifted(series.start))

    # From rows to even steps.

    def _spacing(self, step: Duration) -> float:
        """The usual seconds between rows, or 0 if that is unknown."""
        if step is not None:
            return quantities.duration("step", step)
        return self._time_axis.step if self._time_axis else 0.0

    def _durations(self, step: Duration, slot: Duration) -> tuple[float, float]:
        """The lengths of a step and of a slot in seconds, or zeros if they are unknown."""
        slot_seconds = 0.0 if slot is None else quantities.duration("slot", slot)
        if step is not None and self._readings in ("events", "held"):
            raise InputError(f"step: does not apply to {self._readings} readings; set slot")
        if step is None and self._needs_slot:
            if not slot_seconds:
                raise InputError("slot: is needed, since the rows have no step; give one, as '1h'")
            return slot_seconds, slot_seconds
        if not (step_seconds := self._spacing(step)) and slot_seconds:
            raise InputError(
                "slot: needs the time between rows, and none was understood; name its columns "
                "with time, or set step if the rows are evenly spaced and none is absent"
            )
        return step_seconds, slot_seconds or step_seconds

    def _steps(
        self, step: Duration, slot: Duration, missing: str = "interpolate", negative: str = "zero"
    ) -> EvenSeries:
        """The readings on even steps, with NaN where they are missing."""
        negative = checks.choice("negative", negative, ("zero", "missing", "error"))
        values, times, seconds = self.values.copy(), self._time_axis, self._durations(step, slot)[0]
        if negative == "error" and (values < 0).any():
            raise InputError(f"negative: {(values < 0).sum()} readings are; set it to 'zero'")
        values[values < 0] = 0 if negative == "zero" else np.nan
        if times is None or step is not None:  # each row is then one step
            values = reading_kinds.shared(values) if self._readings == "counter" else values
            return EvenSeries(values, seconds, times.start if times else 0.0)
        if self._readings == "events":
            return reading_kinds.events(_completed(values, missing, 0), times, seconds)
        if self._readings == "held":
            levels = np.nan_to_num(values) if missing == "zero" else values
            return reading_kinds.held(levels, times, seconds)
        if self._readings == "counter":
            return reading_kinds.counter(values, times, seconds)
        steps = reading_kinds.amounts(values, times)
        if self._stamps == "end" and steps.start == DAY - seconds and steps.span % DAY == 0:
            # The first row ends the day before, and the last day lacks just that step. The trace
            # is a loop, so moving the row there keeps a year a whole year.
            return EvenSeries(np.roll(steps.amounts, -1), seconds, DAY)
        return steps

    def _cleaned(self, step: Duration, slot: Duration, missing: str, negative: str) -> EvenSeries:
        """The readings on even steps, with the rules for missing and negative ones applied."""
        missing = checks.choice("missing", missing, ("interpolate", "zero", "error"))
        steps = self._steps(step, slot, missing, negative)
        if missing != "zero":
            steps, _ = resampling.with_nights(steps)
        return steps._replace(amounts=_completed(steps.amounts, missing, steps.step))

    def _hides_nights(self, step: Duration, slot: Duration) -> bool:
        """Whether the rows are too far apart to show the nights, though the slots would."""
        spacing, slot_seconds = self._spacing(step), self._durations(step, slot)[1]
        is_coarse = spacing > DAY * (0.25 if self._readings == "amount" else 0.8)
        return is_coarse and self._readings != "events" and slot_seconds < min(spacing, DAY)

    def _is_spread(self, step: Duration, slot: Duration) -> bool:
        """Whether each day's total must be moved into its hours of daylight."""
        return self._is_sunlight and self._hides_nights(step, slot)

    def _in_daylight(self, slots: EvenSeries) -> np.ndarray:
        """Each day's total spread over its daylight. Refuses if date or latitude is unknown."""
        day = self._time_axis.day_of_year if self._time_axis else None
        if day is not None and self._site.latitude is not None:
            return self._site.in_daylight(slots, day)
        remedy = "name the columns of the date" if day is None else "give it in degrees north"
        raise InputError(
            f"{'time' if day is None else 'latitude'}: is needed, since daily totals of sunlight "
            f'show no nights; {remedy} to have them spread over the daylight, or set slot = "1 day"'
        )


def span_text(times: TimeAxis) -> str:
    """Describes the time covered by rows with no step, whose outages look like quiet times."""
    return (
        f"{times.seconds[-1] / DAY:.3g} days; gaps cannot be seen, and the longest time with no "
        f"row is {np.diff(times.seconds).max() / 3600:.3g} h"
    )


def _completed(values: np.ndarray, missing: str, step: float) -> np.ndarray:
    """The values with each NaN interpolated, set to 0 or refused, as `missing` says."""
    absent = np.isnan(values)
    if absent.all() or (missing == "error" and absent.any()):
        raise InputError(f"missing: {absent.sum()} readings are; set it to 'interpolate' or 'zero'")
    return resampling.filled(values, step) if missing == "interpolate" else np.nan_to_num(values)
