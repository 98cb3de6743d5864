"""The least battery for each panel."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from esjax.arrays.words import as_key
from esjax.model.process import Process
from esjax.model.replay import Trace
from esjax.sizing import fleet, tuning
from esjax.sizing.balance import Balance
from esjax.sizing.brief import Brief
from esjax.sizing.calendar import Calendar
from esjax.sizing.demand import Demand
from esjax.sizing.fleet import Designs, Fleet
from esjax.sizing.pricing import Pricing
from esjax.sizing.targets import Tally
from esjax.sizing.tuning import Tuned
from esjax.traces import split

FIRST_ROUNDS, LATER_ROUNDS = 24, 10  # of tuning, from nothing and from the panel before
PASSES = 30  # of warm-up at most, for a confirmation
_CONFIDENCE = float(special.stdtrit(fleet.SIZE - 1, 0.975)) / fleet.SIZE**0.5
_RUNS = np.arange(fleet.SIZE)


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


class Point(NamedTuple):
    """What was found for one panel."""

    design: Design  # if it does not pass, the nearest to passing
    simple: int | None  # the least battery when nodes send whenever they can
    bound: int | None  # the least that the energy balance allows
    tuned: Tuned  # for the next panel to go on from


class Search:
    """The steps of the search for one brief. Each depends on its arguments and the seed alone."""

    def __init__(self, brief: Brief, report: Callable[[], None]) -> None:
        self.brief, self.report = brief, report
        self.key = as_key(np.array([1, brief.scenario.run.seed], np.uint32))
        self.demand = Demand.of(brief.env, self.key)
        self.balance = Balance(brief, self.demand)
        self.calendar = Calendar.of(brief.env.record, brief.slot)

    def panels(self) -> list[float]:
        """Those worth trying, closest where the frontier is steepest. The largest always is."""
        given, count = self.brief.panels, self.brief.count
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
        if last and last.design.passes:
            start = last.tuned._replace(capacity=max(last.tuned.capacity * shrunk, 1))
            tuned = self._tune(self.brief.harvest(panel), start, keys[0], LATER_ROUNDS, 0.5)
        else:
            tuned = self._tune_anew(self.brief.harvest(panel), bound or top, keys[0])
        own = self._least(panel, tuned, False, tuned.capacity, 0.12, keys[1])
        known = last and last.simple
        guess, width = (known * shrunk, 0.4) if known else (2 * own.battery, 1.0)
        simple = self._least(panel, tuned, True, guess, width, keys[2])
        found = [own, simple]
        if last and last.design.passes and min(map(self._rank, found)) > self._rank(last.design):
            found.append(self._confirm(last.design._replace(panel=panel), keys[3]))
        return Point(
            min(found, key=self._rank), simple.battery if simple.passes else None, bound, tuned
        )

    def hindsight(self, design: Design) -> Design:
        """The design again, under a policy that was tuned from nothing on half of the weeks."""
        keys, harvest = (
            jax.random.split(jax.random.fold_in(self.key, 0)),
            self.brief.harvest(design.panel),
        )
        half = split(Trace(harvest.amounts[:, 0], harvest.period))[0].amounts
        harvest = dataclasses.replace(harvest, amounts=np.float32(half)[:, None])  # type: ignore[index]
        tuned = self._tune_anew(harvest, self.balance.least_battery(design.panel) or 1, keys[0])
        return self._least(design.panel, tuned, False, design.battery, 0.2, keys[1])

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

    def _rank(self, design: Design) -> tuple[float, int]:
        excess = np.max((design.values + design.halves) / np.maximum(self.brief.limits, 1e-9))
        return 0 if design.passes else excess, design.battery

    def _tune(self, harvest: Process, start: Tuned, key: Array, *effort: Any) -> Tuned:
        return tuning.tune(self.brief, self.demand, harvest, start, key, *effort, self.report)

    def _tune_anew(self, harvest: Process, bound: int, key: Array) -> Tuned:
        start = Tuned.first(self.brief, min(1.2 * bound, self.brief.batteries[-1]))
        return self._tune(harvest, start, key, FIRST_ROUNDS, 1.0)

    def _least(
        self, panel: float, tuned: Tuned, is_simple: bool, guess: float, width: float, key: Array
    ) -> Design:
        """Closes in on a policy's least battery, and raises that until fresh arrivals confirm it."""
        sizes, pricing = self.brief.batteries, self.pricing(tuned)
        low, high = np.log(sizes[[0, -1]])
        centre, count = np.clip(math.log(guess), low, high), 8
        for stage in range(16 * (len(sizes) > 1)):
            logs = np.linspace(max(centre - width, low), min(centre + width, high), count)
            each = fleet.SIZE // count
            batteries = np.repeat(np.rint(np.exp(logs)), each)
            designs = tuned.designs(batteries, _RUNS % each + fleet.SIZE * stage)
            tried = self._fleet(panel, pricing, designs._replace(is_simple=is_simple), key)
            centre = _crossing(logs, tried.tally(self.calendar), self.brief.limits)
            if centre in (low, high) or count == 4:
                break
            if centre in (logs[0], logs[-1]):
                width *= 2
                centre = np.clip(centre + math.copysign(0.8 * width, centre - logs[1]), low, high)
            elif width > 0.4:
                width /= 4
            else:
                width, count = max(width / 4, 0.04), 4
        nothing = np.zeros(0)
        design = Design(panel, 0, tuned, is_simple, False, nothing, nothing, nothing)
        for attempt in range(1, 16):
            wanted = max(np.exp(centre) * (1 - 1e-9), design.battery + 1)
            battery = int(sizes[min(np.searchsorted(sizes, wanted), len(sizes) - 1)])
            design = self._confirm(
                design._replace(battery=battery), jax.random.fold_in(key, 2**31 + attempt)
            )
            if design.passes or battery == sizes[-1]:
                break
            centre += 0.0075 * 2**attempt
        return design

    def _confirm(self, design: Design, key: Array) -> Design:
        """The design, judged on runs of its own. The whole of each interval must pass."""
        tally = self.fleet(design, key).tally(self.calendar, PASSES)
        years, values, deviations = tally.worst_year(_CONFIDENCE)
        halves = _CONFIDENCE * deviations
        passes = bool(np.all(values + halves <= self.brief.limits * (1 + 1e-9)))
        return design._replace(passes=passes, values=values, halves=halves, years=years)


def _crossing(logs: np.ndarray, tally: Tally, limits: np.ndarray) -> float:
    """Where the worst ratio falls to 1, among batteries that each have an equal share of runs."""
    each = fleet.SIZE // len(logs)
    shares = (tally.runs(slice(first, first + each)) for first in range(0, fleet.SIZE, each))
    ratios = [share.ratios(limits, tuning.MARGIN).max() for share in shares]
    errors = np.minimum.accumulate(np.log(np.clip(ratios, 0.05, 20)))
    if not (failed := int(np.sum(errors > 0))) or failed == len(logs):
        return logs[-1 if failed else 0]
    before, after = errors[failed - 1 : failed + 1]
    return logs[failed - 1] + (logs[1] - logs[0]) * min(before / (before - after), 0.999)
