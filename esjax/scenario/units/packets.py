"""Packets of a fixed cost, and the choice of a unit of energy that makes those costs whole."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from esjax.arrays import checks
from esjax.arrays.pytree import static
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.conversion import Conversion
from esjax.quantities import tidy

TOLERANCE = 0.01  # the share by which rounding may change the cost of a packet
_FINE_TOLERANCE = 0.001  # the same for `finer_unit`
_FINE, _FINEST = 1 / 256, 1 / 5000  # bounds on that unit, as shares of the dearest packet
GUARD = 1e-10  # keeps float error from moving a floor or a ceiling


class Packets(Conversion):
    """The conversion g(x) = min(floor(x / energy), most): whole packets, up to `most` a slot.

    Attributes:
      energy: what one packet takes, in units or as in "35 mJ".
      most: the most packets in a slot. By default there is no limit.
    """

    energy: float = static()
    most: int | None = static(default=None)

    def __post_init__(self) -> None:
        self._set(energy=checks.reals("energy", self.energy, high=MAX_UNITS, ndim=0, above=True))
        if self.most is not None:
            self._set(most=checks.count("most", self.most, high=MAX_UNITS))

    def __call__(self, energy: np.ndarray) -> np.ndarray:
        return np.minimum(np.floor(energy / self.energy * (1 + GUARD)), self.most or np.inf)


class PacketCost(NamedTuple):
    """The energy of one node's packet. In each state of its channel it is divided by the gain."""

    joules: float
    gains: tuple[float, ...] = (1.0,)

    @property
    def fades(self) -> bool:
        """Whether the cost depends on the channel."""
        return any(gain not in (0, 1) for gain in self.gains)

    @property
    def true(self) -> np.ndarray:
        """The exact cost in joules, in each state of the channel that allows sending."""
        return self.joules / np.array([gain for gain in self.gains if gain] or [1.0])

    def units(self, unit: float) -> float:
        """The cost in units of energy, as `Packets.energy` takes it.

        A cost that depends on the channel is not rounded here, since the link rounds it up in each
        state.
        """
        return tidy(self.joules / unit) if self.fades else max(round(self.joules / unit), 1)

    def error(self, unit: float) -> float:
        """The largest relative change that rounding to this unit makes in the cost."""
        # `true / joules` is 1 / gain in each state, and the link rounds up to whole units.
        paid_joules = np.ceil(self.units(unit) * self.true / self.joules * (1 - GUARD)) * unit
        return round(float(np.abs(paid_joules / self.true - 1).max()), 9)


def choose_unit(costs: Sequence[PacketCost]) -> float:
    """The largest unit of energy, in joules, that changes no cost by more than `TOLERANCE`.

    A large unit is wanted because the tables of a policy grow with the units that a battery holds.
    """
    true_costs = np.concatenate([cost.true for cost in costs])
    # The link rounds a fading cost up, so its range starts at the true cost.
    low = np.concatenate([x.true if x.fades else x.true * (1 - TOLERANCE) for x in costs])
    high = true_costs * (1 + TOLERANCE)
    # Shrink the unit until every range from `low` to `high` holds a multiple of it. Each step goes
    # to the largest unit that could work, so none is missed.
    largest, next_unit = np.inf, high.min()
    while next_unit < largest:
        largest = next_unit
        multiples = np.ceil(low / largest * (1 - GUARD))
        next_unit = (high / multiples).min()
    # The largest unit puts some cost at the edge of its tolerance. Prefer a slightly smaller one
    # that makes the cheapest packet exact, or that has few digits.
    middle = ((low / multiples).max() + largest) / 2
    candidates = (true_costs.min() / multiples[true_costs.argmin()], float(f"{middle:.4g}"), middle)
    units = (x for x in map(tidy, candidates) if all(cost.error(x) <= TOLERANCE for cost in costs))
    return next(units, tidy(largest))


def finer_unit(costs: Sequence[PacketCost], least: float) -> float:
    """A unit so fine that it does not move a design, as far as one of at least `least` can be.

    A battery holds the dearest packet, so a small share of that resolves its size and its floors.
    """
    coarse, dearest = choose_unit(costs), max(cost.true.max() for cost in costs)
    divisors = (2, 5, 10, 20, 50, 100, 200, 500, 1000)
    finer = [tidy(coarse / x) for x in divisors if coarse / x >= max(least, _FINEST * dearest)]

    def roughness(unit: float) -> tuple[float, float]:
        """Its size and its error, each floored where it is fine enough. Larger units win ties."""
        error = max(cost.error(unit) for cost in costs)
        return max(unit, _FINE * dearest), max(error, _FINE_TOLERANCE)

    return min([coarse, *finer], key=roughness)
