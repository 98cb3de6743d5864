"""From a `[system]` table, which may hold physical quantities, to the arguments of `make_env`."""

import math
from typing import Any, NamedTuple

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.battery import MAX_CHARGE
from esjax.model.conversion import Conversion
from esjax.quantities import DECAY, ENERGY, PER_ENERGY, POWER, RATE, SHARE, show, tidy
from esjax.scenario import kinds
from esjax.scenario.kinds import Setting, Table
from esjax.scenario.trace_files import TraceEntry, TraceFiles
from esjax.scenario.units import harvest, packets
from esjax.scenario.units.packets import PacketCost
from esjax.scenario.units.scale import Scale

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
# The keys that may hold a quantity, in each kind of table, and what they measure.
_OF_BATTERY = {"energy_buffer": ENERGY, "idle_energy": POWER, "leakage": DECAY}
_OF_DATA = {"mean": RATE, "means": RATE, "probability": SHARE}
_OF_HARVEST = {"mean": POWER, "means": POWER, "probability": SHARE, "size": ENERGY, "cap": ENERGY}
_OF_CONVERSIONS = {"log": {"gain": PER_ENERGY}, "linear": {"scale": PER_ENERGY}}
_MOST_MEAN = 1e6  # units in a slot, for any law


class _NodeSettings(NamedTuple):
    """One node's settings as they were written, and what they say that sending costs in joules."""

    data: Setting
    conversion: Setting
    buffer: Setting
    peak: Setting
    gains: tuple[float, ...]  # in each state of its channel
    packet: PacketCost | None  # None unless its conversion's `energy` is a quantity
    update: PacketCost | None  # likewise for the `energy` of an age node

    @property
    def is_age(self) -> bool:
        return kinds.split(*self.data, kinds.ARRIVALS)[0] == "age"


def scale_of(table: Table) -> Scale:
    """The system's slot and unit of energy. If no unit is given, one is chosen for the packets."""
    scale = Scale.of_slot(table)
    nodes = _nodes(table, scale)
    costs = [node.packet for node in nodes] + [node.update for node in nodes]
    scale.costs = tuple(dict.fromkeys(cost for cost in costs if cost))
    if "energy_unit" in table:
        scale.unit = scale.positive("system.energy_unit", table["energy_unit"], ENERGY)
    elif scale.costs:
        scale.unit, scale.is_chosen = packets.choose_unit(scale.costs), True
    return scale


def arguments(table: Table, scale: Scale, files: TraceFiles) -> Table:
    """The arguments of `make_env`, in slots and units. A trace is still a `TraceEntry`."""
    nodes = _nodes(table, scale)
    result = {key: x for key, x in table.items() if key not in KEYS}
    result["channel"] = kinds.each("system.channel", table.get("channel"), kinds.channel_of)
    conversions = _conversions(nodes, scale)
    peaks = [_peak(node, conversion, scale) for node, conversion in zip(nodes, conversions)]
    for key, per_node in (("conversion", conversions), ("peak_energy", peaks)):
        is_shared = not isinstance(table.get(key), list) and all(x == per_node[0] for x in per_node)
        result[key] = per_node[0] if is_shared else per_node
    result = scale.converted("system", result, _OF_BATTERY | {"energy_weight": PER_ENERGY})
    if "initial_energy" in table:
        result["initial_energy"] = _initial_energy(table, result["energy_buffer"], scale)
    result["energy_buffer"] = _whole_battery(table["energy_buffer"], result["energy_buffer"], scale)
    _check_idle_energy(result.get("idle_energy", 0), scale)
    node_by_entry = {node.data.path: node for node in nodes}  # an entry of `data` may cover several
    result["data"] = [_data(node, scale) for node in node_by_entry.values()]
    result["energy"] = _arrivals("system.energy", table["energy"], scale, is_energy=True)
    if isinstance(result["energy"], TraceEntry):
        result["energy"] = harvest.in_units("system.energy", result["energy"], scale, files)
    return result


def resized(system: Table, panel: float, battery: str) -> Table:
    """The table with another `panel`, in watts, and another battery."""
    energy = system["energy"] | {"panel": f"{panel:.12g} W"}
    return system | {"energy": energy, "energy_buffer": battery}


def _nodes(table: Table, scale: Scale) -> list[_NodeSettings]:
    """Splits a `[system]` table by node."""
    entries = kinds.listed("system.data", table.get("data"))
    data = [entry for entry in entries for _ in range(kinds.width(entry.value))]
    if not (data and table.get("data")):
        raise checks.refuse("system.data", "a list of arrivals for the nodes", table.get("data"))

    def per_node(key: str, value: object) -> list[Setting]:
        """Each node's setting, from one value for all or from a list."""
        entries = kinds.listed(f"system.{key}", value)
        if isinstance(value, list) and len(entries) != len(data):
            wanted = f"one value, or a list of {len(data)}, one for each node"
            raise checks.refuse(f"system.{key}", wanted, table[key])
        return entries if isinstance(value, list) else entries * len(data)

    def cost(setting: Setting, gains: tuple[float, ...]) -> PacketCost | None:
        """The cost in a table's `energy`, or None unless that is a quantity."""
        field, energy = f"{setting.path}.energy", kinds.table(*setting).get("energy")
        if not scale.reads(field, energy):
            return None
        return PacketCost(scale.positive(field, energy, ENERGY), gains)

    nodes = []
    for arrivals, conversion, buffer, peak, (_, channel) in zip(
        data,
        per_node("conversion", kinds.spelled_out(table.get("conversion", "log"))),
        per_node("data_buffer", table.get("data_buffer")),
        per_node("peak_energy", table.get("peak_energy")),
        per_node("channel", kinds.each("system.channel", table.get("channel"), kinds.channel_of)),
    ):
        gains = channel.gains if channel else (1.0,)
        costs = cost(conversion, gains), cost(arrivals, gains)
        nodes.append(_NodeSettings(arrivals, conversion, buffer, peak, gains, *costs))
    return nodes


def _conversions(nodes: list[_NodeSettings], scale: Scale) -> list[Conversion]:
    """Each node's conversion. Nodes that share a table share the object, and so their curves."""
    cache: dict[tuple[str, bool | None], Conversion] = {}
    conversions = []
    for node in nodes:
        path, cost = node.conversion.path, node.packet
        kind, settings = kinds.split(*node.conversion, kinds.CONVERSIONS)
        if kind != "packets" and not node.is_age:
            scale.require_given_unit(path)
        # Nodes share only if both channels fade or neither does, since that decides the rounding.
        if (key := (path, cost.fades if cost else None)) not in cache:
            if cost:
                settings["energy"] = units = cost.units(scale.require_unit(path))
                units_at_least_gain = units * cost.true.max() / cost.joules
                scale.check(f"{path}.energy", units_at_least_gain, MAX_UNITS)
            else:
                dimensions = {"energy": ENERGY} | _OF_CONVERSIONS.get(kind, {})
                settings = scale.converted(path, settings, dimensions)
            cache[key] = kinds.call(path, kinds.CONVERSIONS[kind], settings)
        conversions.append(cache[key])
    return conversions


def _peak(node: _NodeSettings, conversion: Conversion, scale: Scale) -> int | None:
    """A node's `peak_energy`, lowered to what its packets can use.

    Without that limit, its table of bits for each energy would be as long as the battery.
    """
    peak = _given_peak(node, scale)
    if node.is_age or not isinstance(conversion, packets.Packets):
        return peak
    buffer = checks.count(*node.buffer, high=MAX_UNITS)
    most_packets = min(conversion.most or buffer, buffer)  # in one slot
    worst_cost = PacketCost(conversion.energy, node.gains).true.max()  # in units, at the least gain
    useful_units = math.ceil(most_packets * worst_cost * (1 - packets.GUARD))
    allowed_units = MAX_UNITS if peak is None else checks.count(node.peak.path, peak, 0, MAX_UNITS)
    return min(useful_units, allowed_units)


def _given_peak(node: _NodeSettings, scale: Scale) -> int | None:
    """A node's `peak_energy` as it was written, or in whole units if that was a quantity."""
    path, given = node.peak
    peak = scale.convert(path, given, ENERGY)
    if not scale.reads(path, given):
        return peak
    if node.packet and scale.unit:
        # The peak changes as rounding changed a packet's cost, so it buys as many packets.
        rounded_joules = node.packet.units(scale.unit) * scale.unit
        peak *= rounded_joules / node.packet.joules
    return min(math.floor(peak * (1 + packets.GUARD)), MAX_UNITS)


def _initial_energy(table: Table, battery: object, scale: Scale) -> float:
    """The first charge in units. It may be written as a share of the `battery`'s units."""
    field, given = "system.initial_energy", table["initial_energy"]
    if not scale.reads(field, given):
        return scale.convert(field, given, ENERGY)
    size = checks.reals("system.energy_buffer", battery, ndim=0)
    amount, dimension = quantities.parse_any(field, given, (ENERGY, SHARE))
    # A bare "0.5" parses as a share, but might be meant as an energy.
    if dimension is SHARE and not ("%" in given or "percent" in given):
        raise checks.refuse(field, 'like "10 J" or "50 %"', given)
    units = tidy(amount * size if dimension is SHARE else scale.convert(field, given, ENERGY))
    if units > size:
        raise checks.refuse(field, f"at most the battery's {table['energy_buffer']}", given)
    return math.floor(units)


def _whole_battery(given: Any, units: Any, scale: Scale) -> int:
    """The `energy_buffer` in whole units, from its value as written and as converted.

    For a quantity, it records in `scale` a capacitor's volts, and a note if rounding loses much.
    """
    if not (scale.unit and isinstance(given, str)):
        return units
    if units < 1:
        wanted = f"at least one unit of energy, {show(scale.unit, 'J')}"
        raise checks.refuse("system.energy_buffer", wanted, given)
    whole_units = math.floor(scale.check("system.energy_buffer", units, MAX_CHARGE))
    scale.volts = quantities.voltages(given)
    if whole_units < (1 - packets.TOLERANCE) * units:
        scale.notes["system.energy_buffer"] = (
            f"{given} is cut to whole units, {show(whole_units * scale.unit, 'J')}; "
            "a smaller energy_unit keeps more of it"
        )
    return whole_units


def _check_idle_energy(idle: Any, scale: Scale) -> None:
    """Refuses too many `idle` units in a slot, and adds a note to `scale` for less than one."""
    if scale.unit and type(idle) in (int, float):
        scale.check("system.idle_energy", idle, MAX_UNITS - 1)
        if 0 < idle < 1:
            scale.notes["system.idle_energy"] = (
                f"takes a unit in only {100 * idle:.2g}% of the slots, so only that share of the "
                "time with an empty battery counts as outage; an energy_unit of at most "
                f"{show(idle * scale.unit, 'J')} counts it all"
            )


def _data(node: _NodeSettings, scale: Scale) -> Any:
    """The arrivals of a node's entry in `data`."""
    path, entry = node.data
    for key in entry.keys() & harvest.KEYS:
        raise InputError(f"{path}.{key}: applies only to the harvest; leave it out")
    if node.update:
        entry = entry | {"energy": node.update.units(scale.require_unit(path))}
    elif node.is_age:
        scale.require_given_unit(path)
    return _arrivals(path, entry, scale, is_energy=False)


def _arrivals(
    path: str, value: object, scale: Scale, is_energy: bool, known: Table = kinds.ARRIVALS
) -> Any:
    """The arrivals of data or of energy that a table describes, with the laws nested in it."""
    kind, given = kinds.split(path, value, known)
    settings = scale.converted(path, given, _OF_HARVEST if is_energy else _OF_DATA)
    if is_energy:
        # These laws count in plain units, so the user must have said what a unit is.
        if kind == "categorical" or (kind == "bernoulli" and "size" not in given):
            scale.require_given_unit(path)
        if scale.reads(path, given.get("mean")):
            scale.check(f"{path}.mean", settings["mean"], _MOST_MEAN)
        for key in (x for x in ("size", "cap") if scale.reads(path, given.get(x))):
            settings[key] = _whole(f"{path}.{key}", settings[key], scale)
    for key in settings.keys() & {"noise", "laws"}:
        laws = kinds.listed(f"{path}.{key}", settings[key])
        settings[key] = [_arrivals(*law, scale, is_energy, kinds.LAWS) for law in laws]
    if kind == "trace" and scale.slot:
        slot = quantities.duration(f"{path}.slot", settings.get("slot", scale.slot))
        if not math.isclose(slot, scale.slot):
            raise InputError(
                f"{path}.slot: is {slot:g} s, and the system's is {scale.slot:g} s; leave it out"
            )
        settings["slot"] = scale.slot
    return kinds.call(path, known[kind], settings)


def _whole(field: str, units: float, scale: Scale) -> int:
    """Rounds an amount of energy that must be close to a whole number of units."""
    if abs(round(units) - units) > packets.TOLERANCE * units:
        raise InputError(f"{field}: is {units:.3g} units; set an energy_unit that divides it")
    return round(scale.check(field, units, MAX_UNITS - 1))
