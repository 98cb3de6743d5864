"""The energy balance: hardware with which no policy can meet the targets.

Data is taken as a steady flow, each bit at its node's best price, and the queues as extra storage
for the energy that their data will need. What is then still unmet must fit in the allowed loss.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.sizing.calendar import Calendar
from esjax.sizing.demand import Demand
from esjax.sizing.specification import SizingProblem

_LANES = 32


class Balance:
    """That of one brief."""

    def __init__(self, brief: SizingProblem, demand: Demand) -> None:
        env, limits = brief.env, brief.limits
        self.sunlight, self.batteries = brief.sunlight, brief.batteries
        calendar = Calendar.of(len(self.sunlight), brief.slot)
        self.is_new_year = np.isin(np.arange(len(self.sunlight)), calendar.edges[:-1:12])
        self.year = np.diff(calendar.edges[::12]).max(initial=0) or len(self.sunlight)
        # A last year that overlaps the one before has an allowance of its own.
        self.allowed = len(calendar.years) * self.year
        # Data may be lost up to each node's limit, and the dearest first up to that of them all.
        order = np.argsort(-demand.costs)
        most = (np.minimum(limits[3 : 3 + env.num_nodes], 1) * demand.rates)[order]
        lost = np.diff(np.minimum(np.cumsum(most), limits[0] * demand.rates.sum()), prepend=0)
        self.spared = float(lost @ demand.costs[order])
        self.idle, self.outage = float(env.battery.idle_energy), min(limits[2], 1)
        self.need, self.leakage = float(demand.energy.sum()), float(env.battery.leakage)
        self.held = float(env.link.buffers @ demand.costs)

    def least_panel(self, low: float, high: float) -> float | None:
        """About the least panel in a range that the largest battery may do with."""
        panels = np.geomspace(low, high, _LANES**2)
        return _first(panels, lambda tried: self._allows(tried, self.batteries[-1]))

    def least_battery(self, panel: float) -> int | None:
        """The least of the brief's batteries that this panel may do with."""
        return _first(self.batteries, lambda tried: self._allows(panel, tried))

    def _allows(self, panels: Any, batteries: Any) -> np.ndarray:
        def fits(need: float, idle: float, spared: float) -> np.ndarray:
            sizes = np.broadcast_arrays(np.float64(panels), np.float64(batteries))
            flows = need, idle, self.leakage, self.held
            with jax.enable_x64():
                whole, yearly = map(
                    np.asarray, _unmet(self.sunlight, self.is_new_year, *sizes, *flows)
                )
            return (whole <= spared * self.allowed + 1e-6) & (yearly <= spared * self.year + 1e-6)

        allowed = fits(self.need, self.idle, self.spared)
        if self.outage < 1:  # idling is then a need like any other
            allowed &= fits(self.need + self.idle, 0.0, self.spared + self.outage * (self.idle + 1))
        return allowed


def _first(choices: np.ndarray, allows: Callable[[np.ndarray], np.ndarray]) -> Any:
    """The first that is allowed, if all after it are too."""
    while True:
        places = np.linspace(0, len(choices) - 1, _LANES).round().astype(int)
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
    """The energy unmet in a pass once passes repeat, and the most in a year that starts full."""
    need, idle, leakage, held = flows
    room = batteries + held

    def slot(carry: Any, given: Any) -> Any:
        (stored, unmet, worst), (sun, is_new) = carry, given
        restart = is_new & np.array([[False], [True]])
        stored, unmet = jnp.where(restart, room[None], stored), jnp.where(restart, 0, unmet)
        # The battery holds at least what the queues cannot, and only that is sure to drain.
        charge, harvest = jnp.maximum(stored - held, 0), (sun * panels)[None]
        stored += harvest - leakage * charge - jnp.minimum(idle, charge + harvest) - need
        unmet += jnp.maximum(-stored, 0)
        return (jnp.clip(stored, 0, room[None]), unmet, jnp.maximum(worst, unmet[1])), None

    def one_pass(stored: Array, _: None) -> Any:
        start = stored, jnp.zeros_like(stored), jnp.zeros_like(room)
        stored, unmet, worst = lax.scan(slot, start, (sunlight, is_new_year))[0]
        return stored, (unmet[0], worst)

    # If the second pass from empty runs short, so did the first, and all later ones repeat it.
    unmet, worst = lax.scan(one_pass, jnp.zeros((2, len(room)), room.dtype), length=2)[1]
    return unmet[1], worst[1]
