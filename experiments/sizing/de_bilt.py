"""Whether the default design from one year of weather holds in the other years at the site.

    python -m experiments.sizing.de_bilt ARCHIVE WORK

ARCHIVE is knmi_de_bilt_2011_2020.zip, the hourly data of KNMI's station 260. Each station is sized
on each year alone, and on all ten. The simulation in joules of tests/sizing then drives each header
through the ten years, from an installation in the October before them. Result folders go under
WORK, and a run that is stopped goes on from them. The table is de_bilt.csv.
"""

import argparse
import tomllib
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

import esjax
from tests.sizing import joules

FAULTS = Path(joules.__file__).with_name("faults")
# Each station's scenario, its numbers and its panel in watts. The river's battery lasts
# for a day or two. The camera's panel barely covers a dark month.
STATIONS = {
    "river": ("one_year", joules.RIVER, 0.03),
    "camera": ("coarse_unit", joules.CAMERA, 0.3),
}
AUTUMN = 92 * 24  # hours from 1 October to the new year


def designs(name: str, hours: pd.DataFrame, work: Path) -> list[dict[str, object]]:
    scenario, station, watts = STATIONS[name]
    source = tomllib.loads((FAULTS / f"{scenario}.toml").read_text())
    source["size"] |= {"panel": f"{watts} W", "battery": ["5 J", "100 kJ"]}
    energy = tomllib.loads((FAULTS / "one_year.toml").read_text())["system"]["energy"]
    light = joules.de_bilt(hours)
    harvest = joules.harvest(station, np.concatenate([light[-AUTUMN:], light]), watts)
    years = hours.index.year
    edges = (AUTUMN + np.searchsorted(years, range(2011, 2022))) * 3600 // station.slot
    rows = []
    for record in [*range(2011, 2021), "all"]:
        (hours if record == "all" else hours[years == record]).to_csv(work / f"{record}.csv")
        source["system"]["energy"] = energy | {"file": str(work / f"{record}.csv")}
        found = esjax.size(source, out=work / f"{name} {record}", progress=False)
        battery = found.design["battery_joules"]
        log = joules.simulate(station, found.files["policy.h"], harvest, battery, runs=16)
        ratios = np.array([log.during(*x).worst_ratio(station) for x in pairwise(edges)])
        row = {"station": name, "record": record, "battery_joules": battery}
        row |= {"policy": found.design["policy"], "years_met": int((ratios <= 1).sum())}
        rows.append(row | {"worst_over_limit": round(ratios.max(), 2)})
        print(rows[-1], flush=True)
    return [x | {"over_all_years": round(x["battery_joules"] / battery, 2)} for x in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive", type=Path)
    parser.add_argument("work", type=Path)
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    hours, rows = joules.knmi(args.archive), []
    for name in STATIONS:
        rows += designs(name, hours, args.work.resolve())
        pd.DataFrame(rows).to_csv(Path(__file__).with_suffix(".csv"), index=False)


if __name__ == "__main__":
    main()
