"""Converting a `[system]` table with physical quantities to slots and whole units of energy."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.battery import MAX_CHARGE
from esjax.quantities import DECAY, ENERGY, RATE, SHARE, show, tidy
from esjax.scenario import kinds
from esjax.scenario.trace_files import TraceFiles
from esjax.scenario.units import harvest, packets
from esjax.scenario.units.packets import PacketCost
from esjax.scenario.units.scale import Scale, slot_of

# The keys of [system] beside make_env's arguments, with the descriptions that the reference shows.
KEYS = {
    "slot": (
        'the length of a slot, as in "10 min". With it, energies, powers, rates and times may '
        "carry units."
    ),
    "energy_unit": (
        'what one unit of energy is, as in "1 mJ". By default it is the largest that changes the '
        "cost of no packet or update by more than 1%. Other conversions need it."
    ),
    "names": "a name for each node, for tables, plots and C headers.",
}
_MOST_MEAN = 1e6  # units in a slot, for any law

Table = dict[str, Any]


def in_units(system: Table, files: TraceFiles) -> tuple[Table, Scale]:
    """A copy of the table in plain numbers, and the `Scale` that says what they stand for."""
    table = copy.deepcopy(system)
    scale = scale_of(table)
    table = {key: value for key, value in table.items() if key not in KEYS}
    _convert_links(table, scale)
    _convert_battery(table, scale)
    for path, entry in _entries("system.data", table.get("data")):
        _convert_arrivals(path, entry, scale, is_energy=False)
        for key in entry.keys() & harvest.KEYS:
            raise InputError(f"{path}.{key}: applies only to the harvest; leave it out")
    for entry, cost in _update_costs(table, scale):
        entry["energy"] = cost.units(scale.unit or math.nan)
    for path, entry in _entries("system.energy", table.get("energy")):
        _convert_arrivals(path, entry, scale, is_energy=True)
        if _kind(path, entry, kinds.ARRIVALS) == "trace":
            harvest.convert(path, entry, scale, files)
    return table, scale


def resized(system: Table, panel: float, battery: str) -> Table:
    """The table with another `panel`, in watts, and another battery."""
    energy = system["energy"] | {"panel": f"{panel:.12g} W"}
    return system | {"energy": energy, "energy_buffer": battery}


def _entries(path: str, value: Any) -> Iterator[tuple[str, Table]]:
    """Yields the path and table of a value that is one table, or of each in a list.

    Anything else is skipped here, and refused when the system is built.
    """
    listed = enumerate(value) if isinstance(value, list) else [(None, value)]
    for number, entry in listed:
        if isinstance(entry, dict):
            yield path if number is None else f"{path}.{number}", entry


def _kind(path: str, entry: Table, known: Table) -> str:
    return kinds.pop_kind(path, dict(entry), known)


def _change(path: str, table: Table, key: str, convert: Callable[[str, Any], Any]) -> None:
    """Converts the value of a key in place, or each entry if it is a list."""
    if isinstance(value := table.get(key), list):
        table[key] = [convert(f"{path}.{key}.{i}", x) for i, x in enumerate(value)]
    elif key in table:
        table[key] = convert(f"{path}.{key}", value)


def scale_of(table: Table) -> Scale:
    """The system's slot and unit of energy. If no unit is given, one is chosen for the packets."""
    scale = Scale(slot_of(table))
    costs = [cost for cost in _costs(table, scale) if cost]
    costs += [cost for _, cost in _update_costs(table, scale)]
    scale.costs = tuple(dict.fromkeys(costs))
    if "energy_unit" in table:
        scale.unit = scale.positive("system.energy_unit", table["energy_unit"], ENERGY)
    elif costs:
        scale.unit, scale.is_chosen = packets.choose_unit(scale.costs), True
    return scale


def _of_node(table: Table, key: str, node: int) -> tuple[str, Any]:
    """The path and the value of a setting that is one for all nodes, or a list."""
    if not isinstance(given := table.get(key), list):
        return f"system.{key}", given
    return f"system.{key}.{node}", given[node] if node < len(given) else None


def _cost(table: Table, scale: Scale, node: int, path: str, entry: Table) -> PacketCost | None:
    """What a node's packet or update costs by its entry, or None if that is not a quantity."""
    if not scale.reads(f"{path}.energy", entry.get("energy")):
        return None
    joules = scale.positive(f"{path}.energy", entry["energy"], ENERGY)
    place, given = _of_node(table, "channel", node)
    channel = kinds.channel_of(place, given) if given else None
    return PacketCost(joules, channel.gains if channel else (1.0,))


def _costs(table: Table, scale: Scale) -> list[PacketCost | None]:
    """The cost of a packet for each node, or one for all. None where it is not a quantity."""
    lists = [x for x in (table.get("conversion"), table.get("channel")) if isinstance(x, list)]
    costs = []
    for node in range(max([1, *map(len, lists)])):
        path, entry = _of_node(table, "conversion", node)
        is_packets = isinstance(entry, dict) and _kind(path, entry, kinds.CONVERSIONS) == "packets"
        costs.append(_cost(table, scale, node, path, entry) if is_packets else None)
    return costs


def _update_costs(table: Table, scale: Scale) -> Iterator[tuple[Table, PacketCost]]:
    """Each age node's entry in `data`, with what an update costs, if that is a quantity."""
    node = 0
    for path, entry in _entries("system.data", table.get("data")):
        is_age = _kind(path, entry, kinds.ARRIVALS) == "age"
        if is_age and (cost := _cost(table, scale, node, path, entry)):
            yield entry, cost
        node += len(entry["noise"]) if isinstance(entry.get("noise"), list) else 1


def _convert_links(table: Table, scale: Scale) -> None:
    """Converts `conversion`, `peak_energy` and `energy_weight` in place."""
    costs = _costs(table, scale)
    given = kinds.spelled_out(table.get("conversion", "log"))
    entries = list(_entries("system.data", table.get("data")))
    has_queues = any(_kind(path, entry, kinds.ARRIVALS) != "age" for path, entry in entries)
    if isinstance(given, dict) and any(costs) and len({x and x.fades for x in costs}) > 1:
        given = table["conversion"] = [dict(given) for _ in costs]  # each is rounded its own way
    for node, (path, entry) in enumerate(_entries("system.conversion", given)):
        kind, cost = _kind(path, entry, kinds.CONVERSIONS), costs[node]
        if kind != "packets":
            if has_queues:
                scale.require_given_unit(path)
            for key in {"log": ["gain"], "linear": ["scale"]}.get(kind, ()):
                _change(path, entry, key, scale.per_energy)
        elif cost and isinstance(entry.get("energy"), str):
            entry["energy"] = cost.units(scale.unit or math.nan)
            dearest = entry["energy"] * cost.true.max() / cost.joules
            scale.check(f"{path}.energy", dearest, MAX_UNITS)
        else:
            _change(path, entry, "energy", scale.energy)

    def peak(field: str, value: Any, cost: PacketCost | None) -> Any:
        if not scale.reads(field, value):
            return scale.energy(field, value)
        units = scale.energy(field, value)
        if cost and scale.unit:  # keep the number of packets it buys, despite their rounding
            units *= cost.units(scale.unit) * scale.unit / cost.joules
        return min(math.floor(units * (1 + 1e-10)), MAX_UNITS)

    if isinstance(given := table.get("peak_energy"), list):
        own = costs if len(costs) == len(given) else costs[:1] * len(given)
        fields = (f"system.peak_energy.{i}" for i in range(len(given)))
        table["peak_energy"] = list(map(peak, fields, given, own))
    elif given is not None:
        each = [peak("system.peak_energy", given, cost) for cost in costs]
        table["peak_energy"] = each if any(x != each[0] for x in each) else each[0]
    _change("system", table, "energy_weight", scale.per_energy)


def _convert_battery(table: Table, scale: Scale) -> None:
    """Converts `energy_buffer`, `idle_energy`, `leakage` and `initial_energy` in place."""
    given, first = table.get("energy_buffer"), table.get("initial_energy")
    _change("system", table, "energy_buffer", scale.energy)
    _change("system", table, "idle_energy", scale.power)
    size: Any = table.get("energy_buffer")
    idle: Any = table.get("idle_energy")
    if scale.unit and isinstance(given, str):
        if size < 1:
            wanted = f"at least one unit of energy, {show(scale.unit, 'J')}"
            raise checks.refuse("system.energy_buffer", wanted, given)
        scale.check("system.energy_buffer", size, MAX_CHARGE)
        table["energy_buffer"], scale.volts = math.floor(size), quantities.voltages(given)
        if math.floor(size) < (1 - packets.TOLERANCE) * size:
            scale.notes["system.energy_buffer"] = (
                f"{given} is cut to whole units, {show(math.floor(size) * scale.unit, 'J')}; "
                "a smaller energy_unit keeps more of it"
            )
    if scale.unit and type(idle) in (int, float):
        scale.check("system.idle_energy", idle, MAX_UNITS - 1)
        if 0 < idle < 1:
            scale.notes["system.idle_energy"] = (
                f"takes a unit in only {100 * idle:.2g}% of the slots, so only that share of the "
                "time with an empty battery counts as outage; an energy_unit of at most "
                f"{show(idle * scale.unit, 'J')} counts it all"
            )
    if scale.reads("system.leakage", table.get("leakage")):
        rate = scale.parse("system.leakage", table["leakage"], DECAY)
        table["leakage"] = tidy(-math.expm1(-rate * scale.seconds))
    field = "system.initial_energy"
    if not scale.reads(field, first):
        _change("system", table, "initial_energy", scale.energy)
    elif size is not None:
        size = checks.reals("system.energy_buffer", size, ndim=0)
        amount, dimension = quantities.parse_any(field, first, (ENERGY, SHARE))
        if dimension is SHARE and not ("%" in str(first) or "percent" in str(first)):
            raise checks.refuse(field, 'like "10 J" or "50 %"', first)
        units = amount * size if dimension is SHARE else scale.energy(field, first)
        if tidy(units) > size:
            raise checks.refuse(field, f"at most the battery's {given}", first)
        table["initial_energy"] = math.floor(tidy(units))


def _convert_arrivals(path: str, entry: Table, scale: Scale, is_energy: bool) -> None:
    """Converts one table of arrivals in place, with the tables nested in it."""

    def mean(field: str, value: Any) -> Any:
        if not is_energy:
            return scale.rate(field, value)
        units = scale.power(field, value)
        return scale.check(field, units, _MOST_MEAN) if scale.reads(field, value) else units

    def whole(field: str, value: Any) -> Any:
        units = scale.energy(field, value)
        if not scale.reads(field, value):
            return units
        if abs(round(units) - units) > packets.TOLERANCE * units:
            raise InputError(f"{field}: is {units:.3g} units; set an energy_unit that divides it")
        return round(scale.check(field, units, MAX_UNITS - 1))

    def chance(field: str, value: Any) -> Any:
        if not scale.reads(field, value):
            return value
        size, dimension = quantities.parse_any(field, value, (RATE, SHARE), scale.slot)
        return tidy(size * scale.seconds) if dimension is RATE else size

    kind = _kind(path, entry, kinds.ARRIVALS)
    for key, convert in (("mean", mean), ("means", mean), ("probability", chance)):
        _change(path, entry, key, convert)
    for key in ("size", "cap") if is_energy else ():
        _change(path, entry, key, whole)
    is_counted = kind == "categorical" or (kind == "bernoulli" and "size" not in entry)
    is_plain_update = kind == "age" and not scale.reads(f"{path}.energy", entry.get("energy"))
    if is_plain_update or (is_energy and is_counted):
        scale.require_given_unit(path)
    for key in ("noise", "laws"):
        for inner, law in _entries(f"{path}.{key}", entry.get(key)):
            _convert_arrivals(inner, law, scale, is_energy)
    if kind == "trace" and scale.slot:
        own = quantities.duration(f"{path}.slot", entry.get("slot", scale.slot))
        if not math.isclose(own, scale.slot):
            raise InputError(
                f"{path}.slot: is {own:g} s, and the system's is {scale.slot:g} s; leave it out"
            )
        entry["slot"] = scale.slot
