"""The search for the least battery for each panel, among three kinds of policy.

They are, from the simplest: sending at once, a tuned reserve rule, and the tuned priced policy. A
simpler one wins a tie.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from esjax.arrays.random_words import as_key
from esjax.model.arrivals.replay import Trace
from esjax.sizing import priced_family, reserve_family
from esjax.sizing.conditions import Condition
from esjax.sizing.energy_bound import EnergyBound
from esjax.sizing.evaluation import Design, Evaluator, Outcome
from esjax.sizing.priced_family import PricedRule
from esjax.sizing.reserve_family import ReserveRule
from esjax.sizing.simulation import RUNS
from esjax.sizing.specification import SizingProblem
from esjax.traces import split

_TIE = 0.03  # the share of the battery that the priced policy must save to be preferred
_ABOVE_BOUND = 1.3  # a cold start begins at this multiple of the energy bound
_NIGHT = 12 * 3600  # the first battery covers the load for at least this many seconds
_PANEL_SLACK = 1.03  # the first panel is this multiple of the energy bound, which none can reach
_PANEL_CROWDING = 1.5  # an exponent that packs the panels where the frontier is steepest
_PANEL_RESOLUTION = 1.04  # the ratio at which halving the gap between two panels stops
_RESOLUTION = 0.012  # the share within which the least battery of a fixed policy is found
_STRIDE, _STRIDE_GROWTH = 0.05, 3  # the first step in log(battery), and its factor of growth
_OFF_THE_ENDS = 0.2  # the least share by which a step narrows a bracket
_AT_ONCE_GUESS = 2.0  # sending at once is first guessed to need this multiple of the battery
_RETUNINGS = 2  # tuning is noisy, so the chosen panel's priced policy is tuned this often again
_PROMISING = 0.5  # a priced policy whose worst error is above this is not tuned again
_SAME_SHAPE = 0.6  # a battery below this share of the last panel's needs another shape of price
_TILT_STEPS = (20, 10, 5)  # degrees
_UNCERTAIN = 0.025  # more runs are made if the means would pass with this share less battery
_MAX_BATCHES, _MAX_SLOTS = 8, 20_000_000  # limits on those runs: batches, and slots in all
_CAPPED_ROOM = 0.5  # under a cap on senders, the share of a limit that is taken to be in reach
_GAUGE_ERRORS = (0.1, 0.05, 0.02)  # spare capacity is used to bear the largest of these that it can


class Point(NamedTuple):
    """What was found for one panel. Each battery is None if none in range is enough."""

    best: Outcome  # if it does not pass, the nearest to passing
    at_once: int | None  # the least battery if nodes send whenever they can
    reserve: int | None  # the least battery for a reserve rule
    bound: int | None  # the least that the energy balance allows
    tuned_reserve: Design | None  # before its battery was rounded up to a part
    tuned_priced: Outcome | None  # this and `tuned_reserve` warm-start the next panel


class Search:
    """The steps of the search. Each depends only on the problem and on its arguments."""

    def __init__(self, problem: SizingProblem, on_batch: Callable[[], None]) -> None:
        self.problem, self.batteries = problem, problem.batteries
        key = as_key(np.array([1, problem.seed], np.uint32))
        self.evaluator = evaluator = Evaluator(problem, key, on_batch)
        self.bound = EnergyBound(problem, evaluator.demand)
        self.at_once = ReserveRule.at_once(problem.env.num_nodes)
        self.top = int(problem.batteries[-1])
        # Of the conditions, only more traffic matters to a battery that is always full.
        self.endless = Design(math.inf, self.top, problem.first_tilt, self.at_once)
        loads = [x for x in evaluator.conditions if x.traffic or x == Condition()]
        self.with_endless_energy = {x: evaluator.estimate(self.endless, x) for x in loads}
        evaluator.unlimited = np.max([x.upper for x in self.with_endless_energy.values()], 0)
        if problem.env.max_senders:  # another order of service may then do better than this one
            most = _CAPPED_ROOM * problem.targets.limits
            evaluator.unlimited = np.minimum(evaluator.unlimited, most)

    @property
    def is_hopeless(self) -> bool:
        """Whether a node misses a target even with unlimited energy."""
        return not self.problem.targets.are_met(self.evaluator.unlimited).all()

    def panels(self) -> list[float]:
        """The panels that are worth trying. The largest always is."""
        sizes, tilt = self.problem.panels.sizes, self.problem.first_tilt
        # With a large battery the year's total counts, and a lower tilt gathers more of that.
        tilts = {tilt, tilt and tilt // 10 * 5}
        least = min(
            self.bound.least_panel(sizes[0], sizes[-1], self.top, x) or sizes[-1] for x in tilts
        )
        if not self.problem.panels.is_range:
            return sorted({x for x in sizes if x >= least / _PANEL_SLACK})
        least = least if least == sizes[0] else min(_PANEL_SLACK * least, sizes[-1])
        places = np.linspace(0, 1, self.problem.panel_count)[:-1] ** _PANEL_CROWDING
        rounded = np.clip(
            [_rounded(least * (sizes[-1] / least) ** x) for x in places], sizes[0], sizes[-1]
        )
        return sorted({*rounded.tolist(), sizes[-1]})

    def between(self, points: list[Point], chosen: Design) -> float | None:
        """The next panel of a bisection for the least one that works with the chosen battery.

        It is None once the gap is narrow, or if the battery shrinks smoothly as the panel grows.
        """
        below = [x.best for x in points if x.best.design.panel < chosen.panel]
        if not (below and self.problem.panels.is_range):
            return None
        is_stepped = not (self.problem.battery_parts.is_range and below[-1].passes)
        is_wide = chosen.panel > _PANEL_RESOLUTION * below[-1].design.panel
        middle = _rounded(math.sqrt(chosen.panel * below[-1].design.panel))
        return middle if is_stepped and is_wide else None

    def point(self, panel: float, last: Point | None) -> Point:
        """Finds the least battery for a panel, going on from what was found for another."""
        tilt = last.best.design.tilt if last else self.problem.first_tilt
        tuned = self._tuned_reserve(panel, tilt, last)
        design = tuned.design
        bound = self.bound.least_battery(panel, self.batteries, design.tilt)
        reserve = self._on_a_part(tuned)
        guess = _AT_ONCE_GUESS * design.battery
        if last and last.at_once and last.reserve:
            guess = reserve.design.battery * last.at_once / last.reserve
        at_once = self.least_battery(design._replace(rule=self.at_once), guess, self.top)
        best = min(at_once, reserve, key=lambda x: x.rank)
        simple = best.design.battery if best.passes else None

        priced = last.tuned_priced if last else None
        if bound and (most := self._priced_limit(simple)) >= bound:
            shrunk = bound / last.bound if last and last.bound else 1.0
            priced = self._priced(design, priced and priced.design.rule, shrunk, bound, most)
            best = min(best, priced, key=lambda x: x.rank)
        if last and last.best.passes and last.best.rank < best.rank:  # the frontier must not rise
            best = min(
                best,
                self.evaluator.judge(last.best.design._replace(panel=panel)),
                key=lambda x: x.rank,
            )
        if best.passes and isinstance(best.design.rule, ReserveRule):
            simple = best.design.battery
        once = at_once.design.battery if at_once.passes else None
        return Point(best, once, simple, bound, design if tuned.passes else None, priced)

    def polished(self, point: Point) -> Point:
        """Improves the chosen point, with work that would cost too much to do for every panel."""
        best, tuned, priced = point.best, point.tuned_reserve, point.tuned_priced
        most = self._priced_limit(point.reserve)
        for _ in range(_RETUNINGS):
            if priced and point.bound and most >= point.bound and priced.errors.max() < _PROMISING:
                priced = self._priced(best.design, priced.design.rule, 1.0, point.bound, most)
                best = min(best, priced, key=lambda x: x.rank)
        if tuned and tuned.battery < (1 - _RESOLUTION) * best.design.battery:
            best = self._tolerating_gauge_error(best, tuned)
        elif self.problem.battery_parts.is_range:
            best = self._on_more_runs(best)
        is_rule = isinstance(best.design.rule, ReserveRule)
        at_once = (
            best.design.battery if is_rule and not best.design.rule.floors.any() else point.at_once
        )
        return point._replace(
            best=best, at_once=at_once, reserve=best.design.battery if is_rule else point.reserve
        )

    def _tolerating_gauge_error(self, best: Outcome, tuned: Design) -> Outcome:
        """Uses a battery's spare capacity to make its reserve rule bear a gauge that reads high."""
        battery = best.design.battery
        for error in _GAUGE_ERRORS:
            conditions = [*self.evaluator.conditions, Condition(gauge=error)]
            evaluator = self.evaluator.changed(conditions=conditions)
            if evaluator.judge(best.design).passes:
                break
            found = reserve_family.tune(evaluator, tuned, 1, battery)
            if found.passes and (found := self._with_battery(evaluator, found, battery)).passes:
                return found
        return best

    def _on_more_runs(self, best: Outcome) -> Outcome:
        """Finds the battery again on more runs, if the width of the intervals decided it.

        That happens when a target hardly improves with the battery. The design would then be too
        large, and would move with the seed.
        """
        design, low = best.design, int(self.batteries[0])
        batches = min(_MAX_BATCHES, _MAX_SLOTS // (RUNS * self.problem.env.trace_length))
        smaller = design._replace(battery=round((1 - _UNCERTAIN) * design.battery))
        if batches < 2 or not low <= smaller.battery < design.battery:
            return best
        means = (self.evaluator.estimate(smaller, x).values for x in self.evaluator.conditions)
        if not all(self.problem.targets.are_met(x).all() for x in means):
            return best
        evaluator = self.evaluator.changed(runs=batches * RUNS)
        if isinstance(design.rule, ReserveRule) and design.rule.floors.any():
            found = reserve_family.tune(evaluator, smaller, low, self.top, is_near=True)
        else:
            found = self.least_battery(design, smaller.battery, self.top, evaluator)
        return found if found.passes else best

    def on_other_weeks(self, outcome: Outcome) -> Outcome:
        """A check for overfitting: the least battery under a policy tuned on half of the weeks."""
        design, whole = outcome.design, self.problem.sunlight(outcome.design.tilt)
        trace = Trace(whole / whole.max(), self.problem.env.harvest.cycle())
        halved = np.asarray(split(trace)[0].amounts) * whole.max()
        evaluator = self.evaluator.changed(sunlight=lambda _: halved)
        bound = self.bound.least_battery(design.panel, self.batteries, design.tilt) or self.top
        start = design._replace(battery=self._first_battery(bound))
        if isinstance(design.rule, PricedRule):
            start = start._replace(rule=PricedRule.first(len(evaluator.unlimited), start.battery))
            tuned = priced_family.tune(
                evaluator, start, True, self.top, evaluator.worst_year(start)
            )
        else:
            tuned = reserve_family.tune(
                evaluator, start._replace(rule=self.at_once), 1, self.top
            ).design
        return self.least_battery(tuned, design.battery, self.top)

    def least_battery(
        self,
        design: Design,
        guess: float,
        most: int,
        evaluator: Evaluator | None = None,
        stride: float = _STRIDE,
    ) -> Outcome:
        """The least battery up to `most` for a design's policy, or else the outcome at `most`.

        A reserve rule keeps its floors as shares of the battery.
        """
        evaluator, sizes = evaluator or self.evaluator, self.batteries[self.batteries <= most]

        def resized(battery: int) -> Design:
            if isinstance(design.rule, ReserveRule):
                return reserve_family.rescaled(design, battery)
            return design._replace(battery=battery)

        is_rough = stride > _RESOLUTION
        if is_rough and (
            excerpt := evaluator.worst_year(resized(int(np.clip(guess, sizes[0], most))))
        ):
            near = _least(lambda x: evaluator.judge(resized(x), excerpt), sizes, guess, stride)
            guess, stride = near.design.battery, _RESOLUTION / 2
        return _least(lambda x: evaluator.judge(resized(x)), sizes, guess, stride)

    def _first_battery(self, bound: int) -> int:
        """Where tuning starts. The bound can be tiny, since it counts the queues as storage."""
        night = self.bound.load * _NIGHT / self.problem.calendar.slot
        return int(np.clip(max(_ABOVE_BOUND * bound, night), 1, self.top))

    def _priced_limit(self, simple: int | None) -> int:
        """The largest battery with which the priced policy beats a simpler one's, or else 0."""
        smaller = self.batteries[self.batteries <= ((1 - _TIE) * simple if simple else self.top)]
        return int(smaller.max(initial=0))

    def _tuned_reserve(self, panel: float, tilt: float | None, last: Point | None) -> Outcome:
        """The reserve rule with the least battery of any size, at the best tilt if it is open."""
        bound = self.bound.least_battery(panel, self.batteries, tilt) or self.top
        start = Design(panel, self._first_battery(bound), tilt, self.at_once)
        if last and (before := last.tuned_reserve):
            shrunk = start.battery / self._first_battery(last.bound or self.top)
            battery = max(round(before.battery * shrunk), 1)
            start = reserve_family.rescaled(before._replace(panel=panel), min(battery, self.top))
        found = reserve_family.tune(self.evaluator, start, 1, self.top)
        if not found.passes and found.design.battery < self.top:
            # The tuner stopped short, and a larger battery may lead it to a solution.
            found = self.least_battery(found.design, found.design.battery, self.top)
            if found.passes:
                again = reserve_family.tune(self.evaluator, found.design, 1, self.top)
                found = min(found, again, key=lambda x: x.rank)
        if tilt is not None and (turned := self._at_best_tilt(found)).tilt != found.design.tilt:
            again = reserve_family.tune(self.evaluator, turned, 1, self.top)
            found = min(found, again, key=lambda x: x.rank)
        return found

    def _at_best_tilt(self, outcome: Outcome) -> Design:
        """The design at the tilt that gives its targets the most room, by a pattern search."""
        seen = {outcome.design.tilt or 0: outcome}

        def badness(tilt: float) -> float:
            if tilt not in seen:
                seen[tilt] = self.evaluator.judge(outcome.design._replace(tilt=tilt))
            return float(np.exp(seen[tilt].errors).sum())

        tilt = next(iter(seen))
        for step in _TILT_STEPS:
            while (
                best := min(tilt, max(tilt - step, 0), min(tilt + step, 90), key=badness)
            ) != tilt:
                tilt = best
        return seen[tilt].design

    def _on_a_part(self, tuned: Outcome) -> Outcome:
        """Moves a tuned reserve rule to the least battery that can really be chosen."""
        least = tuned.design.battery
        is_allowed = self.problem.battery_parts.is_range and least >= self.batteries[0]
        if is_allowed or not tuned.passes:
            return tuned
        for battery in self.batteries[self.batteries >= least][:3].tolist():
            if (found := self._with_battery(self.evaluator, tuned, battery)).passes:
                break
        return found

    @staticmethod
    def _with_battery(evaluator: Evaluator, tuned: Outcome, battery: int) -> Outcome:
        """A tuned reserve rule on a larger battery. It is tuned again if it no longer passes."""
        found = evaluator.judge(reserve_family.rescaled(tuned.design, battery))
        return (
            found
            if found.passes
            else reserve_family.tune(evaluator, found.design, battery, battery)
        )

    def _priced(
        self, design: Design, rule: PricedRule | None, shrunk: float, bound: int, most: int
    ) -> Outcome:
        """The priced policy's least battery up to `most`.

        `rule` is that of the last panel, whose energy bound was larger by `1 / shrunk`.
        """
        capacity = float(
            np.clip(rule.capacity * shrunk if rule else _ABOVE_BOUND * bound, bound, most)
        )
        fresh = PricedRule.first(len(self.evaluator.unlimited), capacity)
        is_new = rule is None or shrunk < _SAME_SHAPE
        if rule is not None:
            fresh = fresh._replace(multipliers=rule.multipliers)
        rule = fresh if rule is None or is_new else rule._replace(capacity=capacity)
        excerpt = self.evaluator.worst_year(design)
        design = design._replace(battery=round(capacity), rule=rule)
        design = priced_family.tune(self.evaluator, design, is_new, most, excerpt)
        return self.least_battery(design, design.battery, most, stride=_RESOLUTION / 2)


def _least(
    judge: Callable[[int], Outcome], sizes: np.ndarray, guess: float, stride: float
) -> Outcome:
    """The outcome of the least of some batteries that passes, or else of the largest.

    It brackets that battery with growing strides in its logarithm, and then narrows the bracket by
    false position on the worst error.
    """
    allowed, wanted = range(len(sizes)), math.log(max(guess, 1))
    ends: dict[bool, Outcome] = {}  # the nearest that passes, and the nearest that fails
    while allowed:
        place = int(
            np.clip(np.searchsorted(sizes, math.exp(wanted) - 1e-6), allowed[0], allowed[-1])
        )
        outcome = judge(int(sizes[place]))
        ends[outcome.passes] = outcome
        allowed = range(allowed.start, place) if outcome.passes else range(place + 1, allowed.stop)
        if len(ends) == 1:
            wanted = math.log(sizes[place]) + (-stride if outcome.passes else stride)
            stride *= _STRIDE_GROWTH
            continue
        low, high = (math.log(ends[x].design.battery) for x in (False, True))
        if high - low < _RESOLUTION:
            break
        above, below = (ends[x].errors.max() for x in (False, True))
        share = np.clip(above / max(above - below, 1e-9), _OFF_THE_ENDS, 1 - _OFF_THE_ENDS)
        wanted = low + share * (high - low)
    return ends.get(True) or ends[False]


def _rounded(panel: float) -> float:
    return float(f"{panel:.3g}")
