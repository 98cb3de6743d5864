"""What a search found, as the rows of CSV files."""

import math

from esjax.quantities import tidy
from esjax.runs.report.tables import Row
from esjax.sizing.conditions import MARGINS
from esjax.sizing.findings import Findings, policy_family
from esjax.sizing.specification import SizingProblem
from esjax.sizing.targets import Targets


def frontier_columns(problem: SizingProblem) -> list[str]:
    """The columns of `frontier`, which a table with no rows has too."""
    measures = problem.targets.measures
    whole = (x.column + end for x in measures if x.node is None for end in ("", "_ci95"))
    others = "send_at_once_battery_joules", "balance_battery_joules", "price", "chosen"
    own = (f"{x.column}_{x.node}" for x in measures if x.node is not None)
    added = "policy", "reserve_battery_joules", "panel_name", "battery_name", "tilt_degrees"
    return ["panel_watts", "battery_joules", *whole, *others, *own, *added]


def frontier(findings: Findings) -> list[Row]:
    """A row for each design."""
    problem, targets, rows = findings.problem, findings.problem.targets, []
    for point in findings.frontier:
        design, estimate = point.best[:2]
        batteries = {"": design.battery, "send_at_once_": point.at_once, "reserve_": point.reserve}
        row: Row = {
            f"{kind}battery_joules": tidy((battery or math.nan) * problem.unit)
            for kind, battery in (batteries | {"balance_": point.bound}).items()
        }
        row |= {
            "panel_watts": design.panel,
            "price": findings.price(design),
            "chosen": point is findings.chosen,
            "policy": policy_family(design),
            "panel_name": problem.panels.part(design.panel).name,
            "battery_name": problem.battery_part(design.battery).name,
            "tilt_degrees": math.nan if design.tilt is None else design.tilt,
        }
        for place, measure in enumerate(targets.measures):
            column = measure.column + ("" if measure.node is None else f"_{measure.node}")
            row[column] = targets.in_unit(place, estimate.values[place])
            row[f"{column}_ci95"] = targets.in_unit(place, estimate.halves[place])
        rows.append({name: row[name] for name in frontier_columns(problem)})
    return rows


def nodes(findings: Findings) -> list[Row]:
    """A row for each node of the chosen design."""
    assert findings.chosen is not None
    problem, targets = findings.problem, findings.problem.targets
    design, estimate = findings.chosen.best[:2]
    rows: list[Row] = [{"node": node} for node in range(problem.env.num_nodes)]
    for place, measure in enumerate(targets.measures):
        if measure.node is not None:
            numbers = {"": estimate.values, "_ci95": estimate.halves, "_target": targets.limits}
            for end, values in numbers.items():
                for row in rows:
                    row.setdefault(measure.column + end, math.nan)
                rows[measure.node][measure.column + end] = targets.in_unit(place, values[place])
    floors = getattr(design.rule, "floors", [math.nan] * len(rows))
    for node, row in enumerate(rows):
        row |= {"name": _name(targets, node), "floor_joules": tidy(floors[node] * problem.unit)}
    return rows


def targets(findings: Findings) -> list[Row]:
    """A row for each target of the chosen design, with its first year and its worst week."""
    assert findings.chosen is not None
    assert findings.assessment is not None
    wanted, estimate = findings.problem.targets, findings.chosen.best.estimate
    first_year = findings.assessment.first_year
    numbers = {"limit": wanted.limits, "value": estimate.values, "ci95": estimate.halves}
    numbers["first_year"] = first_year.values if first_year else math.nan * estimate.values
    numbers["worst_week"] = findings.assessment.worst_week.values
    return [
        {"target": wanted.label(place), "unit": wanted.measures[place].unit}
        | {column: wanted.in_unit(place, values[place]) for column, values in numbers.items()}
        for place in wanted.limited
    ]


def margins(findings: Findings) -> list[Row]:
    """A row for each margin of the chosen design."""
    assert findings.assessment is not None
    problem, rows = findings.problem, []
    for name in MARGINS:
        amount, fails_first = findings.assessment.margins[name]
        unit, factor = ("hours", 1 / 3600) if name == "clock" else ("percent", 100)
        required = problem.requirements.margins.get(name, math.nan)
        rows.append(
            {
                "margin": name,
                "unit": unit,
                "tolerated": tidy(amount * factor),
                "required": tidy(required * factor),
                "fails_first": "" if fails_first is None else problem.targets.label(fails_first),
            }
        )
    return rows


def _name(wanted: Targets, node: int) -> str:
    return wanted.names[node] if wanted.names else ""
