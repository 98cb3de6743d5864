"""Arrivals of `kind = "trace"` in a scenario."""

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
from esjax.traces import fitting
from esjax.traces.measurements import NO_CLOCK, NO_TIME
from esjax.traces.reading import read_quietly

BUNDLED = "pvlib:"  # before the name of a file that comes with that library


class TraceFiles:
    """The files that a scenario names, each read once."""

    def __init__(self, folder: Path, released: dict[str, Any] | None = None) -> None:
        """`released` holds the `digests` of a result folder of format 1 that is to be finished."""
        self.folder, self.released = folder, released
        self._read: dict[str, traces.Measurements] = {}
        self._entries: dict[str, Measured] = {}  # the first to name each
        self.units: dict[traces.Measurements, str] = {}  # those that a file's header decided

    def read(self, entry: "Measured") -> traces.Measurements:
        """The column that an entry names."""
        # Result folders store these labels, so a setting shows only where it is used.
        label = entry.file if entry.column is None else f"{entry.file} ({entry.column})"
        options = {"decimal": entry.decimal, "missing_values": entry.missing_values}
        label += f" {options}" * bool(entry.decimal or entry.missing_values)
        for name in ("readings", "time", "where", "encoding"):
            options[name] = getattr(entry, name)
            label += f" {name} = {options[name]!r}" * (options[name] is not None)
        if label not in self._read:
            try:
                self._read[label] = read_quietly(self._path(entry.file), entry.column, **options)
            except checks.InputError as error:
                raise checks.InputError(f"file: {error}") from None
            stored = (self.released or {}).get(label, {})
            if stored.get("step_seconds", 0) is None:  # it saw no time
                self._read[label] = dataclasses.replace(self._read[label], _time_axis=None)
            self._entries[label] = entry
        return self._read[label]

    def _path(self, file: str) -> Path:
        if file.startswith(BUNDLED):
            home = Path(require("pvlib", "traces").__file__).parent
            return home / "data" / file.removeprefix(BUNDLED)
        return self.folder / Path(file.replace("\\", "/"))

    def brightest(self, entry: "Measured") -> float:
        """The largest total of readings in one slot."""
        found, small = self.read(entry), 1e-30  # a scale at which any readings fit
        rules = {name: getattr(entry, name) for name in ("slot", "step", "missing", "negative")}
        return float(np.max(found.to_trace(scale=small, **rules).amounts)) / small

    def check_slots(self, entries: dict[str, "Measured"]) -> None:
        """Refuses traces of one system whose slots differ in length, or may."""
        slots = {path: self.read(x)._durations(x.step, x.slot)[1] for path, x in entries.items()}
        for (other, theirs), (path, own) in itertools.pairwise(slots.items()):
            if not (own and theirs):
                if self.released is not None:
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
        """What was read from each file, so that a changed file makes another scenario."""
        return {
            label: _digest(found, self._entries[label])
            | ({"unit": self.units[found]} if found in self.units else {})
            for label, found in self._read.items()
        }

    def notes(self) -> list[str]:
        """For each file, a line with its flaws and the rules for them, and one for each doubt."""
        return [
            f"{label}: {note}"
            for label, found in self._read.items()
            for note in _notes(found, self._entries[label])
        ]


def _digest(found: traces.Measurements, entry: "Measured") -> dict[str, Any]:
    if entry.step is not None and found._time_axis and found._time_axis.is_elapsed:
        found = dataclasses.replace(found, _time_axis=None)  # such times then play no part
    nights = _nights(found, entry)
    return found.facts() | {"sha256": found._digest()} | ({"nights": nights} if nights else {})


def _nights(found: traces.Measurements, entry: "Measured") -> int:
    """The steps that are 0 only because the logger sleeps."""
    is_zero = entry.missing.strip().lower() == "zero"
    return 0 if is_zero else found._nights(entry.step, entry.slot)


def _notes(found: traces.Measurements, entry: "Measured") -> list[str]:
    facts, times, doubts = found.facts(), found._time_axis, list(found._doubts)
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
    rows = "{rows} rows" + " of {column!r}" * (facts["position"] is not None)
    line = f"{rows}; {', '.join(counts)}".format(**facts)
    return [f"{line} (missing: {entry.missing}, negative: {entry.negative})", *doubts]


@dataclasses.dataclass(frozen=True)
class Measured:
    """The arguments of `traces.read` and `to_trace`, and how the trace is then used."""

    file: str
    column: Any = None
    decimal: Any = None
    missing_values: Any = ()
    mean: Any = None
    scale: Any = None
    slot: Any = None
    step: Any = None
    missing: Any = "interpolate"
    negative: Any = "zero"
    phases: Any = None
    holdout: Any = None
    modes: Any = None
    readings: Any = None
    time: Any = None
    where: Any = None
    encoding: Any = None

    def arrivals(self, files: TraceFiles) -> tuple[Arrivals, Arrivals]:
        """The arrivals for training and for scoring."""
        if not isinstance(self.file, str):
            raise checks.refuse("file", "a path", self.file)
        holdout = self.modes is None if self.holdout is None else self.holdout
        holdout, found = checks.flag("holdout", holdout), files.read(self)
        rules = {name: getattr(self, name) for name in inspect.signature(found.to_trace).parameters}
        trace = found.to_trace(**rules)
        whole = dataclasses.replace(trace, counted=np.ones(np.shape(trace.amounts), bool))
        parts = traces.split(trace) if holdout else (trace, whole)
        return parts if self.modes is None else fitting.fit(*parts, self.modes)
