"""Judging a design: its measures in each year, under each condition that it must meet.

Every design meets the same arrivals (common random numbers). A verdict is therefore repeatable,
and a search for the least battery does not get to try its luck again at each step.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from esjax.judging import years
from esjax.judging.calendar import MONTHS
from esjax.judging.simulation import EVERY_RUN, RUNS, Controller, Device, Simulation, Start
from esjax.judging.targets import Tally, WorstYears
from esjax.sizing.conditions import Condition
from esjax.sizing.demand import Demand
from esjax.sizing.specification import SizingProblem

_MAX_ERROR = 2.0  # errors are clipped to this size, so that a measure of 0 has a finite one
_LEAST_ROOM = 1e-7  # the least denominator in `Evaluator.ratios`
_NEARLY_WORST = 0.05  # years whose errors are this near count as equally bad


class Design(NamedTuple):
    """A panel, a battery and a policy."""

    panel: float  # watts; with an infinite one, the battery is always full
    battery: int  # units
    tilt: float | None  # None unless the search chooses it
    stops_in_frost: bool  # the battery is a cell, and the scenario sets no cut-off of its own
    rule: Any  # a `ReserveRule` or a `PricedRule`, whose modules import this one

    @property
    def reads_clock(self) -> bool:
        """Whether its policy depends on the time of day."""
        return bool(self.rule.family == "priced")


class Outcome(NamedTuple):
    """How a design did, under the worst of the conditions that it must meet."""

    design: Design
    estimate: WorstYears
    errors: np.ndarray  # (measures,) as from `Evaluator.errors`
    passes: bool  # the whole interval of every target is within its limit
    runs: int  # on which it was judged

    @property
    def rank(self) -> tuple[float, int]:
        """A sort key: designs that pass come first by battery, then the rest by worst error."""
        return 0 if self.passes else 1 + max(self.errors.max(), 0), self.design.battery


def best_of(*outcomes: Outcome) -> Outcome:
    """The outcome with the best rank. The first wins a tie."""
    return min(outcomes, key=lambda outcome: outcome.rank)


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluator:
    """Simulates the designs of one problem.

    An *excerpt* is the start of one year of a long trace, on which tuning is cheaper.

    Attributes:
      required: the condition that a design must bear.
      unlimited: the measures with a battery that is always full.
      on_batch: is called for each simulation.
      runs: how many independent runs judge a design, a multiple of `RUNS`.
    """

    problem: SizingProblem
    demand: Demand
    required: Condition
    unlimited: np.ndarray
    on_batch: Callable[[], None]
    runs: int = RUNS

    def changed(self, **attributes: Any) -> "Evaluator":
        """A copy with other values of some attributes."""
        return dataclasses.replace(self, **attributes)

    def simulation(
        self, design: Design, condition: Condition, controller: Controller | None = None
    ) -> Simulation:
        """The runs of a design. A `controller` takes the place of the design's own."""
        self.on_batch()
        problem, battery, panel = self.problem, design.battery, design.panel
        sunlight = problem.sunlight(design.tilt, design.stops_in_frost, condition.winter)
        if math.isinf(panel):
            sunlight, panel = np.ones_like(sunlight), 1e30
        # An error of less than a slot still counts as one.
        clock = np.sign(condition.clock) * math.ceil(abs(condition.clock) / problem.calendar.slot)
        device = Device(
            problem.env,
            capacity=np.int32((1 - condition.capacity) * battery),
            full=np.int32(battery),
            sunlight=sunlight,
            panel=np.float32((1 - condition.light) * panel),
            gauge=np.int32(math.ceil(condition.gauge * battery)),
            clock=np.int32(clock),
            traffic=np.float32(condition.traffic) if condition.traffic else None,
            deadlines=problem.targets.deadlines,
        )
        return Simulation(device, controller or design.rule.controller(self), problem.key)

    def tally(
        self, simulation: Simulation, excerpt: Start | None, passes: int = years.MAX_PASSES
    ) -> Tally:
        """The totals of every year that counts, or of an excerpt's year alone."""
        calendar, targets = self.problem.calendar, self.problem.targets
        if excerpt:
            return targets.tally(years.from_starts(simulation, calendar, [excerpt]))
        return years.tally(simulation, calendar, targets, self.problem.installation, passes)

    def years(self, design: Design, condition: Condition, excerpt: Start | None = None) -> Tally:
        """The `tally` of a design under one condition, on all the `runs`."""
        simulation = self.simulation(design, condition)
        batches = (simulation._replace(numbers=EVERY_RUN + x) for x in range(0, self.runs, RUNS))
        return Tally.joined([self.tally(x, excerpt) for x in batches], axis=1)

    def judge(self, design: Design, excerpt: Start | None = None) -> Outcome:
        """A design's outcome under the required condition."""
        cases = self.required.cases(design.reads_clock)
        estimate = Tally.joined([self.years(design, x, excerpt) for x in cases]).worst()
        passes = bool(self.problem.targets.are_met(estimate.upper).all())
        return Outcome(design, estimate, self.errors(estimate.upper), passes, self.runs)

    def ratios(self, values: np.ndarray) -> np.ndarray:
        """Each measure over its limit, with both counted from what unlimited energy would give.

        A delay of 20 minutes is far from a limit of 16 if no policy can do better than 15.
        """
        room = np.maximum(self.problem.targets.limits - self.unlimited, _LEAST_ROOM)
        return (values - self.unlimited) / room

    def errors(self, values: np.ndarray) -> np.ndarray:
        """The logarithms of the `ratios`, which are above 0 where a target is missed."""
        return np.log(np.clip(self.ratios(values), *np.exp([-_MAX_ERROR, _MAX_ERROR])))

    def worst_year(self, design: Design) -> Start | None:
        """The year in which a design comes nearest to failing, or None for a short trace."""
        calendar, targets = self.problem.calendar, self.problem.targets
        if calendar.months < 2 * MONTHS:
            return None
        simulation = self.simulation(design, self.required._replace(clock=0.0))
        months, capacity = years.steady_months(simulation, calendar), simulation.device.capacity
        tallies = [targets.tally(months).summed(calendar.years)]
        starts = [
            Start(
                int(calendar.edges[month]), months[month - 1].charge.mean() / max(int(capacity), 1)
            )
            for month in calendar.years[:, 0]
        ]
        if first := self.problem.installation:
            tallies.append(targets.tally(years.from_starts(simulation, calendar, first.starts)))
            starts += first.starts
        means, halves = Tally.joined(tallies).by_year()
        badness = self.ratios(means + halves).max(1)
        # Several years hold the same bad winter. The one that starts fullest owes least to the
        # months before it, so it stays a fair test while the design changes.
        is_bad = badness >= badness.max() - _NEARLY_WORST * abs(badness.max())
        return max((x for x, bad in zip(starts, is_bad) if bad), key=lambda x: x.charge)
