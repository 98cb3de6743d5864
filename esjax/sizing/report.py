"""What a search found, as text for a terminal."""

import math
import textwrap
from collections.abc import Iterator

from esjax.judging.calendar import DAY, MONTHS
from esjax.judging.targets import figure, span
from esjax.quantities import show
from esjax.runs.report.tables import Row, in_columns
from esjax.sizing import weather
from esjax.sizing.assessment import Assessment
from esjax.sizing.conditions import MARGINS, amount_text
from esjax.sizing.evaluation import Design, Evaluator
from esjax.sizing.findings import Findings
from esjax.sizing.search import PRICED_SAVING, Point
from esjax.sizing.specification import SizingProblem

_WIDTH = 100
_NEEDED = {"needed": "needs", "reserve": "reserve rule", "send_at_once": "at once"}
_NEEDED |= {"balance": "energy balance"}


def joined(*sections: Iterator[str]) -> str:
    """Some sections of a report, as one text."""
    return "\n\n".join(map("\n".join, sections))


def assumptions(evaluator: Evaluator, design: Design) -> Iterator[str]:
    """What a design was sized for, and its energy budget."""
    problem, required = evaluator.problem, evaluator.required
    outage = problem.targets.limit("outage")
    if not design.reads_clock:
        required = required._replace(clock=0.0)
    margins = [
        f"{words} by {amount_text(name, getattr(required, name))}"
        for name, (words, _) in MARGINS.items()
        if getattr(required, name)
    ]
    entries = {
        "Weather": _weather(problem, design),
        "First year": f"The targets also hold from {problem.installation}."
        if problem.installation
        else "It is not considered, since installed = false.",
        "Cold": _cold(problem, design),
        "Outage": "Data that arrives while the battery is flat is lost. That time "
        + ("has no limit." if math.isinf(outage) else f"may be {100 * outage:.3g}% of a year."),
        "Margins": f"All at once: {'; '.join(margins)}." if margins else "None are required.",
        **_coin_tosses(evaluator),
        **_budget(evaluator, design),
    }
    for name, text in entries.items():
        yield textwrap.fill(text, _WIDTH, initial_indent=name.ljust(12), subsequent_indent=" " * 12)


def _weather(problem: SizingProblem, design: Design) -> str:
    calendar, darker = problem.calendar, problem.required.winter
    if not darker:
        return f"{calendar.days:.4g} days, as recorded. A darker winter would need more."
    sunlight = problem.sunlight(design.tilt, design.stops_in_frost, 0.0)
    month, season = (
        " to ".join(map(calendar.day_name, weather.darkest(sunlight, calendar, days)[[0, -1]]))
        for days in (weather.MONTH, weather.SEASON)
    )
    return (
        f"{calendar.days:.4g} days, with a darker winter than the record's: {100 * darker:.3g}% "
        f"less light from {month}, and {50 * darker:.3g}% less in the rest of {season}."
    )


def _cold(problem: SizingProblem, design: Design) -> str:
    if (lowest := problem.system["energy"].get("min_temperature")) is not None:
        return f"Nothing charges below min_temperature = {lowest}."
    if True in problem.battery_parts:
        return "A cell in mAh is taken to be lithium, which does not charge below 0 degC."
    if any(part.is_cell for part in problem.battery_parts[False].parts):
        return (
            "The cold was not considered, since the file has no temperatures. A lithium cell does "
            "not charge below 0 degC, so a site with frost needs more."
        )
    return "The battery charges at any temperature. For a lithium cell, give its size in mAh."


def _coin_tosses(evaluator: Evaluator) -> dict[str, str]:
    data = evaluator.problem.system["data"]
    kinds = []
    for entry in data if isinstance(data, list) else [data]:
        noise = entry.get("noise")  # an autoregressive entry has a law for each of its nodes
        kinds += [entry.get("kind")] * (len(noise) if isinstance(noise, list) else 1)
    names = [
        evaluator.problem.targets.node_name(node)
        for node, (kind, rate) in enumerate(zip(kinds, evaluator.demand.rates))
        if str(kind).lower() == "constant" and abs(rate - round(rate)) > 1e-6
    ]
    text = "A constant rate's fraction of a packet is a coin toss in each slot, not a schedule"
    return {"Traffic": f"{text}: {', '.join(names)}."} if names else {}


def _budget(evaluator: Evaluator, design: Design) -> dict[str, str]:
    problem, battery = evaluator.problem, evaluator.problem.env.battery
    daily = problem.unit * DAY / problem.calendar.slot  # from units a slot to joules a day
    sending, idling = evaluator.demand.energy.sum() * daily, float(battery.idle_energy) * daily
    leaking = float(battery.leakage) * design.battery * daily
    budget = {
        "Load": f"{_joules(sending + idling)} a day: {_joules(sending)} to send everything, and "
        f"{_joules(idling)} to idle."
    }
    if math.isfinite(design.panel):
        sunlight = design.panel * problem.sunlight(design.tilt, design.stops_in_frost, 0.0)
        darkest = sunlight[weather.darkest(sunlight, problem.calendar, weather.MONTH)].mean()
        budget["Harvest"] = (
            f"{_joules(darkest * daily)} a day in the darkest month as recorded, and "
            f"{_joules(sunlight.mean() * daily)} on average."
        )
        days = design.battery * problem.unit / (sending + idling + leaking / 2)
        budget["Autonomy"] = f"{days:.3g} days of that load, from a full battery with no light."
    return budget


def choice(findings: Findings, point: Point, row: Row, assessment: Assessment) -> Iterator[str]:
    """The chosen design, and what its policy saves."""
    problem, design = findings.problem, point.best.design
    panel, battery = findings.parts(design)
    why = "The cheapest" if problem.panels.is_priced else "The least panel times battery"
    tilt = "" if design.tilt is None else f" at a tilt of {design.tilt:g} degrees"
    yield f"{why} is {panel.text('W')}{tilt} and {battery.text('J')}."
    needed = row["needed_battery_joules"]
    if design.rule.family == "at once":
        yield "With that battery, every node may send whenever it can."
        return
    if design.rule.family == "priced":
        yield "Its policy puts a price on energy, and reads the time of day."
    else:
        yield "Its policy is a reserve rule, in which each node leaves a share of the battery:"
        yield "  " + ", ".join(
            f"{problem.targets.node_name(node)} {100 * floor / design.battery:.3g}%"
            for node, floor in enumerate(design.rule.floors)
        )
        for node, lowered in assessment.high_floors.items():
            worst = problem.targets.label(int(lowered.errors.argmax()))
            reason = "the design would bear less error of its gauge"
            yield (
                f"  {problem.targets.node_name(node)} leaves more than a node with a laxer target, "
                f"because otherwise {reason if lowered.passes else f'{worst} would fail'}."
            )
        yield f"A priced policy is chosen only if it saves {PRICED_SAVING:.0%} of the battery."
    rivals = {"send_at_once": "sending at once"}
    rivals |= {"reserve": "the best reserve rule"} if design.rule.family == "priced" else {}
    for kind, rival in rivals.items():
        if math.isnan(theirs := row[f"{kind}_battery_joules"]):
            yield f"With {rival}, no battery in range would do."
        else:
            saving = f"it saves {1 - needed / theirs:.0%}"
            yield f"Against {rival}, {saving}: {_joules(needed, 4)}, not {_joules(theirs, 4)}."


def frontier(findings: Findings, rows: list[Row]) -> Iterator[str]:
    """A line for each design."""
    problem = findings.problem
    numbers = {"tilt_degrees": "tilt"} if problem.first_tilt is not None else {}
    numbers |= {"price": "price"} if problem.panels.is_priced else {}
    lines = [["panel", "battery", "policy", *numbers.values(), *_NEEDED.values(), ""]]
    for point, row in zip(findings.frontier, rows):
        panel, battery = findings.parts(point.best.design)
        cells = [panel.text("W"), battery.text("J"), row["policy"]]
        cells += [f"{float(f'{row[name]:.3g}'):g}" for name in numbers]
        cells += [_joules(row[f"{name}_battery_joules"], 4) for name in _NEEDED]
        lines.append([*cells, "<- chosen" if row["chosen"] else ""])
    yield from in_columns(lines)
    yield "The last four are the least battery of any size: for the policy, for a reserve rule, if"
    yield "nodes send whenever they can, and a lower bound for any policy at all."
    if left := [show(x.best.design.panel, "W") for x in findings.tried if not x.best.passes]:
        yield f"No battery in range was enough with {', '.join(left)}."


def targets(problem: SizingProblem, runs: int, assessment: Assessment) -> Iterator[str]:
    """The verdicts, and the worst spells."""
    columns = {"limit": "limit", "value": "worst year", "first_year": "first year"}
    columns |= {"as_sized": "as sized", "worst_week": "its worst week"}
    lines = [["target", *columns.values(), "verdict"]]
    for row in assessment.verdicts:
        figures = (figure(row[name], row["unit"]) for name in columns)
        lines.append([row["target"], *figures, "pass" if row["passed"] else "FAIL"])
    yield from in_columns(lines)
    calendar, week = problem.calendar, problem.calendar.day_name(assessment.worst_week)
    years = "every twelve months on end" if calendar.months > MONTHS else "the whole trace"
    yield from textwrap.wrap(
        'The worst year and the first are as recorded. "As sized" is the worst under all the '
        f"assumptions, where each 95% interval is within its limit, on {runs} runs of {years}. "
        f"Its worst week has no limit, and starts on {week}.",
        _WIDTH,
    )
    lines = [["longest in any run", "as recorded", "as sized"]]
    both = assessment.recorded, assessment.as_sized
    lines.append(["outage", *(span(x.outage * calendar.slot) for x in both)])
    for node in range(problem.env.num_nodes):
        waits = (span(x.waits[node] * calendar.slot) for x in both)
        lines.append([f"wait of {problem.targets.node_name(node)}", *waits])
    yield from ["", *in_columns(lines)]


def margins(problem: SizingProblem, assessment: Assessment) -> Iterator[str]:
    """How far each margin may be raised."""
    lines = [["margin", "passes up to", "required", "then fails"]]
    for name, (amount, fails_first) in assessment.margins.items():
        required = amount_text(name, getattr(problem.required, name))
        failure = "-" if fails_first is None else problem.targets.label(fails_first)
        lines.append([MARGINS[name][0], amount_text(name, amount), required, failure])
    yield from in_columns(lines)
    yield "Each is raised by itself, on top of the assumptions."


def _joules(number: float, digits: int = 3) -> str:
    return "none" if math.isnan(number) else show(number, "J", digits)
