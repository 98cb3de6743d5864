"""The search of `esjax size` against a plain grid of reserve rules, on random systems.

    python -m experiments.sizing.random_systems TRACES

TRACES is a folder with pvlib's test files pvgis_tmy.csv and nsrdb_psm3_2017.csv. Each system is
sized on its weather as recorded. Rows are added to random_systems.csv, and those already there
are kept.
"""

import argparse
import csv
import itertools
from pathlib import Path

import numpy as np

from esjax.sizing import specification
from esjax.sizing.search import Search
from tests.sizing import grid_search

RESULTS = Path(__file__).with_suffix(".csv")
SITES = {
    "Piedmont": "pvgis_tmy.csv",
    "Colorado": "nsrdb_psm3_2017.csv",
    "Greensboro": "pvlib:723170TYA.CSV",
    "Sand Point": "pvlib:703165TY.csv",
}
FIRST, COUNT = 200, 8  # the search was developed on systems with smaller numbers
GRID = (1.5, 1.3, 1.2, 1.1, 1.05, 1, 0.975, 0.95, 0.9, 0.85, 0.8)  # times the battery found
JULY = 181 * 24


def compare(number: int, site: str, traces: Path) -> dict[str, object] | None:
    """One system's row, or None if its buffers lose too much even with unlimited energy.

    Its panel gives 1 to 3 times the load in the darkest 30 days.
    """
    nodes, file = grid_search.random_nodes(number), SITES[site]
    probe = specification.SizingProblem(grid_search.scenario(nodes, {"file": file}, 0.001), traces)
    per_watt = 1000 * probe.unit * probe.sunlight(None, False, 0.0)
    darkest = np.convolve(np.r_[per_watt, per_watt[:720]], np.ones(720) / 720, "valid").min()
    load = nodes.idle + nodes.rates @ nodes.costs
    watts = float(f"{np.random.default_rng([number, 1]).uniform(1, 3) * load / darkest:.3g}")
    row: dict[str, object] = {"system": number, "site": site, "panel_watts": watts}
    source = grid_search.scenario(nodes, {"file": file}, watts)
    search = Search(specification.SizingProblem(source, traces), lambda: None)
    if search.is_hopeless:
        return None
    point = search.point(watts, False, None)
    point = search.polished(
        search.with_priced(point) if len(search.priced_batteries(point)) else point
    )
    row["policy"] = point.best.design.rule.family
    for kind, units in point.needed().items():
        row[f"{kind}_joules"] = round(units * probe.unit, 2)
    batteries = 1000 * point.best.design.battery * probe.unit * np.array(GRID)
    least = grid_search.least_battery(nodes, np.roll(watts * per_watt, -JULY), batteries)
    return row | {"grid_joules": round(float(least or np.nan) / 1000, 2)}  # NaN if above them all


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", type=Path)
    traces = parser.parse_args().traces
    rows = list(csv.DictReader(RESULTS.read_text().splitlines())) if RESULTS.exists() else []
    numbers = itertools.count(int(rows[-1]["system"]) + 1 if rows else FIRST)
    while len(rows) < COUNT:
        if not (row := compare(next(numbers), list(SITES)[len(rows) // 2], traces)):
            continue
        rows.append(row)
        print(row, flush=True)
        with RESULTS.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(row), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)


if __name__ == "__main__":
    main()
