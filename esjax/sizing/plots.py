"""The frontier, and the chosen design's year."""

import itertools
from typing import Any

import numpy as np

from esjax.extras import require
from esjax.quantities import show
from esjax.sizing import search
from esjax.sizing.calendar import DAY
from esjax.sizing.report import Findings
from esjax.sizing.search import Search
from esjax.sizing.targets import measures

_MOST_POINTS = 1500


def _figure(width: float, height: float) -> Any:
    return require("matplotlib.figure", "plot").Figure(
        (width, height), dpi=110, layout="constrained"
    )


def frontier(finder: Search, findings: Findings) -> Any:
    """The least battery against the panel."""
    figure, unit, chosen = _figure(6.6, 4.2), findings.brief.unit, findings.chosen
    assert chosen is not None
    axes = figure.subplots()
    for label, style, pairs in (
        (
            "sending whenever possible",
            "C1s--",
            [(x.design.panel, x.simple) for x in findings.tried],
        ),
        ("the policy found", "C0o-", [x.design[:2] for x in findings.points]),
        (
            "energy balance: none can do less",
            "k:",
            [(x.design.panel, x.bound) for x in findings.tried],
        ),
    ):
        panels, batteries = np.array(pairs, float).T
        axes.plot(1000 * panels, unit * batteries, style, markersize=4, label=label)
    label = f"chosen: {show(chosen.panel, 'W')}, {show(float(f'{chosen.battery * unit:.3g}'), 'J')}"
    axes.plot(1000 * chosen.panel, unit * chosen.battery, "C3*", markersize=13, label=label)
    axes.set(xscale="log", yscale="log", xlabel="panel's rated power, mW", ylabel="battery, J")
    axes.grid(alpha=0.3, which="both")
    axes.legend(frameon=False)
    return figure


def year(finder: Search, findings: Findings) -> Any:
    """Charge, harvest and loss over the record, and each node's loss and delay."""
    figure, brief, design = _figure(10, 7.5), findings.brief, findings.chosen
    assert design is not None
    top, bottom = figure.subfigures(2, 1, height_ratios=[2.4, 1])
    charge, harvest, lost = top.subplots(3, 1, sharex=True)
    edges, lows, highs, dropped = _course(finder, findings)
    days, daily = edges * brief.slot / DAY, DAY / brief.slot / np.diff(edges)
    sums = np.diff(np.append(0, np.cumsum(design.panel * brief.sunlight))[edges])
    charge.stairs(highs * brief.unit, days, baseline=lows * brief.unit, fill=True)
    charge.set(ylabel="charge, J", ylim=0, xlim=days[[0, -1]])
    charge.set_title(f"{show(design.panel, 'W')} and {show(design.battery * brief.unit, 'J')}")
    harvest.stairs(sums * daily * brief.unit, days, fill=True, color="goldenrod")
    harvest.set(ylabel="harvest, J a day")
    stacked = np.cumsum(np.pad(dropped * daily[:, None], [(0, 0), (1, 0)]), 1).T
    for node, (below, above) in enumerate(itertools.pairwise(stacked)):
        lost.stairs(above, days, baseline=below, fill=True, color=f"C{node}")
    lost.set(ylabel="lost a day,\nby node", xlabel="day of the trace")

    count = brief.env.num_nodes
    for axes, places in zip(bottom.subplots(1, 2), np.arange(3, 3 + 2 * count).reshape(2, -1)):
        measure = measures(count)[places[0]]
        values, halves, limits = (
            measure.shown(1, brief.slot) * x[places]
            for x in (design.values, design.halves, brief.limits)
        )
        axes.bar(range(count), values, yerr=halves, color=[f"C{i}" for i in range(count)])
        axes.plot(np.where(np.isfinite(limits), limits, np.nan), "k_", markersize=160 / count)
        axes.set(xlabel="node (a dash is its target)", ylabel=f"{measure.name}, {measure.unit}")
        axes.locator_params(axis="x", integer=True)
    return figure


def _course(finder: Search, findings: Findings) -> tuple[np.ndarray, ...]:
    """Over the record, the edges of its days, and their means of least and most charge and loss."""
    brief, edges = findings.brief, finder.calendar.edges
    assert findings.chosen is not None
    runs = finder.fleet(findings.chosen, finder.key)
    months = runs.settle(finder.calendar, search.PASSES)
    while next(months)[0] < len(edges) - 2:
        pass
    day = max(round(DAY / brief.slot), 1)
    step = day if edges[-1] >= 30 * day else 1
    step *= -(-edges[-1] // (step * _MOST_POINTS))
    edges = np.append(np.arange(0, edges[-1], step), edges[-1])
    stretches = [runs.advance(slots) for slots in np.diff(edges)]
    means = ((x.low.mean(), x.high.mean(), x.dropped.mean(0)) for x in stretches)
    return edges, *map(np.array, zip(*means))
