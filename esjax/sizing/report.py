"""What a search found, as tables and as text."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from esjax.quantities import show, tidy
from esjax.runs.report.tables import Row, in_columns
from esjax.sizing import simulation
from esjax.sizing.calendar import DAY, Calendar
from esjax.sizing.search import Design, Point
from esjax.sizing.specification import SizingProblem
from esjax.sizing.targets import Measure, measures

_SIGNS = {"percent": "%", "hours": " h"}


class Findings(NamedTuple):
    """The outcome of a search."""

    brief: SizingProblem
    tried: list[Point]
    points: list[Point]  # those that pass, with no more battery than a smaller panel needs
    chosen: Design | None
    blind: Design | None = None  # the chosen one, under a policy tuned on half of the weeks

    @classmethod
    def of(cls, brief: SizingProblem, tried: list[Point]) -> "Findings":
        """Chooses the cheapest design or, with no prices, the least panel times battery."""
        points: list[Point] = []
        for point in tried:
            design = point.design
            if design.passes and (not points or design.battery <= points[-1].design.battery):
                points.append(point)

        def worth(design: Design) -> float:
            return price(brief, design) if brief.prices else design.panel * design.battery

        return cls(brief, tried, points, min((x.design for x in points), key=worth, default=None))


def price(brief: SizingProblem, design: Design) -> float:
    """That of the panel and the battery, or NaN."""
    watt, joule = brief.prices or (math.nan, math.nan)
    return watt * design.panel + joule * design.battery * brief.unit


def columns(brief: SizingProblem) -> list[str]:
    """Those of `frontier`."""
    listed = measures(brief.env.num_nodes)
    whole = (x.column + end for x in listed[:3] for end in ("", "_ci95"))
    others = "send_at_once_battery_joules", "balance_battery_joules", "price", "chosen"
    return ["panel_watts", "battery_joules", *whole, *others, *(x.column for x in listed[3:])]


def frontier(findings: Findings) -> list[Row]:
    """A row for each design."""
    brief, rows = findings.brief, []
    for design, simple, bound, _ in findings.points:
        row = {
            "panel_watts": design.panel,
            "battery_joules": tidy(design.battery * brief.unit),
            "send_at_once_battery_joules": tidy((simple or math.nan) * brief.unit),
            "balance_battery_joules": tidy((bound or math.nan) * brief.unit),
            "price": price(brief, design),
            "chosen": design is findings.chosen,
        }
        for measure, value, half in zip(
            measures(brief.env.num_nodes), design.values, design.halves
        ):
            row[measure.column] = measure.shown(value, brief.slot)
            row[f"{measure.column}_ci95"] = measure.shown(half, brief.slot)
        rows.append({name: row[name] for name in columns(brief)})
    return rows


def nodes(findings: Findings) -> list[Row]:
    """A row for each node of the chosen design."""
    brief, design = findings.brief, findings.chosen
    assert design is not None
    rows: list[Row] = [{"node": node} for node in range(brief.env.num_nodes)]
    for measure, *numbers in zip(measures(len(rows)), design.values, design.halves, brief.limits):
        if measure.node is not None:
            shown = (measure.shown(x, brief.slot) if np.isfinite(x) else math.nan for x in numbers)
            names = (Measure(measure.name).column + end for end in ("", "_ci95", "_target"))
            rows[measure.node] |= dict(zip(names, shown))
    return rows


def as_text(findings: Findings) -> str:
    """The summary for a terminal."""
    if findings.chosen is None:
        return "\n".join(_failure(findings))
    brief, drains = findings.brief, findings.brief.env.battery.drains
    headings = {"loss_percent": "loss %", "delay_hours": "delay h"}
    headings |= {"outage_percent": "outage %"} if drains else {}
    headings |= {"price": "price"} if brief.prices else {}
    lines = [["panel", "battery", *headings.values(), "sending at once", "energy balance", ""]]
    for row in frontier(findings):
        others = row["send_at_once_battery_joules"], row["balance_battery_joules"]
        cells = [show(row["panel_watts"], "W"), _joules(row["battery_joules"])]
        cells += [f"{row[name]:.3g}" for name in headings]
        lines.append([*cells, *map(_joules, others), "<- chosen" * row["chosen"]])
    text = in_columns(lines)
    text.append(
        "The last two are the least battery if nodes send whenever they can, and the least that "
        "any policy could do with."
    )
    return "\n".join([*text, "", *_chosen(findings), "", *_doubts(findings)])


def _joules(number: float) -> str:
    return "none" if math.isnan(number) else show(float(f"{tidy(number):.4g}"), "J")


def _amount(brief: SizingProblem, measure: Measure, value: float) -> str:
    return f"{measure.shown(value, brief.slot):.3g}{_SIGNS[measure.unit]}"


def _chosen(findings: Findings) -> Iterator[str]:
    brief, design = findings.brief, findings.chosen
    assert design is not None
    why = "The cheapest" if brief.prices else "With no prices, the least panel times battery"
    parts = f"{show(design.panel, 'W')} and {_joules(design.battery * brief.unit)}"
    (simple,) = (x.simple for x in findings.points if x.design is design)
    if design.is_simple:
        saving = "Sending at once does as well there as any policy found."
    elif simple is None:
        saving = "Sending at once, no battery in range would do."
    else:
        saving = f"Its policy saves {1 - design.battery / simple:.0%} of the battery."
    yield f"{why} is {parts}. {saving}"
    lines, count = [["node", "loss", "target", "delay", "target"]], brief.env.num_nodes
    for node, places in enumerate(np.arange(3, 3 + 2 * count).reshape(2, -1).T):
        lines.append([str(node)])
        for place in places:
            measure, limit = measures(count)[place], brief.limits[place]
            half = measure.shown(design.halves[place], brief.slot)
            lines[-1].append(f"{_amount(brief, measure, design.values[place])} +/- {half:.2g}")
            lines[-1].append(_amount(brief, measure, limit) if np.isfinite(limit) else "-")
    yield from in_columns(lines)


def _doubts(findings: Findings) -> Iterator[str]:
    brief, design, blind = findings.brief, findings.chosen, findings.blind
    assert design is not None
    days, years = (
        brief.env.trace_length * brief.slot / DAY,
        Calendar.of(brief.env.trace_length, brief.slot).years,
    )
    yield (
        f"Each design was confirmed on {simulation.SIZE} fresh runs of the whole trace, with "
        "its 95% intervals inside the targets"
        + (f"; each figure is its worst of {len(years)} years." if len(years) > 1 else ".")
    )
    if blind is not None:
        more = blind.battery / design.battery - 1
        needs = f"{_joules(blind.battery * brief.unit)} ({more:+.0%})"
        yield (
            "The policy was tuned on the weather that judged it, which is hopeful. One tuned on "
            f"half of the weeks needs {needs if blind.passes else 'more than the largest battery'}."
        )
    if days < 350:
        yield f"Caution: the trace has {days:.3g} days, and a darker season would need more."
    elif len(years) == 1:
        yield "Caution: this is one year of weather, and a darker one would need more."
    if left := [show(x.design.panel, "W") for x in findings.tried if not x.design.passes]:
        yield f"No battery in range was enough with {', '.join(left)}."


def _failure(findings: Findings) -> Iterator[str]:
    brief, (design, _, bound, _) = findings.brief, findings.tried[-1]
    parts = f"{show(design.panel, 'W')} and {_joules(design.battery * brief.unit)}"
    yield f"Nothing in range meets the targets. With {parts}, under the best policy found:"
    for place, measure in brief.targets:
        value, half, limit = design.values[place], design.halves[place], brief.limits[place]
        if value + half > limit:
            amounts = [_amount(brief, measure, x) for x in (value, half, limit)]
            yield "  {} is {} +/- {}, against a target of {}".format(measure, *amounts)
    yield (
        "The energy balance shows that no policy could do it; allow a larger panel or battery."
        if bound is None
        else "The energy balance does not rule it out. If more panel and battery do not help, "
        "the links or the data buffers are too small for the bursts."
    )
