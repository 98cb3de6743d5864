"""A closer look at the chosen design: its verdicts, its margins and its worst times."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from esjax.judging import years
from esjax.judging.calendar import DAY
from esjax.judging.simulation import Batch, Period, Simulation
from esjax.judging.targets import Tally, WorstYears
from esjax.sizing import reserve_family
from esjax.sizing.conditions import MARGINS, Condition
from esjax.sizing.evaluation import Design, Evaluator, Outcome

_STEP = 0.01  # the resolution of a margin that is a share
_CLOCK_STEP = 900  # seconds, unless a slot is longer
_WEEK = 7 * DAY
_MAX_PERIODS = 4000  # the most periods into which the trace is cut for the plot and the worst week
_FEWEST_DAYS = 30  # a shorter trace is followed slot by slot


class Margin(NamedTuple):
    """How far one margin may be raised while the others are as required."""

    amount: float  # the most with which the design was seen to pass
    fails_first: int | None  # the measure that fails one step further, or None if none ever does


class Extremes(NamedTuple):
    """The longest spells in any run and any year, in slots."""

    outage: float
    waits: np.ndarray  # (nodes,) of a packet


class Assessment(NamedTuple):
    """All that the report says of the chosen design.

    It is judged on the weather as *recorded*, and *as sized*: in the darker winter, with every
    required margin. The course and the worst week are as sized.
    """

    verdicts: list[dict[str, Any]]  # a row for each target
    margins: dict[str, Margin]
    recorded: Extremes
    as_sized: Extremes
    course_start: int  # a slot
    course: list[Period]  # day by day, through the first year if that is the worst
    worst_week: int  # its first slot
    high_floors: dict[int, Outcome]  # by node: how the design does with that floor lowered


def assess(evaluator: Evaluator, best: Outcome, margins: dict[str, Margin]) -> Assessment:
    """Assesses a design that passes."""
    problem, design = evaluator.problem, best.design
    targets, rolling = problem.targets, len(problem.calendar.years)
    tally = evaluator.years(design, Condition())
    steady = Tally(*(x[:rolling] for x in tally)).worst()
    first_year = np.full_like(steady.values, np.nan)
    if problem.installation:
        first_year = Tally(*(x[rolling:] for x in tally)).worst().values

    as_sized = _timed(evaluator, design, problem.required._replace(clock=0.0))
    start, course = _course(evaluator, as_sized)
    day, week = _worst_week(evaluator, course)
    verdicts = targets.rows(
        targets.are_met(np.fmax.reduce([steady.values, first_year, best.estimate.values])),
        value=steady.values,
        ci95=steady.halves,
        first_year=first_year,
        worst_week=week,
        as_sized=best.estimate.values,
    )
    high_floors = {}
    for node in range(problem.env.num_nodes) if design.rule.family == "reserve" else ():
        if lowered := reserve_family.lowered(evaluator, design, node):
            high_floors[node] = evaluator.judge(lowered)
    plain, worst = (
        _extremes(evaluator, x) for x in (_timed(evaluator, design, Condition()), as_sized)
    )
    week_start = start + day * int(course[0].slots[0])
    return Assessment(verdicts, margins, plain, worst, start, course, week_start, high_floors)


def recorded(evaluator: Evaluator, best: Outcome) -> WorstYears:
    """A design's measures in its worst year on the weather as recorded, with no margins."""
    return evaluator.changed(runs=best.runs).years(best.design, Condition()).worst()


def margin(evaluator: Evaluator, design: Design, name: str) -> Margin:
    """The largest margin of this name with which the design still passes, found by bisection."""
    step = max(_CLOCK_STEP, evaluator.problem.calendar.slot) if name == "clock" else _STEP
    required, most = getattr(evaluator.required, name), MARGINS[name][1]
    if name == "clock" and not design.reads_clock:
        return Margin(most, None)
    # Most margins are small, so the stride doubles from one step until the design fails.
    passed, failed, stride = int(required / step + 1e-9), round(most / step) + 1, 1
    failure: Outcome | None = None
    while failed - passed > 1:
        steps = (passed + failed) // 2 if failure else min(passed + stride, failed - 1)
        condition = evaluator.required.with_margin(name, steps * step)
        outcome = evaluator.changed(required=condition).judge(design)
        if outcome.passes:
            passed, stride = steps, 2 * stride
        else:
            failed, failure = steps, outcome
    amount = float(f"{max(passed * step, required):.12g}")
    return Margin(amount, None if failure is None else int(failure.errors.argmax()))


def _timed(evaluator: Evaluator, design: Design, condition: Condition) -> Simulation:
    simulation = evaluator.simulation(design, condition)
    return simulation._replace(device=dataclasses.replace(simulation.device, times_waits=True))


def _extremes(evaluator: Evaluator, simulation: Simulation) -> Extremes:
    calendar, first = evaluator.problem.calendar, evaluator.problem.installation
    periods = years.steady_months(simulation, calendar)
    periods += years.from_starts(simulation, calendar, first.starts if first else [])
    waits = np.max([period.longest_wait for period in periods], (0, 1))
    return Extremes(max(period.longest_outage.max() for period in periods), waits)


def _course(evaluator: Evaluator, simulation: Simulation) -> tuple[int, list[Period]]:
    """The first slot and the days of the whole trace, or of a first year that does worse."""
    calendar, first = evaluator.problem.calendar, evaluator.problem.installation
    means, _ = evaluator.tally(simulation, None).by_year()
    badness, rolling = evaluator.ratios(means).max(1), len(calendar.years)
    if first and badness[rolling:].max() > badness[:rolling].max() + 0.1:
        start = first.starts[badness[rolling:].argmax()]
        batch, slot, slots = Batch(simulation, start), start.slot, calendar.year_from(start.slot)
    else:
        batch, month = years.settled(simulation, calendar)
        batch.advance(calendar.lengths[month:] if month else [])
        slot, slots = 0, int(calendar.edges[-1])
    step = max(round(DAY / calendar.slot), 1) if calendar.days >= _FEWEST_DAYS else 1
    step *= -(-slots // (step * _MAX_PERIODS))
    return slot, batch.advance(np.diff([*range(0, slots, step), slots]))


def _worst_week(evaluator: Evaluator, periods: list[Period]) -> tuple[int, np.ndarray]:
    """The first period and the measures of the week with the largest sum of measures over limits.

    The least charge breaks a tie.
    """
    seconds = periods[0].slots[0] * evaluator.problem.calendar.slot
    count = int(np.clip(round(_WEEK / seconds), 1, len(periods)))

    def weeks(by_run: np.ndarray) -> np.ndarray:
        return np.lib.stride_tricks.sliding_window_view(by_run.mean(1), count, axis=0)

    numerators, denominators = (weeks(x).sum(-1) for x in evaluator.problem.targets.tally(periods))
    values = numerators / np.maximum(denominators, 1e-9)
    lows = weeks(np.array([period.low for period in periods])).min(-1)
    strain = np.maximum(evaluator.ratios(values), 0).sum(1).round(6)
    worst = int(np.lexsort((lows, -strain))[0])
    return worst, values[worst]
