"""What a search found, as text for a terminal."""

import math
from collections.abc import Iterator

from esjax.quantities import show, tidy
from esjax.runs.report.tables import in_columns
from esjax.sizing import tables
from esjax.sizing.calendar import MONTHS
from esjax.sizing.conditions import MARGINS, amount_text
from esjax.sizing.findings import Assessment, Findings, policy_family
from esjax.sizing.search import Point
from esjax.sizing.simulation import RUNS
from esjax.sizing.specification import SizingProblem

_NEARLY_A_YEAR = 350  # days
_THIN = 0.05  # a smaller margin of light is pointed out


def as_text(findings: Findings) -> str:
    """The frontier, the chosen design, its margins and the cautions that go with them."""
    problem, chosen, assessment = findings.problem, findings.chosen, findings.assessment
    if chosen is None or assessment is None:
        return "\n".join(findings.causes)
    sections = (
        _frontier(findings),
        _choice(problem, chosen),
        _targets(problem, chosen, assessment),
        _margins(problem, assessment),
        _cautions(findings, chosen, assessment),
    )
    return "\n\n".join(map("\n".join, sections))


def _joules(number: float) -> str:
    return "none" if math.isnan(number) else show(float(f"{tidy(number):.4g}"), "J")


def _frontier(findings: Findings) -> Iterator[str]:
    problem = findings.problem
    numbers = {"tilt_degrees": "tilt"} if problem.first_tilt is not None else {}
    numbers |= {"loss_percent": "loss %", "delay_hours": "delay h"}
    numbers |= {"outage_percent": "outage %"} if problem.env.battery.drains else {}
    numbers |= {"price": "price"} if problem.panels.is_priced else {}
    others = {"reserve": "reserve rule", "send_at_once": "at once", "balance": "energy balance"}
    lines = [["panel", "battery", "policy", *numbers.values(), *others.values(), ""]]
    for point, row in zip(findings.frontier, tables.frontier(findings)):
        design = point.best.design
        cells = [problem.panels.part(design.panel).text("W")]
        cells += [problem.battery_part(design.battery).text("J"), row["policy"]]
        cells += [f"{float(f'{row[name]:.3g}'):g}" for name in numbers]
        cells += [_joules(row[f"{name}_battery_joules"]) for name in others]
        lines.append([*cells, "<- chosen" * row["chosen"]])
    yield from in_columns(lines)
    yield (
        "The last three are the least battery under a reserve rule, if nodes send whenever they "
        "can, and for any policy at all."
    )


def _choice(problem: SizingProblem, chosen: Point) -> Iterator[str]:
    design, kind = chosen.best.design, policy_family(chosen.best.design)
    why = (
        "The cheapest"
        if problem.panels.is_priced
        else "With no prices, the least panel times battery"
    )
    panel, battery = problem.panels.part(design.panel), problem.battery_part(design.battery)
    tilt = "" if design.tilt is None else f" at a tilt of {design.tilt:g} degrees"
    yield f"{why} is {panel.text('W')}{tilt} and {battery.text('J')}."
    if kind == "at once":
        yield "Sending at once does as well there as any policy found."
        return

    def against(rival: str, battery: int | None) -> str:
        if battery is None:
            return f"With {rival}, no battery in range would do."
        return f"Against {rival}, it saves {1 - design.battery / battery:.0%} of the battery."

    if kind == "priced":
        yield "Its policy puts a price on energy."
    else:
        yield "Its policy is a reserve rule, in which each node leaves a share of the battery:"
        yield "  " + ", ".join(
            f"{problem.targets.node_name(node)} {100 * floor / design.battery:.3g}%"
            for node, floor in enumerate(design.rule.floors)
        )
    # A design of an earlier release was never compared with a reserve rule.
    if kind == "reserve":
        yield "It is the best reserve rule found, and pricing energy saves nothing against it."
    elif chosen.tuned_reserve or chosen.tuned_priced:
        yield against("the best reserve rule", chosen.reserve)
    yield against("sending at once", chosen.at_once)


def _targets(problem: SizingProblem, chosen: Point, assessment: Assessment) -> Iterator[str]:
    targets, estimate = problem.targets, chosen.best.estimate
    first_year, week = assessment.first_year, assessment.worst_week
    lines = [["target", "limit", "worst year", *["first year"] * bool(first_year), "worst week"]]
    # A first year that is only reported fails if its interval is wholly above the limit.
    fails = ~targets.are_met(first_year.values - first_year.halves) if first_year else None
    for place in targets.limited:
        cells = [targets.label(place), targets.text(place, targets.limits[place])]
        cells.append(targets.text(place, estimate.values[place], estimate.halves[place]))
        if first_year and fails is not None:
            cells.append(
                targets.text(place, first_year.values[place]) + " FAILS" * bool(fails[place])
            )
        lines.append([*cells, targets.text(place, week.values[place])])
    yield from in_columns(lines)
    if fails is None:
        yield "The first winter is not shown, since that takes a year of sunlight with dates."
    else:
        remedy = " It misses a target; set installed in [size] to size for it." * bool(fails.any())
        yield f"The first year follows {problem.requirements.installation}.{remedy}"
    yield (
        f"The worst week starts on {problem.calendar.day_name(week.start)}, and the charge falls "
        f"to {week.low / chosen.best.design.battery:.0%}. Targets apply only to years."
    )


def _margins(problem: SizingProblem, assessment: Assessment) -> Iterator[str]:
    required = problem.requirements.margins
    lines = [["margin", "passes up to", "required", "then fails"]]
    for name, (amount, fails_first) in assessment.margins.items():
        asked = amount_text(name, required[name]) if name in required else "-"
        failure = (
            "nothing, as far as was tried"
            if fails_first is None
            else problem.targets.label(fails_first)
        )
        lines.append([MARGINS[name][0], amount_text(name, amount), asked, failure])
    yield from in_columns(lines)
    if not required and assessment.margins["light"].amount < _THIN:
        yield (
            "The least design has little margin. Before ordering parts, ask for some in [size], "
            'as in margins = { light = "10 %", capacity = "20 %", gauge = "5 %" }.'
        )


def _cautions(findings: Findings, chosen: Point, assessment: Assessment) -> Iterator[str]:
    problem, calendar, other = (
        findings.problem,
        findings.problem.calendar,
        assessment.on_other_weeks,
    )
    more_runs = f" (the chosen one on {chosen.best.runs})" * (chosen.best.runs > RUNS)
    is_long = calendar.months > MONTHS
    yield (
        f"Each design was confirmed on {RUNS} runs of the whole trace{more_runs}, with its "
        f"95% intervals inside the targets{' in every twelve months on end' * is_long}."
    )
    if other is not None:
        more = other.design.battery / chosen.best.design.battery - 1
        needs = f"{_joules(other.design.battery * problem.unit)} ({more:+.0%})"
        yield (
            "The policy was tuned on the weather that judged it. One tuned on half of the weeks "
            f"needs {needs if other.passes else 'more than the largest battery'}."
        )
    if calendar.days < _NEARLY_A_YEAR:
        yield f"Caution: the trace has {calendar.days:.3g} days; a darker season would need more."
    elif not is_long:
        yield "Caution: this is one year of weather, and a darker one would need more."
    if left := [show(x.best.design.panel, "W") for x in findings.tried if not x.best.passes]:
        yield f"No battery in range was enough with {', '.join(left)}."
