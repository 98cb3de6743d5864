"""The tables of a result folder."""

import csv
import functools
import io
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays.checks import InputError
from esjax.runs.report import delays, tuning
from esjax.runs.report.cautions import cautions, unfinished_learning
from esjax.runs.report.statistics import interval, ratio, robust_averages
from esjax.runs.report.sweep_layout import Row, SweepLayout, grouped, plain, values
from esjax.runs.runner import Records
from esjax.runs.scoring import one_event, pooled_means
from esjax.runs.store import Record
from esjax.scenario.jobs import Job, RunSettings, Scenario

# The upper confidence limit of the mean of a Poisson count that was observed to be 0.
_UNSEEN = -math.log(0.025)
_HOUR, _DAY = 3600, 86_400


class _Group(NamedTuple):
    """One method at one point of the sweep."""

    job: Job
    label: Row  # the columns that name it
    records: list[Record]  # by seed


def of_study(scenario: Scenario, records: Records) -> dict[str, list[Row]]:
    """The rows of each table. Those of the summary also hold their seeds' rows, under "runs"."""
    layout = SweepLayout.of(scenario)
    groups = list(_groups(scenario, layout, records))
    summary = _summary(scenario, layout, groups)
    curves, seed_curves, tails = [], [], []
    for _, label, own in groups:
        costs = _curve_costs(own)
        for steps, each in costs.items():
            cost, half = interval(each)
            half = math.nan if "parts" in own[0] else half  # all seeds share the same weather
            curves.append(label | {"steps": steps, "cost": cost, "cost_ci95": half})
        for seed, steps in itertools.product(range(len(own)), costs):
            seed_curves.append(label | {"seed": seed, "steps": steps, "cost": costs[steps][seed]})
        if scenario.run.percentiles:
            tails += [label | row for row in delays.tail(own)]
    return {
        "results": [run for row in summary for run in row["runs"]],
        "summary": summary,
        "nodes": list(_nodes(scenario, groups)),
        "curves": curves,
        "seed_curves": seed_curves,
        "delay_tail": tails,
    }


def _groups(scenario: Scenario, layout: SweepLayout, records: Records) -> Iterator[_Group]:
    """A sweep of one method's settings does not repeat the others.

    They come at their first point, with blanks for the settings that are not theirs.
    """
    seen = set()
    for job in scenario.jobs:
        name, swept = scenario.names[job.policy], zip(scenario.sweep, scenario.points[job.point])
        keys = layout.keys_of(name)
        label = {"policy": name, "point": job.point}
        label |= {key: value if key in keys else math.nan for key, value in swept}
        if (identity := (name, values(label, keys), job.keys)) not in seen:
            seen.add(identity)
            yield _Group(job, label, records[job.policy, job.point])


def _columns(scenario: Scenario, *, per_node: bool = False) -> list[str]:
    """The metrics of all the systems, in the order of the one that has most."""
    each = (system.scoring.gauge.columns(per_node=per_node) for system in scenario.systems)
    return list(dict.fromkeys(itertools.chain(*sorted(each, key=len, reverse=True))))


def check_columns(scenario: Scenario) -> None:
    """Refuses a swept key whose column a model's metric of the same name would take."""
    for key in sorted({*scenario.sweep} & {*_columns(scenario)}):
        raise InputError(f'sweep.{key}: is the name of a metric too; write it as "system.{key}"')


def _summary(scenario: Scenario, layout: SweepLayout, groups: list[_Group]) -> list[Row]:
    """A row for each method and point, with means over the seeds and their confidence intervals.

    A gap is measured against the optimal policy's simulated cost on the same arrivals. If a system
    has several optima, that is the first without a limit, or else the first with one.
    """
    solves = [group for group in groups if group.job.is_solve]
    has_limit = any("multiplier" in group.records[0] for group in solves)
    optima: dict[tuple[str, ...], list[Record]] = {}
    for _, label, records in sorted(solves, key=lambda group: "multiplier" in group.records[0]):
        optima.setdefault(values(label, layout.system_keys), records)
    has_search = any("generations" in record for group in groups for record in group.records)
    rows, names, run = [], _columns(scenario), scenario.run

    for job, label, records in groups:
        row = label | {"seeds": len(records)}
        row |= {name + end: math.nan for name in names for end in ("", "_ci95")}
        for name in job.system.scoring.gauge.columns():
            row[name], row[f"{name}_ci95"] = _metric(name, job, records, run)
        row |= delays.summary(run.percentiles, records)
        robust = robust_averages([record["cost"] for record in records])
        row |= {f"cost_{name}": value for name, value in robust.items()}
        row["exact_cost"], row["exact_cost_ci95"] = interval(list(map(_exact_cost, records)))
        if optimal := optima.get(values(label, layout.system_keys)):
            row |= _against_optimum(records, optimal, layout.aim.sign)
        if has_limit:
            row["multiplier"] = records[0].get("multiplier", math.nan)
        if has_search:
            row["generations"] = min(record.get("generations", math.nan) for record in records)
        row["converged"] = not (job.plan and unfinished_learning(job, records))
        row["warmup"] = max(record["warmup"] for record in records)
        row["cautions"] = " | ".join(cautions(job, records, run))
        runs = [
            {"policy": label["policy"], "seed": seed}
            | label
            | {name: record.get(name, math.nan) for name in names}
            | delays.columns(run.percentiles, [record])
            | {"steps": record.get("steps", 0), "file": record.get("file", "")}
            | {"exact_cost": _exact_cost(record)}
            for seed, record in enumerate(records)
        ]
        row = _with_units(row, job, scenario)
        rows.append(row | {"runs": [_with_units(x, job, scenario) for x in runs]})

    if len(layout.system_keys) < len(layout.keys):
        for settings in grouped(rows, ["policy", *layout.system_keys]):
            marks = tuning.Contest({str(x["point"]): [x] for x in settings}, layout.aim.sign).marks
            for row, mark in zip(settings, marks.values()):
                row["setting"] = mark if len(settings) > 1 else ""
    return rows


def _exact_cost(record: Record) -> float:
    """The exact cost of a run's policy, or NaN if it is not known to three digits."""
    low, high = record.get("exact") or (record.get(x, math.nan) for x in ("lower", "upper"))
    return (low + high) / 2 if high - low <= 1e-3 * abs(high) + 1e-9 else math.nan


def _against_optimum(records: list[Record], optimal: list[Record], sign: int) -> Row:
    """The optimum's bounds, which for a solve are its own, and the gap to it."""
    solve = records[0] if "lower" in records[0] else optimal[0]
    row = {f"optimum_{name}": solve[name] for name in ("lower", "upper", "converged")}
    gap, half = math.nan, math.nan
    if optimal[0]["converged"] and any(record["cost"] for record in optimal):
        times = _ratio(records, itemgetter("cost"), optimal, itemgetter("cost"))
        gap, half = tuning.as_gap(*times, sum(record["cost"] for record in optimal), sign)
    return row | {"gap_percent": gap, "gap_percent_ci95": half}


def _metric(name: str, job: Job, records: list[Record], run: RunSettings) -> tuple[float, float]:
    """A metric's mean, and a half-width that allows for events too rare to have been seen.

    Those are large arrivals, and one more run in another mode. Modes are spread so evenly that all
    seeds may agree on how many runs have each, and still be a fraction of a run off.
    """
    env = job.system.scoring
    parts = functools.partial(env.gauge.as_ratio, name)
    mean, half = _ratio(records, lambda x: parts(x)[0], records, lambda x: parts(x)[1])
    widest = max(x.get("ranges", {}).get(env.gauge.numerator(name), 0.0) for x in records)
    event = max(one_event(name, env, run), widest / (run.seeds * run.eval_envs))
    denominator = np.mean([parts(record)[1] for record in records]) or math.inf
    return mean, float(np.maximum(half, _UNSEEN * event / denominator))


def _ratio(
    above: list[Record],
    top: Callable[[Record], Any],
    below: list[Record],
    bottom: Callable[[Record], Any],
) -> tuple[float, float]:
    """The ratio of two means over seeds, and the half-width of its confidence interval.

    On a trace all seeds share the weather, so their spread does not show its uncertainty. That is
    estimated by batch means over the parts of the trace, and added in quadrature.
    """
    value, half = ratio([top(x) for x in above], [bottom(x) for x in below])
    if "parts" not in above[0]:
        return value, half

    def parts(runs: list[Record]) -> Record:
        return {name: np.mean([x["parts"][name] for x in runs], 0) for name in runs[0]["parts"]}

    _, weather = ratio(top(parts(above)), bottom(parts(below)), fixed_bottom=True)
    return value, math.hypot(weather, 0 if math.isnan(half) else half)


def _nodes(scenario: Scenario, groups: list[_Group]) -> Iterator[Row]:
    """A row for each method, point and node, with means over the seeds."""
    blank = dict.fromkeys(_columns(scenario, per_node=True), math.nan)
    for job, label, records in groups:
        samples = {name: [x["nodes"][name] for x in records] for name in records[0]["nodes"]}
        means = pooled_means(job.system.scoring, samples)
        means |= delays.columns(scenario.run.percentiles, records, per_node=True)
        names = scenario.scales[job.point].names
        for node, own in enumerate(itertools.zip_longest(*means.values(), fillvalue=math.nan)):
            row = label | {"node": node} | ({"name": names[node]} if names else {})
            yield _with_units(row | blank | dict(zip(means, own)), job, scenario)


def _curve_costs(records: list[Record]) -> dict[int, list[float]]:
    """Each seed's cost at each place on its learning curve.

    The last policy is scored for the summary too, on longer runs, so that cost ends the curve.
    """
    curves = [dict(zip(x.get("curve_steps", ()), x.get("curve_cost", ()))) for x in records]
    for record, curve in zip(records, curves):
        if record.get("steps") in curve:
            curve[record["steps"]] = record["cost"]
    shared = (steps for steps in curves[0] if all(steps in curve for curve in curves))
    return {steps: [curve[steps] for curve in curves] for steps in shared}


def _with_units(row: Row, job: Job, scenario: Scenario) -> Row:
    """The row with added columns in hours, joules and percent, if a slot's length is known."""
    if not (scale := scenario.scales[job.point]).slot:
        return row
    unit = scale.unit or math.nan
    added = {
        "slot_seconds": scale.slot,
        "energy_unit_joules": unit,
        "battery_joules": job.system.scoring.energy_buffer * unit,
        "panel_watts": math.nan if scale.panel is None else scale.panel,
    }
    times = "delay", "age", "peak_age", *map(delays.column, scenario.run.percentiles)
    for names, suffix, factor in (
        (times, "hours", scale.slot / _HOUR),
        (("loss", "outage"), "percent", 100),
        (("energy_used", "spilled", "wasted"), "joules_per_day", unit * _DAY / scale.slot),
    ):
        for name, end in itertools.product(names, ("", "_ci95")):
            if name + end in row:
                added[f"{name}_{suffix}{end}"] = row[name + end] * factor
    return row | added


def as_csv(rows: Sequence[Row], columns: Sequence[str] = ()) -> str:
    """The text of a table. An apostrophe keeps a spreadsheet from running text as a formula."""

    def cell(value: object) -> str:
        is_risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_risky else plain(value)

    text = io.StringIO()
    lines: list[Iterable[object]] = [columns or rows[0], *(row.values() for row in rows)]
    csv.writer(text, lineterminator="\n").writerows(map(cell, line) for line in lines)
    return text.getvalue()


def in_columns(lines: Sequence[Sequence[str]]) -> list[str]:
    """Rows of cells as lines of text, with the columns aligned."""
    widths = [max(map(len, column)) for column in zip(*lines)]
    return ["  ".join(x.ljust(width) for x, width in zip(line, widths)).rstrip() for line in lines]
