"""The tables of a result folder, as lists of rows.

The summary has a row for each method and point of the sweep. Each of those also holds its own rows
of the more detailed tables, under the names of their files.
"""

import csv
import io
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from esjax.arrays.checks import InputError
from esjax.runs.report import statistics, tuning
from esjax.runs.report.cautions import cautions, one_event, unfinished_learning
from esjax.runs.report.statistics import interval
from esjax.runs.report.sweep_layout import Row, SweepLayout, grouped, plain, values
from esjax.runs.scoring import pooled_means
from esjax.runs.store import Record, Records
from esjax.scenario.jobs import Job, RunSettings, Scenario
from esjax.simulate.delays import DELAYS, DelayHistogram

DETAILS = ("results.csv", "nodes.csv", "curves.csv", "seed_curves.csv", "delay_tail.csv")
FILES = ("summary.csv", *DETAILS, "verdicts.csv")
# The upper confidence limit of the mean of a Poisson count that was observed to be 0.
_UNSEEN_EVENTS = -math.log(0.025)
_HOUR, _DAY = 3600, 86_400


def summary(scenario: Scenario, records: Records) -> list[Row]:
    """A row for each method and point, with means over the seeds and their confidence intervals.

    A gap is measured against the optimal policy's simulated cost on the same arrivals. If a system
    has several optima, that is the first without a limit, or else the first with one.
    """
    layout, run, metrics = SweepLayout.of(scenario), scenario.run, _metrics(scenario)
    node_metrics = _metrics(scenario, per_node=True)
    entries = [(job, label, records[job.policy, job.point]) for job, label in _labelled(scenario)]
    optima: dict[tuple[str, ...], list[Record]] = {}
    solves = [(label, seeds) for job, label, seeds in entries if job.is_solve]
    for has_limit in (False, True):
        for label, seeds in solves:
            if ("multiplier" in seeds[0]) == has_limit:
                optima.setdefault(values(label, layout.system_keys), seeds)
    recorded_names = {name for seeds in records.values() for record in seeds for name in record}

    rows = []
    for job, label, seeds in entries:
        row = label | {"seeds": len(seeds)}
        for name in metrics:
            row[name], row[f"{name}_ci95"] = _metric(name, job, seeds, run)
        percentiles = [_percentiles(run, [record]) for record in seeds]
        for name, value in _percentiles(run, seeds).items():
            row[name], row[f"{name}_ci95"] = value, interval([x[name] for x in percentiles])[1]
        row |= statistics.robust_averages([record["cost"] for record in seeds])
        row["exact_cost"], row["exact_cost_ci95"] = interval(list(map(_exact_cost, seeds)))
        if optimum_records := optima.get(values(label, layout.system_keys)):
            row |= _against_optimum(seeds, optimum_records, layout.aim.sign)
        for name in (x for x in ("multiplier", "generations") if x in recorded_names):
            row[name] = min(record.get(name, math.nan) for record in seeds)
        row["converged"] = not (job.plan and unfinished_learning(job, seeds))
        row["warmup"] = max(record["warmup"] for record in seeds)
        row["cautions"] = " | ".join(cautions(job, seeds, run))
        runs = [  # the rows of results.csv
            {"policy": label["policy"], "seed": seed}
            | label
            | {name: record.get(name, math.nan) for name in metrics}
            | percentiles[seed]
            | {"steps": record.get("steps", 0), "file": record.get("file", "")}
            | {"exact_cost": _exact_cost(record)}
            for seed, record in enumerate(seeds)
        ]
        row = _with_units(row, job, scenario) | _curves(label, seeds)
        row["results.csv"] = [_with_units(x, job, scenario) for x in runs]
        row["nodes.csv"] = [label | x for x in _nodes(scenario, job, seeds, node_metrics)]
        row["delay_tail.csv"] = [label | x for x in _delay_tail(seeds)] if run.percentiles else []
        rows.append(row)
    if layout.has_settings:
        _mark_settings(rows, layout)
    return rows


def _mark_settings(rows: list[Row], layout: SweepLayout) -> None:
    """Adds the column "setting", which marks a method's best on each system, and any ties."""
    for settings in grouped(rows, ["policy", *layout.system_keys]):
        marks = tuning.Contest({str(x["point"]): [x] for x in settings}, layout.aim.sign).marks
        for row, mark in zip(settings, marks.values()):
            row["setting"] = mark if len(settings) > 1 else ""


def _labelled(scenario: Scenario) -> Iterable[tuple[Job, Row]]:
    """Each job that gets a row, with the columns that name it.

    A sweep of one method's settings does not repeat the others. They come at their first point,
    with blanks for the settings that are not theirs.
    """
    layout = SweepLayout.of(scenario)
    entries: dict[object, tuple[Job, Row]] = {}
    for job in scenario.jobs:
        name, swept = scenario.names[job.policy], zip(scenario.sweep, scenario.points[job.point])
        label, keys = {"policy": name, "point": job.point}, layout.keys_of(name)
        label |= {key: value if key in keys else math.nan for key, value in swept}
        entries.setdefault((name, values(label, keys), job.keys), (job, label))
    return entries.values()


def _metrics(scenario: Scenario, *, per_node: bool = False) -> list[str]:
    """The metrics of all the systems, in the order of the one that has most."""
    by_system = (system.scoring.gauge.columns(per_node=per_node) for system in scenario.systems)
    return list(dict.fromkeys(itertools.chain(*sorted(by_system, key=len, reverse=True))))


def check_columns(scenario: Scenario) -> None:
    """Refuses a swept key whose column a model's metric of the same name would take."""
    for key in sorted({*scenario.sweep} & {*_metrics(scenario)}):
        raise InputError(f'sweep.{key}: is the name of a metric too; write it as "system.{key}"')


def _exact_cost(record: Record) -> float:
    """The exact cost of a run's policy, or NaN if it is not known to three digits."""
    # A solve keeps its bounds under other names than a scored policy does.
    low, high = record.get("exact") or (record.get(x, math.nan) for x in ("lower", "upper"))
    return (low + high) / 2 if high - low <= 1e-3 * abs(high) + 1e-9 else math.nan


def _against_optimum(records: list[Record], optimal: list[Record], sign: int) -> Row:
    """The optimum's bounds, which for a solve are its own, and the gap to it."""
    solve = records[0] if "lower" in records[0] else optimal[0]
    row = {f"optimum_{name}": solve[name] for name in ("lower", "upper", "converged")}
    gap, half, optimal_costs = math.nan, math.nan, [record["cost"] for record in optimal]
    if optimal[0]["converged"] and any(optimal_costs):
        cost_ratio, half = statistics.ratio([record["cost"] for record in records], optimal_costs)
        if "parts" in records[0]:  # the system replays a trace
            half = statistics.with_weather(half, _parts(records)["cost"], _parts(optimal)["cost"])
        gap, half = tuning.as_gap(cost_ratio, half, sum(optimal_costs), sign)
    return row | {"gap_percent": gap, "gap_percent_ci95": half}


def _metric(name: str, job: Job, records: list[Record], run: RunSettings) -> tuple[float, float]:
    """A metric's mean, and a half-width that allows for events too rare to have been seen.

    Those are large arrivals, and one more run in another mode. Modes are spread so evenly that all
    seeds may agree on how many runs have each, and still be a fraction of a run off.
    """
    env = job.system.scoring
    if name not in env.gauge.columns():
        return math.nan, math.nan
    tops, bottoms = zip(*(env.gauge.as_ratio(name, record) for record in records))
    mean, half_width = statistics.ratio(tops, bottoms)
    if "parts" in records[0]:  # the system replays a trace
        half_width = statistics.with_weather(half_width, *env.gauge.as_ratio(name, _parts(records)))
    # One run in another mode moves the mean by at most the runs' range, over their number.
    run_range = max(x.get("ranges", {}).get(env.gauge.numerator(name), 0.0) for x in records)
    largest_event = max(one_event(name, env, run), run_range / (run.seeds * run.eval_envs))
    floor = _UNSEEN_EVENTS * largest_event / (np.mean(bottoms) or math.inf)
    return mean, float(np.maximum(half_width, floor))


def _parts(records: list[Record]) -> dict[str, np.ndarray]:
    """Each metric's sum over each part of a trace, as a mean over the seeds."""
    return {name: np.mean([x["parts"][name] for x in records], 0) for name in records[0]["parts"]}


def _nodes(
    scenario: Scenario, job: Job, records: list[Record], metrics: list[str]
) -> Iterator[Row]:
    """A row for each node, with the means of these metrics over the seeds."""
    blank = dict.fromkeys(metrics, math.nan)
    samples = {name: [x["nodes"][name] for x in records] for name in records[0]["nodes"]}
    means = pooled_means(job.system.scoring, samples)
    means |= _percentiles(scenario.run, records, per_node=True)
    names = scenario.scales[job.point].names
    for node, node_means in enumerate(itertools.zip_longest(*means.values(), fillvalue=math.nan)):
        row = {"node": node, "name": names[node]} if names else {"node": node}
        yield _with_units(row | blank | dict(zip(means, node_means)), job, scenario)


def _curves(label: Row, records: list[Record]) -> dict[str, list[Row]]:
    """The rows of the mean learning curve, and those of each seed's own.

    The last policy is scored for the summary too, on longer runs, so that cost ends the curve.
    """
    curves = [dict(zip(x.get("curve_steps", ()), x.get("curve_cost", ()))) for x in records]
    for record, curve in zip(records, curves):
        if record.get("steps") in curve:
            curve[record["steps"]] = record["cost"]
    common_steps = [steps for steps in curves[0] if all(steps in curve for curve in curves)]
    means, each_seed = [], []
    for steps in common_steps:
        cost, half = interval([curve[steps] for curve in curves])
        half = math.nan if "parts" in records[0] else half  # all seeds share the same weather
        means.append(label | {"steps": steps, "cost": cost, "cost_ci95": half})
    for seed, curve in enumerate(curves):
        each_seed += [label | {"seed": seed, "steps": x, "cost": curve[x]} for x in common_steps]
    return {"curves.csv": means, "seed_curves.csv": each_seed}


def _delays(records: list[Record]) -> DelayHistogram:
    """The delays of the packets of all these runs."""
    counts = np.zeros((len(records[0]["delays"]["counts"]), len(DELAYS)))
    for stored in (record["delays"] for record in records):
        counts[:, np.searchsorted(DELAYS, stored["slots"])] += stored["counts"]
    return DelayHistogram(counts)


def _percentiles(run: RunSettings, records: list[Record], per_node: bool = False) -> Row:
    """Each percentile of the delay, as a number or a list by node. It is NaN if runs drift."""
    is_unsettled, row = any("unsettled" in record for record in records), {}
    for percent in run.percentiles:
        delay = _delays(records).percentile(percent, per_node=per_node)
        row[f"delay_p{percent}"] = np.where(is_unsettled, np.nan, delay).tolist()
    return row


def _delay_tail(records: list[Record]) -> list[Row]:
    """For each delay that occurred, the share of the packets that took longer."""
    if any("unsettled" in record for record in records):
        return []
    delays = _delays(records)
    tail = zip(DELAYS.tolist(), delays.tail().tolist(), delays.counts.any(0))
    return [{"delay": delay, "share_above": share} for delay, share, occurred in tail if occurred]


def _with_units(row: Row, job: Job, scenario: Scenario) -> Row:
    """The row with added columns in hours, joules and percent, if a slot's length is known."""
    scale = scenario.scales[job.point]
    if not scale.slot:
        return row
    unit = scale.unit or math.nan
    added = {
        "slot_seconds": scale.slot,
        "energy_unit_joules": unit,
        "battery_joules": job.system.scoring.energy_buffer * unit,
        "panel_watts": math.nan if scale.panel is None else scale.panel,
    }
    durations = "delay", "age", "peak_age", *(f"delay_p{x}" for x in scenario.run.percentiles)
    for names, suffix, factor in (
        (durations, "hours", scale.slot / _HOUR),
        (("loss", "outage"), "percent", 100),
        (("energy_used", "spilled", "wasted"), "joules_per_day", unit * _DAY / scale.slot),
    ):
        for name, ci in itertools.product(names, ("", "_ci95")):
            if name + ci in row:
                added[f"{name}_{suffix}{ci}"] = row[name + ci] * factor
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
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
