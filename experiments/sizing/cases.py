"""`esjax size` on cases that once went wrong, and on the two that are timed.

    python -m experiments.sizing.cases TRACES WORK [CASE ...]

TRACES is a folder with pvlib's test file pvgis_tmy.csv, and with knmi_de_bilt_2011_2020.zip, the
hourly data of KNMI's station 260. Result folders go under WORK. Rows are added to cases.csv, and
those already there are kept. The cases in `WHOLE` run the command in a new process on one device,
and give its CPU time. The others only search, which is quicker.
"""

import argparse
import csv
import resource
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pvlib
import tomli_w

import esjax
from esjax.scenario import schema
from esjax.sizing import specification
from esjax.sizing.findings import Findings
from esjax.sizing.search import Search
from esjax.sizing.tables import frontier

HERE = Path(__file__).parent
RESULTS = HERE / "cases.csv"
SHOWN = ("panel_watts", "battery_joules", "policy", "price", "reserve_battery_joules")
SHOWN += ("send_at_once_battery_joules",)
KNMI = "knmi_de_bilt_2011_2020.zip"
WHOLE = ("example", "de_bilt", "first_winter", "first_winter_required")
Tables = dict[str, Any]


def changed(
    tables: Tables, system: Any = (), energy: Any = (), seed: int = 0, **size: Any
) -> Tables:
    """The tables with other settings. None leaves a key of `[size]` out."""
    own = tables["system"] | dict(system) | {"energy": tables["system"]["energy"] | dict(energy)}
    size = {key: x for key, x in (tables["size"] | size).items() if x is not None}
    return {"system": own, "size": size, "run": {"seed": seed}}


def written(work: Path, name: str, watts: np.ndarray, start: str) -> dict[str, str]:
    """The settings for a new file of hourly sunlight."""
    times = pd.date_range(start, periods=len(watts), freq="h", name="time")
    pd.Series(watts, times, name="GHI (W/m2)").to_csv(work / f"{name}.csv")
    return {"file": f"{name}.csv", "column": "GHI"}


def cases(traces: Path, work: Path) -> dict[str, Callable[[], Tables]]:
    camera = schema.read(HERE / "camera.toml")
    example = schema.parse(schema.example("esjax.sizing"), "example")
    hourly = changed(camera, {"slot": "1 h"}, delay=None)
    first_winter = changed(hourly, panel=["2 mW", "200 mW"], panels=3, battery="500 mAh * 3.7 V")
    capacitors = [f"{x} F from 2.5 V to 3.8 V" for x in (10, 20, 30, 50, 100, 250)]
    parts = {"panel": ["30.7 mW", "61.4 mW", "89 mW", "123 mW"], "battery": capacitors}

    def no_camera() -> Tables:
        keys = ("names", "data_buffer", "data", "conversion")
        system = {key: camera["system"][key][:4] for key in keys} | {"idle_energy": "33 uW"}
        size = {"panel": "6 mW", "battery": ["1 J", "5 kJ"], "loss": [0.01, 0.01, 0.05, 0.001]}
        return changed(camera, system, {"file": str(traces / "pvgis_tmy.csv")}, delay=None, **size)

    def dark_winter(days: int) -> Tables:
        """Three of Sand Point's years with one dark winter, started some days into the first."""
        path = Path(pvlib.__file__).parent / "data" / "703165TY.csv"
        watts = np.tile(pvlib.iotools.read_tmy3(path)[0].ghi.to_numpy(float), 3)
        watts[304 * 24 : 424 * 24] *= 0.7
        start = str(np.datetime64("2001-01-01") + days)
        energy = written(work, f"winter_{days}", np.roll(watts, -24 * days), start)
        return changed(hourly, energy=energy, panel="40 mW")

    def rotated(days: int) -> Tables:
        """De Bilt's ten years, with the first days moved to the end."""
        watts = esjax.traces.read(traces / KNMI, "Q").values / 0.36
        energy = written(work, f"rotated_{days}", np.roll(watts, -24 * days), "2011-01-01")
        return changed(
            example,
            {"slot": "1 h", "data_buffer": 16, "conversion": uncapped},
            energy,
            panel="20 mW",
        )

    uncapped = [{"kind": "packets", "energy": x["energy"]} for x in example["system"]["conversion"]]
    de_bilt = {"file": str(traces / KNMI), "column": "Q", "latitude": 52.1, "longitude": 5.18}
    return {
        "winter_from_january": lambda: dark_winter(0),
        "winter_from_july": lambda: dark_winter(181),
        "first_winter": lambda: first_winter,
        "first_winter_required": lambda: changed(first_winter, installed="October"),
        "example": lambda: example,
        "de_bilt": lambda: changed(example, energy=de_bilt | {"tilt": 60, "min_temperature": 0}),
        "camera_seed_0": lambda: camera,
        "camera_seed_1": lambda: changed(camera, seed=1),
        "no_camera": no_camera,
        "rotated_by_0_years": lambda: rotated(0),
        "rotated_by_4_years": lambda: rotated(1461),
        "frontier_seed_0": lambda: changed(camera, panel=["10 mW", "300 mW"]),
        "frontier_seed_1": lambda: changed(camera, seed=1, panel=["10 mW", "300 mW"]),
        "camera_parts": lambda: changed(camera, **parts),
    }


def rows(path: Path) -> list[dict[str, Any]]:
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def size(name: str, tables: Tables, work: Path) -> dict[str, Any]:
    (work / f"{name}.toml").write_text(tomli_w.dumps(tables))
    command = [sys.executable, "-m", "esjax", "size", f"{name}.toml", "--out", name]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with (work / f"{name}.txt").open("w") as log:
        subprocess.run([*command, "--devices", "1"], cwd=work, stdout=log, check=True)
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    (chosen,) = (row for row in rows(work / name / "frontier.csv") if row["chosen"] == "true")
    return {"case": name} | {key: chosen[key] for key in SHOWN} | {"cpu_seconds": round(seconds)}


def search_only(name: str, tables: Tables, work: Path) -> dict[str, Any]:
    problem = specification.check(tables, work)
    search, points = Search(problem, lambda: None), []
    for panel in search.panels():
        points.append(search.point(panel, points[-1] if points else None))
    (chosen,) = frontier(Findings(problem, [search.polished(Findings(problem, points).chosen)]))
    return {"case": name} | {key: chosen[key] for key in SHOWN} | {"cpu_seconds": ""}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("names", nargs="*")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    known = cases(args.traces.resolve(), args.work)
    for name in args.names or known:
        if name not in [row["case"] for row in rows(RESULTS)]:
            row = (size if name in WHOLE else search_only)(name, known[name](), args.work)
            done = [*rows(RESULTS), row]
            print(row, flush=True)
            with RESULTS.open("w", newline="") as file:
                writer = csv.DictWriter(file, list(row), lineterminator="\n")
                writer.writeheader()
                writer.writerows(done)


if __name__ == "__main__":
    main()
