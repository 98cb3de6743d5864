"""The search for the least battery for each panel, among three kinds of policy.

They are, from the simplest: sending at once, a tuned reserve rule, and the tuned priced policy. A
simpler one wins a tie. Each is first given a battery of any size, and then one that can be chosen.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from esjax.judging.simulation import RUNS
from esjax.sizing import priced_family, reserve_family
from esjax.sizing.conditions import Condition
from esjax.sizing.energy_bound import EnergyBound
from esjax.sizing.evaluation import Demand, Evaluator, Outcome, best_of
from esjax.sizing.parts import Design
from esjax.sizing.reserve_family import ReserveRule
from esjax.sizing.specification import SizingProblem, in_steps

PRICED_SAVING = 0.1  # the share of the battery that the priced policy must save to be preferred
_ABOVE_BOUND = 1.3  # a cold start begins at this multiple of the energy bound
_NIGHT = 12 * 3600  # the first battery covers the load for at least this many seconds
_PANEL_SLACK = 1.03  # the first panel is this multiple of the energy bound, which none can reach
_PANEL_CROWDING = 1.5  # an exponent that packs the panels where the frontier is steepest
_PANEL_RESOLUTION = 1.04  # the ratio at which halving the gap between two panels stops
_RESOLUTION = 0.012  # the share within which the least battery of a fixed policy is found
_STRIDE, _STRIDE_GROWTH = 0.05, 3  # the first step in log(battery), and its factor of growth
_OFF_THE_ENDS = 0.2  # the least share by which a step narrows a bracket
_AT_ONCE_GUESS = 2.0  # sending at once is first guessed to need this multiple of the battery
_MOST_SAVING = 0.4  # no priced policy has been seen to save this share against a reserve rule
_PROMISING = 1.0  # nor to pass where that rule's worst error is above this
_TILT_STEPS = (20, 10, 5)  # degrees
_MAX_BATCHES, _MAX_SLOTS = 8, 20_000_000  # limits on the chosen design's runs, and on their slots
_CAPPED_ROOM = 0.5  # under a cap on senders, the share of a limit that is taken to be in reach
_GAUGE_ERRORS = (0.1, 0.05, 0.02)  # spare capacity is used to bear the largest of these that it can


class Point(NamedTuple):
    """What was found for one panel. Only `best` is held to the batteries that can be chosen."""

    best: Outcome  # if it does not pass, the nearest to passing
    at_once: Outcome  # with the least battery if nodes send whenever they can
    reserve: Outcome  # with the least battery for a reserve rule
    priced: Outcome | None  # None unless it was tuned
    bound: int | None  # the least battery that the energy balance allows

    def including(self, outcome: Outcome) -> "Point":
        """The point, with a further outcome wherever that is better than what it has."""
        family, point = outcome.design.rule.family, self._replace(best=best_of(self.best, outcome))
        if family == "priced":
            return point._replace(priced=best_of(self.priced or outcome, outcome))
        at_once = best_of(self.at_once, outcome) if family == "at once" else self.at_once
        return point._replace(at_once=at_once, reserve=best_of(self.reserve, outcome))

    def needed(self) -> dict[str, float]:
        """The least batteries, whatever can be bought. Each is NaN if none is enough."""

        def least(*outcomes: Outcome | None) -> float:
            return min((x.design.battery for x in outcomes if x and x.passes), default=math.nan)

        by_family = {"at once": self.at_once, "reserve": self.reserve, "priced": self.priced}
        return {
            "needed": least(by_family[self.best.design.rule.family], self.best),
            "reserve": least(self.reserve),
            "send_at_once": least(self.at_once),
            "balance": self.bound or math.nan,
        }


class Search:
    """The `points` found so far, and the steps that find more, which do not depend on those.

    `sizes` are the batteries of any size up to the `top` one, and `endless` is the outcome with a
    battery that is always full.
    """

    def __init__(self, problem: SizingProblem, on_batch: Callable[[], None]) -> None:
        self.problem, self.top, self.points = problem, problem.env.energy_buffer, list[Point]()
        self.sizes = in_steps(1, self.top)
        self.at_once = ReserveRule(np.zeros(problem.env.num_nodes))
        demand, limits = Demand(problem.env, problem.key), problem.targets.limits
        # Of the margins, only more traffic matters to a battery that is always full.
        busier = Condition(traffic=problem.required.traffic)
        evaluator = Evaluator(problem, demand, busier, np.zeros_like(limits), on_batch)
        always_full = Design(math.inf, self.top, problem.first_tilt, False, self.at_once)
        self.endless = evaluator.judge(always_full)
        unlimited = self.endless.estimate.upper
        if problem.env.max_senders:  # another order of service may then do better than this one
            unlimited = np.minimum(unlimited, _CAPPED_ROOM * limits)
        self.is_hopeless = not problem.targets.are_met(unlimited).all()
        self.evaluator = replace(evaluator, required=problem.required, unlimited=unlimited)
        self.bound = EnergyBound(self.evaluator)

    @property
    def tried(self) -> list[Point]:
        """The best point of each panel, from the smallest."""
        best: dict[float, Point] = {}
        for point in sorted(self.points, key=self._battery_rank):
            best.setdefault(point.best.design.panel, point)
        return [best[panel] for panel in sorted(best)]

    @property
    def frontier(self) -> list[Point]:
        """The points that pass, with no dearer a battery than a smaller panel needs."""
        points: list[Point] = []
        for point in (x for x in self.tried if x.best.passes):
            if not points or self._battery_rank(point) <= self._battery_rank(points[-1]):
                points.append(point)
        return points

    @property
    def chosen(self) -> Point | None:
        """The point of the frontier with the least cost."""
        return min(self.frontier, key=lambda x: self.problem.cost(x.best.design), default=None)

    def _battery_rank(self, point: Point) -> tuple[float, float, int]:
        """A sort key: by how far a point fails, and then by its battery's price and size."""
        (shortfall, size), (_, battery) = point.best.rank, self.problem.parts_of(point.best.design)
        return shortfall, battery.price if self.problem.panels.is_priced else 0, size

    def panels(self) -> list[float]:
        """The panels that are worth trying. The largest always is."""
        sizes, tilt = self.problem.panels.sizes, self.problem.first_tilt
        # With a large battery the year's total counts, and a lower tilt gathers more of that.
        # So half the tilt, rounded down to 5 degrees, is tried too.
        designs = (
            Design(0.0, int(batteries[-1]), x, stops_in_frost, None)
            for stops_in_frost, batteries in self.problem.batteries.items()
            for x in {tilt, tilt and tilt // 10 * 5}
        )
        least = min(self.bound.least_panel(x, sizes[0], sizes[-1]) or sizes[-1] for x in designs)
        if not self.problem.panels.is_range:
            return sorted({x for x in sizes if x >= least / _PANEL_SLACK})
        least = least if least == sizes[0] else min(_PANEL_SLACK * least, sizes[-1])
        places = np.linspace(0, 1, self.problem.panel_count)[:-1] ** _PANEL_CROWDING
        spread = [rounded(least * (sizes[-1] / least) ** x) for x in places]
        return sorted({*np.clip(spread, sizes[0], sizes[-1]).tolist(), sizes[-1]})

    def between(self, chosen: Design) -> float | None:
        """The next panel of a bisection for the least one that works with the chosen battery.

        It is None once the gap is narrow, or if the battery shrinks smoothly as the panel grows.
        """
        smaller = [x.best for x in self.points if x.best.design.panel < chosen.panel]
        if not (smaller and self.problem.panels.is_range):
            return None
        below = max(smaller, key=lambda x: x.design.panel)
        is_smooth = self.problem.battery_parts[chosen.stops_in_frost].is_range and below.passes
        if is_smooth or chosen.panel <= _PANEL_RESOLUTION * below.design.panel:
            return None
        return rounded(math.sqrt(chosen.panel * below.design.panel))

    def point(self, panel: float, stops_in_frost: bool, last: Point | None) -> Point:
        """Finds the least battery of one kind for a panel, going on from another panel's."""
        tilt = last.best.design.tilt if last else self.problem.first_tilt
        reserve = self._tuned_reserve(Design(panel, 1, tilt, stops_in_frost, self.at_once), last)
        design, ratio = reserve.design, _AT_ONCE_GUESS
        if last:
            ratio = last.at_once.design.battery / last.reserve.design.battery
        at_once = self.least_battery(design._replace(rule=self.at_once), ratio * design.battery)
        best = best_of(self._on_a_part(at_once), self._on_a_part(reserve))
        bound = self.bound.least_battery(design, self.sizes)
        point = Point(best, at_once, best_of(at_once, reserve), None, bound)
        return self.no_worse_than(point, last) if last else point

    def no_worse_than(self, point: Point, other: Point) -> Point:
        """The point, with another panel's design if that is better. So the frontier cannot rise."""
        is_alike = other.best.design.stops_in_frost == point.best.design.stops_in_frost
        if not (is_alike and other.best.passes and other.best.rank < point.best.rank):
            return point
        same = other.best.design._replace(panel=point.best.design.panel)
        return point.including(self.evaluator.judge(same))

    def priced_batteries(self, point: Point) -> np.ndarray:
        """The batteries with which a priced policy would be preferred, and may be within reach."""
        batteries = self.problem.batteries[point.best.design.stops_in_frost]
        batteries, simple = batteries[batteries >= (point.bound or math.inf)], point.reserve
        # If no reserve rule passes, only the largest is tried, and only if one came near.
        if not simple.passes:
            return batteries[-1:] if simple.errors.max() < _PROMISING else batteries[:0]
        savings = 1 - batteries / simple.design.battery
        return batteries[(savings >= PRICED_SAVING) & (savings <= _MOST_SAVING)]

    def with_priced(self, point: Point) -> Point:
        """The point, with a priced policy tuned for one of its `priced_batteries`."""
        most, design = int(self.priced_batteries(point)[-1]), point.reserve.design
        installation = self.problem.installation
        first_year = installation.starts[0] if installation else None
        excerpt = self.evaluator.worst_year(design) or first_year
        tuned = priced_family.tune(self.evaluator, design._replace(battery=most), excerpt)
        priced = self.least_battery(tuned, tuned.battery, most)
        best = best_of(point.best, self._on_a_part(priced)) if priced.passes else point.best
        return point._replace(best=best, priced=priced)

    def polished(self, point: Point) -> Point:
        """Improves the chosen point, with work that would cost too much to do for every panel."""
        best, evaluator = point.best, self.evaluator
        stops_in_frost = best.design.stops_in_frost
        # A reserve rule passes with a clearly smaller battery, so the chosen one has some to spare.
        if point.reserve.rank < (0, (1 - _RESOLUTION) * best.design.battery):
            evaluator, best = self._tolerating_gauge_error(best, point.reserve.design)
            point = point._replace(reserve=self._on_more_runs(point.reserve, self.sizes))
        elif self.problem.battery_parts[stops_in_frost].is_range:
            best = self._on_more_runs(best, self.problem.batteries[stops_in_frost])
            evaluator = replace(evaluator, runs=best.runs)
        best = reserve_family.in_order(evaluator, best)
        return point.including(best)._replace(best=best)

    def least_battery(self, design: Design, guess: float, most: int | None = None) -> Outcome:
        """The least battery up to `most` for a design's policy, or else the outcome at `most`."""
        evaluator, sizes = self.evaluator, self.sizes[self.sizes <= (most or self.top)]
        stride = _STRIDE
        # On a long trace, search the worst year alone first, and then confirm in small strides.
        if excerpt := evaluator.worst_year(_resized(design, int(np.clip(guess, 1, sizes[-1])))):
            near = _least(lambda x: evaluator.judge(_resized(design, x), excerpt), sizes, guess)
            guess, stride = near.design.battery, _RESOLUTION / 2
        return _least(lambda x: evaluator.judge(_resized(design, x)), sizes, guess, stride)

    def _tolerating_gauge_error(self, best: Outcome, tuned: Design) -> tuple[Evaluator, Outcome]:
        """Uses a battery's spare capacity to make its reserve rule bear a gauge that reads high."""
        battery, required = best.design.battery, self.problem.required
        for error in (x for x in _GAUGE_ERRORS if x > required.gauge):
            evaluator = replace(self.evaluator, required=required._replace(gauge=error))
            if evaluator.judge(best.design).passes:
                return evaluator, best
            trial = reserve_family.tune(evaluator, tuned, 1, battery)
            if trial.passes and (trial := _on_battery(evaluator, trial.design, battery)).passes:
                return evaluator, trial
        return self.evaluator, best

    def _on_more_runs(self, best: Outcome, sizes: np.ndarray) -> Outcome:
        """Finds the battery of a simple policy again among these sizes, on more runs.

        Where a target hardly improves with the battery, the width of its interval decides. The
        design would then be too large, and would move with the seed and with the unit.
        """
        design = best.design
        batches = min(_MAX_BATCHES, _MAX_SLOTS // (RUNS * self.problem.env.trace_length))
        smaller = design._replace(battery=round((1 - _RESOLUTION) * design.battery))
        if batches < 2 or design.rule.family == "priced" or smaller.battery < sizes[0]:
            return best
        evaluator = replace(self.evaluator, runs=batches * RUNS)
        if design.rule.family == "reserve":
            outcome = reserve_family.tune(evaluator, smaller, sizes[0], sizes[-1], is_near=True)
        else:
            outcome = _least(lambda x: evaluator.judge(_resized(design, x)), sizes, smaller.battery)
        return best_of(outcome, best)

    def _first_battery(self, bound: int | None) -> int:
        """Where tuning starts. The bound can be tiny, since it counts the queues as storage."""
        night = self.bound.load * _NIGHT / self.problem.calendar.slot
        return int(np.clip(max(_ABOVE_BOUND * (bound or self.top), night), 1, self.top))

    def _tuned_reserve(self, design: Design, last: Point | None) -> Outcome:
        """The reserve rule with the least battery, at the best tilt if that is open."""
        first_battery = self._first_battery(self.bound.least_battery(design, self.sizes))
        start = design._replace(battery=first_battery)
        if last and last.reserve.passes:  # scale the last panel's design as the first guess scales
            before = last.reserve.design._replace(panel=design.panel)
            battery = round(before.battery * first_battery / self._first_battery(last.bound))
            start = _resized(before, int(np.clip(battery, 1, self.top)))
        tune = functools.partial(reserve_family.tune, self.evaluator, least=1, most=self.top)
        outcome = tune(start)
        if not outcome.passes and outcome.design.battery < self.top:
            # The tuner stopped short, and a larger battery may lead it to a solution.
            outcome = self.least_battery(outcome.design, outcome.design.battery)
            outcome = best_of(outcome, tune(outcome.design)) if outcome.passes else outcome
        if design.tilt is not None and (retilted := self._at_best_tilt(outcome)) is not outcome:
            outcome = best_of(outcome, tune(retilted.design))
        return outcome

    def _at_best_tilt(self, outcome: Outcome) -> Outcome:
        """The design at the tilt that gives its targets the most room, by a pattern search."""
        tilt = outcome.design.tilt or 0
        by_tilt = {tilt: outcome}

        def badness(tilt: float) -> float:
            if tilt not in by_tilt:
                by_tilt[tilt] = self.evaluator.judge(outcome.design._replace(tilt=tilt))
            return float(np.exp(by_tilt[tilt].errors).sum())

        for step in _TILT_STEPS:
            before = None
            while tilt != before:
                before = tilt
                tilt = min(tilt, max(tilt - step, 0), min(tilt + step, 90), key=badness)
        return by_tilt[tilt]

    def _on_a_part(self, tuned: Outcome) -> Outcome:
        """Moves a policy to the least battery that can really be chosen."""
        design, stops_in_frost = tuned.design, tuned.design.stops_in_frost
        batteries = self.problem.batteries[stops_in_frost]
        if self.problem.battery_parts[stops_in_frost].is_range and design.battery >= batteries[0]:
            return tuned
        larger = batteries[batteries >= design.battery]
        if not (tuned.passes and len(larger)):
            return self.evaluator.judge(_resized(design, int(batteries[-1])))
        # Up to three parts are tried. If all fail, the outcome is that of the last.
        for battery in larger[:3].tolist():
            if (outcome := _on_battery(self.evaluator, design, battery)).passes:
                break
        return outcome


def _resized(design: Design, battery: int) -> Design:
    """A design with another battery. A reserve rule keeps its floors as shares of it."""
    rule = design.rule
    if isinstance(rule, ReserveRule):
        rule = ReserveRule(np.rint(rule.floors * battery / design.battery))
    return design._replace(battery=battery, rule=rule)


def _on_battery(evaluator: Evaluator, design: Design, battery: int) -> Outcome:
    """A policy on a larger battery: with its floors as shares, as they are, or tuned again."""
    outcome = evaluator.judge(_resized(design, battery))
    if not outcome.passes and design.rule.family == "reserve":
        outcome = evaluator.judge(design._replace(battery=battery))
        if not outcome.passes:
            outcome = reserve_family.tune(evaluator, outcome.design, battery, battery)
    return outcome


def _least(
    judge: Callable[[int], Outcome], sizes: np.ndarray, guess: float, stride: float = _STRIDE
) -> Outcome:
    """The outcome of the least of some batteries that passes, or else of the largest.

    It brackets that battery with growing strides in its logarithm, and then narrows the bracket by
    false position on the worst error.
    """
    places, log_aim = range(len(sizes)), math.log(max(guess, 1))
    ends: dict[bool, Outcome] = {}  # the nearest that passes, and the nearest that fails
    while places:
        nearest = int(np.searchsorted(sizes, math.exp(log_aim) - 1e-6))
        place = min(max(nearest, places[0]), places[-1])
        outcome = judge(int(sizes[place]))
        ends[outcome.passes] = outcome
        places = range(places.start, place) if outcome.passes else range(place + 1, places.stop)
        if len(ends) == 1:  # there is no bracket yet
            log_aim = math.log(sizes[place]) + (-stride if outcome.passes else stride)
            stride *= _STRIDE_GROWTH
            continue
        low, high = (math.log(ends[x].design.battery) for x in (False, True))
        if high - low < _RESOLUTION:
            break
        failing_error, passing_error = (ends[x].errors.max() for x in (False, True))
        crossing = failing_error / max(failing_error - passing_error, 1e-9)
        share = np.clip(crossing, _OFF_THE_ENDS, 1 - _OFF_THE_ENDS)
        log_aim = low + share * (high - low)
    return ends.get(True) or ends[False]


def rounded(number: float) -> float:
    """A panel or a price, to three digits."""
    return float(f"{number:.3g}")
