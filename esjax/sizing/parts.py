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
        size = show(self.size, unit, 4)
        return f"{size} ({self.name})" if self.name else size


class Design(NamedTuple):
    """A panel, a battery and a policy."""

    panel: float  # watts; with an infinite one, the battery is always full
    battery: int  # units
    tilt: float | None  # None unless the search chooses it
    stops_in_frost: bool  # the battery is a cell, and the scenario sets no cut-off of its own
    rule: Any  # a `ReserveRule` or a `PricedRule`, whose modules import this one


class Catalogue(NamedTuple):
    """The panels or the batteries to choose from, smallest first: a list, or a range's two ends."""

    parts: tuple[Part, ...]
    is_range: bool
    unit: str  # "W" or "J"
    unit_price: float  # NaN if there is none
    is_priced: bool

    @property
    def sizes(self) -> list[float]:
        """The size of each part, in watts or joules."""
        return [part.size for part in self.parts]

    def part(self, size: float) -> Part:
        """The smallest listed part of at least this size or, in a range, one of this very size."""
        if self.is_range:
            return Part(size, f"{size:.12g} {self.unit}", price=size * self.unit_price)
        return next(part for part in self.parts if part.size >= size * (1 - 1e-9))


def by_kind(batteries: Catalogue, has_frost: bool, notes: list[str]) -> dict[bool, Catalogue]:
    """The batteries by whether they stop charging in frost, as cells do if `has_frost`.

    The search finds the least battery of each kind, which must then be its cheapest as well. Any
    other is left out, with a note.
    """
    if batteries.is_range:
        return {has_frost and any(part.is_cell for part in batteries.parts): batteries}
    groups: dict[bool, list[Part]] = {}
    for part in reversed(batteries.parts):  # from the largest, so `larger[0]` is the cheapest yet
        larger = groups.setdefault(has_frost and part.is_cell, [])
        if larger and part.price > larger[0].price:
            notes.append(
                f"size.battery: {part.text('J')} is left out, since {larger[0].text('J')} holds "
                "at least as much and costs less"
            )
        else:
            larger.insert(0, part)
    return {kind: batteries._replace(parts=tuple(groups[kind])) for kind in sorted(groups)}


def parse(role: str, size: dict[str, Any]) -> Catalogue:
    """The choices that a `[size]` table gives for a role, which is "panel" or "battery"."""
    (dimension, per_unit, example), field, given = _ROLES[role], f"size.{role}", size.get(role)
    entries = given if isinstance(given, list) else [given]
    if given is None or not 1 <= len(entries) <= MAX_PARTS:
        state = "is missing" if given is None else f"must have 1 to {MAX_PARTS} entries"
        raise InputError(f"{field}: {state}; give a range such as {example}")
    unit_price = size.get(f"{role}_price", math.nan)
    if isinstance(unit_price, str):
        unit_price = quantities.parse(f"{field}_price", unit_price, per_unit)
    elif f"{role}_price" in size:
        unit_price = float(checks.reals(f"{field}_price", unit_price, ndim=0))

    parts = []
    for number, entry in enumerate(entries):
        path = f"{field}.{number}"
        table = entry if isinstance(entry, dict) else {"size": entry}
        kinds.check_keys(path, table, KEYS)
        where = f"{path}.size" if isinstance(entry, dict) else field
        amount = quantities.parse(where, table.get("size"), dimension)
        name = kinds.name_of(f"{path}.name", table["name"]) if "name" in table else ""
        price = amount * unit_price
        if "price" in table:
            price = float(checks.reals(f"{path}.price", table["price"], ndim=0))
        parts.append(Part(amount, str(table["size"]), name, price))

    # Two bare sizes are the ends of a range. Anything else is a list of parts.
    is_range = len(entries) == 2 and not any(isinstance(x, dict) for x in entries)
    if min(x.size for x in parts) <= 0:
        raise checks.refuse(field, f"above 0, such as {example}", given)
    if is_range and parts[0].size > parts[1].size:
        raise checks.refuse(field, f"a range from low to high, such as {example}", given)
    unpriced_places = [number for number, part in enumerate(parts) if math.isnan(part.price)]
    if 0 < len(unpriced_places) < len(parts):
        remedy = f"price every part, or set {role}_price"
        raise InputError(f"{field}.{unpriced_places[0]}.price: is missing; {remedy}")
    parts.sort(key=lambda x: (x.size, x.price))
    return Catalogue(tuple(parts), is_range, dimension.unit, unit_price, not unpriced_places)
