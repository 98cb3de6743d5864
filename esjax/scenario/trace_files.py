"""A scenario's tables of `kind = "trace"`, and the files that they name."""

import dataclasses
import datetime
import itertools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from esjax.arrays import checks
from esjax.extras import require
from esjax.model.arrivals.process import Arrivals
from esjax.model.arrivals.replay import Trace
from esjax.scenario.panel import PanelSettings, Weather
from esjax.traces import fitting, names, resampling, sunlight
from esjax.traces.measurements import CONTEXT_FACTS, NO_CLOCK, NO_TIME, Measurements, span_text
from esjax.traces.reading import read_unchecked
from esjax.traces.resampling import DAY
from esjax.traces.site import offset_text

BUNDLED = "pvlib:"  # before the name of a file that comes with that library
_LABELLED = "readings", "time", "where", "encoding", "latitude", "longitude", "timezone", "stamps"
_UNKNOWN_ZONE = "The clock is that of the trace's timestamps, which name no time zone."


@dataclasses.dataclass(frozen=True)
class TraceEntry(PanelSettings):
    """Arrivals replayed from a measured file.

    Its keys are the arguments of `traces.read` and of `Measurements.to_trace`, the hardware that
    turns sunlight into energy, and the choices of `holdout` and `modes`.

    Attributes:
      file: a path relative to the scenario, or `pvlib:NAME` for a file that comes with pvlib. A
        list, or a pattern such as "sun_*.csv", is read as one series.
      efficiency: the share of the harvest that reaches the battery, 1 by default.
      phases: the parts of the day that policies can see: by default one for each slot, up to 24.
        Each trace multiplies a table's size by this, so with several, set it to 1 on all but one.
      holdout: whether every other week is held out of training, and only those weeks are scored. It
        is true by default, unless `modes` is set. Days take the place of weeks below eight weeks,
        and sixteenths below two days.
      modes: train and solve on a Markov chain fitted to the trace, with this many levels for each
        part of the day, so that `optimal` applies. A chain forgets long spells, so every policy is
        still scored on the trace.
    """

    file: Any = dataclasses.field(kw_only=True)
    efficiency: Any = None
    mean: Any = None
    scale: Any = None
    phases: Any = None
    holdout: Any = None
    modes: Any = None

    @property
    def files(self) -> list[str]:
        """The paths or patterns that `file` gives."""
        files = self.file if isinstance(self.file, list) else [self.file]
        if not (files and all(isinstance(file, str) for file in files)):
            raise checks.refuse("file", "a path, a pattern or a list of them", self.file)
        return files

    @property
    def label(self) -> str:
        """The name of these readings in notes and in result folders.

        Stored folders are matched by it, so a setting appears only where it is used.
        """
        label = ", ".join(self.files) + ("" if self.column is None else f" ({self.column})")
        if self.decimal or self.missing_values:
            label += " " + str({"decimal": self.decimal, "missing_values": self.missing_values})
        for key in _LABELLED:
            if (value := getattr(self, key)) is not None:
                label += f" {key} = {value!r}"
        return label

    @property
    def weather_key(self) -> str:
        """The settings that decide the usable light. They are the same for a panel of any size."""
        settings = {x.name: getattr(self, x.name) for x in dataclasses.fields(PanelSettings)}
        return repr(settings | {"panel": self.panel is not None})

    def arrivals(self, files: "TraceFiles", utc_offset: float | None) -> tuple[Arrivals, Arrivals]:
        """The arrivals for training and for scoring, with midnight as on the system's clock."""
        holdout = self.modes is None if self.holdout is None else self.holdout
        trace = files.trace(self, utc_offset)
        all_counted = dataclasses.replace(trace, counted=np.ones(np.shape(trace.amounts), bool))
        parts = fitting.split(trace) if checks.flag("holdout", holdout) else (trace, all_counted)
        return parts if self.modes is None else fitting.fit(*parts, self.modes)


class Coverage(NamedTuple):
    """What a record of the weather holds, and what had to be made up."""

    first_day: datetime.date | None  # that of the trace's first slot
    latitude: float | None
    filled: list[tuple[float, float]]  # each stretch's start and length, in seconds from that slot
    has_temperature: bool


@dataclasses.dataclass
class _File:
    """The readings under one label, and what has been worked out from them."""

    entry: TraceEntry  # the first that named them
    unchecked: Measurements
    checked: dict[str, Measurements] = dataclasses.field(default_factory=dict)  # by key
    weather: dict[str, Weather] = dataclasses.field(default_factory=dict)  # by key
    columns: dict[str, Measurements] = dataclasses.field(default_factory=dict)  # others in use
    shift: float = 0.0  # seconds by which its times are moved to the system's clock
    notes: dict[str, list[str]] = dataclasses.field(default_factory=dict)  # by topic


class TraceFiles:
    """The files that a scenario names, each read once."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.units: dict[str, str] = {}  # by label, each unit that the user did not set
        self._files: dict[str, _File] = {}  # by label

    def read(self, entry: TraceEntry) -> Measurements:
        """The readings that an entry names, checked if they are sunlight."""
        if entry.label not in self._files:
            with checks.prefixed("file: "):
                self._files[entry.label] = _File(entry, self._parse(entry))
        file, key = self._files[entry.label], entry.weather_key
        if key not in file.checked:
            unit, has_panel = entry.reading_unit(file.unchecked), entry.panel is not None
            file.checked[key] = sunlight.checked(file.unchecked, unit, entry.step, has_panel)
        return file.checked[key]

    def _parse(self, entry: TraceEntry) -> Measurements:
        return read_unchecked([_resolved(name) for name in entry.files], entry, self.folder)

    def weather(self, entry: TraceEntry) -> Weather:
        """The weather in an entry's files."""
        record, file = self.read(entry), self._files[entry.label]

        def column(name: str | int) -> Measurements:
            """Another column of the same files, read once and on the same times."""
            readings = "held" if record._readings == "held" else None
            twin = dataclasses.replace(entry, column=name, readings=readings, stamps=record._stamps)
            if twin.label not in file.columns:
                file.columns[twin.label] = self._parse(twin)
            return file.columns[twin.label]

        if entry.weather_key not in file.weather:
            file.weather[entry.weather_key] = Weather(record, entry, column)
        return file.weather[entry.weather_key]

    def trace(self, entry: TraceEntry, utc_offset: float | None = None) -> Trace:
        """An entry's whole trace after any tilt and cut-offs, on the clock of `utc_offset`."""
        record, step, slot = self.read(entry), entry.step, entry.slot
        if (entry.tilt, entry.min_light, entry.min_temperature) != (None, None, None):
            _, slot = record._durations(step, slot)
            step = None  # the usable light is on even steps of its own
            record = self.weather(entry).usable
            self._files[entry.label].notes.setdefault("panel", self.weather(entry).notes)
        keys = "mean", "scale", "missing", "negative", "phases"
        rules = {key: getattr(entry, key) for key in keys}
        return record._on_clock(utc_offset).to_trace(step=step, slot=slot, **rules)

    def brightest(self, entry: TraceEntry) -> float:
        """The largest total of an entry's readings in any one slot."""
        tiny_scale = 1e-30  # any readings pass a trace's limit at this scale, which is undone below
        unscaled = dataclasses.replace(entry, mean=None, scale=tiny_scale, phases=None)
        return float(np.max(self.trace(unscaled).amounts)) / tiny_scale

    def coverage(self, entry: TraceEntry) -> Coverage:
        """What an entry's record covers. The nights of a logger that sleeps are not made up."""
        record = self.read(entry)
        steps, _ = resampling.with_nights(
            record._steps(entry.step, entry.slot, negative=entry.negative)
        )
        _, slot = record._durations(entry.step, entry.slot)
        first_slot_start = resampling.resampled(steps, slot)[0].start if slot else 0.0
        gap_labels, _ = scipy.ndimage.label(np.isnan(steps.amounts))
        gaps = scipy.ndimage.find_objects(gap_labels)  # a slice for each stretch of missing steps
        filled = [
            (steps.start + x.start * steps.step - first_slot_start, (x.stop - x.start) * steps.step)
            for (x,) in gaps
        ]
        date = record._time_axis.date if record._time_axis else None
        first_day = date + datetime.timedelta(first_slot_start // DAY) if date else None
        has_air = entry.temperature is not None or names.air_temperature(record._names) is not None
        return Coverage(first_day, record._site.latitude, filled, has_air)

    def common_clock(self, entries: dict[str, TraceEntry]) -> tuple[float | None, str]:
        """The offset from UTC that a system's traces are put on, and a sentence for its firmware.

        It is the harvest's if that is known, or else that of the first trace that has one.
        """
        offsets = {}
        for path, entry in entries.items():
            with checks.inside(path):
                offsets[entry.label] = self.read(entry)._site.utc_offset
        main = entries.get("system.energy", next(iter(entries.values()))).label
        leader = next((label for label in (main, *offsets) if offsets[label] is not None), main)
        if (common := offsets[leader]) is None:
            return None, _UNKNOWN_ZONE
        clock = f"the clock of {leader}, UTC{offset_text(common)}"
        for label, offset in offsets.items():
            file = self._files[label]
            if offset is None:
                note = f"names no time zone, so it is taken to be on {clock}; if not, set timezone"
                file.notes["clock"] = [note]
            elif offset != common:
                file.shift = common - offset
                note = f"its times are moved from UTC{offset_text(offset)} to {clock}"
                file.notes["clock"] = [note]
        zone = f"The clock is UTC{offset_text(common)} all year, with no daylight saving."
        # The sentence gives the zone only if the main trace names it itself.
        return common, zone if leader == main else _UNKNOWN_ZONE

    def check_slots(self, entries: dict[str, TraceEntry]) -> None:
        """Refuses traces of one system whose slots differ in length, or are not known to agree."""
        slots = {path: self.read(x)._durations(x.step, x.slot)[1] for path, x in entries.items()}
        for (prior_path, prior_slot), (path, slot) in itertools.pairwise(slots.items()):
            entry, prior = entries[path], entries[prior_path]
            if slot and prior_slot and not math.isclose(slot, prior_slot):
                raise checks.InputError(
                    f"{path}.slot: is {slot:g} s, and that of {prior_path} is {prior_slot:g} s; "
                    "give every trace the same slot"
                )
            # A slot of 0 is unknown, which is safe only for two columns of the same rows.
            share_rows = (entry.file, entry.where, slot) == (prior.file, prior.where, prior_slot)
            if not (slot and prior_slot) and not share_rows:
                untimed, timed = (prior_path, path) if slot else (path, prior_path)
                raise checks.InputError(
                    f"{untimed}.time: none was understood, so its step may differ from that of "
                    f"{timed}; name its columns, or set step if the rows are evenly spaced"
                )

    @property
    def digests(self) -> dict[str, dict[str, Any]]:
        """What was read from each file, in the form that result folders store and compare."""
        digests = {}
        for label, file in self._files.items():
            entry, record = file.entry, self.read(file.entry)
            # Each of these appears only where it applies, so that older folders still match.
            optional = {
                "nights": _nights(record, entry),
                "daylight": record._is_spread(entry.step, entry.slot),
                "shift": file.shift,
                "unit": self.units.get(label),
                "columns": {other._name: other._digest() for other in file.columns.values()},
                "stamps": record._stamps,
            }
            if entry.step is not None and record._time_axis and record._time_axis.is_elapsed:
                record = dataclasses.replace(record, _time_axis=None)  # `step` replaces such times
            facts = {key: x for key, x in record.facts().items() if key not in CONTEXT_FACTS}
            # Stored folders know these files as plain delimited text.
            facts["format"] = facts["format"].replace("PVGIS hourly", "delimited")
            facts["sha256"] = record._digest()
            digests[label] = facts | {key: x for key, x in optional.items() if x}
        return digests

    def notes(self) -> list[str]:
        """For each file, a line on its flaws and how they are handled, and one for each doubt."""
        return [
            f"{label}: {note}"
            for label, file in self._files.items()
            for notes in (_notes(self.read(file.entry), file.entry), *file.notes.values())
            for note in notes
        ]


def _resolved(file: str) -> Path:
    """The path that a scenario's file name stands for. It may have been written on Windows."""
    if file.startswith(BUNDLED):
        home = Path(require("pvlib", "traces").__file__).parent
        return home / "data" / file.removeprefix(BUNDLED)
    return Path(file.replace("\\", "/"))


def _nights(record: Measurements, entry: TraceEntry) -> int:
    """The number of steps that are set to 0 only because the logger sleeps at night."""
    is_zero = entry.missing.strip().lower() == "zero"
    return 0 if is_zero else record._nights(entry.step, entry.slot)


def _notes(record: Measurements, entry: TraceEntry) -> list[str]:
    """A line that counts a file's flaws, followed by every doubt about how it was read."""
    facts, times, doubts = record.facts(), record._time_axis, record._all_doubts()
    line = "{rows} rows" if facts["position"] is None else "{rows} rows of {column!r}"
    line += "; {missing} missing"
    if facts["step_seconds"]:
        line += ", {gap_rows} in gaps, {irregular_rows} uneven"
    line = (line + ", {negative} negative").format(**facts)
    if nights := _nights(record, entry):
        line += f", {nights} steps of night set to 0"
    if not times:
        doubts.append(NO_TIME)
    elif record._needs_slot:
        doubts.append(f"{facts['readings']} over {span_text(times)}")
    elif entry.step is not None and (times.gaps or not times.is_even):
        doubts.append("step closes up the gaps in its times, which shifts the time of day")
    lacks_time_of_day = times.is_elapsed if times else entry.step is not None
    if lacks_time_of_day:
        doubts.append(NO_CLOCK)
    if record._hides_nights(entry.step, entry.slot):
        doubts.append(
            f"each day's total is spread over the daylight hours at latitude {facts['latitude']:g}"
            if record._is_sunlight
            else "each row is spread evenly over day and night; if it follows the sun, set latitude"
        )
    return [f"{line} (missing: {entry.missing}, negative: {entry.negative})", *doubts]
