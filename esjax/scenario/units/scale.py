"""The physical size of a slot and of a unit of energy, and conversions of single fields."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.model.arrivals.process import MAX_UNITS
from esjax.quantities import DECAY, ENERGY, POWER, RATE, SHARE, Dimension, show, tidy
from esjax.scenario.units.packets import TOLERANCE, PacketCost

_MOST_MEAN = 1e6  # units in a slot, for any law


@dataclasses.dataclass
class Scale:
    """What one system's slot and unit of energy are, in seconds and joules.

    The conversion methods take a field's name and value. They convert a quantity such as "35 mJ",
    and return a plain number unchanged.
    """

    slot: float | None = None  # seconds
    unit: float | None = None  # joules
    is_chosen: bool = False  # esjax chose the unit, so energies may not be plain numbers
    costs: tuple[PacketCost, ...] = ()  # of the packets and updates that are given in joules
    panel: float | None = None  # watts
    volts: tuple[float, float] | None = None  # of a capacitor when it is empty and when full
    names: tuple[str, ...] = ()  # of the nodes, if the scenario gives any
    clock: str = ""  # a sentence on the time zone of the system's midnight, if it has traces
    notes: dict[str, str] = dataclasses.field(default_factory=dict)  # by field

    @classmethod
    def of_slot(cls, system: dict[str, Any]) -> "Scale":
        """The scale of a `[system]` table as far as its `slot` gives it."""
        given = system.get("slot")
        return cls(None if given is None else quantities.duration("system.slot", given))

    @property
    def seconds(self) -> float:
        """The length of a slot in seconds, or NaN if the scenario gives none."""
        return self.slot or math.nan

    def require_slot(self, field: str) -> None:
        """Refuses `field` if the length of a slot is not known."""
        if self.slot is None:
            raise InputError(
                f'{field}: needs the length of a slot; add slot = "10 min" to [system]'
            )

    def require_unit(self, field: str) -> float:
        """The joules in a unit of energy. Refuses `field` if that is not known."""
        if self.unit is None:
            raise InputError(
                f'{field}: needs the size of a unit of energy; add energy_unit = "1 mJ" to '
                '[system], or a conversion like { kind = "packets", energy = "35 mJ" }'
            )
        return self.unit

    def require_given_unit(self, path: str) -> None:
        """Refuses something that counts in plain units, if the user did not say what those are."""
        if self.is_chosen:
            raise InputError(
                f"system.energy_unit: is missing, and {path} counts in it; give one, as '1 mJ'"
            )

    def reads(self, field: str, value: Any) -> bool:
        """Whether a value is to be parsed as a quantity. Refuses a quantity if there is no slot."""
        if quantities.is_quantity(value):
            self.require_slot(field)
        return isinstance(value, str) and self.slot is not None

    def parse(self, field: str, value: Any, dimension: Dimension) -> float:
        """Parses a field that must be a quantity, to joules, watts or seconds."""
        self.require_slot(field)
        return quantities.parse(field, value, dimension, self.slot)

    def positive(self, field: str, value: Any, dimension: Dimension) -> float:
        """Like `parse`, but refuses 0."""
        if (size := self.parse(field, value, dimension)) < 1e-30:
            raise checks.refuse(field, f"above 0, such as {dimension.example}", value)
        return size

    def energy(self, field: str, value: Any) -> Any:
        """Converts an energy to units of energy, without rounding."""
        return self._by_unit(field, value, ENERGY, 1, -1)

    def power(self, field: str, value: Any) -> Any:
        """Converts a power to units of energy for each slot."""
        return self._by_unit(field, value, POWER, self.seconds, -1)

    def per_energy(self, field: str, value: Any) -> Any:
        """Converts an amount for each joule to an amount for each unit of energy."""
        return self._by_unit(field, value, quantities.PER_ENERGY, 1, 1)

    def mean_power(self, field: str, value: Any) -> Any:
        """Like `power`, for the mean of a harvest, which must not be too many units."""
        units = self.power(field, value)
        return self.check(field, units, _MOST_MEAN) if self.reads(field, value) else units

    def whole_energy(self, field: str, value: Any) -> Any:
        """Like `energy`, for an amount that must be close to a whole number of units."""
        units = self.energy(field, value)
        if not self.reads(field, value):
            return units
        if abs(round(units) - units) > TOLERANCE * units:
            raise InputError(f"{field}: is {units:.3g} units; set an energy_unit that divides it")
        return round(self.check(field, units, MAX_UNITS - 1))

    def rate(self, field: str, value: Any) -> Any:
        """Converts a rate to a count for each slot."""
        is_read = self.reads(field, value)
        return tidy(self.parse(field, value, RATE) * self.seconds) if is_read else value

    def chance(self, field: str, value: Any) -> Any:
        """Converts a rate or a percentage to a probability for each slot."""
        if not self.reads(field, value):
            return value
        size, dimension = quantities.parse_any(field, value, (RATE, SHARE), self.slot)
        return tidy(size * self.seconds) if dimension is RATE else size

    def leakage(self, field: str, value: Any) -> Any:
        """Converts a rate of decay to the share that is lost in a slot."""
        is_read = self.reads(field, value)
        return (
            tidy(-math.expm1(-self.parse(field, value, DECAY) * self.seconds)) if is_read else value
        )

    def slots(self, field: str, value: str) -> int:
        """Converts a time, which must be a quantity, to a whole number of slots, rounded up."""
        return math.ceil(tidy(self.parse(field, value, quantities.TIME) / self.seconds))

    def check(self, field: str, units: float, most: float) -> float:
        """Returns `units`, or refuses them if they are more than the model's integers can hold."""
        if units > most:
            raise InputError(
                f"{field}: makes {units:.3g} units of {show(self.unit or 0, 'J')}, and the limit "
                f"is {most:.0f}; lower it, or set a larger energy_unit"
            )
        return units

    def _by_unit(
        self, field: str, value: Any, dimension: Dimension, factor: float, power: int
    ) -> Any:
        """Converts a quantity to `factor * value * unit**power`. A plain number is unchanged."""
        if self.reads(field, value):
            size = self.parse(field, value, dimension) * factor
            return tidy(size * self.require_unit(field) ** power) if size else 0.0
        if self.is_chosen and value is not None and value != 0:
            wanted = f"{dimension.name} such as {dimension.example}, unless energy_unit is set"
            raise checks.refuse(field, wanted, value)
        return value


def policy_in_units(path: str, policy: dict[str, Any], scale: Scale) -> dict[str, Any]:
    """A copy of a `[[policy]]` table with its quantities converted to slots and units of energy."""
    ways = {"budget": scale.power, "max_energy": scale.power, "battery_weight": scale.per_energy}
    ways |= {"steps": scale.slots, "horizon": scale.slots}
    given = [key for key in ways if quantities.is_quantity(policy.get(key))]
    return policy | {key: ways[key](f"{path}.{key}", policy[key]) for key in given}


def notes(scales: Sequence[Scale]) -> dict[str, str]:
    """The notes on how the systems of a sweep were converted, by the field that they concern."""
    said = {field: note for scale in reversed(scales) for field, note in scale.notes.items()}
    errors = [cost.error(x.unit) for x in scales for cost in x.costs if x.unit]
    error = max(errors, default=0.0)  # the largest share by which rounding changes a cost
    if any(scale.is_chosen for scale in scales):
        change = f"changes no packet's cost by more than {math.ceil(tidy(1e4 * error)) / 100}%"
        change = change if error else "makes every packet's cost exact"
        said["system.energy_unit"] = f"chose {unit_text(scales)}, which {change}"
    elif error > TOLERANCE:
        said["system.energy_unit"] = (
            f"{unit_text(scales)} changes a packet's cost by {100 * error:.3g}%; "
            f"leave it out to stay within {TOLERANCE:.0%}"
        )
    return said


def unit_text(scales: Sequence[Scale]) -> str:
    """The unit of energy as text, or the range of units if a sweep has several."""
    units = [scale.unit for scale in scales if scale.unit]
    return " to ".join(show(x, "J") for x in sorted({min(units), max(units)}))
