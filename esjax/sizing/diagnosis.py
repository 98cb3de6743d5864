"""Why no design in range meets the targets."""

from collections.abc import Iterator

import numpy as np
import scipy  # its parts load when first used

from esjax.model.battery import MAX_CHARGE
from esjax.quantities import show
from esjax.sizing.calendar import DAY
from esjax.sizing.conditions import Condition
from esjax.sizing.evaluation import Design
from esjax.sizing.search import Search
from esjax.sizing.targets import Estimate, Measure, Targets

_FAR = 1e4  # a panel that would do is looked for up to this multiple of the largest one
_LONG_NIGHT = 2  # a spell of this many days without any harvest is named as a cause


def with_endless_energy(search: Search) -> Iterator[str]:
    """The targets that fail even with a battery that is always full, each with its cause."""
    targets = search.problem.targets
    condition, estimate = next(
        pair
        for pair in search.with_endless_energy.items()
        if not targets.are_met(pair[1].upper).all()
    )
    also = f" and {condition}" * (condition != Condition())
    yield f"Nothing in range meets the targets, even with a battery that is always full{also}:"
    yield from missed(targets, estimate)
    causes = []
    for place in np.flatnonzero(~targets.are_met(estimate.upper)):
        name, node = targets.measures[place][:2]
        if name == "outage":
            causes.append("Idling and leakage take more in a slot than can be harvested in one.")
            continue
        if node is None:  # blame the node that does worst by the same measure
            own = Measure("loss" if name == "loss" else "delay", 0)
            node = int(
                estimate.values[targets.measures.index(own) :][
                    : len(search.at_once.floors)
                ].argmax()
            )
        causes.append(_node_cause(search, node, name, condition))
    yield from dict.fromkeys(causes)


def with_largest(search: Search, design: Design, bound: int | None) -> Iterator[str]:
    """The targets that the largest panel misses under the best policy found, and the cause."""
    problem, evaluator = search.problem, search.evaluator
    panel, battery = problem.panels.part(design.panel), problem.battery_part(design.battery)
    yield (
        f"Nothing in range meets the targets. With {panel.text('W')} and {battery.text('J')}, "
        "under the best policy found:"
    )
    for condition in evaluator.conditions:
        estimate = evaluator.estimate(design, condition)
        if lines := list(missed(problem.targets, estimate)):
            yield from [f"  with {condition}:"] * (condition != Condition()) + lines
            if condition == Condition():
                break
    else:
        yield "It meets them as specified; allow a larger panel or battery, or ask for less."
        return
    endless = search.with_endless_energy[Condition()]
    if not problem.targets.are_met(endless.upper).all():
        yield (
            "Served in order, the nodes miss them even with a battery that is always full; "
            f"see their links and buffers, and max_senders = {problem.env.max_senders}."
        )
    elif bound is None:
        yield from _energy_cause(search, design)
    else:
        yield (
            "The links and the buffers are enough, and the mean flows of energy may be, but not "
            "for the bursts and the delays; allow a larger panel or battery."
        )


def missed(targets: Targets, estimate: Estimate) -> Iterator[str]:
    """A line for each target whose interval is not wholly within its limit."""
    for place in np.flatnonzero(~targets.are_met(estimate.upper)).tolist():
        found = targets.text(place, estimate.values[place], estimate.halves[place])
        limit = targets.text(place, targets.limits[place])
        yield f"  {targets.label(place)} is {found}, against a target of {limit}"


def _node_cause(search: Search, node: int, measure: str, condition: Condition) -> str:
    """Why a node misses a target that energy does not limit."""
    problem, demand = search.problem, search.evaluator.demand
    link, name = problem.env.link, problem.targets.node_name(node)
    curves, largest = link.curves_of(node), problem.battery_part(search.top).text("J")
    packets = link.level_bits[curves].max(1)  # in a slot, by the state of the channel
    chances = demand.success[node, : len(packets)]
    if not packets.any() and link.peaks[node] >= search.top:
        return f"One packet of {name} takes more than the largest battery holds, {largest}."
    if not packets.any():
        return f"{name}'s link never delivers: its peak_energy, at its gain, buys no packet."
    if not (packets @ chances):
        return f"{name}'s link never delivers; see its channel. No panel or battery can help."
    per_day = DAY / problem.calendar.slot
    carried, arriving = (packets * chances).max(), demand.rates[node] * (1 + condition.traffic)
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
    sunlight, daily = problem.sunlight(design.tilt), DAY / problem.calendar.slot * problem.unit
    harvest, load = design.panel * sunlight.mean() * daily, bound.load * daily
    flows = f"the panel gives {_rough(harvest, 'J')} a day, and the load is {_rough(load, 'J')}"
    cause = "The panel is too small" if harvest < load else "The dark season is too long"
    yield f"{cause}: on average {flows}."
    spells = np.bincount(scipy.ndimage.label(np.tile(sunlight == 0, 2))[0])[1:]
    if (days := spells.max(initial=0) * problem.calendar.slot / DAY) >= _LONG_NIGHT:
        limits = [x for x in ("min_temperature", "min_light") if x in problem.system["energy"]]
        why = f"; see {' and '.join(limits)}" * bool(limits)
        yield f"Nothing at all is harvested for {days:.3g} days on end{why}."
    sizes = np.unique(np.geomspace(search.top, MAX_CHARGE, 2000).astype(np.int64))
    battery = bound.least_battery(design.panel, sizes, design.tilt)
    panel = bound.least_panel(design.panel, _FAR * design.panel, search.top, design.tilt)
    remedies = [f"a panel of at least {_rough(panel, 'W')}"] if panel else []
    remedies += [f"a battery of at least {_rough(battery * problem.unit, 'J')}"] if battery else []
    remedy = " or ".join(remedies) or "both a larger panel and a larger battery"
    yield f"The energy balance shows that no policy could do it; it needs {remedy}."


def _rough(size: float, unit: str) -> str:
    return show(float(f"{size:.3g}"), unit)
