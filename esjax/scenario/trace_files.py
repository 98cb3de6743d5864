"""A scenario's tables of `kind = "trace"`, and the files that they name."""

import dataclasses
import inspect
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np

from esjax import traces
from esjax.arrays import checks
from esjax.extras import require
from esjax.model.arrivals.process import Arrivals
from esjax.scenario.panel import PanelSettings, Weather
from esjax.traces import fitting, sunlight
from esjax.traces.measurements import CONTEXT_FACTS, NO_CLOCK, NO_TIME, Measurements
from esjax.traces.reading import read_unchecked
from esjax.traces.site import offset_text

BUNDLED = "pvlib:"  # before the name of a file that comes with that library
_UNKNOWN_ZONE = "The clock is that of the trace's timestamps, which name no time zone."


class TraceFiles:
    """The files that a scenario names, each read once."""

    def __init__(self, folder: Path, released: dict[str, Any] | None = None) -> None:
        """`released` holds the `digests` of a result folder of format 1 that is to be finished."""
        self.folder, self.released = folder, released
        self._unchecked: dict[str, Measurements] = {}  # by label
        self._checked: dict[tuple[str, ...], Measurements] = {}  # by label, unit, step and panel
        self._entries: dict[str, TraceEntry] = {}  # by label, the first entry that had it
        self._clocks: dict[str, tuple[float, str]] = {}  # by label, its shift in seconds and a note
        self._weather: dict[str, Weather] = {}  # by label and the rules of cleaning
        self._columns: dict[str, dict[str, str]] = {}  # by label, digests of other columns in use
        self._adjustments: dict[str, list[str]] = {}  # by label, notes on the first panel
        self.units: dict[str, str] = {}  # by label, each unit that the user did not set

    def read(self, entry: "TraceEntry") -> Measurements:
        """The readings that an entry names, checked if they are sunlight."""
        label = entry.label
        if label not in self._unchecked:
            try:
                found = read_unchecked([*map(_resolved, entry.files)], entry, self.folder)
            except checks.InputError as error:
                raise checks.InputError(f"file: {error}") from None
            # Old format: a folder of format 1 goes on without times where it understood none.
            stored = (self.released or {}).get(label, {})
            if stored.get("step_seconds", 0) is None:
                found = dataclasses.replace(found, _time_axis=None)
            self._unchecked[label], self._entries[label] = found, entry
        settings = entry.reading_unit(self._unchecked[label]), entry.step, entry.panel is not None
        if (key := (label, repr(settings))) not in self._checked:
            self._checked[key] = sunlight.checked(self._unchecked[label], *settings)
        return self._checked[key]

    def usable(self, entry: "TraceEntry") -> tuple[Measurements, "TraceEntry"]:
        """The readings after any tilt and cut-offs, and the entry adjusted to their new step."""
        found = self.read(entry)
        if not entry.is_adjusted:
            return found, entry
        adjusted, notes = self.weather(entry).usable(entry)
        self._adjustments.setdefault(entry.label, notes)
        slot = found._durations(entry.step, entry.slot)[1]
        return adjusted, dataclasses.replace(entry, step=None, slot=slot)

    def weather(self, entry: "TraceEntry") -> Weather:
        """The weather in an entry's files."""
        found, label = self.read(entry), entry.label

        def column(name: Any) -> Measurements:
            settings = dataclasses.replace(entry, column=name, readings=None)
            if found._readings == "held":
                settings = dataclasses.replace(settings, readings="held")
            other = read_unchecked([*map(_resolved, entry.files)], settings, self.folder)
            self._columns.setdefault(label, {})[other._name] = other._digest()
            return other

        rules = entry.reading_unit(found), entry.step, entry.slot, entry.missing, entry.negative
        if (key := repr((label, rules, entry.panel is None))) not in self._weather:
            self._weather[key] = Weather(found, entry, column)
        return self._weather[key]

    def common_clock(self, entries: dict[str, "TraceEntry"]) -> tuple[float | None, str]:
        """The offset from UTC that a system's traces are put on, and a sentence for its firmware.

        It is the harvest's if that is known, or else that of the first trace that has one.
        """
        offsets = {}
        for path, entry in entries.items():
            with checks.inside(path):
                offsets[entry.label] = self.read(entry)._site.utc_offset
        first = entries.get("system.energy", next(iter(entries.values()))).label
        leader = next((label for label in (first, *offsets) if offsets[label] is not None), first)
        if (common := offsets[leader]) is None:
            return None, _UNKNOWN_ZONE
        clock = f"the clock of {leader}, UTC{offset_text(common)}"
        for label, own in offsets.items():
            if own is None:
                note = f"names no time zone, so it is taken to be on {clock}; if not, set timezone"
                self._clocks[label] = 0, note
            elif own != common:
                note = f"its times are moved from UTC{offset_text(own)} to {clock}"
                self._clocks[label] = common - own, note
        zone = f"The clock is UTC{offset_text(common)} all year, with no daylight saving."
        return common, zone if leader == first else _UNKNOWN_ZONE

    def brightest(self, entry: "TraceEntry") -> float:
        """The largest total of an entry's readings in any one slot."""
        (found, entry), small = self.usable(entry), 1e-30  # a scale at which any readings fit
        rules = {name: getattr(entry, name) for name in ("slot", "step", "missing", "negative")}
        return float(np.max(found.to_trace(scale=small, **rules).amounts)) / small

    def check_slots(self, entries: dict[str, "TraceEntry"]) -> None:
        """Refuses traces of one system whose slots differ in length, or are not known to agree."""
        slots = {path: self.read(x)._durations(x.step, x.slot)[1] for path, x in entries.items()}
        for (other, theirs), (path, own) in itertools.pairwise(slots.items()):
            if not (own and theirs):
                if self.released is not None:  # Old format: format 1 did not check this.
                    continue
                one, two = entries[path], entries[other]
                if own or theirs or (one.file, one.where) != (two.file, two.where):
                    blind, seeing = (other, path) if own else (path, other)
                    raise checks.InputError(
                        f"{blind}.time: none was understood, so its step may differ from that of "
                        f"{seeing}; name its columns, or set step if the rows are evenly spaced"
                    )
            elif not math.isclose(own, theirs):
                raise checks.InputError(
                    f"{path}.slot: is {own:g} s, and that of {other} is {theirs:g} s; "
                    "give every trace the same slot"
                )

    @property
    def digests(self) -> dict[str, Any]:
        """A summary of what was read from each file, for run.json.

        A result folder of format 1 or 2 is resumed only if it is unchanged.
        """
        digests = {}
        for label, entry in self._entries.items():
            found = self.read(entry)
            # Each of these appears only where it applies, so that older folders still match.
            optional = {
                "nights": _nights(found, entry),
                "daylight": found._is_sunlight and found._hides_nights(entry.step, entry.slot),
                "shift": self._clocks.get(label, (0, ""))[0],
                "unit": self.units.get(label),
                "columns": self._columns.get(label),
            }
            digests[label] = _digest(found, entry) | {key: x for key, x in optional.items() if x}
        return digests

    def notes(self) -> list[str]:
        """For each file, a line on its flaws and how they are handled, and one for each doubt."""
        return [
            f"{label}: {note}"
            for label, entry in self._entries.items()
            for note in (
                *_notes(self.read(entry), entry),
                *self._clocks.get(label, ())[1:],
                *self._adjustments.get(label, ()),
            )
        ]


def _resolved(file: str) -> Path:
    """The path that a scenario's file name stands for. It may have been written on Windows."""
    if file.startswith(BUNDLED):
        home = Path(require("pvlib", "traces").__file__).parent
        return home / "data" / file.removeprefix(BUNDLED)
    return Path(file.replace("\\", "/"))


def _digest(found: Measurements, entry: "TraceEntry") -> dict[str, Any]:
    """The facts of a file, in the form that result folders have stored since the first release."""
    if entry.step is not None and found._time_axis and found._time_axis.is_elapsed:
        found = dataclasses.replace(found, _time_axis=None)  # `step` replaces such times
    facts = {key: x for key, x in found.facts().items() if key not in CONTEXT_FACTS}
    # Old format: stored folders know these files as plain delimited text.
    facts["format"] = facts["format"].replace("PVGIS hourly", "delimited")
    return facts | {"sha256": found._digest()}


def _nights(found: Measurements, entry: "TraceEntry") -> int:
    """The number of steps that are set to 0 only because the logger sleeps at night."""
    is_zero = entry.missing.strip().lower() == "zero"
    return 0 if is_zero else found._nights(entry.step, entry.slot)


def _notes(found: Measurements, entry: "TraceEntry") -> list[str]:
    """A line that counts a file's flaws, followed by every doubt about how it was read."""
    facts, times, doubts = found.facts(), found._time_axis, found._all_doubts()
    counts = ["{missing} missing", "{gap_rows} in gaps", "{irregular_rows} uneven"]
    counts = [*counts[: 3 if facts["step_seconds"] else 1], "{negative} negative"]
    if nights := _nights(found, entry):
        counts.append(f"{nights} steps of night set to 0")
    if not times:
        doubts.append(NO_TIME)
    elif found._needs_slot:
        doubts.append(f"{facts['readings']} over {found._span()}")
    elif entry.step is not None and (times.gaps or not times.is_even):
        doubts.append("step closes up the gaps in its times, which shifts the time of day")
    if times.is_elapsed if times else entry.step is not None:
        doubts.append(NO_CLOCK)
    if found._hides_nights(entry.step, entry.slot):
        doubts.append(
            f"each day's total is spread over the daylight hours at latitude {facts['latitude']:g}"
            if found._is_sunlight
            else "each row is spread evenly over day and night; if it follows the sun, set latitude"
        )
    rows = "{rows} rows" + " of {column!r}" * (facts["position"] is not None)
    line = f"{rows}; {', '.join(counts)}".format(**facts)
    return [f"{line} (missing: {entry.missing}, negative: {entry.negative})", *doubts]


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
        options = {"decimal": self.decimal, "missing_values": self.missing_values}
        label += f" {options}" * bool(self.decimal or self.missing_values)
        for name in ("readings", "time", "where", "encoding", "latitude", "longitude", "timezone"):
            label += f" {name} = {getattr(self, name)!r}" * (getattr(self, name) is not None)
        return label

    def arrivals(self, files: TraceFiles, utc_offset: float | None) -> tuple[Arrivals, Arrivals]:
        """The arrivals for training and for scoring, with midnight as on the system's clock."""
        holdout = self.modes is None if self.holdout is None else self.holdout
        holdout, (found, entry) = checks.flag("holdout", holdout), files.usable(self)
        keys = inspect.signature(found.to_trace).parameters
        trace = found._on_clock(utc_offset).to_trace(**{key: getattr(entry, key) for key in keys})
        whole = dataclasses.replace(trace, counted=np.ones(np.shape(trace.amounts), bool))
        parts = traces.split(trace) if holdout else (trace, whole)
        return parts if self.modes is None else fitting.fit(*parts, self.modes)
