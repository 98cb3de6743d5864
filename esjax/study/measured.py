"""Arrivals of `kind = "trace"` in a scenario."""

import dataclasses
import inspect
import itertools
import math
from pathlib import Path
from typing import Any

from esjax import traces
from esjax.arrays import checks
from esjax.model.process import Arrivals


class TraceFiles:
    """The files that a scenario names, each read once."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._read: dict[str, traces.Measurements] = {}
        self._rules: dict[str, str] = {}

    def read(self, entry: "Measured") -> traces.Measurements:
        """The column that an entry names."""
        label = entry.file if entry.column is None else f"{entry.file} ({entry.column})"
        options = {"decimal": entry.decimal, "missing_values": entry.missing_values}
        label += f" {options}" * bool(entry.decimal or entry.missing_values)
        if label not in self._read:
            path = self.folder / Path(entry.file.replace("\\", "/"))
            try:
                self._read[label] = traces.read(path, entry.column, **options)
            except checks.InputError as error:
                raise checks.InputError(f"file: {error}") from None
            self._rules[label] = f"missing: {entry.missing}, negative: {entry.negative}"
        return self._read[label]

    def check_slots(self, entries: dict[str, "Measured"]) -> None:
        """Refuses traces of one system whose slots differ in length."""
        slots = {path: self.read(x)._durations(x.step, x.slot)[1] for path, x in entries.items()}
        known = [pair for pair in slots.items() if pair[1]]
        for (other, theirs), (path, own) in itertools.pairwise(known):
            if not math.isclose(own, theirs):
                raise checks.InputError(
                    f"{path}.slot: is {own:g} s, and that of {other} is {theirs:g} s; "
                    "give every trace the same slot"
                )

    @property
    def digests(self) -> dict[str, Any]:
        """What was read from each file, so that a changed file makes another scenario."""
        return {
            label: found.facts() | {"sha256": found._digest()}
            for label, found in self._read.items()
        }

    def notes(self) -> list[str]:
        """A line for each file, with its flaws and the rules for them."""
        form = (
            "{rows} rows of {column!r}; {missing} missing, {gap_rows} in gaps, "
            "{irregular_rows} uneven, {negative} negative"
        )
        return [
            f"{label}: {form.format(**found.facts())} ({self._rules[label]})"
            for label, found in self._read.items()
        ]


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
    holdout: Any = True
    modes: Any = None

    def arrivals(self, files: TraceFiles) -> tuple[Arrivals, Arrivals]:
        """The arrivals for training and for scoring."""
        if not isinstance(self.file, str):
            raise checks.refuse("file", "a path", self.file)
        holdout, found = checks.flag("holdout", self.holdout), files.read(self)
        rules = {name: getattr(self, name) for name in inspect.signature(found.to_trace).parameters}
        trace = found.to_trace(**rules)
        if self.modes is not None:
            fitted = traces.fit_markov(trace, self.modes)
            return fitted, fitted
        return traces.split(trace) if holdout else (trace, trace)
