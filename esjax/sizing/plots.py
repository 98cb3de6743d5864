"""The frontier, and the chosen design's year."""

import itertools
from typing import Any

import numpy as np

from esjax.extras import require
from esjax.runs.report.figures import literal, plain_ticks
from esjax.sizing.calendar import DAY, MONTHS
from esjax.sizing.findings import Findings
from esjax.sizing.targets import Measure

_MAX_LEGEND = 12  # nodes
_MAX_LABEL = 24  # characters of a name
_MAX_TICKS = 14


def frontier(findings: Findings) -> Any:
    """The least battery against the panel, with each design's price and parts."""
    figure, problem, chosen = _figure(7.2, 4.6), findings.problem, findings.chosen
    assert chosen is not None
    axes, unit = figure.subplots(), problem.unit
    panels = [1000 * x.best.design.panel for x in findings.tried]
    for label, style, batteries in (
        ("sending at once", "C1s--", [x.at_once for x in findings.tried]),
        ("the best reserve rule", "C2^--", [x.reserve for x in findings.tried]),
        ("energy balance: none can do less", "k:", [x.bound for x in findings.tried]),
    ):
        axes.plot(panels, unit * np.array(batteries, float), style, markersize=4, label=label)
    designs = [x.best.design for x in findings.frontier]
    places = [(1000 * x.panel, unit * x.battery) for x in designs]
    label = "the best policy found" + ", with the price" * problem.panels.is_priced
    axes.plot(*zip(*places), "C0o-", markersize=4, label=label)
    for design, place in zip(designs, places):
        parts = problem.panels.part(design.panel), problem.battery_part(design.battery)
        lines = [f"{float(f'{findings.price(design):.3g}'):g}"] * problem.panels.is_priced
        lines += [_text(part.name) for part in parts if part.name]
        font = {"textcoords": "offset points", "fontsize": "small", "color": "C0", "va": "top"}
        # The frontier falls, so the space below a point and to its left is free.
        axes.annotate("\n".join(lines), place, (-6, -6), ha="right", **font)
    axes.plot(*places[designs.index(chosen.best.design)], "C3*", markersize=13, label="chosen")
    axes.set(xscale="log", yscale="log", xlabel="panel's rated power, mW", ylabel="battery, J")
    axes.margins(0.1, 0.15)
    for axis in (axes.xaxis, axes.yaxis):
        plain_ticks(axis)
    axes.set_title(_parts(findings), fontsize="medium")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure


def year(findings: Findings) -> Any:
    """The charge, the harvest and the losses over the trace, and each node's loss and delay."""
    figure, problem, targets = _figure(10, 7.5), findings.problem, findings.problem.targets
    assert findings.chosen is not None
    assert findings.assessment is not None
    (design, estimate), periods = findings.chosen.best[:2], findings.assessment.course
    top, bottom = figure.subfigures(2, 1, height_ratios=[2.4, 1])
    charge, harvest, lost = top.subplots(3, 1, sharex=True)
    edges = np.cumsum([0, *(x.slots for x in periods)])
    days = edges * problem.calendar.slot / DAY
    means = [(x.low.mean(), x.high.mean(), x.dropped.mean(0)) for x in periods]
    lows, highs, dropped = map(np.array, zip(*means))

    label = "from the day's lowest to its highest"
    charge.stairs(highs * problem.unit, days, baseline=lows * problem.unit, fill=True, label=label)
    start = findings.assessment.worst_week.start * problem.calendar.slot / DAY
    charge.axvspan(start, start + 7, color="C3", alpha=0.3, label="the worst week")
    charge.set(ylabel="charge, J", ylim=0, xlim=days[[0, -1]], title=_parts(findings))
    charge.legend(loc="lower center", ncols=2, fontsize="small")
    totals = np.add.reduceat(design.panel * problem.sunlight(design.tilt), edges[:-1])
    harvest.stairs(totals * problem.unit / np.diff(days), days, fill=True, color="goldenrod")
    harvest.set(ylabel="harvest, J a day")

    nodes = range(problem.env.num_nodes)
    names, colours = [_text(targets.node_name(i)) for i in nodes], [f"C{i}" for i in nodes]
    stacked = np.cumsum(np.pad(dropped / np.diff(days)[:, None], [(0, 0), (1, 0)]), 1).T
    bands = [
        lost.stairs(above, days, baseline=below, fill=True, color=colour)
        for colour, (below, above) in zip(colours, itertools.pairwise(stacked))
    ]
    lost.set(ylabel="packets lost a day")
    if len(nodes) <= _MAX_LEGEND:
        lost.legend(bands, names, loc="upper center", ncols=6, fontsize="small")
    _date_ticks(lost, findings)

    for axes, name in zip(bottom.subplots(1, 2, gridspec_kw={"wspace": 0.08}), ("loss", "delay")):
        places = [targets.measures.index(Measure(name, node)) for node in nodes]
        values, halves, limits = (
            [targets.in_unit(place, numbers[place]) for place in places]
            for numbers in (estimate.values, estimate.halves, targets.limits)
        )
        axes.bar(nodes, values, yerr=halves, color=colours)
        if not np.isnan(limits).all():
            axes.plot(limits, "k_", markersize=160 / len(nodes), label="target")
            axes.legend(markerscale=len(nodes) / 12, fontsize="small")
        axes.set(ylabel=f"{name}, {Measure(name).unit}")
        if len(nodes) <= _MAX_LEGEND:
            axes.set_xticks(nodes, names, rotation=20, ha="right", fontsize="small")
    return figure


def _figure(width: float, height: float) -> Any:
    figures = require("matplotlib.figure", "plot")
    return figures.Figure((width, height), dpi=110, layout="constrained")


def _text(name: str) -> str:
    """A user's name, shortened, as Matplotlib will show it literally."""
    short = name if len(name) <= _MAX_LABEL else name[: _MAX_LABEL - 3] + "..."
    return literal(short)


def _parts(findings: Findings) -> str:
    """The chosen panel and battery, as a title."""
    assert findings.chosen is not None
    problem, design = findings.problem, findings.chosen.best.design
    parts = {"W": problem.panels.part(design.panel), "J": problem.battery_part(design.battery)}
    texts = (part._replace(name=_text(part.name)).text(unit) for unit, part in parts.items())
    return f"Chosen: {' and '.join(texts)}"


def _date_ticks(axes: Any, findings: Findings) -> None:
    """Marks the months or the years on an axis of days since the start of the trace."""
    calendar = findings.problem.calendar
    if calendar.first_day is None:
        axes.set(xlabel="day of the trace")
        return
    days = np.datetime64(calendar.first_day) + np.arange(max(round(calendar.days), 1))
    dates = list(enumerate(days.tolist()))
    firsts = [(place, date) for place, date in dates if date.day == 1]
    form = "%b\n%Y" if calendar.months > MONTHS else "%b"
    if len(firsts) < 3:
        firsts, form = dates[:: -(-len(dates) // 10)], "%d %b"
    elif len(firsts) > _MAX_TICKS:
        every = next((x for x in (2, 3, 6) if len(firsts) <= x * _MAX_TICKS), MONTHS)
        firsts = [(place, date) for place, date in firsts if (date.month - 1) % every == 0]
    axes.set_xticks([place for place, _ in firsts], [date.strftime(form) for _, date in firsts])
