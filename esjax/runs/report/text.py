"""The summary that is printed, and the same table in LaTeX."""

import collections
import math
import re
from collections.abc import Sequence

import numpy as np

from esjax.runs.report import delays, physical_columns
from esjax.runs.report.sweep_layout import Row, SweepLayout, grouped, plain
from esjax.runs.report.tables import in_columns
from esjax.scenario.jobs import Scenario
from esjax.simulate.schedule import default_warmup

WIDTH = 100  # columns, where the terminal's are not known
_SHOWN = ("delay", "dropped", "spilled")
_MARKS = {"best": " *", "tied": " ~"}
_MOST_PLACES = 3  # the most points of a sweep that one line names
_LATEX = {x: "\\" + x for x in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the end of a row, these two would be taken for its options
    "*": "{*}",
}


def summary(scenario: Scenario, rows: Sequence[Row], width: int = WIDTH) -> str:
    """The table, how its numbers were made, and what the reader must know before trusting them."""
    layout = SweepLayout(scenario.sweep, scenario.names)
    shown = layout.distinct(rows)
    lines = _table(scenario, layout, shown, width) + _method_lines(scenario, rows)
    lines += _best_lines(layout, shown) + _caution_lines(layout, shown)
    unsolved = {row["point"]: row for row in shown if not row.get("optimum_converged", True)}
    lines += [
        f"The solve at point {point} did not converge, so it gives no gaps. The optimum is in "
        f"[{row['optimum_lower']:.6g}, {row['optimum_upper']:.6g}]; try a higher max_sweeps. If "
        "that changes nothing, rounding blurs so slow a chain, and a looser rtol accepts these "
        "bounds."
        for point, row in unsolved.items()
    ]
    return "\n".join(lines)


def _table(scenario: Scenario, layout: SweepLayout, rows: list[Row], width: int) -> list[str]:
    """The printed table, made to fit in `width` columns.

    If it is too wide, the system's swept keys become subheadings. If it still is, metrics are
    dropped from the right.
    """
    metrics = _shown_metrics(scenario)
    blocks = grouped(rows, layout.system_keys)
    rows = [
        x for block in blocks for x in sorted(block, key=lambda x: layout.names.index(x["policy"]))
    ]

    def cells(row: Row, keys: list[str]) -> list[str]:
        cost = _with_interval(row, "cost", ".4g") + _MARKS.get(row.get("setting", ""), "")
        gap = [_with_interval(row, "gap_percent", ".1f", "%")] if "gap_percent" in row else []
        others = [physical_columns.short(row[name], name) for name in metrics]
        return [*_swept(layout, row, keys), row["policy"], cost, *gap, *others]

    def laid_out(keys: list[str], dropped: int) -> list[str]:
        gap = ["gap to optimum"] * ("gap_percent" in rows[0])
        heading = [*map(layout.label, keys), "policy", "cost", *gap, *metrics.values()]
        lines = [heading, *(cells(row, keys) for row in rows)]
        return in_columns([line[: len(line) - dropped] for line in lines])

    if max(map(len, lines := laid_out(layout.keys, 0))) <= width:
        return lines
    own_keys = [key for key in layout.keys if key not in layout.system_keys]
    for dropped in range(len(metrics) + 1):
        if max(map(len, lines := laid_out(own_keys, dropped))) <= width:
            break
    table, body = lines[:1], iter(lines[1:])
    for block in blocks:
        table += [f"At {layout.describe(block[0], layout.system_keys)}:"] * bool(layout.system_keys)
        table += [next(body) for _ in block]
    return table + ["The other metrics are in summary.csv."] * bool(dropped)


def _shown_metrics(scenario: Scenario) -> dict[str, str]:
    """The printed metrics and their headings. Those about data go if there are only ages."""
    envs = [job.system.scoring for job in scenario.jobs]
    drains, is_age = any(x.battery.drains for x in envs), np.concatenate([x.is_age for x in envs])
    times = ["age", "peak_age"] * bool(is_age.any())
    times += map(delays.column, scenario.run.percentiles)
    suffix, unit = ("_hours", " h") if scenario.scales[0].slot else ("", "")
    shown = {name + suffix: name + unit for name in times}
    shown |= physical_columns.headings(scenario, _SHOWN + ("wasted", "outage") * drains, drains)
    unused = ("delay", "dropped", "loss") if is_age.all() else ()
    return {name: heading for name, heading in shown.items() if not name.startswith(unused)}


def _swept(layout: SweepLayout, row: Row, keys: Sequence[str]) -> list[str]:
    """A row's swept values, with a dash for those that its method does not depend on."""
    own = layout.keys_of(row["policy"])
    return [plain(row[key]) if key in own else "-" for key in keys]


def _with_interval(row: Row, name: str, form: str, unit: str = "") -> str:
    mean, half = row[name], row.get(f"{name}_ci95", math.nan)
    text = "-" if math.isnan(mean) else f"{mean:{form}}{unit}"
    return text if math.isnan(half) else f"{text} +/- {float(f'{half:.2g}'):g}"


def _best_lines(layout: SweepLayout, rows: list[Row]) -> list[str]:
    if not any(row.get("setting") for row in rows):
        return []
    lines = ["* is a method's best setting, and ~ cannot be told from it (paired t-tests, 95%)."]
    groups = [x for x in grouped(rows, ["policy", *layout.system_keys]) if len(x) > 1]
    for group in groups if len(groups) <= _MOST_PLACES else ():
        best = next(row for row in group if row["setting"] == "best")
        where = f" at {layout.describe(best, layout.system_keys)}" * bool(layout.system_keys)
        setting = layout.describe(best, layout.own_keys(best["policy"]))
        lines.append(f"Best for {best['policy']}{where}: {setting}.")
    return lines


def _caution_lines(layout: SweepLayout, rows: list[Row]) -> list[str]:
    """A line for each caution. Those that differ only in their figures are given once."""
    said = collections.defaultdict(list)
    for row in rows:
        for caution in filter(None, row["cautions"].split(" | ")):
            said[row["policy"], re.split(r"\d", caution)[0]].append((row, caution))
    lines = []
    for (policy, _), found in said.items():
        keys, count = layout.keys_of(policy), sum(row["policy"] == policy for row in rows)
        if len(found) > _MOST_PLACES and (len(found) < count or len({x for _, x in found}) > 1):
            where = f"(at {len(found)} of {count} points; see summary.csv)"
            lines.append(f"Caution: {policy} {where} {found[0][1]}.")
            continue
        for caution in dict.fromkeys(x for _, x in found):
            places = [layout.describe(row, keys) for row, own in found if own == caution]
            where = f" (at {'; '.join(places)})" * (len(places) < count)
            lines.append(f"Caution: {policy}{where} {caution}.")
    return lines


def _method_lines(scenario: Scenario, rows: Sequence[Row]) -> list[str]:
    """The lines that say how the numbers were made: the seeds, any traces, and the warm-up."""
    seeds, envs = scenario.run.seeds, [job.system.scoring for job in scenario.jobs]
    lengths = sorted({process.trace_length for env in envs for process in env.processes} - {0})
    has_traces = bool(lengths)
    note = f"of {seeds} seeds" if seeds > 1 else "of one seed"
    note += ", +/- a 95% interval" if seeds > 1 or has_traces else ", so no interval"
    lines = [physical_columns.legend(scenario, note)]
    if has_traces:
        lines.append(
            f"All seeds replay the same {' and '.join(map(str, lengths))} slots, one sample of the "
            "weather. Intervals come from how its eighths differ; another year may be worse."
        )
    if has_traces and "gap_percent" in rows[0]:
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


def latex_columns(rows: Sequence[Row]) -> list[str]:
    """The columns of a LaTeX table, unless others are asked for."""
    return [x for x in ("cost", "cost_median", "gap_percent", "delay") if x in rows[0]]


def latex(layout: SweepLayout, rows: Sequence[Row], columns: Sequence[str]) -> str:
    """A `tabular` that needs no package. A method's best setting is in bold."""

    def number(row: Row, name: str) -> str:
        text = _with_interval(row, name, ".1f" if name == "gap_percent" else ".4g")
        if not math.isnan(row.get(f"{name}_low", math.nan)):
            text += rf"\ [{row[f'{name}_low']:.4g}, {row[f'{name}_high']:.4g}]"
        text = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", text).replace("inf", r"\infty")
        is_best = name == columns[0] and row.get("setting") == "best"
        text = text.replace("+/-", r"\pm")
        return "--" if text == "-" else rf"$\mathbf{{{text}}}$" if is_best else f"${text}$"

    headings = [x.replace("_percent", " (%)").replace("_", " ") for x in columns]
    lines = [list(map(_escaped, [*map(layout.label, layout.keys), "policy", *headings]))]
    for block in grouped(layout.distinct(rows), layout.system_keys):
        for row in sorted(block, key=lambda x: layout.names.index(x["policy"])):
            words = map(_escaped, [*_swept(layout, row, layout.keys), row["policy"]])
            lines.append([*words, *(number(row, name) for name in columns)])
    heading, *body = (" & ".join(line) + r" \\" for line in lines)
    begin = rf"\begin{{tabular}}{{{'l' * (len(layout.keys) + 1)}{'r' * len(columns)}}}"
    return "\n".join([begin, r"\hline", heading, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def _escaped(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(x, x) for x in text))
