"""The files of a sizing folder: the tables, and the chosen design's firmware and scenario."""

import copy
import itertools
import math
import os
from dataclasses import replace
from typing import Any

from esjax.arrays.files import way_to
from esjax.firmware.header import header_of
from esjax.judging import targets
from esjax.policies.io import policy_bytes
from esjax.quantities import tidy
from esjax.runs import exporting
from esjax.runs.report.tables import Row, as_csv
from esjax.runs.store import Store
from esjax.scenario import schema
from esjax.scenario.trace_files import BUNDLED
from esjax.scenario.units import physical
from esjax.sizing.assessment import Assessment
from esjax.sizing.conditions import Condition
from esjax.sizing.search import Search

NAMES = SCENARIO, POLICY, HEADER = "design.toml", "policy.npz", "policy.h"
_PREFACE = "# The design that `esjax size` chose. Check it with: esjax run design.toml\n"
_SEEDS = 4  # of the run that checks the design


def write_tables(store: Store, search: Search, chosen: Assessment) -> list[Row]:
    """Writes the CSV files, and returns the rows of the frontier."""
    problem, limits, frontier, margins = search.problem, search.problem.targets, [], []
    for point in search.frontier:
        design, (panel, battery) = point.best.design, problem.parts_of(point.best.design)
        evaluator = replace(search.evaluator, runs=point.best.runs)
        recorded = evaluator.years(design, Condition()).worst()
        row: Row = {
            "panel_watts": design.panel,
            "battery_joules": battery.size,
            "panel_name": panel.name,
            "battery_name": battery.name,
            "tilt_degrees": math.nan if design.tilt is None else design.tilt,
            "policy": design.rule.family,
            "price": problem.price(design),
            "chosen": point is search.chosen,
        }
        for kind, units in point.needed().items():
            row[f"{kind}_battery_joules"] = tidy(units * problem.unit)
        for place, measure in enumerate(limits.measures):
            column = measure.column if measure.node is None else f"{measure.column}_{measure.node}"
            row[column] = limits.in_unit(place, recorded.values[place])
            if measure.node is None:
                row[f"{column}_ci95"] = limits.in_unit(place, recorded.halves[place])
        frontier.append(row)
        if row["chosen"]:
            store.write("nodes.csv", as_csv(_nodes(chosen, recorded)))
    for name, (amount, fails_first) in chosen.margins.items():
        unit, factor = ("hours", 1 / 3600) if name == "clock" else ("percent", 100)
        row = {"margin": name, "unit": unit, "tolerated": tidy(amount * factor)}
        row["required"] = tidy((getattr(problem.required, name) or math.nan) * factor)
        row["fails_first"] = "" if fails_first is None else limits.label(fails_first)
        margins.append(row)
    for name, rows in {
        "frontier": frontier,
        "targets": chosen.verdicts,
        "margins": margins,
    }.items():
        store.write(f"{name}.csv", as_csv(rows))
    return frontier


def _nodes(chosen: Assessment, recorded: targets.WorstYears) -> list[Row]:
    """A row for each node, with its own measures and its floor."""
    limits = chosen.problem.targets
    rows: list[Row] = [{"node": node} for node in range(chosen.problem.env.num_nodes)]
    floors = getattr(chosen.design.rule, "floors", [math.nan] * len(rows))
    by_suffix = {"": recorded.values, "_ci95": recorded.halves, "_target": limits.limits}
    for node, row in enumerate(rows):
        for (place, measure), suffix in itertools.product(enumerate(limits.measures), by_suffix):
            if measure.node == node:
                row[measure.column + suffix] = limits.in_unit(place, by_suffix[suffix][place])
            elif measure.node is not None:  # only some nodes may have a percentile
                row.setdefault(measure.column + suffix, math.nan)
        row["name"] = limits.names[node] if limits.names else ""
        row["floor_joules"] = tidy(floors[node] * chosen.problem.unit)
    return rows


def write_design(store: Store, chosen: Assessment) -> None:
    """Writes the chosen design's policy, its C header, and a scenario that checks it."""
    import tomli_w

    evaluator, problem, design = chosen.evaluator, chosen.problem, chosen.design
    panel, battery = problem.parts_of(design)
    system = copy.deepcopy(problem.system_with(design.tilt, design.stops_in_frost))
    system = physical.resized(system, design.panel, battery.written)
    entry: dict[str, Any] = {"kind": "saved", "name": "design", "file": POLICY}
    if design.rule.family == "priced":
        system["backlog_weight"], system["drop_weight"] = design.rule.weights(evaluator).tolist()
    built, scale = schema.build_system(system, problem.files)
    env = built.scoring
    policy = design.rule.policy(evaluator, env)
    store.write(POLICY, policy_bytes(policy))
    names = tuple((role, x.name) for role, x in (("panel", panel), ("battery", battery)) if x.name)
    hardware = exporting.hardware(scale)._replace(parts=names)
    store.write(HEADER, header_of(policy, "esjax_policy", env, hardware).text)
    if design.rule.family != "priced":
        floors = design.rule.shares(design.battery)
        entry = {"kind": "reserve", "name": "design", "floors": floors, "order": policy.order}

    def from_results(name: str) -> str:
        """A trace's path as seen from the result folder. A bundled or absolute one stays."""
        name = name.replace("\\", "/")
        is_fixed = name.startswith(BUNDLED) or os.path.isabs(name)
        return name if is_fixed else way_to(problem.files.folder / name, store.path)

    data = system["data"] if isinstance(system["data"], list) else [system["data"]]
    for trace in (x for x in (system["energy"], *data) if "file" in x):
        file = trace["file"]
        trace["file"] = [*map(from_results, file)] if isinstance(file, list) else from_results(file)
    size = problem.source["size"]
    limits = {key: size[key] for key in size if key in targets.keys_in(size)}
    if (installation := problem.installation) and installation.month:
        limits["installed"] = installation.month
        limits["initial_charge"] = f"{100 * installation.starts[0].charge:g} %"
    run = {"seeds": _SEEDS, "eval_steps": env.trace_length}
    text = tomli_w.dumps({"system": system, "run": run, "policy": [entry], "targets": limits})
    remarks = "".join(f"# The {role} is: {name}\n" for role, name in names)
    store.write(SCENARIO, f"{_PREFACE}{remarks}\n{text}")
