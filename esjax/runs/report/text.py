"""A study's summary as the text that is printed, and as a LaTeX table."""

import collections
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from esjax.judging import verdicts
from esjax.model.environment import Env
from esjax.runs.report import tuning
from esjax.runs.report.sweep_layout import Row, SweepLayout, grouped, plain
from esjax.runs.report.tables import in_columns
from esjax.scenario.jobs import Scenario
from esjax.scenario.units.scale import unit_text
from esjax.simulate.schedule import default_warmup

WIDTH = 100  # columns, where the terminal's are not known
MARKS = {"best": " *", "tied": " ~", "unconverged": " ?"}
MARKS_MEAN = "* is a method's best setting, ~ cannot be told from it, and ? has not converged"
_MOST_METRICS = 4  # of a model's own
_MOST_PLACES = 3  # the most points of a sweep that are named for one method
_MOST_SYSTEMS = 6  # that each get a line on their winner
_LATEX_COLUMNS = ("cost", "cost_median", "gap_percent", "delay")  # unless others are asked for
_ESCAPES = {x: "\\" + x for x in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a row, these two would be taken for its options
    "*": "{*}",
}


def summary(scenario: Scenario, rows: list[Row], judged: list[Row], width: int = WIDTH) -> str:
    """The table, how its numbers were made, who won, cautions, and any verdicts on targets."""
    layout = SweepLayout.of(scenario)
    lines = [*_table(scenario, layout, rows, width), *_method_lines(scenario, rows)]
    if any(row.get("setting") for row in rows):
        lines.append(f"{MARKS_MEAN}.")
    lines += [*verdict_lines(layout, rows), *_caution_lines(layout, rows)]
    unsolved = {row["point"]: row for row in rows if not row.get("optimum_converged", True)}
    for point, row in unsolved.items():
        lines.append(
            f"The solve at point {point} did not converge, so it gives no gaps. The optimum is in "
            f"[{row['optimum_lower']:.6g}, {row['optimum_upper']:.6g}]; try a higher max_sweeps. "
            "If that changes nothing, rounding blurs so slow a chain, and a looser rtol accepts "
            "these bounds."
        )
    if judged:
        lines += ["", *in_columns(verdicts.cells(judged)), verdicts.METHOD]
    return "\n".join(lines)


def _table(scenario: Scenario, layout: SweepLayout, rows: list[Row], width: int) -> list[str]:
    """The printed table, made to fit in `width` columns.

    If it is too wide, the system's swept keys become subheadings. If it still is, metrics are
    dropped from the right.
    """
    systems = layout.by_system(rows)
    rows = [row for system in systems for row in system]
    costs = [_with_interval(x, "cost", ".4g") + MARKS.get(x.get("setting", ""), "") for x in rows]
    # Each column is a list of its heading and its cells.
    key_columns = {
        key: [layout.label(key), *(plain(x[key]) or "-" for x in rows)] for key in layout.keys
    }
    main_columns = [["policy", *(x["policy"] for x in rows)], [layout.aim.name, *costs]]
    if "gap_percent" in rows[0]:
        gaps = (_with_interval(row, "gap_percent", ".1f", "%") for row in rows)
        main_columns.append(["gap to optimum", *gaps])
    if "generations" in rows[0]:
        main_columns.append(["generations", *(plain(row["generations"]) or "-" for row in rows)])
    headings = _shown_metrics(scenario)
    metrics = [[headings[name], *(_short(row[name], name) for row in rows)] for name in headings]

    lines = in_columns(list(zip(*key_columns.values(), *main_columns, *metrics)))
    if max(map(len, lines)) <= width:
        return lines
    settings = [column for key, column in key_columns.items() if layout.owner(key)]
    for count in reversed(range(len(metrics) + 1)):
        lines = in_columns(list(zip(*settings, *main_columns, *metrics[:count])))
        if max(map(len, lines)) <= width:
            break
    table, body = lines[:1], iter(lines[1:])
    for system in systems:
        if layout.system_keys:
            table.append(f"At {layout.describe(system[0], layout.system_keys)}:")
        table += [next(body) for _ in system]
    return table if count == len(metrics) else [*table, "The other metrics are in summary.csv."]


def _shown_metrics(scenario: Scenario) -> dict[str, str]:
    """The printed columns and their headings, in hours, percent and joules if those are known."""
    envs = [system.scoring for system in scenario.systems]
    if not all(isinstance(env, Env) for env in envs):
        common = set.intersection(*({*env.gauge.columns()} for env in envs))
        return {name: name for name in sorted(common - {"cost", "infeasible"})[:_MOST_METRICS]}
    is_age, slot_seconds = np.concatenate([env.is_age for env in envs]), scenario.scales[0].slot
    names = ["age", "peak_age"] if is_age.any() else []
    if not is_age.all():
        names += [f"delay_p{percent}" for percent in scenario.run.percentiles]
        names += ["loss", "delay"] if slot_seconds else ["delay", "dropped"]
    names += ["energy_used", "spilled"] if slot_seconds else ["spilled"]
    if any(env.battery.drains for env in envs):
        names += ["wasted", "outage"]
    if not slot_seconds:
        return {name: name for name in names}
    # A unit is a pair: the suffix of the column's name, and that of its heading.
    energy = "_joules_per_day", " J/day"
    if not all(scale.unit for scale in scenario.scales):
        energy = "", " units/slot"
    units = dict.fromkeys(("energy_used", "spilled", "wasted"), energy)
    units |= dict.fromkeys(("loss", "outage"), ("_percent", " %"))
    suffixed = ((name, *units.get(name, ("_hours", " h"))) for name in names)
    return {name + suffix: name.removeprefix("energy_") + unit for name, suffix, unit in suffixed}


def _short(value: float, column: str) -> str:
    """Three digits of a result. Joules run to thousands, which read better written out."""
    return f"{value:.0f}" if column.endswith("_per_day") and value >= 100 else f"{value:.3g}"


def _with_interval(row: Row, name: str, form: str, unit: str = "") -> str:
    """A column's mean in this format, and two digits of its interval."""
    mean, half = row[name], row.get(f"{name}_ci95", math.nan)
    text = "-" if math.isnan(mean) else f"{mean:{form}}{unit}"
    return text if math.isnan(half) else f"{text} +/- {float(f'{half:.2g}'):g}"


def _method_lines(scenario: Scenario, rows: Sequence[Row]) -> Iterator[str]:
    """The lines that say how the numbers were made: the seeds, any traces, and the warm-up."""
    run, envs = scenario.run, [system.scoring for system in scenario.systems]
    replays = (x for env in envs if env.trace_length for x in env.processes)
    trace_lengths = sorted({process.trace_length for process in replays} - {0})
    basis = f"of {run.seeds} seeds" if run.seeds > 1 else "of one seed"
    basis += ", +/- a 95% interval" if run.seeds > 1 or trace_lengths else ", so no interval"
    if scenario.scales[0].slot:
        yield f"Means {basis}." + (" Cost is per slot." if run.objective.is_mean else "")
    else:
        is_model = envs[0].foreign
        means = "Means per slot" if run.objective.is_mean else "Means"
        yield f"{means} {basis}." + ("" if is_model else " Delay is in slots.")
    if any(scale.unit for scale in scenario.scales):
        yield f"Policies count energy in units of {unit_text(scenario.scales)}."
    if not run.objective.is_mean:
        terms = " and ".join(f"a {x} of {y}" for x, y in run.objective._asdict().items() if y)
        yield f"The {envs[0].objective} is the total from the first state, with {terms}."
        yield "The other metrics are means per slot, with the slots weighted as in that total."
    if trace_lengths:
        yield (
            f"All seeds replay the same {' and '.join(map(str, trace_lengths))} slots, one sample "
            "of the weather. Intervals come from how its eighths differ; another year may be worse."
        )
    if trace_lengths and "gap_percent" in rows[0]:
        yield "The optimum and its bounds are the fitted chain's; every cost is the trace's."
    longest_warmup = max(row["warmup"] for row in rows)
    if run.warmup is None and longest_warmup > max(map(default_warmup, envs)):
        yield f"Runs were slow to settle, so the warm-up grew to as much as {longest_warmup} slots."


def _scopes(layout: SweepLayout, rows: list[Row], most: int) -> Iterator[tuple[str, list[Row]]]:
    """The scopes of a verdict, each as words such as " at x = 1" and its rows.

    They are each system, if there are from 2 to `most`, and then all systems pooled.
    """
    systems = layout.by_system(rows)
    if 1 < len(systems) <= most:
        yield from ((f" at {layout.describe(x[0], layout.system_keys)}", x) for x in systems)
    yield f" over all {len(systems)} systems" if len(systems) > 1 else "", rows


def verdict_lines(layout: SweepLayout, rows: list[Row]) -> Iterator[str]:
    """Each method's best setting, which tuned method won, and how that was judged."""
    methods, num_systems = grouped(rows, ["policy"]), len(layout.by_system(rows))
    rivals = [x for x in methods if x[0]["policy"] not in layout.optima]
    with_settings = [x for x in rivals if len(x) > num_systems]
    for method in with_settings:
        for where, in_scope in _scopes(layout, method, _MOST_PLACES // len(with_settings)):
            contest = tuning.among_settings(in_scope, layout)
            yield contest.sentence("best", f" for {in_scope[0]['policy']}{where}")
    if len(rivals) > 1:
        for where, in_scope in _scopes(layout, tuning.tuned(rows, layout), _MOST_SYSTEMS):
            yield tuning.among_methods(in_scope, layout).sentence("winner", where)
    if rows[0]["seeds"] > 1 and (with_settings or len(rivals) > 1):
        yield "These are t-tests paired by seed, at 5% with Bonferroni's correction."
    if rows[0]["seeds"] > 1 and with_settings and len(rivals) > 1:
        yield "For winners, each half of the seeds is scored at the other half's best settings."


def _caution_lines(layout: SweepLayout, rows: list[Row]) -> Iterator[str]:
    """A line for each caution. Those that differ only in their figures are given once."""
    by_opening = collections.defaultdict(list)
    for row in rows:
        for caution in filter(None, row["cautions"].split(" | ")):
            opening = re.split(r"\d", caution)[0]
            by_opening[row["policy"], opening].append((row, caution))
    for (policy, _), cases in by_opening.items():
        keys, num_points = layout.keys_of(policy), sum(row["policy"] == policy for row in rows)
        wordings = dict.fromkeys(caution for _, caution in cases)
        # Many cases are only counted, unless a single wording holds at every point.
        if len(cases) > _MOST_PLACES and (len(cases) < num_points or len(wordings) > 1):
            where = f"(at {len(cases)} of {num_points} points; see summary.csv)"
            yield f"Caution: {policy} {where} {cases[0][1]}."
            continue
        for wording in wordings:
            places = [layout.describe(row, keys) for row, caution in cases if caution == wording]
            where = f" (at {'; '.join(places)})" if len(places) < num_points else ""
            yield f"Caution: {policy}{where} {wording}."


def latex(
    rows: Sequence[Row], layout: SweepLayout, columns: Sequence[str] = (), tuned: bool = True
) -> str:
    """A `tabular` that needs no package, with a block for each system. See `Results.to_latex`."""
    columns, keys = columns or [x for x in _LATEX_COLUMNS if x in rows[0]], layout.system_keys
    has_settings = any(layout.own_keys(row["policy"]) for row in rows)
    text_headings = [*map(layout.title, keys), "method", *(["setting"] if has_settings else [])]
    headings = [layout.aim.shown(x).replace("_percent", " (%)").replace("_", " ") for x in columns]
    lines = [rf"\begin{{tabular}}{{{'l' * len(text_headings)}{'r' * len(columns)}}}", r"\hline"]
    lines += [_latex_line([*text_headings, *headings], []), r"\hline"]
    for system in layout.by_system(tuning.tuned(rows, layout) if tuned else rows):
        for row in system:
            cells = [plain(row[key]) if row is system[0] else "" for key in keys]
            cells += [row["policy"], layout.describe(row, layout.own_keys(row["policy"]))]
            is_bold = row.get("verdict" if tuned else "setting") in ("best", "tied")
            numbers = [_latex_number(row, x, is_bold and x == columns[0]) for x in columns]
            lines.append(_latex_line(cells[: len(text_headings)], numbers))  # "setting" is optional
        lines.append(r"\hline")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _latex_line(words: Sequence[str], numbers: Sequence[str]) -> str:
    """A row of the table: escaped words, in which -- stays two hyphens, and then the numbers."""
    escaped = (text.translate(str.maketrans(_ESCAPES)) for text in words)
    no_ligatures = (re.sub("-(?=-)", "-{}", text) for text in escaped)
    return " & ".join([*no_ligatures, *numbers]) + r" \\"


def _latex_number(row: Row, name: str, is_bold: bool) -> str:
    """A column's mean and interval, as mathematics."""
    if math.isnan(row[name]):
        return "--"
    text = _with_interval(row, name, ".1f" if name == "gap_percent" else ".4g")
    if not math.isnan(row.get(f"{name}_low", math.nan)):
        text += rf"\ [{row[f'{name}_low']:.4g}, {row[f'{name}_high']:.4g}]"
    text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text)  # 1e-05 is 1 \times 10^{-5}
    text = text.replace("inf", r"\infty").replace("+/-", r"\pm")
    return rf"$\mathbf{{{text}}}$" if is_bold else f"${text}$"
