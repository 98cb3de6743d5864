"""The energy balance: a lower bound on the hardware that any policy needs.

It is a fluid model. Data is a steady flow, each packet at its node's lowest cost, and the queues
count as storage for the energy that their data will need. The demand that is then still unmet must
fit in the allowed loss. With S the stored energy, the model is a finite dam:

    S'    = clip(S + harvest - drain - need, 0, battery + queues)
    unmet = sum over slots of max(need + drain - harvest - S, 0).
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.sizing.calendar import MONTHS
from esjax.sizing.demand import Demand
from esjax.sizing.specification import SizingProblem

_TRIED_AT_ONCE = 32  # sizes of panel or battery that one simulation tries side by side


class EnergyBound:
    """The energy-balance lower bound, for one sizing problem.

    Attributes:
      load: the least mean energy in a slot that the nodes and the idling can do with.
    """

    def __init__(self, problem: SizingProblem, demand: Demand) -> None:
        env, limit, calendar = problem.env, problem.targets.limit, problem.calendar
        self._sunlight = problem.sunlight
        # The bound holds wherever the years begin. It is tightest if they begin in the brightest
        # month, since no winter is then split between two years.
        first = 0
        if calendar.is_whole_years and calendar.months % MONTHS == 0:
            monthly = np.add.reduceat(problem.sunlight(None), calendar.edges[:-1])
            first = int(monthly.reshape(-1, MONTHS).sum(0).argmax())
        starts = calendar.edges[first:-1:MONTHS]
        self._is_new_year = np.isin(np.arange(calendar.edges[-1]), starts)
        self._year = np.diff(calendar.edges)[calendar.years].sum(1).max()  # slots, at most
        self._years = math.ceil(calendar.months / MONTHS)
        # The allowed loss saves the most energy if the dearest packets are dropped first, up to
        # each node's own limit and the limit on all data together.
        order = np.argsort(-demand.costs)
        most = np.array([min(limit("loss", i), 1) * demand.rates[i] for i in order])
        lost = np.diff(np.minimum(np.cumsum(most), limit("loss") * demand.rates.sum()), prepend=0)
        self._spared = float(lost @ demand.costs[order])
        self._idle, self._outage = float(env.battery.idle_energy), min(limit("outage"), 1)
        self._need, self._leakage = float(demand.energy.sum()), float(env.battery.leakage)
        self._queued = float(env.link.buffers @ demand.costs)
        self.load = self._need - self._spared + self._idle

    def least_panel(self, low: float, high: float, battery: int, tilt: float | None) -> Any:
        """About the least panel in a range that the bound allows with this battery, or None."""
        panels = np.geomspace(low, high, _TRIED_AT_ONCE**2)
        return _first(panels, lambda tried: self._allows(tried, battery, tilt))

    def least_battery(self, panel: float, batteries: np.ndarray, tilt: float | None) -> Any:
        """The least of these sorted batteries that the bound allows with this panel, or None."""
        return _first(batteries, lambda tried: self._allows(panel, tried, tilt))

    def _allows(self, panels: Any, batteries: Any, tilt: float | None) -> np.ndarray:
        def fits(need: float, idle: float, spared: float) -> np.ndarray:
            sizes = np.broadcast_arrays(np.float64(panels), np.float64(batteries))
            weather = self._sunlight(tilt), self._is_new_year
            with jax.enable_x64():
                flows = need, idle, self._leakage, self._queued
                whole, yearly = map(np.asarray, _unmet(*weather, *sizes, *flows))
            allowance = spared * self._year + 1e-6
            return (whole <= self._years * allowance) & (yearly <= allowance)

        allowed = fits(self._need, self._idle, self._spared)
        if self._outage < 1:  # idling is then a need like any other
            spared = self._spared + self._outage * (self._idle + 1)
            allowed &= fits(self._need + self._idle, 0.0, spared)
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
) -> tuple[Array, Array]:
    """The unmet demand for energy, for each pair of a panel and a battery.

    Returns the total in one pass over the trace in the periodic steady state, and the most in any
    year that starts with full storage.
    """
    need, idle, leakage, queued = flows
    room = batteries + queued

    def slot(carry: Any, given: Any) -> Any:
        (stored, unmet, worst), (sun, is_new) = carry, given
        restart = is_new & np.array([[False], [True]])
        stored, unmet = jnp.where(restart, room[None], stored), jnp.where(restart, 0, unmet)
        # The battery holds at least what the queues cannot, and only that is sure to drain.
        charge, harvest = jnp.maximum(stored - queued, 0), (sun * panels)[None]
        stored += harvest - leakage * charge - jnp.minimum(idle, charge + harvest) - need
        unmet += jnp.maximum(-stored, 0)
        return (jnp.clip(stored, 0, room[None]), unmet, jnp.maximum(worst, unmet[1])), None

    def one_pass(carry: Any, _: None) -> Any:
        stored, unmet = carry
        start = stored, unmet.at[0].set(0), jnp.zeros_like(room)
        stored, unmet, worst = lax.scan(slot, start, (sunlight, is_new_year))[0]
        return (stored, unmet), (unmet[0], worst)

    # If the second pass from empty runs short, so did the first, and all later ones repeat it.
    empty = jnp.zeros((2, len(room)), room.dtype)
    unmet, worst = lax.scan(one_pass, (empty, empty), length=2)[1]
    return unmet[1], worst[1]
