"""The energy balance: a lower bound on the hardware that any policy needs.

It is a fluid model. Data is a steady flow, each packet at its node's lowest cost, and the queues
count as storage for the energy that their data will need. The demand that is then still unmet must
fit in the allowed loss and outage. With S the stored energy, the model is a finite dam:

    S'    = clip(S + harvest - leakage - need, 0, battery + queues)
    unmet = sum over slots of max(need + leakage - harvest - S, 0).

Idling cannot wait in a queue, so it must also fit by itself, in the battery alone.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import kernels
from esjax.judging.calendar import MONTHS
from esjax.sizing.evaluation import Design, Evaluator

_TRIED_AT_ONCE = 32  # sizes of panel or battery that one simulation tries side by side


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
        most = np.array([min(limit("loss", i), 1) * demand.rates[i] for i in order])
        lost = np.diff(np.minimum(np.cumsum(most), limit("loss") * demand.rates.sum()), prepend=0)
        idle = float(env.battery.idle_energy)
        asleep = min(limit("outage"), 1) * idle
        spared, need = float(lost @ demand.costs[order]) + asleep, float(demand.energy.sum()) + idle
        # For each dam: its need, the energy that its queues stand for, and what may go unmet.
        self._dams = (need, float(env.link.buffers @ demand.costs), spared), (idle, 0.0, asleep)
        self.load = need - spared

    def least_panel(self, design: Design, low: float, high: float) -> float | None:
        """About the least panel in a range that the bound allows with a design's battery."""
        panels = np.geomspace(low, high, _TRIED_AT_ONCE**2)
        return _first(panels, lambda tried: self._allows(design, tried, design.battery))

    def least_battery(self, design: Design, batteries: np.ndarray) -> int | None:
        """The least of these sorted batteries that the bound allows with a design's panel."""
        return _first(batteries, lambda tried: self._allows(design, design.panel, tried))

    def _allows(self, design: Design, panels: Any, batteries: Any) -> np.ndarray:
        calendar, required = self._problem.calendar, self._required
        sunlight = self._problem.sunlight(design.tilt, design.stops_in_frost, required.winter)
        # The bound holds wherever the years begin. It is tightest if they begin in the brightest
        # month, since no winter is then split between two years.
        first = 0
        if calendar.is_whole_years and calendar.months % MONTHS == 0:
            monthly = np.add.reduceat(sunlight, calendar.edges[:-1])
            first = int(monthly.reshape(-1, MONTHS).sum(0).argmax())
        is_new_year = np.zeros(len(sunlight), bool)
        is_new_year[calendar.edges[first:-1:MONTHS]] = True
        sizes = np.broadcast_arrays(
            (1 - required.light) * panels, (1 - required.capacity) * batteries
        )
        leakage, allowed = float(self._problem.env.battery.leakage), np.ones(_TRIED_AT_ONCE, bool)
        year, years = (
            calendar.lengths[calendar.years].sum(1).max(),
            math.ceil(calendar.months / MONTHS),
        )
        for need, queued, spared in self._dams:
            with jax.enable_x64():
                whole, yearly = np.asarray(
                    _unmet(sunlight, is_new_year, *sizes, need, leakage, queued)
                )
            allowed &= np.maximum(whole / years, yearly) <= spared * year + 1e-6
        return allowed


def _first(choices: np.ndarray, allows: Callable[[np.ndarray], np.ndarray]) -> Any:
    """The first choice that is allowed, given that all after it are too, or None."""
    while True:
        places = np.linspace(0, len(choices) - 1, _TRIED_AT_ONCE).round().astype(int)
        if not (allowed := allows(choices[places])).any():
            return None
        first = int(allowed.argmax())
        if first == 0 or places[first] - places[first - 1] == 1:
            return choices[places[first]].item()
        choices = choices[places[first - 1] : places[first] + 1]


@jax.jit
def _unmet(
    sunlight: Array, is_new_year: Array, panels: Array, batteries: Array, *flows: Array
) -> Array:
    """The unmet demand for energy, for each pair of a panel and a battery.

    Returns the total in one pass over the trace in the periodic steady state, and the most in any
    year that starts with full storage.
    """
    need, leakage, queued = flows

    def dam(panel: Array, battery: Array, refills: Array) -> Array:
        def slot(carry: tuple[Array, ...], given: tuple[Array, ...]) -> tuple[Any, None]:
            (stored, unmet, worst), (sun, is_new) = carry, given
            stored = jnp.where(is_new & refills, battery + queued, stored)
            unmet = jnp.where(is_new & refills, 0, unmet)
            # The battery holds at least what the queues cannot, and only that is sure to leak.
            stored += panel * sun - leakage * jnp.maximum(stored - queued, 0) - need
            unmet += jnp.maximum(-stored, 0)
            return (jnp.clip(stored, 0, battery + queued), unmet, jnp.maximum(worst, unmet)), None

        # If the second pass from empty runs short, so did the first, and all later ones repeat it.
        zero, weather = jnp.zeros_like(panel), (jnp.float64(sunlight), is_new_year)
        stored, unmet, _ = kernels.scan(slot, (zero, zero, zero), weather)[0]
        return kernels.scan(slot, (stored, jnp.where(refills, unmet, 0), zero), weather)[0][2]

    for_each_size = jax.vmap(dam, (0, 0, None))
    return jax.vmap(for_each_size, (None, None, 0))(panels, batteries, jnp.array([False, True]))
