"""What a search found, or why no design meets the targets, as text for a terminal."""

import math
import textwrap
from collections.abc import Iterator

import numpy as np
import scipy  # its parts load when first used

from esjax.judging.targets import Measure, figure, span
from esjax.judging.years import DAY, MONTHS
from esjax.model.battery import MAX_CHARGE
from esjax.quantities import show
from esjax.runs.report.tables import Row, in_columns
from esjax.sizing.assessment import Assessment
from esjax.sizing.conditions import MARGINS, MONTH, SEASON, amount_text, darkest
from esjax.sizing.parts import Design
from esjax.sizing.search import PRICED_SAVING, Search, rounded
from esjax.sizing.specification import in_steps

_WIDTH = 100
_NEEDED = {"needed": "needs", "reserve": "reserve rule", "send_at_once": "at once"}
_NEEDED |= {"balance": "energy balance"}
_FAR = 1e4  # a panel that would do is looked for up to this multiple of the largest one
_LONG_NIGHT = 2  # a spell of this many days without any harvest is named as a cause


def of_success(search: Search, chosen: Assessment, rows: list[Row]) -> str:
    """The report on a chosen design, given the rows of the frontier."""
    sections = _assumptions(search, chosen.design), _choice(chosen, rows), _frontier(search, rows)
    return "\n\n".join(map("\n".join, (*sections, _verdicts(chosen), _margins(chosen))))


def of_failure(search: Search, nearest: Design, verdicts: list[Row]) -> str:
    """The report on the design that came nearest: the targets that it misses, and why."""
    problem, lines = search.problem, [*_assumptions(search, nearest), ""]
    if search.is_hopeless:
        lines.append("Nothing in range meets the targets, even with a battery that is always full:")
    else:
        panel, battery = problem.parts_of(nearest)
        lines.append(
            f"Nothing in range meets the targets. With {panel.text('W')} and {battery.text('J')}, "
            "under those assumptions and the best policy found:"
        )
    misses = {place: x for place, x in zip(problem.targets.limited, verdicts) if not x["passed"]}
    for row in misses.values():
        value, limit = (figure(row[name], row["unit"]) for name in ("value", "limit"))
        lines += [
            f"  {row['target']} is {value} +/- {row['ci95']:.2g}, against a target of {limit}"
        ]
    if search.is_hopeless:
        lines += dict.fromkeys(_node_cause(search, problem.targets.measures[x]) for x in misses)
    elif not search.endless.passes:
        lines.append(
            "Served in order, the nodes miss them even with a battery that is always full; "
            f"see their links and buffers, and max_senders = {problem.env.max_senders}."
        )
    elif (search.tried[-1].bound or math.inf) > nearest.battery:
        # Even the energy balance needs more than this battery.
        lines += _energy_cause(search, nearest)
    else:
        lines.append(
            "The links and the buffers are enough, and the mean flows of energy may be, but not "
            "for the first winter, the bursts and the delays; allow a larger panel or battery."
        )
    return "\n".join(lines)


def _assumptions(search: Search, design: Design) -> Iterator[str]:
    """What a design was sized for, and its energy budget."""
    problem, demand, calendar = search.problem, search.evaluator.demand, search.problem.calendar
    sunlight = problem.sunlight(design.tilt, design.stops_in_frost, 0.0)
    month, season = (darkest(sunlight, calendar, days) for days in (MONTH, SEASON))
    texts = {"Weather": f"{calendar.days:.4g} days, as recorded. A darker winter would need more."}
    if darker := problem.required.winter:
        inner, outer = (" to ".join(map(calendar.day_name, x[[0, -1]])) for x in (month, season))
        texts["Weather"] = (
            f"{calendar.days:.4g} days, with a darker winter than the record's: "
            f"{100 * darker:.3g}% less light from {inner}, and {50 * darker:.3g}% less in the rest "
            f"of {outer}."
        )
    texts["First year"] = "It is not considered, since installed = false."
    if installation := problem.installation:
        when = f"an installation {installation.day} at {installation.starts[0].charge:.0%} charge"
        texts["First year"] = f"The targets also hold from {when}."

    if (lowest := problem.system["energy"].get("min_temperature")) is not None:
        texts["Cold"] = f"Nothing charges below min_temperature = {lowest}."
    elif True in problem.battery_parts:  # the keys say whether a battery stops charging in frost
        texts["Cold"] = "A cell in mAh is taken to be lithium, which does not charge below 0 degC."
    elif any(part.is_cell for part in problem.battery_parts[False].parts):
        texts["Cold"] = (
            "The cold was not considered, since the file has no temperatures. A lithium cell does "
            "not charge below 0 degC, so a site with frost needs more."
        )
    else:
        advice = "For a lithium cell, give its size in mAh."
        texts["Cold"] = f"The battery charges at any temperature. {advice}"
    outage = problem.targets.limit("outage")
    limit = "has no limit" if math.isinf(outage) else f"may be {100 * outage:.3g}% of a year"
    texts["Outage"] = f"Data that arrives while the battery is flat is lost. That time {limit}."
    margins = [
        f"{MARGINS[name][0]} by {amount_text(name, amount)}"
        for name, amount in zip(MARGINS, problem.required)
        if amount and (name != "clock" or design.rule.family == "priced")
    ]
    texts["Margins"] = f"All at once: {'; '.join(margins)}." if margins else "None are required."
    if tossed_names := ", ".join(_coin_tosses(search)):
        remark = "A constant rate's fraction of a packet is a coin toss in each slot"
        texts["Traffic"] = f"{remark}, not a schedule: {tossed_names}."

    battery, daily = problem.env.battery, problem.unit * DAY / calendar.slot  # to joules a day
    sending, idling = demand.energy.sum() * daily, float(battery.idle_energy) * daily
    shares = f"{_joules(sending)} to send everything, and {_joules(idling)} to idle"
    texts["Load"] = f"{_joules(sending + idling)} a day: {shares}."
    if math.isfinite(design.panel):
        harvest = design.panel * sunlight
        dark, mean = _joules(harvest[month].mean() * daily), _joules(harvest.mean() * daily)
        texts["Harvest"] = f"{dark} a day in the darkest month as recorded, and {mean} on average."
        leaking = float(battery.leakage) * design.battery * daily
        # As it drains, the battery is half full on average, and leaks half as much.
        days = design.battery * problem.unit / (sending + idling + leaking / 2)
        texts["Autonomy"] = f"{days:.3g} days of that load, from a full battery with no light."
    for name, text in texts.items():
        yield textwrap.fill(text, _WIDTH, initial_indent=name.ljust(12), subsequent_indent=" " * 12)


def _coin_tosses(search: Search) -> Iterator[str]:
    """The names of the nodes whose constant rate is no whole number of packets in a slot."""
    data, kinds = search.problem.system["data"], []
    for entry in data if isinstance(data, list) else [data]:
        noise = entry.get("noise")  # an autoregressive entry has a law for each of its nodes
        kinds += [entry.get("kind")] * (len(noise) if isinstance(noise, list) else 1)
    for node, (kind, rate) in enumerate(zip(kinds, search.evaluator.demand.rates)):
        if str(kind).lower() == "constant" and abs(rate - round(rate)) > 1e-6:
            yield search.problem.targets.node_name(node)


def _choice(chosen: Assessment, rows: list[Row]) -> Iterator[str]:
    """The chosen design, and what its policy saves."""
    problem, design, name = chosen.problem, chosen.design, chosen.problem.targets.node_name
    (panel, battery), row = problem.parts_of(design), next(x for x in rows if x["chosen"])
    why = "The cheapest" if problem.panels.is_priced else "The least panel times battery"
    tilt = "" if design.tilt is None else f" at a tilt of {design.tilt:g} degrees"
    yield f"{why} is {panel.text('W')}{tilt} and {battery.text('J')}."
    if design.rule.family == "at once":
        yield "With that battery, every node may send whenever it can."
        return
    rivals = {"send_at_once": "sending at once"}
    if design.rule.family == "priced":
        yield "Its policy puts a price on energy, and reads the time of day."
        rivals["reserve"] = "the best reserve rule"
    else:
        yield "Its policy is a reserve rule, in which each node leaves a share of the battery:"
        percents = 100 * design.rule.floors / design.battery
        yield "  " + ", ".join(f"{name(node)} {x:.3g}%" for node, x in enumerate(percents))
        for node, lowered in chosen.high_floors.items():
            harm = f"{problem.targets.label(int(lowered.errors.argmax()))} would fail"
            if lowered.passes:
                harm = "the design would bear less error of its gauge"
            why = f"because otherwise {harm}"
            yield f"  {name(node)} leaves more than a node with a laxer target, {why}."
        yield f"A priced policy is chosen only if it saves {PRICED_SAVING:.0%} of the battery."
    for kind, rival in rivals.items():
        needed, theirs = row["needed_battery_joules"], row[f"{kind}_battery_joules"]
        if math.isnan(theirs):
            yield f"With {rival}, no battery in range would do."
        else:
            saving = f"it saves {1 - needed / theirs:.0%}"
            yield f"Against {rival}, {saving}: {_joules(needed, 4)}, not {_joules(theirs, 4)}."


def _frontier(search: Search, rows: list[Row]) -> Iterator[str]:
    """A line for each design."""
    problem = search.problem
    extra_columns = {"tilt_degrees": "tilt"} if problem.first_tilt is not None else {}
    extra_columns |= {"price": "price"} if problem.panels.is_priced else {}
    lines = [["panel", "battery", "policy", *extra_columns.values(), *_NEEDED.values(), ""]]
    for point, row in zip(search.frontier, rows):
        panel, battery = problem.parts_of(point.best.design)
        cells = [panel.text("W"), battery.text("J"), row["policy"]]
        cells += [f"{rounded(row[name]):g}" for name in extra_columns]
        cells += [_joules(row[f"{name}_battery_joules"], 4) for name in _NEEDED]
        lines.append([*cells, "<- chosen" if row["chosen"] else ""])
    yield from in_columns(lines)
    yield "The last four are the least battery of any size: for the policy, for a reserve rule, if"
    yield "nodes send whenever they can, and a lower bound for any policy at all."
    if failed_panels := [show(x.best.design.panel, "W") for x in search.tried if not x.best.passes]:
        yield f"No battery in range was enough with {', '.join(failed_panels)}."


def _verdicts(chosen: Assessment) -> Iterator[str]:
    """The verdicts, and the worst spells."""
    columns = {"limit": "limit", "value": "worst year", "first_year": "first year"}
    columns |= {"as_sized": "as sized", "worst_week": "its worst week"}
    lines = [["target", *columns.values(), "verdict"]]
    for row in chosen.verdicts:
        figures = (figure(row[name], row["unit"]) for name in columns)
        lines.append([row["target"], *figures, "pass" if row["passed"] else "FAIL"])
    yield from in_columns(lines)
    calendar, runs = chosen.problem.calendar, chosen.evaluator.runs
    years = "every twelve months on end" if calendar.months > MONTHS else "the whole trace"
    yield from textwrap.wrap(
        'The worst year and the first are as recorded. "As sized" is the worst under all the '
        f"assumptions, where each 95% interval is within its limit, on {runs} runs of {years}. "
        f"Its worst week has no limit, and starts on {calendar.day_name(chosen.worst_week)}.",
        _WIDTH,
    )
    lines = [["longest in any run", "as recorded", "as sized"]]
    both = chosen.recorded, chosen.as_sized
    lines.append(["outage", *(span(x.longest_outage.max() * calendar.slot) for x in both)])
    for node in range(chosen.problem.env.num_nodes):
        waits = (span(x.longest_wait[..., node].max() * calendar.slot) for x in both)
        lines.append([f"wait of {chosen.problem.targets.node_name(node)}", *waits])
    yield from ["", *in_columns(lines)]


def _margins(chosen: Assessment) -> Iterator[str]:
    """How far each margin may be raised."""
    lines = [["margin", "passes up to", "required", "then fails"]]
    for name, (amount, fails_first) in chosen.margins.items():
        required = amount_text(name, getattr(chosen.problem.required, name))
        failure = "-" if fails_first is None else chosen.problem.targets.label(fails_first)
        lines.append([MARGINS[name][0], amount_text(name, amount), required, failure])
    yield from in_columns(lines)
    yield "Each is raised by itself, on top of the assumptions."


def _node_cause(search: Search, measure: Measure) -> str:
    """Why a target is missed even with a battery that is always full."""
    problem, demand, node = search.problem, search.evaluator.demand, measure.node
    if node is None:  # blame the node that does worst by the same measure
        name = "loss" if measure.name == "loss" else "delay"
        first = problem.targets.measures.index(Measure(name, 0))
        node = int(search.endless.estimate.values[first : first + problem.env.num_nodes].argmax())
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
    per_day, most_carried = DAY / problem.calendar.slot, (packets * chances).max()
    arriving = demand.rates[node] * (1 + problem.required.traffic)
    remedy = "raise its data_buffer or its most, or improve its link"
    if link.peaks[node] >= search.top:
        remedy = f"allow a battery above {largest}, which limits what it can send in a slot"
    if most_carried < arriving:
        rates = f"{most_carried * per_day:.3g} packets a day, and {arriving * per_day:.3g} arrive"
        return f"{name}'s link carries at most {rates}; {remedy}."
    if measure.name == "loss":
        buffer = f"{name}'s buffer of {link.buffers[node]}"
        return f"{buffer} overflows in bursts or bad spells; {remedy}."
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
    # The length of each spell with no harvest, over two passes, as one may span the trace's end.
    dark_spells = np.bincount(scipy.ndimage.label(np.tile(sunlight == 0, 2))[0])[1:]
    if (days := dark_spells.max(initial=0) * problem.calendar.slot / DAY) >= _LONG_NIGHT:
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


def _joules(number: float, digits: int = 3) -> str:
    return "none" if math.isnan(number) else show(number, "J", digits)
