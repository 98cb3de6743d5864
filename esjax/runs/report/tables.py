"""The tables of a result folder."""

import csv
import functools
import io
import itertools
import math
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from esjax.model.environment import Env
from esjax.runs.report import delays
from esjax.runs.report.cautions import cautions, exact_cost_of
from esjax.runs.report.statistics import interval, ranking, ratio, robust_averages
from esjax.runs.report.sweep_layout import Row, SweepLayout, grouped, plain
from esjax.runs.runner import Records
from esjax.runs.scoring import one_event, pooled_means
from esjax.scenario.jobs import Scenario
from esjax.simulate.metrics import METRICS, as_ratio, columns

# The upper confidence limit of the mean of a Poisson count that was observed to be 0.
_UNSEEN = -math.log(0.025)


def _groups(scenario: Scenario, records: Records) -> Iterator[tuple[Row, list[Row]]]:
    """For each point and policy: the columns that name it, and each seed's record."""
    for job in scenario.jobs:
        swept = dict(zip(scenario.sweep, scenario.points[job.point]))
        label = {"policy": scenario.names[job.policy], "point": job.point} | swept
        yield label, [records[job.policy, job.point, seed] for seed in range(scenario.run.seeds)]


def _columns(scenario: Scenario, *, per_node: bool = False) -> list[str]:
    return columns([job.system.scoring for job in scenario.jobs], per_node=per_node)


def results(scenario: Scenario, records: Records) -> list[Row]:
    """A row for each policy, point and seed."""
    names = _columns(scenario)
    return [
        {"policy": None, "seed": seed}
        | label
        | {name: record.get(name, math.nan) for name in names}
        | delays.columns(scenario.run.percentiles, [record])
        | {"steps": record.get("steps", 0), "file": record["file"]}
        | {"exact_cost": exact_cost_of(record)}
        for label, runs in _groups(scenario, records)
        for seed, record in enumerate(runs)
    ]


def summary(scenario: Scenario, records: Records) -> list[Row]:
    """A row for each policy and point, with means over the seeds and their confidence intervals.

    A gap is measured against the optimal policy's simulated cost on the same arrivals. If a point
    has several optima, the first unconstrained one is used, or else the first constrained one. The
    row of each optimum shows its own bounds.
    """
    groups = list(_groups(scenario, records))
    solves = sorted(
        (x for x in groups if "lower" in x[1][0]), key=lambda x: "multiplier" in x[1][0]
    )
    best = {label["point"]: runs for label, runs in reversed(solves)}
    rows, names, robust = [], _columns(scenario), functools.cache(robust_averages)
    for job, (label, runs) in zip(scenario.jobs, groups):
        row, env = label | {"seeds": len(runs)}, job.system.scoring
        row |= {name + end: math.nan for name in names for end in ("", "_ci95")}
        for name in columns([env]):
            row[name], half = _metric(runs, name, env)
            row[f"{name}_ci95"] = float(np.maximum(half, _least_width(name, env, scenario, runs)))
        row |= delays.summary(scenario.run.percentiles, runs)
        row |= {f"cost_{name}": x for name, x in robust(tuple(x["cost"] for x in runs)).items()}
        row["exact_cost"], row["exact_cost_ci95"] = interval(list(map(exact_cost_of, runs)))
        if optimal := best.get(label["point"]):
            converged = optimal[0].get("converged", True)
            own = runs[0] if "lower" in runs[0] else optimal[0]
            row["optimum_lower"], row["optimum_upper"] = own["lower"], own["upper"]
            row["optimum_converged"] = own.get("converged", True)
            if "multiplier" in solves[-1][1][0]:
                row["multiplier"] = runs[0].get("multiplier", math.nan)
            times, half = _ratio(runs, itemgetter("cost"), optimal, itemgetter("cost"))
            known = converged and any(record["cost"] for record in optimal)
            gap = (100 * (times - 1), 100 * half) if known else (math.nan, math.nan)
            row["gap_percent"], row["gap_percent_ci95"] = gap
        row["warmup"] = runs[0]["warmup"]
        row["cautions"] = " | ".join(
            cautions(scenario, job, runs, one_event("cost", env, scenario.run))
        )
        rows.append(row)
    _rank_settings(SweepLayout(scenario.sweep, scenario.names), rows, [x for _, x in groups])
    return rows


def _rank_settings(layout: SweepLayout, rows: list[Row], runs: list[list[Row]]) -> None:
    """Adds the column "setting", which ranks the swept settings of each method on each system."""
    if layout.keys == layout.system_keys:
        return
    costs = {id(row): [x["cost"] for x in own] for row, own in zip(rows, runs)}
    for group in grouped(rows, ["policy", *layout.system_keys]):
        settings = grouped(group, layout.own_keys(group[0]["policy"]))
        marks = ranking([costs[id(x[0])] for x in settings]) if len(settings) > 1 else [""]
        for repeats, mark in zip(settings, marks):
            for row in repeats:
                row["setting"] = mark


def _metric(runs: list[Row], name: str, env: Env) -> tuple[float, float]:
    return _ratio(
        runs, lambda x: as_ratio(name, env, x)[0], runs, lambda x: as_ratio(name, env, x)[1]
    )


def _least_width(name: str, env: Env, scenario: Scenario, runs: list[Row]) -> float:
    """A floor on a metric's half-width: what events too rare to have been seen could add."""
    if name == "delay":
        return 0.0
    numerator, _ = METRICS[name].ratio or (name, None)
    denominator = np.mean([as_ratio(name, env, x)[1] for x in runs]) or math.inf
    return _UNSEEN * one_event(numerator, env, scenario.run) / denominator


def _ratio(above: list[Row], top: Any, below: list[Row], bottom: Any) -> tuple[float, float]:
    """The ratio of two means over seeds, and the half-width of its confidence interval.

    On a trace all seeds share the weather, so their spread does not show its uncertainty. That is
    estimated by batch means over the parts of the trace, and added in quadrature.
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
    rows, blank = [], dict.fromkeys(_columns(scenario, per_node=True), math.nan)
    for job, (label, runs) in zip(scenario.jobs, _groups(scenario, records)):
        samples = {name: [x["nodes"][name] for x in runs] for name in runs[0]["nodes"]}
        means = pooled_means(job.system.scoring, samples)
        means |= delays.columns(scenario.run.percentiles, runs, per_node=True)
        for node, values in enumerate(zip(*means.values())):
            named = {"name": names[node]} if (names := scenario.scales[job.point].names) else {}
            rows.append(label | {"node": node} | named | blank | dict(zip(means, values)))
    return rows


def delay_tails(scenario: Scenario, records: Records) -> list[Row]:
    """A row for each policy, point and delay, if the scenario asks for percentiles."""
    groups = _groups(scenario, records) if scenario.run.percentiles else ()
    return [label | row for label, runs in groups for row in delays.tail(runs)]


def curves(scenario: Scenario, records: Records) -> list[Row]:
    """A row for each learner, point and place on its learning curve."""
    rows = []
    for label, runs in _groups(scenario, records):
        for steps, costs in _curve_costs(runs).items():
            cost, half = interval(costs)
            half = math.nan if "parts" in runs[0] else half  # all seeds share the same weather
            rows.append(label | {"steps": steps, "cost": cost, "cost_ci95": half})
    return rows


def _curve_costs(runs: list[Row]) -> dict[int, list[float]]:
    """Each seed's cost at each place on its learning curve, shifted to end at its final cost.

    A curve is scored on shorter runs than the summary is. The final policy is scored on both, so
    the difference of its two costs is a control variate for the noise of the shorter runs.
    """
    each = [dict(zip(x.get("curve_steps", ()), x.get("curve_cost", ()))) for x in runs]
    shifts = [x["cost"] - curve.get(x.get("steps"), x["cost"]) for x, curve in zip(runs, each)]
    return {
        steps: [max(curve[steps] + shift, 0.0) for curve, shift in zip(each, shifts)]
        for steps in each[0]
        if all(steps in curve for curve in each)
    }


def seed_curves(scenario: Scenario, records: Records) -> list[Row]:
    """A row for each learner, point, seed and place on its learning curve."""
    return [
        label | {"seed": seed, "steps": steps, "cost": costs[seed]}
        for label, runs in _groups(scenario, records)
        for curve in [_curve_costs(runs)]
        for seed in range(len(runs))
        for steps, costs in curve.items()
    ]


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
    """Rows of cells as lines of text, with the columns aligned."""
    widths = [max(map(len, column)) for column in zip(*lines)]
    return ["  ".join(x.ljust(width) for x, width in zip(line, widths)).rstrip() for line in lines]
