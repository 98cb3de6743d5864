"""What a scenario makes of measured files, for the tests of this folder."""

import functools
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from esjax import traces
from esjax.scenario import schema
from esjax.scenario.trace_files import TraceFiles
from tests.systems import shared

INPUTS = Path(__file__).parent / "inputs"


class Outcome(NamedTuple):
    watts: np.ndarray  # the harvest in each slot
    packets: np.ndarray | None  # the data in each slot, if that is a trace too
    notes: str
    digests: dict


def system(file, slot="1 h", data=None, energy_unit="1 J", **settings):
    """A `[system]` table whose harvest is a file under a panel of one watt."""
    energy = {"kind": "trace", "file": file, "panel": "1 W", "holdout": False} | settings
    data = {"kind": "trace", "holdout": False, "phases": 1} | data if data else None
    return {
        "slot": slot,
        "energy_unit": energy_unit,
        "data_buffer": 4,
        "energy_buffer": 4,
        "data": [data or {"kind": "constant", "mean": 1}],
        "energy": {key: value for key, value in energy.items() if value is not None},
    }


def outcome(file, folder=INPUTS, **settings):
    files = TraceFiles(folder)
    built, scale = schema.build_system(system(file, **settings), files)
    data, harvest = built.scoring.data[0], built.scoring.harvest
    watts = np.asarray(harvest.amounts, float).ravel() * scale.unit / scale.slot
    packets = np.asarray(data.amounts, float).ravel() if settings.get("data") else None
    return Outcome(
        watts, packets, "\n".join([*files.notes(), *scale.notes.values()]), files.digests
    )


@functools.cache
def real_file(name, column):
    """A large file of real measurements, read once for all the tests. None may raise a doubt."""
    with warnings.catch_warnings(action="error", category=UserWarning):
        return traces.read(shared(f"traces/{name}"), column)


def peak_hour(hourly):
    return int(np.reshape(hourly, (-1, 24)).mean(0).argmax())
