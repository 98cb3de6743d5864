"""A closer look at the chosen design: its verdicts, its margins and its worst times.

It is judged on the weather as *recorded*, and *as sized*: in the darker winter, with every required
margin.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from esjax.judging.simulation import Batch, Simulation, Start, Totals
from esjax.judging.years import DAY
from esjax.sizing import reserve_family
from esjax.sizing.conditions import MARGINS, Condition
from esjax.sizing.evaluation import Evaluator, Outcome
from esjax.sizing.parts import Design

_STEP = 0.01  # the resolution of a margin that is a share
_CLOCK_STEP = 900  # seconds, unless a slot is longer
_WEEK = 7 * DAY
_MAX_PERIODS = 4000  # the most periods into which the trace is cut for the plot and the worst week
_FEWEST_DAYS = 30  # a shorter trace is followed slot by slot


class Margin(NamedTuple):
    """How far one margin may be raised while the others are as required."""

    amount: float  # the most with which the design was seen to pass
    fails_first: int | None  # the measure that fails one step further, or None if none ever does


def margin(evaluator: Evaluator, design: Design, name: str) -> Margin:
    """The largest margin of this name with which the design still passes, found by bisection."""
    step = max(_CLOCK_STEP, evaluator.problem.calendar.slot) if name == "clock" else _STEP
    required, most = getattr(evaluator.required, name), MARGINS[name][1]
    if name == "clock" and design.rule.family != "priced":
        return Margin(most, None)  # only the priced policy reads the clock
    # Most margins are small, so the stride doubles from one step until the design fails.
    # `passing` and `failing` count steps, and the latter starts just beyond the most allowed.
    passing, failing, stride = int(required / step + 1e-9), round(most / step) + 1, 1
    failure: Outcome | None = None
    while failing - passing > 1:
        steps = (passing + failing) // 2 if failure else min(passing + stride, failing - 1)
        condition = evaluator.required._replace(**{name: steps * step})
        outcome = replace(evaluator, required=condition).judge(design)
        if outcome.passes:
            passing, stride = steps, 2 * stride
        else:
            failing, failure = steps, outcome
    amount = float(f"{max(passing * step, required):.12g}")
    return Margin(amount, None if failure is None else int(failure.errors.argmax()))


class Assessment:
    """All that the report and the plots say of a design that passes.

    Attributes:
      recorded, as_sized: the totals of each month and first year, with the packets' waits.
      course: the totals of each day as sized, from the slot `course_start`.
      worst_week: the first slot of the worst week of that course.
      verdicts: a row for each target.
      high_floors: the outcome of lowering a node's floor, for each that is above a laxer node's.
    """

    def __init__(self, evaluator: Evaluator, best: Outcome, margins: dict[str, Margin]) -> None:
        self.problem = problem = evaluator.problem
        self.evaluator, self.design, self.margins = evaluator, best.design, margins
        self.recorded = problem.simulate(self._timed(Condition()))
        as_sized = self._timed(problem.required._replace(clock=0.0))
        self.as_sized = problem.simulate(as_sized)
        self.course_start, self.course = self._course(as_sized)
        self.worst_week, in_that_week = self._worst_week()

        tally, num_rolling = evaluator.years(best.design, Condition()), len(problem.calendar.years)
        steady = tally.part(years=slice(num_rolling)).worst()
        first_year = np.full_like(steady.values, math.nan)
        if problem.installation:
            first_year = tally.part(years=slice(num_rolling, None)).worst().values
        worst = np.fmax.reduce([steady.values, first_year, best.estimate.values])
        self.verdicts = problem.targets.rows(
            problem.targets.are_met(worst),
            value=steady.values,
            ci95=steady.halves,
            first_year=first_year,
            worst_week=in_that_week,
            as_sized=best.estimate.values,
        )
        lowered = reserve_family.lowered(evaluator, best.design)
        self.high_floors = {node: evaluator.judge(design) for node, design in lowered.items()}

    def _timed(self, condition: Condition) -> Simulation:
        """The design's runs, with some deadline, so that the packets are timed."""
        runs = self.evaluator.simulation(self.design, condition)
        return runs._replace(device=replace(runs.device, deadlines=runs.device.deadlines or (1,)))

    def _course(self, simulation: Simulation) -> tuple[int, Totals]:
        """The first slot and the days of the whole trace, or of a first year that does worse."""
        calendar, installation = self.problem.calendar, self.problem.installation
        means, _ = self.problem.by_year(self.as_sized).estimates()
        rolling, first_years = np.split(self.evaluator.ratios(means).max(1), [len(calendar.years)])
        # A first year is shown only if its worst ratio to a limit is clearly higher.
        if installation and first_years.max() > rolling.max() + 0.1:
            start = installation.starts[first_years.argmax()]
            batch, slots = Batch(simulation, start), calendar.year_from(start.slot)
        else:
            batch, month = self.problem.warmed_up(simulation)
            if month > 0:  # go on to the start of the trace
                batch.advance(calendar.lengths[month:])
            start, slots = Start(), int(calendar.edges[-1])
        step = calendar.day if calendar.days >= _FEWEST_DAYS else 1
        step *= math.ceil(slots / (step * _MAX_PERIODS))  # slots in a period
        return start.slot, batch.advance(np.diff([*range(0, slots, step), slots]))

    def _worst_week(self) -> tuple[int, np.ndarray]:
        """The first slot and the measures of the week with the largest sum of measures over limits.

        The least charge breaks a tie.
        """
        course, length = self.course, int(self.course.slots[0, 0])
        per_week = max(round(_WEEK / (length * self.problem.calendar.slot)), 1)
        count = min(per_week, len(course.slots))

        def weeks(by_run: np.ndarray) -> np.ndarray:
            """The mean over the runs, with the periods of each possible week on a last axis."""
            return np.lib.stride_tricks.sliding_window_view(by_run.mean(1), count, axis=0)

        numerators, denominators = (weeks(x).sum(-1) for x in self.problem.targets.tally(course))
        values = numerators / np.maximum(denominators, 1e-9)
        strain = np.maximum(self.evaluator.ratios(values), 0).sum(1).round(6)
        worst = int(np.lexsort((weeks(course.low).min(-1), -strain))[0])
        return self.course_start + worst * length, values[worst]
