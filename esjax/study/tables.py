"""The tables of a result folder, and the summary that is printed."""

import csv
import io
import itertools
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from esjax.simulate.metrics import Metrics
from esjax.study.runner import Records
from esjax.study.scenario import Scenario

Row = dict[str, Any]

METRICS = Metrics._fields[:-1]
_SHOWN = ("cost", "delay", "dropped", "spilled")


def interval(values: Any) -> tuple[float, float]:
    """The mean, and the half-width of Student's 95% interval, which one value does not have."""
    values = np.asarray(values, np.float64)
    if len(values) < 2 or not np.all(np.isfinite(values)):
        return float(values.mean()), math.nan
    error = values.std(ddof=1) / math.sqrt(len(values))
    return float(values.mean()), float(special.stdtrit(len(values) - 1, 0.975) * error)


def _groups(scenario: Scenario, records: Records) -> Iterator[tuple[Row, list[Row]]]:
    """For each point and policy: the columns that name it, and each seed's record."""
    for job in scenario.jobs:
        swept = dict(zip(scenario.sweep, scenario.points[job.point]))
        label = {"policy": scenario.names[job.policy], "point": job.point} | swept
        yield label, [records[job.policy, job.point, seed] for seed in range(scenario.run.seeds)]


def results(scenario: Scenario, records: Records) -> list[Row]:
    """A row for each policy, point and seed."""
    return [
        {"policy": None, "seed": seed}
        | label
        | {name: record[name] for name in METRICS}
        | {"steps": record.get("steps", 0), "file": record["file"]}
        for label, runs in _groups(scenario, records)
        for seed, record in enumerate(runs)
    ]


def summary(scenario: Scenario, records: Records) -> list[Row]:
    """A row for each policy and point. A gap is measured on the optimal policy's own arrivals."""
    groups = list(_groups(scenario, records))
    best = {label["point"]: runs for label, runs in reversed(groups) if "lower" in runs[0]}
    rows = []
    for label, runs in groups:
        row = label | {"seeds": len(runs)}
        for name in METRICS:
            row[name], row[f"{name}_ci95"] = interval([record[name] for record in runs])
        if optimal := best.get(label["point"]):
            costs = np.array([[record["cost"] for record in x] for x in (runs, optimal)])
            converged = optimal[0].get("converged", True)
            scale = 100 / costs[1].mean() if costs[1].any() and converged else math.nan
            row["optimum_lower"], row["optimum_upper"] = optimal[0]["lower"], optimal[0]["upper"]
            row["optimum_converged"] = converged
            row["gap_percent"], row["gap_percent_ci95"] = interval((costs[0] - costs[1]) * scale)
        rows.append(row)
    return rows


def nodes(scenario: Scenario, records: Records) -> list[Row]:
    """A row for each policy, point and node, with means over the seeds."""
    rows = []
    for label, runs in _groups(scenario, records):
        means = {name: np.mean([x["nodes"][name] for x in runs], 0) for name in runs[0]["nodes"]}
        for node, values in enumerate(zip(*means.values())):
            rows.append(label | {"node": node} | dict(zip(means, map(float, values))))
    return rows


def curves(scenario: Scenario, records: Records) -> list[Row]:
    """A row for each learner, point and place on its learning curve."""
    rows = []
    for label, runs in _groups(scenario, records):
        for place, steps in enumerate(runs[0].get("curve_steps", ())):
            cost, half = interval([record["curve_cost"][place] for record in runs])
            rows.append(label | {"steps": steps, "cost": cost, "cost_ci95": half})
    return rows


def plain(value: Any) -> str:
    """A swept value or a number, as short text."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.8g}"
    return value if isinstance(value, str) else json.dumps(value)


def as_csv(rows: Sequence[Row]) -> str:
    """The text of a table. An apostrophe keeps a spreadsheet from running text as a formula."""

    def cell(value: Any) -> str:
        risky = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
        return "'" * risky + plain(value)

    text = io.StringIO()
    lines = itertools.chain([rows[0]], (row.values() for row in rows))
    csv.writer(text, lineterminator="\n").writerows([cell(x) for x in line] for line in lines)
    return text.getvalue()


def as_text(scenario: Scenario, rows: Sequence[Row]) -> str:
    """The summary, in columns."""

    def spread(row: Row, name: str, form: str, unit: str = "") -> str:
        mean, half = row[name], row[f"{name}_ci95"]
        text = "-" if math.isnan(mean) else f"{mean:{form}}{unit}"
        return text if math.isnan(half) else f"{text} +/- {float(f'{half:.2g}'):g}"

    has_gap = "gap_percent" in rows[0]
    lines = [[*scenario.sweep, "policy", "cost", *["gap to optimum"] * has_gap, *_SHOWN[1:]]]
    for row in rows:
        cells = [*(plain(row[key]) for key in scenario.sweep), row["policy"]]
        cells.append(spread(row, "cost", ".4g"))
        cells += [spread(row, "gap_percent", ".1f", "%")] if has_gap else []
        lines.append(cells + [f"{row[name]:.3g}" for name in _SHOWN[1:]])
    widths = [max(map(len, column)) for column in zip(*lines)]
    text = ["  ".join(x.ljust(width) for x, width in zip(line, widths)).rstrip() for line in lines]
    seeds = scenario.run.seeds
    note = f"over {seeds} seeds, +/- a 95% interval" if seeds > 1 else "of one seed, so no interval"
    text.append(f"Means per slot {note}. Delay is in slots.")
    unsolved = {row["point"]: row for row in rows if not row.get("optimum_converged", True)}
    text += [
        "The solve at point {point} did not converge, so it gives no gaps. The optimum is in "
        "[{optimum_lower:.6g}, {optimum_upper:.6g}]; try a higher max_sweeps.".format(**row)
        for row in unsolved.values()
    ]
    return "\n".join(text)
