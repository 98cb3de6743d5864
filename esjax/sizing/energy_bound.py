"""The energy balance: a lower bound on the hardware that any policy needs.

It is a fluid model. Data is a steady flow, each packet at its node's lowest cost, and the queues
count as storage for the energy that their data will need. The demand that is then still unmet must
fit in the allowed loss and outage. With S the stored energy, the model is a finite dam:

    S'    = clip(S + harvest - leakage - need, 0, battery + queues)
    unmet = sum over slots of max(need + leakage - harvest - S, 0).

Idling cannot wait in a queue, so it must also fit by itself, in the battery alone.
"""

import bisect
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import kernels
from esjax.judging.years import MONTHS
from esjax.sizing.evaluation import Evaluator
from esjax.sizing.parts import Design

_PANELS = 1024  # the sizes that stand for a range of panels


class _Dam(NamedTuple):
    need: float  # in a slot
    queued: float  # the energy that full queues stand for
    spared: float  # the part of the need that may go unmet
    leakage: float


class EnergyBound:
    """The energy-balance lower bound, in the light that a design must bear.

    Attributes:
      load: the least mean energy in a slot that the nodes and the idling can do with.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._problem, self._required = evaluator.problem, evaluator.required
        env, limit, demand = self._problem.env, self._problem.targets.limit, evaluator.demand
        # The allowed loss saves the most energy if the dearest packets are dropped first, up to
        # each node's own limit and the limit on all data together.
        order = np.argsort(-demand.costs)
        most_lost = np.array([min(limit("loss", i), 1) * demand.rates[i] for i in order])
        most_in_all = limit("loss") * demand.rates.sum()
        lost = np.diff(np.minimum(np.cumsum(most_lost), most_in_all), prepend=0)
        idle = float(env.battery.idle_energy)
        idling_spared = min(limit("outage"), 1) * idle  # by the allowed outage
        spared = float(lost @ demand.costs[order]) + idling_spared
        need = float(demand.energy.sum()) + idle
        queued, leakage = float(env.link.buffers @ demand.costs), float(env.battery.leakage)
        self._dams = _Dam(need, queued, spared, leakage), _Dam(idle, 0.0, idling_spared, leakage)
        self.load = need - spared

    def least_panel(self, design: Design, low: float, high: float) -> float | None:
        """About the least panel in a range that the bound allows with a design's battery."""
        panels = np.geomspace(low, high, _PANELS)
        # False sorts before True, so this is the first that is allowed.
        place = bisect.bisect(panels, False, key=lambda x: self._allows(design._replace(panel=x)))
        return panels[place].item() if place < len(panels) else None

    def least_battery(self, design: Design, sizes: np.ndarray) -> int | None:
        """The least of these sorted batteries that the bound allows with a design's panel."""
        place = bisect.bisect(sizes, False, key=lambda x: self._allows(design._replace(battery=x)))
        return sizes[place].item() if place < len(sizes) else None

    def _allows(self, design: Design) -> bool:
        """Whether the unmet demand of each dam is within what the targets allow in a year."""
        calendar, required = self._problem.calendar, self._required
        sunlight = self._problem.sunlight(design.tilt, design.stops_in_frost, required.winter)
        # The bound holds wherever the years begin. It is tightest if they begin in the brightest
        # month, since no winter is then split between two years.
        first_month = 0
        if calendar.is_whole_years and calendar.months % MONTHS == 0:
            monthly = np.add.reduceat(sunlight, calendar.edges[:-1])
            first_month = int(monthly.reshape(-1, MONTHS).sum(0).argmax())
        # If the second pass from empty runs short, so did the first, and all later ones repeat it.
        harvest = (1 - required.light) * design.panel * np.tile(sunlight, 2).astype(np.float64)
        never, yearly = np.zeros((2, len(harvest)), bool)
        new_years = calendar.edges[first_month:-1:MONTHS]
        yearly[new_years] = yearly[new_years + len(sunlight)] = True
        battery = (1 - required.capacity) * design.battery
        year_slots = calendar.lengths[calendar.years].sum(1).max()
        # Two cases must both fit: the mean year of the second pass, and the worst year if each
        # begins with a full dam.
        for dam in self._dams:
            with jax.enable_x64():
                steady = np.asarray(_unmet(dam, battery, harvest, never))
                refilled = np.asarray(_unmet(dam, battery, harvest, yearly))
            in_a_mean_year = steady[len(sunlight) :].sum() / math.ceil(calendar.months / MONTHS)
            from_full = np.add.reduceat(refilled, np.flatnonzero(yearly)).max()
            if max(in_a_mean_year, from_full) > dam.spared * year_slots + 1e-6:
                return False
        return True


@jax.jit
def _unmet(dam: _Dam, battery: float, harvest: Array, refills: Array) -> Array:
    """The unmet demand in each slot, for a dam that starts empty and is filled where `refills`."""
    need, queued, _, leakage = dam

    def slot(stored: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        gained, is_refilled = given
        stored = jnp.where(is_refilled, battery + queued, stored)
        # The battery holds at least what the queues cannot, and only that is sure to leak.
        stored += gained - leakage * jnp.maximum(stored - queued, 0) - need
        return jnp.clip(stored, 0, battery + queued), jnp.maximum(-stored, 0)

    return kernels.scan(slot, jnp.float64(0), (harvest, refills))[1]
