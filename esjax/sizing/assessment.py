"""What the chosen design can bear: its margins, its first winter and its worst week."""

from typing import NamedTuple

import numpy as np

from esjax.sizing.calendar import DAY
from esjax.sizing.conditions import MARGINS, Condition
from esjax.sizing.evaluation import MAX_PASSES, Design, Evaluator, Outcome, settle
from esjax.sizing.simulation import Period
from esjax.sizing.targets import Estimate

_STEP = 0.01  # the resolution of a margin that is a share
_CLOCK_STEP = 900  # seconds, unless a slot is longer
_WEEK = 7 * DAY
_MAX_PERIODS = 4000  # the most periods into which the trace is cut for the plot and the worst week
_FEWEST_DAYS = 30  # a shorter trace is followed slot by slot


class Margin(NamedTuple):
    """How far one condition, such as the light, may worsen while all else is as specified."""

    amount: float  # the most with which the design was seen to pass
    fails_first: int | None  # the measure that fails one step further, or None if none ever does


class Week(NamedTuple):
    """The seven days in which the targets are under the most strain."""

    start: int  # a slot
    values: np.ndarray  # (measures,) within the week
    low: float  # the least charge, as a mean over the runs


def margin(evaluator: Evaluator, design: Design, name: str) -> Margin:
    """The largest margin of this name with which the design still passes, found by bisection."""
    step = max(_CLOCK_STEP, evaluator.calendar.slot) if name == "clock" else _STEP
    required, most = evaluator.problem.requirements.margins.get(name, 0.0), MARGINS[name][1]
    if name == "clock" and not design.rule.controller(evaluator).reads_clock:
        return Margin(most, None)
    # Most margins are small, so the stride doubles from one step until the design fails.
    passed, failed, stride = int(required / step + 1e-9), round(most / step) + 1, 1
    failure: Outcome | None = None
    while failed - passed > 1:
        steps = (passed + failed) // 2 if failure else min(passed + stride, failed - 1)
        outcome = evaluator.judge(design, conditions=Condition.with_margin(name, steps * step))
        if outcome.passes:
            passed, stride = steps, 2 * stride
        else:
            failed, failure = steps, outcome
    amount = float(f"{max(passed * step, required):.12g}")
    return Margin(amount, None if failure is None else int(failure.errors.argmax()))


def first_year(evaluator: Evaluator, design: Design) -> Estimate | None:
    """The measures in the worst first year after an installation, if the trace can show one."""
    installation = evaluator.problem.requirements.installation
    return installation and evaluator.estimate(design, installation)


def course(evaluator: Evaluator, design: Design) -> list[Period]:
    """The totals of each day in one pass over the trace, after a warm-up."""
    calendar, batch = evaluator.calendar, evaluator.batch(design, Condition())
    months = settle(batch, calendar, MAX_PASSES)
    while next(months)[0] < calendar.months - 1:
        pass
    slots = calendar.edges[-1]
    step = max(round(DAY / calendar.slot), 1) if calendar.days >= _FEWEST_DAYS else 1
    step *= -(-slots // (step * _MAX_PERIODS))
    return [batch.advance(x) for x in np.diff(np.r_[0:slots:step, slots])]


def worst_week(evaluator: Evaluator, periods: list[Period]) -> Week:
    """The week with the largest sum of measures over limits. The least charge breaks a tie."""
    count = np.clip(round(_WEEK / (periods[0].slots * evaluator.calendar.slot)), 1, len(periods))

    def weekly(totals: np.ndarray) -> np.ndarray:
        running = np.cumsum(np.pad(totals.mean(1), [(1, 0), (0, 0)]), 0)
        return running[count:] - running[:-count]

    numerators, denominators = map(weekly, evaluator.targets.tally(periods))
    values = numerators / np.maximum(denominators, 1e-9)
    lows = np.array([period.low.mean() for period in periods])
    lows = np.lib.stride_tricks.sliding_window_view(lows, count).min(1)
    strain = np.maximum(evaluator.ratios(values), 0).sum(1).round(6)
    worst = np.lexsort((lows, -strain))[0]
    return Week(int(worst * periods[0].slots), values[worst], float(lows[worst]))
