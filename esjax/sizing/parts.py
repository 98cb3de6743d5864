"""The panels and the batteries that may be chosen: a range of sizes, or a list of parts."""

import math
import re
from typing import Any, NamedTuple

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.quantities import ENERGY, PER_ENERGY, POWER, Dimension, show
from esjax.scenario import kinds

MAX_PARTS = 100
_AMPERE_HOURS = re.compile(r"A ?[*\u00b7]? ?h|(?i:amp(ere)?s?[ _*-]*hour)")
# The keys of a part, with the descriptions that the reference shows.
KEYS = {
    "size": 'a power or an energy, as in "500 mAh * 3.7 V" or "10 F from 2.5 V to 3.8 V".',
    "name": "what reports call it.",
    "price": "its price. By default it follows from `panel_price` or `battery_price`.",
}
_PER_POWER = Dimension("a price for each watt", "1/W", '"2 / W"')
# The dimensions of a size and of a price for each unit of it, and an example of a range.
_ROLES = {
    "panel": (POWER, _PER_POWER, '["1 mW", "1 W"]'),
    "battery": (ENERGY, PER_ENERGY, '["5 J", "30 kJ"]'),
}


class Part(NamedTuple):
    """A panel or a battery."""

    size: float  # watts or joules
    written: str  # the size as a quantity. For a capacitor it holds the voltages
    name: str = ""
    price: float = math.nan

    @property
    def is_cell(self) -> bool:
        """Whether it is given in mAh, as a lithium cell is."""
        return bool(_AMPERE_HOURS.search(self.written))

    def text(self, unit: str) -> str:
        """The size in `unit`, and the name if there is one."""
        return (
            f"{show(self.size, unit, 4)} ({self.name})" if self.name else show(self.size, unit, 4)
        )


class Catalogue(NamedTuple):
    """The panels or the batteries to choose from, smallest first: a list, or a range's two ends."""

    parts: tuple[Part, ...]
    is_range: bool
    unit: str  # "W" or "J"
    unit_price: float  # NaN if there is none

    @property
    def sizes(self) -> list[float]:
        """The size of each part, in watts or joules."""
        return [part.size for part in self.parts]

    @property
    def is_priced(self) -> bool:
        """Whether the choices have prices."""
        return not math.isnan(self.parts[0].price)

    def part(self, size: float) -> Part:
        """The smallest listed part of at least this size or, in a range, one of this very size."""
        if self.is_range:
            return Part(size, f"{size:.12g} {self.unit}", price=size * self.unit_price)
        return next(part for part in self.parts if part.size >= size * (1 - 1e-9))

    def up_to(self, most: float) -> "Catalogue":
        """The choices that are no larger than a size."""
        kept = tuple(part for part in self.parts if part.size <= most)
        is_cut = self.is_range and len(kept) == 1
        return self._replace(parts=(*kept, self.part(most)) if is_cut else kept)


def parse(size: dict[str, Any]) -> tuple[Catalogue, Catalogue]:
    """The panels and the batteries of a `[size]` table."""
    panels, batteries = (_catalogue(role, size) for role in _ROLES)
    if panels.is_priced != batteries.is_priced:
        role = "battery" if panels.is_priced else "panel"
        raise InputError(f"size.{role}_price: is missing; give both prices, or neither")
    return panels, batteries


def by_kind(batteries: Catalogue, has_frost: bool, notes: list[str]) -> dict[bool, Catalogue]:
    """The batteries by whether they stop charging in frost, as cells do if `has_frost`.

    The search finds the least battery of each kind, which must then be its cheapest as well. Any
    other is left out, with a note.
    """
    if batteries.is_range:
        return {has_frost and any(part.is_cell for part in batteries.parts): batteries}
    found: dict[bool, list[Part]] = {}
    for part in reversed(batteries.parts):
        larger = found.setdefault(has_frost and part.is_cell, [])
        if larger and part.price > larger[0].price:
            notes.append(
                f"size.battery: {part.text('J')} is left out, since {larger[0].text('J')} holds "
                "at least as much and costs less"
            )
        else:
            larger.insert(0, part)
    return {kind: batteries._replace(parts=tuple(found[kind])) for kind in sorted(found)}


def _catalogue(role: str, size: dict[str, Any]) -> Catalogue:
    (dimension, per_unit, example), field, given = _ROLES[role], f"size.{role}", size.get(role)
    entries = given if isinstance(given, list) else [given]
    if given is None or not 1 <= len(entries) <= MAX_PARTS:
        state = "is missing" if given is None else f"must have 1 to {MAX_PARTS} entries"
        raise InputError(f"{field}: {state}; give a range such as {example}")
    unit_price = _price(f"{field}_price", size.get(f"{role}_price"), per_unit)

    def part(number: int, entry: Any) -> Part:
        if not isinstance(entry, dict):
            amount = quantities.parse(field, entry, dimension)
            return Part(amount, entry, price=amount * unit_price)
        path = f"{field}.{number}"
        kinds.check_keys(path, entry, KEYS)
        amount = quantities.parse(f"{path}.size", entry.get("size"), dimension)
        name = kinds.name_of(f"{path}.name", entry["name"]) if "name" in entry else ""
        price = _price(f"{path}.price", entry["price"], None) if "price" in entry else None
        return Part(amount, entry["size"], name, amount * unit_price if price is None else price)

    parts = [part(*pair) for pair in enumerate(entries)]
    is_range = len(entries) == 2 and not any(isinstance(x, dict) for x in entries)
    if min(x.size for x in parts) <= 0:
        raise checks.refuse(field, f"above 0, such as {example}", given)
    if is_range and parts[0].size > parts[1].size:
        raise checks.refuse(field, f"a range from low to high, such as {example}", given)
    if 0 < sum(unpriced := [math.isnan(x.price) for x in parts]) < len(parts):
        raise InputError(
            f"{field}.{unpriced.index(True)}.price: is missing; price every part, "
            f"or set {role}_price"
        )
    parts.sort(key=lambda x: (x.size, x.price))
    return Catalogue(tuple(parts), is_range, dimension.unit, unit_price)


def _price(field: str, value: Any, per_unit: Dimension | None) -> float:
    if isinstance(value, str) and per_unit:
        return quantities.parse(field, value, per_unit)
    return math.nan if value is None else float(checks.reals(field, value, ndim=0))
