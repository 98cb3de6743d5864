"""The frontier, and the chosen design's year."""

from typing import TYPE_CHECKING, Any

import numpy as np

from esjax.extras import require
from esjax.judging.years import DAY, MONTHS
from esjax.runs.report.figures import literal, plain_ticks
from esjax.sizing.assessment import Assessment
from esjax.sizing.search import Search, rounded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LEGEND = 12  # nodes
_MAX_LABEL = 24  # characters of a name
_CURVES = {
    "send_at_once": ("C1s--", "sending at once"),
    "reserve": ("C2^--", "the best reserve rule"),
    "balance": ("k:", "energy balance: none can do less"),
}


def frontier(search: Search, chosen: Assessment) -> "Figure":
    """The least battery against the panel, with each design's price and parts."""
    figure, problem = _figure(7.2, 4.6, chosen), search.problem
    axes, unit = figure.subplots(), problem.unit
    panels = [1000 * x.best.design.panel for x in search.tried]
    for kind, (style, label) in _CURVES.items():
        batteries = [unit * x.needed()[kind] for x in search.tried]
        axes.plot(panels, batteries, style, markersize=4, label=label)
    designs = [x.best.design for x in search.frontier]
    places = [(1000 * x.panel, unit * x.battery) for x in designs]
    label = "the design, with its price" if problem.panels.is_priced else "the design"
    axes.plot(*zip(*places), "C0o-", markersize=4, label=label)
    for design, place in zip(designs, places):
        lines = [f"{rounded(problem.price(design)):g}"] if problem.panels.is_priced else []
        lines += [_text(part.name) for part in problem.parts_of(design) if part.name]
        font: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", "color": "C0"}
        # The frontier falls, so the space below a point and to its left is free.
        axes.annotate("\n".join(lines), place, (-6, -6), ha="right", va="top", **font)
    best = chosen.design
    axes.plot(1000 * best.panel, unit * best.battery, "C3*", markersize=13, label="chosen")
    axes.set(xscale="log", yscale="log", xlabel="panel's rated power, mW", ylabel="battery, J")
    axes.margins(0.1, 0.15)
    for axis in (axes.xaxis, axes.yaxis):
        plain_ticks(axis)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return figure


def year(chosen: Assessment) -> "Figure":
    """The harvest, the charge, the outages and the losses as sized, with each day's worst run."""
    figure, problem, design = _figure(10, 8, chosen), chosen.problem, chosen.design
    harvest, charge, outage, loss = figure.subplots(4, 1, sharex=True, height_ratios=[2, 3, 2, 2])
    course, calendar, unit = chosen.course, problem.calendar, problem.unit
    edges = chosen.course_start + np.cumsum([0, *course.slots[:, 0]]).astype(int)
    days = edges * calendar.slot / DAY
    lengths, origin = np.diff(days), 0.0
    if calendar.first_day is None:
        loss.set(xlabel="day of the trace")
    else:
        dates = require("matplotlib.dates", "plot")
        origin, locator = dates.date2num(calendar.first_day), dates.AutoDateLocator()
        form = "%d %b\n%Y" if calendar.months > MONTHS else "%d %b"
        loss.xaxis.set(major_locator=locator, major_formatter=dates.DateFormatter(form))
    days += origin

    for darker, light, colour, label in (
        (0.0, 1.0, "wheat", "as recorded"),
        (problem.required.winter, 1 - problem.required.light, "goldenrod", "as sized"),
    ):
        # Two passes, since a first year may run past the end of the trace.
        sunlight = np.tile(problem.sunlight(design.tilt, design.stops_in_frost, darker), 2)
        totals = light * design.panel * unit * np.add.reduceat(sunlight[: edges[-1]], edges[:-1])
        harvest.stairs(totals / lengths, days, fill=True, color=colour, label=label)
    harvest.set(ylabel="harvest, J a day")

    low, high = unit * course.low, unit * course.high
    label = "the day's lowest to its highest, on average"
    charge.stairs(high.mean(1), days, baseline=low.mean(1), fill=True, alpha=0.6, label=label)
    charge.stairs(low.min(1), days, baseline=None, color="C3", label="the lowest in any run")
    week = origin + chosen.worst_week * calendar.slot / DAY
    charge.axvspan(week, week + 7, color="C3", alpha=0.15, label="the worst week")
    charge.set(ylabel="charge, J", ylim=0, xlim=days[[0, -1]])

    hours = course.outage * calendar.slot / 3600 / lengths[:, None]
    outage.stairs(hours.max(1), days, color="C3", label="the worst run")
    outage.stairs(hours.mean(1), days, fill=True, color="k", label="on average")
    outage.set(ylabel="hours flat a day", ylim=(0, max(1.1 * hours.max(), 1)))

    dropped, below = course.dropped / lengths[:, None, None], np.zeros(len(lengths))
    loss.stairs(dropped.sum(2).max(1), days, color="C3", label="the worst run")
    for node, mean in enumerate(dropped.mean(1).T):
        label = _text(problem.targets.node_name(node)) if node < _MAX_LEGEND else ""
        loss.stairs(below + mean, days, baseline=below, fill=True, label=label)
        below = below + mean
    loss.set(ylabel="packets lost a day")
    for axes in (harvest, charge, outage, loss):
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=7, frameon=False)
    return figure


def _figure(width: float, height: float, chosen: Assessment) -> "Figure":
    """A figure whose title is a design's panel and battery."""
    figure = require("matplotlib.figure", "plot").Figure((width, height), 110, layout="constrained")
    parts = chosen.problem.parts_of(chosen.design)
    panel, battery = (x._replace(name=_text(x.name)) for x in parts)
    figure.suptitle(f"Chosen: {panel.text('W')} and {battery.text('J')}", fontsize="medium")
    return figure


def _text(name: str) -> str:
    """A user's name, shortened, as Matplotlib will show it literally."""
    return literal(name if len(name) <= _MAX_LABEL else name[: _MAX_LABEL - 3] + "...")
