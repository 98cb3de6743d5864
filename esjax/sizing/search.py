"""The least battery for each panel."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from esjax.arrays.random_words import as_key
from esjax.model.arrivals.process import Process
from esjax.model.arrivals.replay import Trace
from esjax.sizing import simulation, tuning
from esjax.sizing.calendar import Calendar
from esjax.sizing.demand import Demand
from esjax.sizing.energy_bound import Balance
from esjax.sizing.priced_family import Pricing
from esjax.sizing.simulation import Designs, Fleet
from esjax.sizing.specification import SizingProblem
from esjax.sizing.targets import ratios
from esjax.sizing.tuning import Tuned
from esjax.traces import split

FIRST_ROUNDS, LATER_ROUNDS = 25, 10  # of tuning, from nothing and from the panel before
PASSES = 30  # of warm-up at most, for a confirmation
_CONFIDENCE = float(special.stdtrit(simulation.SIZE - 1, 0.975)) / simulation.SIZE**0.5
_ALIKE = 0.6  # a battery below this share of the last one wants another shape of price
_RUNGS, _MOST_ATTEMPTS = 8, 12
_NEAR = 0.03  # a battery this near one that fails, or a measure this near its limit, will do
_RUNS = np.arange(simulation.SIZE)


class Design(NamedTuple):
    """Hardware and a policy, and what they did on fresh arrivals in each measure's worst year."""

    panel: float  # watts
    battery: int
    tuned: Tuned
    is_simple: bool  # it sends whenever it can, and `tuned` is not used
    passes: bool
    values: np.ndarray  # (measures,)
    halves: np.ndarray  # of their 95% intervals
    years: np.ndarray  # which those were

    @classmethod
    def untried(cls, panel: float, tuned: Tuned) -> "Design":
        """A policy on the battery that it was tuned for."""
        return cls(panel, round(tuned.capacity), tuned, False, False, *[np.zeros(0)] * 3)


class Point(NamedTuple):
    """What was found for one panel."""

    design: Design  # if it does not pass, the nearest to passing
    simple: int | None  # the least battery when nodes send whenever they can
    bound: int | None  # the least that the energy balance allows
    tuned: Tuned  # for the next panel to go on from


class Search:
    """The steps of the search for one brief. Each depends on its arguments and the seed alone."""

    def __init__(self, brief: SizingProblem, report: Callable[[], None]) -> None:
        self.brief, self.report = brief, report
        self.key = as_key(np.array([1, brief.seed], np.uint32))
        self.demand = Demand.of(brief.env, self.key)
        self.balance = Balance(brief, self.demand)
        self.calendar = Calendar.of(brief.env.trace_length, brief.slot)

    def panels(self) -> list[float]:
        """Those worth trying, closest where the frontier is steepest. The largest always is."""
        given, count = self.brief.panels, self.brief.tries
        least = self.balance.least_panel(given[0], given[-1]) or given[-1]
        if not count:
            return sorted({x for x in given if x >= least / 1.02})
        least = least if least == given[0] else min(1.03 * least, given[-1])
        spaced = least * (given[-1] / least) ** np.linspace(0, 1, count) ** 1.5
        rounded = np.clip([float(f"{x:.3g}") for x in spaced[:-1]], given[0], given[-1])
        return sorted({*rounded.tolist(), given[-1]})

    def point(self, number: int, panel: float, last: Point | None) -> Point:
        """Tunes a policy for a panel, going on from the next smaller, and finds its battery."""
        keys = jax.random.split(jax.random.fold_in(self.key, 1 + number), 4)
        bound, top = self.balance.least_battery(panel), int(self.brief.batteries[-1])
        shrunk = (bound or top) / (last.bound or top) if last else 1
        harvest = self.brief.harvest(panel)
        if not (last and last.design.passes):
            tuned = self._tune_anew(harvest, bound or top, keys[0])
        elif shrunk < _ALIKE:
            start = Tuned.first(self.brief, max(last.tuned.capacity * shrunk, 1))
            start = start._replace(multipliers=last.tuned.multipliers)
            tuned = self._tune(harvest, start, keys[0], FIRST_ROUNDS - 3, 1.0)
        else:
            start = last.tuned._replace(capacity=max(last.tuned.capacity * shrunk, 1))
            tuned = self._tune(harvest, start, keys[0], LATER_ROUNDS, 0.4)
        own = self._least(Design.untried(panel, tuned), keys[1])
        known = last and last.simple
        guess, width = (known * shrunk, 0.4) if known else (2 * own.battery, 1.0)
        simple = own._replace(battery=max(round(guess), 1), is_simple=True)
        simple = self._least(self._locate(simple, width, keys[2]), keys[2])
        found = [own, simple]
        if last and last.design.passes and min(map(self._rank, found)) > self._rank(last.design):
            found.append(self._confirm(last.design._replace(panel=panel), keys[3]))
        return Point(
            min(found, key=self._rank), simple.battery if simple.passes else None, bound, tuned
        )

    def hindsight(self, design: Design) -> Design:
        """The design again, under a policy that was tuned from nothing on half of the weeks."""
        keys, whole = (
            jax.random.split(jax.random.fold_in(self.key, 0)),
            self.brief.harvest(design.panel),
        )
        harvest = self.brief.replay(split(Trace(whole.amounts[:, 0], whole.period))[0].amounts)
        tuned = self._tune_anew(harvest, self.balance.least_battery(design.panel) or 1, keys[0])
        return self._least(design._replace(tuned=tuned), keys[1])

    def pricing(self, tuned: Tuned) -> Pricing:
        """The plans of a tuned policy."""
        return Pricing.of(self.brief, self.demand, tuned.weights(self.brief, self.demand))

    def fleet(self, design: Design, key: Array) -> Fleet:
        """Runs of one design."""
        designs = design.tuned.designs(design.battery, _RUNS)._replace(is_simple=design.is_simple)
        return self._fleet(design.panel, self.pricing(design.tuned), designs, key)

    def _fleet(self, panel: float, pricing: Pricing, designs: Designs, key: Array) -> Fleet:
        self.report()
        return Fleet(self.brief.env, self.brief.harvest(panel), pricing, designs, key)

    def _ratios(self, design: Design) -> np.ndarray:
        return ratios(design.values + design.halves, self.brief.limits)

    def _rank(self, design: Design) -> tuple[float, int]:
        return 0 if design.passes else self._ratios(design).max(), design.battery

    def _tune(
        self, harvest: Process, start: Tuned, key: Array, rounds: int, boldness: float
    ) -> Tuned:
        return tuning.tune(
            self.brief, self.demand, harvest, start, key, rounds, boldness, self.report
        )

    def _tune_anew(self, harvest: Process, bound: int, key: Array) -> Tuned:
        start = Tuned.first(self.brief, min(1.2 * bound, self.brief.batteries[-1]))
        return self._tune(harvest, start, key, FIRST_ROUNDS, 1.0)

    def _locate(self, design: Design, width: float, key: Array) -> Design:
        """The design with about the battery that it needs, from ladders of batteries."""
        (low, high), pricing = np.log(self.brief.batteries[[0, -1]]), self.pricing(design.tuned)
        centre = np.clip(math.log(design.battery), low, high)
        for _ in range(12 * (low < high)):
            logs = np.linspace(max(centre - width, low), min(centre + width, high), _RUNGS)
            each = simulation.SIZE // _RUNGS
            designs = design.tuned.designs(np.repeat(np.rint(np.exp(logs)), each), _RUNS % each)
            designs = designs._replace(is_simple=design.is_simple)
            tally = self._fleet(design.panel, pricing, designs, key).tally(self.calendar)
            rungs = (tally.runs(slice(x, x + each)) for x in range(0, simulation.SIZE, each))
            errors = np.array([_error(x.ratios(self.brief.limits, _CONFIDENCE)) for x in rungs])
            if not 0 < (failed := int(np.sum(errors > 0))) < _RUNGS:
                end, width = logs[-1 if failed else 0], 2 * width
                centre = np.clip(end + (0.8 if failed else -0.8) * width, low, high)
                if end in (low, high):
                    break
                continue
            centre = _crossing(
                *zip(logs[failed - 1 :], np.sort(errors)[::-1][failed - 1 : failed + 1])
            )
            if (width := width / 4) < 0.12:
                break
        return design._replace(battery=round(math.exp(centre)))

    def _least(self, design: Design, key: Array) -> Design:
        """Tries batteries near the design's, each on fresh arrivals, until one just passes."""
        sizes, wanted, stride = self.brief.batteries, math.log(design.battery), 0.25
        best, ends = None, {}  # the logarithms of a battery and its error, by whether it passed
        allowed = range(len(sizes))
        for attempt in range(_MOST_ATTEMPTS):
            place = int(
                np.clip(np.searchsorted(sizes, math.exp(wanted) - 1e-6), allowed[0], allowed[-1])
            )
            place = allowed[-1] if attempt == _MOST_ATTEMPTS - 1 else place
            design = self._confirm(
                design._replace(battery=int(sizes[place])), jax.random.fold_in(key, attempt)
            )
            error = _error(self._ratios(design))
            ends[design.passes] = math.log(design.battery), error
            if design.passes:
                best, allowed = design, range(allowed.start, place)
            else:
                allowed = range(place + 1, allowed.stop)
            is_close = len(ends) == 2 and ends[True][0] - ends[False][0] < _NEAR
            if not allowed or (best and (is_close or ends[True][1] > -_NEAR or attempt >= 5)):
                break
            if len(ends) == 2:
                wanted = _crossing(ends[False], ends[True])
            else:
                change = np.clip(error + _NEAR / 2, -0.4, 0.4) * stride
                wanted, stride = math.log(design.battery) + change, 3 * stride
        return best or design

    def _confirm(self, design: Design, key: Array) -> Design:
        """The design, judged on runs of its own. The whole of each interval must pass."""
        tally = self.fleet(design, key).tally(self.calendar, PASSES)
        years, values, deviations = tally.worst_year(_CONFIDENCE)
        halves = _CONFIDENCE * deviations
        passes = bool(np.all(values + halves <= self.brief.limits * (1 + 1e-9)))
        return design._replace(passes=passes, values=values, halves=halves, years=years)


def _error(ratios: np.ndarray) -> float:
    """The logarithm of the worst, which is above 0 if a target is missed."""
    return float(np.log(np.clip(ratios.max(), 0.1, 10)))


def _crossing(failed: tuple[float, float], passed: tuple[float, float]) -> float:
    """Where the error is 0, between two pairs of a place and its error. It keeps off the ends."""
    share = np.clip(failed[1] / max(failed[1] - passed[1], 1e-9) + 0.05, 0.25, 0.75)
    return float(failed[0] + share * (passed[0] - failed[0]))
