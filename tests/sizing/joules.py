"""A simulation in joules that is driven by an exported header, and shares no code with esjax.

The stations are written here again in plain numbers, and their sunlight comes from pvlib.
"""

import io
import re
import subprocess
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pvlib

MONTH = 365.25 / 12 * 86_400


class Station(NamedTuple):
    slot: int  # seconds
    daily: list  # packets at each node
    is_poisson: list  # otherwise a fraction of a packet is a coin toss
    costs: list  # joules
    buffers: list
    idle: float  # watts
    leakage: float  # in a month
    losses: list  # the limits
    delays: list  # hours


RIVER = Station(
    slot=1800,
    daily=[96, 3, 4],
    is_poisson=[False, True, False],
    costs=[0.032, 0.59, 3.1],
    buffers=[16, 4, 4],
    idle=25e-6 * 3.3,
    leakage=0.05,
    losses=[0.01, 0.001, 0.05],
    delays=[np.inf, 0.75, np.inf],
)
CAMERA = Station(
    slot=3600,
    daily=[24, 2, 2],
    is_poisson=[False, True, True],
    costs=[6, 12, 150],
    buffers=[24, 8, 6],
    idle=60e-6 * 3.7,
    leakage=0.03,
    losses=[0.01, 0.001, 0.05],
    delays=[np.inf] * 3,
)
OUTAGE = 0.001


def knmi(path):
    """De Bilt's hours from KNMI's archive, by their start."""
    with zipfile.ZipFile(path) as archive:
        text = archive.read(archive.namelist()[0]).decode("latin-1")
    table = pd.read_csv(io.StringIO(text[text.index("# STN") :]), skipinitialspace=True, dtype=str)
    times = pd.date_range(table.YYYYMMDD[0], periods=len(table), freq="h", tz="UTC", name="time")
    columns = {
        "GHI (W/m2)": table.Q.astype(float) / 0.36,
        "temp_air": table["T"].astype(float) / 10,
    }
    return pd.DataFrame(columns).set_index(times)


def de_bilt(hours, tilt=60, least=10):
    """The W/m2 on a panel, for a charger that needs some least light."""
    ghi = hours["GHI (W/m2)"].shift(30, "min")
    sun = pvlib.solarposition.get_solarposition(ghi.index, 52.1, 5.18)
    parts = pvlib.irradiance.erbs(ghi, sun.zenith, ghi.index)
    light = _on_plane(tilt, sun, parts.dni, ghi, parts.dhi)
    return np.where(light >= least, light, 0)


def sand_point():
    """The W/m2 on a panel at 60 degrees, while the air is not below freezing."""
    path = Path(pvlib.__file__).parent / "data" / "703165TY.csv"
    hours, site = pvlib.iotools.read_tmy3(path, coerce_year=2001)
    hours = hours.shift(-30, "min")
    sun = pvlib.solarposition.get_solarposition(hours.index, site["latitude"], site["longitude"])
    return np.where(hours.temp_air >= 0, _on_plane(60, sun, hours.dni, hours.ghi, hours.dhi), 0)


def greensboro():
    """The W/m2 on a level panel."""
    path = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
    return pvlib.iotools.read_tmy3(path)[0].ghi.to_numpy(float)


def _on_plane(tilt, sun, dni, ghi, dhi):
    extra = pvlib.irradiance.get_extra_radiation(sun.index)
    given = tilt, 180, sun.zenith, sun.azimuth, dni, ghi, dhi, extra
    found = pvlib.irradiance.get_total_irradiance(*given, albedo=0.2, model="haydavies")
    return found.poa_global.fillna(0).to_numpy()


def harvest(station, light, watts, efficiency=0.75):
    """The joules in each slot, from each hour's W/m2."""
    return np.repeat(light, 3600 // station.slot) * watts / 1000 * efficiency * station.slot


class Log(NamedTuple):
    """What happened in each slot, over all runs."""

    flat: np.ndarray  # (slots,) the share of the runs
    arrived: np.ndarray  # (slots, nodes) totals
    lost: np.ndarray
    sent: np.ndarray
    waited: np.ndarray  # hours
    longest_wait: np.ndarray  # hours
    longest_outage: np.ndarray  # (slots,) the hours for which a battery had then been flat

    def during(self, start, end=None):
        return Log(*(x[start:end] for x in self))

    @property
    def losses(self):
        return self.lost.sum(0) / self.arrived.sum(0)

    @property
    def delays(self):
        return self.waited.sum(0) / self.sent.sum(0)

    def worst_ratio(self, station, outage=OUTAGE):
        """The largest of the measures over their limits."""
        ratios = self.losses / station.losses, self.delays / station.delays
        return max(self.flat.mean() / outage, np.max(ratios))


def simulate(station, header, joules, capacity, runs=32, charge=0.3, gauge=0, clock=0):
    """Runs a header's policy, with `joules` harvested in each slot from a midnight."""
    text, nodes, hours = Path(header).read_text(), len(station.costs), station.slot / 3600
    size, prefix = re.search(r"unit of energy is[ *\n]+(\S+)[ *\n]+(m?)J", text).groups()
    numbers = {
        "COSTS": f"{{{str(station.costs)[1:-1]}}}",
        "BUFFERS": f"{{{str(station.buffers)[1:-1]}}}",
        "UNIT": float(size) / (1000 if prefix else 1),
        "SLOTS": len(joules),
        "SLOTS_A_DAY": 86_400 // station.slot,
        "CAPACITY": float(capacity),
        "FIRST_CHARGE": charge,
        "IDLE": station.idle * station.slot,
        "LEAKAGE": station.leakage * station.slot / MONTH,
        "GAUGE": gauge,
        "CLOCK": clock % (86_400 // station.slot),
    }
    rng, means = np.random.default_rng(0), np.array(station.daily) * station.slot / 86_400
    totals, shape = np.zeros((4, len(joules), nodes)), (len(joules), nodes)
    flats, longest_wait, longest_outage = (
        np.zeros(len(joules)),
        np.zeros(shape),
        np.zeros(len(joules)),
    )
    with tempfile.TemporaryDirectory() as folder:
        options = [f"-D{name}={value}" for name, value in numbers.items()]
        program, source = Path(folder, "station"), Path(__file__).with_name("station.c")
        include = f"-I{Path(header).parent}"
        subprocess.run(["cc", "-O1", include, *options, source, "-o", program], check=True)
        for _ in range(runs):
            tossed = np.floor(means + rng.random(shape))
            arrived = np.where(station.is_poisson, rng.poisson(means, shape), tossed)
            given = np.float64(joules).tobytes() + np.uint32(arrived).tobytes()
            done = subprocess.run(program, input=given, capture_output=True, check=True)
            rows = np.frombuffer(done.stdout, np.uint32).reshape(len(joules), -1)
            flat, (lost, sent, waited, longest) = rows[:, 0], np.split(rows[:, 1:], 4, 1)
            totals += [arrived, lost, sent, waited * hours]
            flats += flat / runs
            slots = np.arange(len(flat))
            spell = slots - np.maximum.accumulate(np.where(flat, -1, slots))
            longest_outage = np.maximum(longest_outage, spell * hours)
            longest_wait = np.maximum(longest_wait, longest * hours)
    return Log(flats, *totals, longest_wait, longest_outage)
