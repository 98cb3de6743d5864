"""Packets of a fixed cost, and the unit of energy in which such costs are whole numbers."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays import checks
from esjax.arrays.pytree import static
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.conversion import Conversion
from esjax.quantities import tidy

TOLERANCE = 0.01  # the share by which rounding may change the cost of a packet
_GUARD = 1e-10  # against float error


class Packets(Conversion):
    """g(x) = min(floor(x / energy), most): whole packets, and at most `most` in a slot."""

    energy: float = static()
    most: int | None = static(default=None)

    def __post_init__(self) -> None:
        self._set(energy=checks.reals("energy", self.energy, high=MAX_UNITS, ndim=0, above=True))
        if self.most is not None:
            self._set(most=checks.count("most", self.most, high=MAX_UNITS))

    def __call__(self, energy: np.ndarray) -> np.ndarray:
        return np.minimum(np.floor(energy / self.energy * (1 + _GUARD)), self.most or np.inf)


class Cost(NamedTuple):
    """What one node's packet costs, and the gains of its channel, by which that is divided."""

    joules: float
    gains: tuple[float, ...] = (1.0,)

    @property
    def fades(self) -> bool:
        """Whether the cost depends on the channel."""
        return any(gain not in (0, 1) for gain in self.gains)

    @property
    def true(self) -> np.ndarray:
        """The joules in each state of the channel in which it can send."""
        return self.joules / np.array([gain for gain in self.gains if gain] or [1.0])

    def units(self, unit: float) -> float:
        """`Packets.energy`. If it fades, it is not rounded here: the link rounds each state up."""
        return tidy(self.joules / unit) if self.fades else max(round(self.joules / unit), 1)

    def error(self, unit: float) -> float:
        """The largest share by which rounding changes it."""
        paid = np.ceil(self.units(unit) * self.true / self.joules * (1 - _GUARD)) * unit
        return round(float(np.abs(paid / self.true - 1).max()), 9)


def choose_unit(costs: Sequence[Cost]) -> float:
    """The joules in a unit: as many as the tolerance allows, since tables grow with the units."""
    true = np.concatenate([cost.true for cost in costs])
    low = np.concatenate([cost.true * (1 - TOLERANCE * (not cost.fades)) for cost in costs])
    high = true * (1 + TOLERANCE)
    # Shrink it until a multiple lies in every range. No unit that is passed over could do.
    largest = high.min()
    while True:
        counts = np.ceil(low / largest * (1 - _GUARD))
        if (smaller := (high / counts).min()) >= largest:
            break
        largest = smaller
    # The largest puts some cost at the very edge, and one a shade smaller may make it exact.
    middle = ((low / counts).max() + largest) / 2
    nearby = (true.min() / counts[true.argmin()], float(f"{middle:.4g}"), middle)
    sound = (x for x in map(tidy, nearby) if all(cost.error(x) <= TOLERANCE for cost in costs))
    return next(sound, tidy(largest))


def peaks(settings: dict[str, Any]) -> Any:
    """The `peak_energy` for these arguments of `make_env`, cut to what packets can use.

    Tables of what energy buys would otherwise reach a million units on a large battery.
    """
    keys = ("conversion", "channel", "data_buffer", "peak_energy")
    given = [settings.get(key) for key in keys]
    lengths = {len(x) for x in given if isinstance(x, list)}
    nodes = sum(getattr(entry, "width", 1) for entry in settings.get("data", ()))
    listed = given[0] if isinstance(given[0], list) else given[:1]
    if lengths - {nodes} or not any(isinstance(x, Packets) for x in listed):
        return given[-1]
    rows = zip(*(x if isinstance(x, list) else [x] * nodes for x in given))
    found = [_peak(*row) for row in rows]
    is_one = found and not isinstance(given[-1], list) and all(x == found[0] for x in found)
    return found[0] if is_one else found


def _peak(conversion: Any, channel: Any, buffer: Any, peak: Any) -> Any:
    is_sound = type(buffer) in (int, float) and 1 <= buffer <= MAX_UNITS
    if not (isinstance(conversion, Packets) and is_sound):
        return peak
    dearest = Cost(conversion.energy, channel.gains if channel else (1.0,)).true.max()
    useful = math.ceil(min(conversion.most or buffer, buffer) * dearest * (1 - _GUARD))
    if type(peak) is int and 0 <= peak <= MAX_UNITS:
        return min(peak, useful)
    return min(useful, MAX_UNITS) if peak is None else peak
