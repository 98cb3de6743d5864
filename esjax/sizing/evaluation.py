"""Judging a design: its measures in each rolling year, under each condition that it must meet.

Every design meets the same arrivals (common random numbers). A verdict is therefore repeatable,
and a search for the least battery does not get to try its luck again at each step.
"""

import copy
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.arrivals.replay import Replay
from esjax.sizing.calendar import MONTHS, Calendar
from esjax.sizing.conditions import Condition
from esjax.sizing.demand import Demand
from esjax.sizing.simulation import RUNS, Batch, Controller, Period
from esjax.sizing.specification import SizingProblem
from esjax.sizing.targets import Estimate, Tally

MAX_PASSES = 30  # the most passes over the whole trace in a warm-up
EVERY_RUN = np.arange(RUNS)
_SETTLED = 0.01  # the warm-up ends once a pass adds less than this share of the battery
_MAX_ERROR = 2.0  # errors are clipped to this size, so that a measure of 0 has a finite one
_LEAST_ROOM = 1e-7  # the least denominator in `Evaluator.ratios`
_NEARLY_WORST = 0.05  # years whose errors are this near count as equally bad


class Design(NamedTuple):
    """A panel, a battery and a policy."""

    panel: float  # watts
    battery: int  # units
    tilt: float | None  # None unless the search chooses it
    rule: Any  # a `ReserveRule` or a `PricedRule`


class Outcome(NamedTuple):
    """How a design did."""

    design: Design
    estimate: Estimate  # as specified, with no margin
    errors: np.ndarray  # (measures,) as from `Evaluator.errors`, under the worst condition
    passes: bool  # the whole interval of every target is within its limit, under every condition
    runs: int = RUNS  # on which it was judged

    @property
    def rank(self) -> tuple[float, int]:
        """A sort key: designs that pass come first by battery, then the rest by worst error."""
        return 0 if self.passes else 1 + max(self.errors.max(), 0), self.design.battery


class Excerpt(NamedTuple):
    """One year of a long trace. Tuning on it alone is cheaper than on the whole."""

    start: int  # a slot
    charge: float  # at that slot, as a share of the capacity


class Evaluator:
    """Simulates the designs of one problem.

    Attributes:
      conditions: those that a design must pass.
      runs: how many independent runs judge a design, a multiple of `RUNS`.
      sunlight: gives the harvest of one watt for a tilt.
      unlimited: the measures with a battery that is always full, under the worst condition.
    """

    def __init__(self, problem: SizingProblem, key: Array, on_batch: Callable[[], None]) -> None:
        self.problem, self.key, self._on_batch = problem, key, on_batch
        self.targets, self.calendar = problem.targets, problem.calendar
        self.conditions, self.runs = problem.requirements.conditions, RUNS
        self.sunlight: Callable[[float | None], np.ndarray] = problem.sunlight
        self.demand = Demand.of(problem.env, key)
        self.unlimited = np.zeros_like(self.targets.limits)

    def changed(self, **attributes: Any) -> "Evaluator":
        """A copy with other values of some attributes."""
        twin = copy.copy(self)
        vars(twin).update(attributes)
        return twin

    def batch(
        self,
        design: Design,
        condition: Condition,
        controller: Controller | None = None,
        numbers: np.ndarray = EVERY_RUN,
        excerpt: Excerpt = Excerpt(0, 0.0),  # noqa: B008
    ) -> Batch:
        """New runs of a design. A `controller` takes the place of the design's own."""
        self._on_batch()
        env, battery = self.problem.env, design.battery
        amounts = (1 - condition.light) * self.sunlight(design.tilt)
        is_endless = np.isinf(design.panel)
        amounts = np.full_like(amounts, MAX_UNITS - 2) if is_endless else design.panel * amounts
        assert isinstance(env.harvest, Replay)
        harvest = dataclasses.replace(env.harvest, amounts=amounts.astype(np.float32)[:, None])
        controller = dataclasses.replace(
            controller or design.rule.controller(self),
            gauge=np.int32(np.ceil(condition.gauge * battery)),
            full=np.int32(battery),
            clock=np.int32(_whole_slots(condition.clock / self.calendar.slot) % len(amounts)),
        )
        capacity = int((1 - condition.capacity) * battery)
        return Batch(
            dataclasses.replace(env, harvest=harvest),
            controller,
            capacity,
            self.key,
            numbers,
            self.targets.deadlines,
            excerpt.start,
            round(excerpt.charge * capacity),
            condition.traffic,
        )

    def tally(
        self,
        design: Design,
        condition: Condition,
        excerpt: Excerpt | None = None,
        controller: Controller | None = None,
        numbers: np.ndarray = EVERY_RUN,
        passes: int = MAX_PASSES,
    ) -> Tally:
        """The totals of each year under a condition, or of an excerpt's year alone."""
        if not (excerpt or condition.month):
            batch = self.batch(design, condition, controller, numbers)
            months = steady_months(batch, self.calendar, passes)
            return self.targets.tally(months).summed(self.calendar.years)
        years = [excerpt] if excerpt else []
        if condition.month:
            years = [Excerpt(x, condition.charge) for x in self.calendar.starts_of(condition.month)]
        periods = [
            self.batch(design, condition, controller, numbers, year).advance(
                self.calendar.year_from(year.start).sum()
            )
            for year in years
        ]
        return self.targets.tally(periods)

    def estimate(
        self, design: Design, condition: Condition, excerpt: Excerpt | None = None
    ) -> Estimate:
        """Each measure in its worst year under a condition, from all the `runs`."""
        numbers = np.arange(self.runs).reshape(-1, RUNS)
        return Tally.joined(
            [self.tally(design, condition, excerpt, None, x) for x in numbers], 1
        ).worst()

    def judge(
        self,
        design: Design,
        excerpt: Excerpt | None = None,
        conditions: Sequence[Condition] | None = None,
    ) -> Outcome:
        """A design's outcome under the required conditions, or under those given."""
        conditions = list(conditions or self.conditions)
        if not design.rule.controller(self).reads_clock:
            conditions = list(dict.fromkeys(x._replace(clock=0.0) for x in conditions))
        estimates = [self.estimate(design, x, excerpt) for x in conditions]
        upper = np.max([x.upper for x in estimates], 0)
        passes = bool(self.targets.are_met(upper).all())
        return Outcome(design, estimates[0], self.errors(upper), passes, self.runs)

    def ratios(self, values: np.ndarray) -> np.ndarray:
        """Each measure over its limit, with both counted from what unlimited energy would give.

        A delay of 20 minutes is far from a limit of 16 if no policy can do better than 15.
        """
        room = np.maximum(self.targets.limits - self.unlimited, _LEAST_ROOM)
        return (values - self.unlimited) / room

    def errors(self, values: np.ndarray) -> np.ndarray:
        """The logarithms of the `ratios`, which are above 0 where a target is missed."""
        return np.log(np.clip(self.ratios(values), *np.exp([-_MAX_ERROR, _MAX_ERROR])))

    def worst_year(self, design: Design) -> Excerpt | None:
        """The year in which a design comes nearest to failing, or None for a short trace."""
        if self.calendar.months < 2 * MONTHS:
            return None
        months = steady_months(self.batch(design, Condition()), self.calendar)
        means, halves = self.targets.tally(months).summed(self.calendar.years).by_year()
        badness = self.ratios(means + halves).max(1)
        firsts = self.calendar.years[:, 0]
        charges = np.array([months[first - 1].charge.mean() for first in firsts]) / design.battery
        # Several years hold the same bad winter. The one that starts fullest owes least to the
        # months before it, so it stays a fair test while the design changes.
        is_bad = badness >= badness.max() - _NEARLY_WORST * abs(badness.max())
        year = np.argmax(np.where(is_bad, charges, -1))
        return Excerpt(int(self.calendar.edges[firsts[year]]), float(charges[year]))


def settle(batch: Batch, calendar: Calendar, passes: int) -> Iterator[tuple[int, Period]]:
    """Warms a batch up, and returns the months that follow, each with its index in the calendar.

    A battery that has been full has forgotten its first charge. One that has not must have stopped
    gaining from pass to pass. Starting empty can only make a design look worse.
    """
    lengths = itertools.cycle(enumerate(np.diff(calendar.edges)))
    months = ((month, batch.advance(slots)) for month, slots in lengths)
    was_full, before = np.zeros(RUNS, bool), np.zeros(RUNS)
    for month, period in itertools.islice(months, passes * calendar.months):
        was_full |= period.high >= batch.capacity
        if was_full.all():
            break
        if month == calendar.months - 1:
            if np.mean((period.charge - before) * ~was_full) < _SETTLED * batch.capacity:
                break
            before = period.charge
    return months


def steady_months(batch: Batch, calendar: Calendar, passes: int = MAX_PASSES) -> list[Period]:
    """The totals of each month of the trace, from one whole pass after the warm-up."""
    counted = dict(itertools.islice(settle(batch, calendar, passes), calendar.months))
    return [counted[month] for month in range(calendar.months)]


def _whole_slots(slots: float) -> int:
    """Rounds away from 0, so that an error of less than a slot still counts."""
    return int(np.sign(slots) * np.ceil(abs(slots) - 1e-9))
