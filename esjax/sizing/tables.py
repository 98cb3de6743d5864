"""What a search found, as the rows of CSV files."""

import math

from esjax.judging.targets import WorstYears
from esjax.quantities import tidy
from esjax.runs.report.tables import Row
from esjax.sizing.assessment import Margin
from esjax.sizing.evaluation import Design, Outcome
from esjax.sizing.findings import Findings
from esjax.sizing.search import Point
from esjax.sizing.specification import SizingProblem


def needed(point: Point) -> dict[str, int | None]:
    """The least batteries for a panel, whatever can be bought. Each is None if none is enough."""

    def least(*outcomes: Outcome | None) -> int | None:
        return min((x.design.battery for x in outcomes if x and x.passes), default=None)

    own = {"at once": point.at_once, "reserve": point.reserve, "priced": point.priced}
    return {
        "needed": least(own[point.best.design.rule.family], point.best),
        "reserve": least(point.reserve),
        "send_at_once": least(point.at_once),
        "balance": point.bound,
    }


def frontier_row(findings: Findings, point: Point, estimate: WorstYears) -> Row:
    """A design, and what it achieves."""
    problem, design = findings.problem, point.best.design
    panel, battery = findings.parts(design)
    row: Row = {
        "panel_watts": design.panel,
        "battery_joules": battery.size,
        "panel_name": panel.name,
        "battery_name": battery.name,
        "tilt_degrees": math.nan if design.tilt is None else design.tilt,
        "policy": design.rule.family,
        "price": findings.price(design),
        "chosen": point is findings.chosen,
    }
    for kind, units in needed(point).items():
        row[f"{kind}_battery_joules"] = tidy((units or math.nan) * problem.unit)
    for place, measure in enumerate(problem.targets.measures):
        column = measure.column if measure.node is None else f"{measure.column}_{measure.node}"
        row[column] = problem.targets.in_unit(place, estimate.values[place])
        if measure.node is None:
            row[f"{column}_ci95"] = problem.targets.in_unit(place, estimate.halves[place])
    return row


def nodes(problem: SizingProblem, design: Design, estimate: WorstYears) -> list[Row]:
    """A row for each node of a design."""
    targets = problem.targets
    rows: list[Row] = [{"node": node} for node in range(problem.env.num_nodes)]
    ends = {"": estimate.values, "_ci95": estimate.halves, "_target": targets.limits}
    for place, measure in enumerate(targets.measures):
        if measure.node is None:
            continue
        for end, values in ends.items():
            for row in rows:
                row.setdefault(measure.column + end, math.nan)
            rows[measure.node][measure.column + end] = targets.in_unit(place, values[place])
    floors = getattr(design.rule, "floors", [math.nan] * len(rows))
    for row, name, floor in zip(rows, targets.names or [""] * len(rows), floors):
        row |= {"name": name, "floor_joules": tidy(floor * problem.unit)}
    return rows


def margins(problem: SizingProblem, found: dict[str, Margin]) -> list[Row]:
    """A row for each margin of a design."""
    rows: list[Row] = []
    for name, (amount, fails_first) in found.items():
        unit, factor = ("hours", 1 / 3600) if name == "clock" else ("percent", 100)
        row: Row = {"margin": name, "unit": unit, "tolerated": tidy(amount * factor)}
        row["required"] = tidy((getattr(problem.required, name) or math.nan) * factor)
        row["fails_first"] = "" if fails_first is None else problem.targets.label(fails_first)
        rows.append(row)
    return rows
