"""The physical size of a slot and of a unit of energy, and conversions of single fields."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.quantities import DECAY, ENERGY, PER_ENERGY, POWER, RATE, SHARE, Dimension, show, tidy
from esjax.scenario import kinds
from esjax.scenario.kinds import Table
from esjax.scenario.units.packets import TOLERANCE, PacketCost


@dataclasses.dataclass
class Scale:
    """What one system's slot and unit of energy are, in seconds and joules."""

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
    def of_slot(cls, system: Table) -> "Scale":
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

    def convert(self, field: str, value: Any, dimension: Dimension) -> Any:
        """A quantity such as "35 mJ" in slots and units of energy. A plain number is unchanged.

        A time is rounded up to whole slots, and a decay becomes the share that is lost in a slot.
        A share, which is a probability here, may also be written as a rate.
        """
        counts_energy = dimension in (ENERGY, POWER, PER_ENERGY)
        if not self.reads(field, value):  # a plain number, which is in units already
            if counts_energy and self.is_chosen and value not in (None, 0):
                wanted = f"{dimension.name} such as {dimension.example}, unless energy_unit is set"
                raise checks.refuse(field, wanted, value)
            return value
        allowed = (RATE, SHARE) if dimension is SHARE else (dimension,)
        size, dimension = quantities.parse_any(field, value, allowed, self.slot)
        if dimension is quantities.TIME:
            return math.ceil(tidy(size / self.seconds))
        if dimension in (POWER, RATE, DECAY):
            size *= self.seconds
        if counts_energy and size:  # 0 is the same in any unit, so it needs none
            unit = self.require_unit(field)
            size = size * unit if dimension is PER_ENERGY else size / unit
        return tidy(-math.expm1(-size) if dimension is DECAY else size)

    def converted(self, path: str, table: Table, dimensions: dict[str, Dimension]) -> Table:
        """A copy of the table, with `convert` applied to these keys or to their lists' entries."""
        result = dict(table)
        for key in (x for x in dimensions if x in table):
            convert = functools.partial(self.convert, dimension=dimensions[key])
            result[key] = kinds.each(f"{path}.{key}", table[key], convert)
        return result

    def check(self, field: str, units: float, most: float) -> float:
        """Returns `units`, or refuses them if they are more than the model's integers can hold."""
        if units > most:
            raise InputError(
                f"{field}: makes {units:.3g} units of {show(self.unit or 0, 'J')}, and the limit "
                f"is {most:.0f}; lower it, or set a larger energy_unit"
            )
        return units


def notes(scales: Sequence[Scale]) -> dict[str, str]:
    """The notes on how the systems of a sweep were converted, by the field that they concern."""
    # In reverse order, the first system's note on a field is the one that stays.
    by_field = {field: note for scale in reversed(scales) for field, note in scale.notes.items()}
    errors = [cost.error(x.unit) for x in scales for cost in x.costs if x.unit]
    error = max(errors, default=0.0)  # the largest share by which rounding changes a cost
    if any(scale.is_chosen for scale in scales):
        percent = math.ceil(tidy(1e4 * error)) / 100  # rounded up to two decimals
        change = f"changes no packet's cost by more than {percent}%"
        change = change if error else "makes every packet's cost exact"
        by_field["system.energy_unit"] = f"chose {unit_text(scales)}, which {change}"
    elif error > TOLERANCE:
        by_field["system.energy_unit"] = (
            f"{unit_text(scales)} changes a packet's cost by {100 * error:.3g}%; "
            f"leave it out to stay within {TOLERANCE:.0%}"
        )
    return by_field


def unit_text(scales: Sequence[Scale]) -> str:
    """The unit of energy as text, or the range of units if a sweep has several."""
    units = [scale.unit for scale in scales if scale.unit]
    return " to ".join(show(x, "J") for x in sorted({min(units), max(units)}))
