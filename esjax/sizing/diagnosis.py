"""Why no design in range meets the targets."""

from collections.abc import Iterator

import numpy as np
import scipy  # its parts load when first used

from esjax.judging.calendar import DAY
from esjax.judging.targets import Measure, Targets, WorstYears, figure
from esjax.model.battery import MAX_CHARGE
from esjax.quantities import show
from esjax.runs.report.tables import Row
from esjax.sizing.evaluation import Design
from esjax.sizing.findings import Findings
from esjax.sizing.search import Search
from esjax.sizing.specification import in_steps

_FAR = 1e4  # a panel that would do is looked for up to this multiple of the largest one
_LONG_NIGHT = 2  # a spell of this many days without any harvest is named as a cause


def verdicts(targets: Targets, estimate: WorstYears) -> list[Row]:
    """A row for each target, which passes only if its whole interval is within the limit."""
    return targets.rows(
        targets.are_met(estimate.upper), value=estimate.values, ci95=estimate.halves
    )


def causes(search: Search, findings: Findings) -> Iterator[str]:
    """The targets that the largest panel misses under the best policy found, and why."""
    if not findings.points:
        yield from _with_endless_energy(search)
        return
    problem, point = search.problem, findings.tried[-1]
    panel, battery = findings.parts(point.best.design)
    yield (
        f"Nothing in range meets the targets. With {panel.text('W')} and {battery.text('J')}, "
        "under those assumptions and the best policy found:"
    )
    yield from _missed(problem.targets, point.best.estimate)
    if not search.endless.passes:
        yield (
            "Served in order, the nodes miss them even with a battery that is always full; "
            f"see their links and buffers, and max_senders = {problem.env.max_senders}."
        )
    elif point.bound is None or point.bound > point.best.design.battery:
        yield from _energy_cause(search, point.best.design)
    else:
        yield (
            "The links and the buffers are enough, and the mean flows of energy may be, but not "
            "for the first winter, the bursts and the delays; allow a larger panel or battery."
        )


def _with_endless_energy(search: Search) -> Iterator[str]:
    """The targets that fail even with a battery that is always full, each with its cause."""
    targets, estimate = search.problem.targets, search.endless.estimate
    yield "Nothing in range meets the targets, even with a battery that is always full:"
    yield from _missed(targets, estimate)
    found = []
    for place in np.flatnonzero(~targets.are_met(estimate.upper)):
        name, node = targets.measures[place][:2]
        if node is None:  # blame the node that does worst by the same measure
            first = targets.measures.index(Measure("loss" if name == "loss" else "delay", 0))
            node = int(estimate.values[first : first + search.problem.env.num_nodes].argmax())
        found.append(_node_cause(search, node, name))
    yield from dict.fromkeys(found)


def _missed(targets: Targets, estimate: WorstYears) -> Iterator[str]:
    for row in verdicts(targets, estimate):
        if not row["passed"]:
            value, limit = (figure(row[name], row["unit"]) for name in ("value", "limit"))
            yield f"  {row['target']} is {value} +/- {row['ci95']:.2g}, against a target of {limit}"


def _node_cause(search: Search, node: int, measure: str) -> str:
    """Why a node misses a target that energy does not limit."""
    problem, demand = search.problem, search.evaluator.demand
    link, name = problem.env.link, problem.targets.node_name(node)
    curves, largest = link.curves_of(node), show(search.top * problem.unit, "J", 4)
    packets = link.level_bits[curves].max(1)  # in a slot, by the state of the channel
    chances = demand.success[node, : len(packets)]
    if not packets.any() and link.peaks[node] >= search.top:
        return f"One packet of {name} takes more than the largest battery holds, {largest}."
    if not packets.any():
        return f"{name}'s link never delivers: its peak_energy, at its gain, buys no packet."
    if not (packets @ chances):
        return f"{name}'s link never delivers; see its channel. No panel or battery can help."
    per_day = DAY / problem.calendar.slot
    carried, arriving = (
        (packets * chances).max(),
        demand.rates[node] * (1 + problem.required.traffic),
    )
    remedy = "raise its data_buffer or its most, or improve its link"
    if link.peaks[node] >= search.top:
        remedy = f"allow a battery above {largest}, which limits what it can send in a slot"
    if carried < arriving:
        return (
            f"{name}'s link carries at most {carried * per_day:.3g} packets a day, and "
            f"{arriving * per_day:.3g} arrive; {remedy}."
        )
    if measure == "loss":
        return (
            f"{name}'s buffer of {link.buffers[node]} overflows in bursts or bad spells; {remedy}."
        )
    remedy = remedy.replace("its data_buffer or ", "")
    return f"{name}'s packets wait for its link and not for energy; {remedy}, or shorten the slot."


def _energy_cause(search: Search, design: Design) -> Iterator[str]:
    """Explains from the energy balance why no battery in range is enough for this panel."""
    problem, bound = search.problem, search.bound
    sunlight = problem.sunlight(design.tilt, design.stops_in_frost, problem.required.winter)
    daily = DAY / problem.calendar.slot * problem.unit
    harvest, load = design.panel * sunlight.mean() * daily, bound.load * daily
    flows = f"the panel gives {show(harvest, 'J', 3)} a day, and the load is {show(load, 'J', 3)}"
    cause = "The panel is too small" if harvest < load else "The dark season is too long"
    yield f"{cause}: on average {flows}."
    spells = np.bincount(scipy.ndimage.label(np.tile(sunlight == 0, 2))[0])[1:]
    if (days := spells.max(initial=0) * problem.calendar.slot / DAY) >= _LONG_NIGHT:
        light = problem.system_with(design.tilt, design.stops_in_frost)["energy"]
        limits = [f"{x} = {light[x]}" for x in ("min_temperature", "min_light") if x in light]
        why = f", with {' and '.join(limits)}" if limits else ""
        yield f"Nothing at all is harvested for {days:.3g} days on end{why}."
    battery = bound.least_battery(design, in_steps(design.battery, MAX_CHARGE))
    panel = bound.least_panel(design, design.panel, _FAR * design.panel)
    remedies = [f"a panel of at least {show(panel, 'W', 3)}"] if panel else []
    remedies += [f"a battery of at least {show(battery * problem.unit, 'J', 3)}"] if battery else []
    remedy = " or ".join(remedies) or "both a larger panel and a larger battery"
    yield f"The energy balance shows that no policy could do it; it needs {remedy}."
