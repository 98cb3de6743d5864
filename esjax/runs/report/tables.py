"""The tables of a result folder, and the summary that is printed."""

import collections
import csv
import io
import itertools
import json
import math
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from esjax.model.environment import Env
from esjax.runs.report import physical_columns
from esjax.runs.report.cautions import cautions, exact_cost_of
from esjax.runs.report.statistics import interval, ratio
from esjax.runs.runner import Records
from esjax.runs.scoring import one_event, with_ratios
from esjax.scenario.jobs import Scenario
from esjax.simulate.metrics import COLUMNS, METRICS, as_ratio
from esjax.simulate.schedule import default_warmup

Row = dict[str, Any]

_UNSEEN = -math.log(0.025)  # events that may be expected, though none was seen
_SHOWN = ("delay", "dropped", "spilled")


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
        | {name: record[name] for name in COLUMNS}
        | {"steps": record.get("steps", 0), "file": record["file"]}
        | {"exact_cost": exact_cost_of(record)}
        for label, runs in _groups(scenario, records)
        for seed, record in enumerate(runs)
    ]


def summary(scenario: Scenario, records: Records) -> list[Row]:
    """A row for each policy and point. A gap is measured on the optimal policy's own arrivals."""
    groups = list(_groups(scenario, records))
    best = {label["point"]: runs for label, runs in reversed(groups) if "lower" in runs[0]}
    rows = []
    for job, (label, runs) in zip(scenario.jobs, groups):
        row, env = label | {"seeds": len(runs)}, job.system.scoring
        for name in COLUMNS:
            row[name], half = _metric(runs, name, env)
            row[f"{name}_ci95"] = float(np.maximum(half, _least_width(name, env, scenario, runs)))
        row["exact_cost"], row["exact_cost_ci95"] = interval(list(map(exact_cost_of, runs)))
        if optimal := best.get(label["point"]):
            converged = optimal[0].get("converged", True)
            row["optimum_lower"], row["optimum_upper"] = optimal[0]["lower"], optimal[0]["upper"]
            row["optimum_converged"] = converged
            times, half = _ratio(runs, itemgetter("cost"), optimal, itemgetter("cost"))
            known = converged and any(record["cost"] for record in optimal)
            gap = (100 * (times - 1), 100 * half) if known else (math.nan, math.nan)
            row["gap_percent"], row["gap_percent_ci95"] = gap
        row["warmup"] = runs[0]["warmup"]
        row["cautions"] = " | ".join(
            cautions(scenario, job, runs, one_event("cost", env, scenario.run))
        )
        rows.append(row)
    return rows


def _metric(runs: list[Row], name: str, env: Env) -> tuple[float, float]:
    return _ratio(
        runs, lambda x: as_ratio(name, env, x)[0], runs, lambda x: as_ratio(name, env, x)[1]
    )


def _least_width(name: str, env: Env, scenario: Scenario, runs: list[Row]) -> float:
    """What events too rare to have been seen could add to a metric."""
    if name == "delay":
        return 0.0
    numerator, _ = METRICS[name].ratio or (name, None)
    denominator = np.mean([as_ratio(name, env, x)[1] for x in runs]) or math.inf
    return _UNSEEN * one_event(numerator, env, scenario.run) / denominator


def _ratio(above: list[Row], top: Any, below: list[Row], bottom: Any) -> tuple[float, float]:
    """The ratio of two means over seeds. On a trace, its interval takes in the weather too.

    All seeds share that, so its doubt is judged from how the parts of the record differ.
    """
    value, half = ratio([top(x) for x in above], [bottom(x) for x in below])
    if "parts" not in above[0]:
        return value, half

    def parts(runs: list[Row]) -> Row:
        return {name: np.mean([x["parts"][name] for x in runs], 0) for name in runs[0]["parts"]}

    _, weather = ratio(top(parts(above)), bottom(parts(below)), fixed_bottom=True)
    return value, math.hypot(weather, 0 if math.isnan(half) else half)


def nodes(scenario: Scenario, records: Records) -> list[Row]:
    """A row for each policy, point and node, with means over the seeds."""
    rows = []
    for job, (label, runs) in zip(scenario.jobs, _groups(scenario, records)):
        means = {name: np.mean([x["nodes"][name] for x in runs], 0) for name in runs[0]["nodes"]}
        for node, values in enumerate(zip(*with_ratios(job.system.scoring, means).values())):
            rows.append(label | {"node": node} | dict(zip(means, map(float, values))))
    return rows


def curves(scenario: Scenario, records: Records) -> list[Row]:
    """A row for each learner, point and place on its learning curve."""
    rows = []
    for label, runs in _groups(scenario, records):
        for steps, costs in _curve_costs(runs).items():
            cost, half = interval(costs)
            half = math.nan if "parts" in runs[0] else half  # seeds say nothing of other weather
            rows.append(label | {"steps": steps, "cost": cost, "cost_ci95": half})
    return rows


def _curve_costs(runs: list[Row]) -> dict[int, list[float]]:
    """Each seed's cost at each place on a curve, shifted so that it ends at the table's cost.

    A curve is scored on a part of the table's arrivals. The final policy is scored on both, so its
    difference is a control variate for the luck of that part.
    """
    each = [dict(zip(x.get("curve_steps", ()), x.get("curve_cost", ()))) for x in runs]
    shifts = [x["cost"] - curve.get(x.get("steps"), x["cost"]) for x, curve in zip(runs, each)]
    return {
        steps: [max(curve[steps] + shift, 0.0) for curve, shift in zip(each, shifts)]
        for steps in each[0]
        if all(steps in curve for curve in each)
    }


def plain(value: Any) -> str:
    """A swept value or a number, as short text."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.8g}"
    return value if isinstance(value, str) else json.dumps(value)


def as_csv(rows: Sequence[Row], columns: Sequence[str] = ()) -> str:
    """The text of a table. An apostrophe keeps a spreadsheet from running text as a formula."""

    def cell(value: Any) -> str:
        risky = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
        return "'" * risky + plain(value)

    text = io.StringIO()
    lines = itertools.chain([columns or rows[0]], (row.values() for row in rows))
    csv.writer(text, lineterminator="\n").writerows([cell(x) for x in line] for line in lines)
    return text.getvalue()


def in_columns(lines: Sequence[Sequence[str]]) -> list[str]:
    """Cells, lined up."""
    widths = [max(map(len, column)) for column in zip(*lines)]
    return ["  ".join(x.ljust(width) for x, width in zip(line, widths)).rstrip() for line in lines]


def as_text(scenario: Scenario, rows: Sequence[Row]) -> str:
    """The summary, in columns."""

    def spread(row: Row, name: str, form: str, unit: str = "") -> str:
        mean, half = row[name], row[f"{name}_ci95"]
        text = "-" if math.isnan(mean) else f"{mean:{form}}{unit}"
        return text if math.isnan(half) else f"{text} +/- {float(f'{half:.2g}'):g}"

    has_gap = "gap_percent" in rows[0]
    drains = any(job.system.scoring.battery.drains for job in scenario.jobs)
    shown = physical_columns.headings(scenario, _SHOWN + ("wasted", "outage") * drains, drains)
    lines = [[*scenario.sweep, "policy", "cost", *["gap to optimum"] * has_gap, *shown.values()]]
    for row in rows:
        cells = [*(plain(row[key]) for key in scenario.sweep), row["policy"]]
        cells.append(spread(row, "cost", ".4g"))
        cells += [spread(row, "gap_percent", ".1f", "%")] if has_gap else []
        lines.append(cells + [physical_columns.short(row[name], name) for name in shown])
    text = in_columns(lines) + _method_lines(scenario, rows)
    said = collections.defaultdict(list)
    for row in rows:
        for caution in filter(None, row["cautions"].split(" | ")):
            where = ", ".join(f"{key} = {plain(row[key])}" for key in scenario.sweep)
            said[row["policy"], caution].append(where)
    for (policy, caution), places in said.items():
        where = f" (at {'; '.join(places)})" * (len(places) < len(scenario.points))
        text.append(f"Caution: {policy}{where} {caution}.")
    unsolved = {row["point"]: row for row in rows if not row.get("optimum_converged", True)}
    text += [
        "The solve at point {point} did not converge, so it gives no gaps. The optimum is in "
        "[{optimum_lower:.6g}, {optimum_upper:.6g}]; try a higher max_sweeps. If that changes "
        "nothing, rounding blurs so slow a chain, and a looser rtol accepts these bounds.".format(
            **row
        )
        for row in unsolved.values()
    ]
    return "\n".join(text)


def _method_lines(scenario: Scenario, rows: Sequence[Row]) -> list[str]:
    """How the numbers were made."""
    seeds, envs = scenario.run.seeds, [job.system.scoring for job in scenario.jobs]
    lengths = sorted({process.trace_length for env in envs for process in env.processes} - {0})
    record = bool(lengths)
    note = f"of {seeds} seeds" if seeds > 1 else "of one seed"
    note += ", +/- a 95% interval" if seeds > 1 or record else ", so no interval"
    lines = [physical_columns.legend(scenario, note)]
    if record:
        lines.append(
            f"All seeds replay the same {' and '.join(map(str, lengths))} slots, one sample of the "
            "weather. Intervals come from how its eighths differ; another year may be worse."
        )
    if record and "gap_percent" in rows[0]:
        lines.append(
            "The optimum and its bounds are the fitted chain's; every cost is the trace's."
        )
    longer = [row["warmup"] for row, env in zip(rows, envs) if row["warmup"] > default_warmup(env)]
    if longer and scenario.run.warmup is None:
        curves = any(job.plan for job in scenario.jobs) and scenario.run.curve_points
        lines.append(
            f"Runs were slow to settle, so the warm-up grew to as much as {max(longer)} slots."
            + " Set run.warmup to give the learning curves as much." * bool(curves)
        )
    return lines
