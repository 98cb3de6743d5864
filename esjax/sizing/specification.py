"""The `[size]` table, and the system that a panel and a battery are to be sized for."""

import copy
import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.learn.decomposed.price_search import Decomposed
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.arrivals.replay import Replay
from esjax.model.battery import MAX_CHARGE
from esjax.model.environment import Env
from esjax.quantities import show
from esjax.scenario import kinds, schema
from esjax.scenario.trace_files import TraceFiles
from esjax.scenario.units import physical
from esjax.scenario.units.scale import Scale, slot_of
from esjax.scenario.units.scale import notes as scale_notes
from esjax.sizing import conditions, parts, targets
from esjax.sizing.calendar import Calendar
from esjax.sizing.conditions import Requirements
from esjax.sizing.parts import Catalogue, Part
from esjax.sizing.targets import Targets

# The keys of [size] that choose parts, with the descriptions that the reference shows.
KEYS = {
    "panel": (
        'the rated powers to choose from: a range, as in `["1 mW", "1 W"]`; one size; a list of '
        "three sizes or more; or a list of parts."
    ),
    "battery": "the capacities to choose from, in the same forms.",
    "panels": (
        "how many panels to try in a range, 8 by default. They start where the energy balance "
        "first allows one."
    ),
    "panel_price": (
        'the price of a watt, as in "2 / W". With prices the cheapest design is chosen, and '
        "otherwise the least panel times battery."
    ),
    "battery_price": 'the price of capacity, as in "0.5 / Wh".',
}
_WEIGHTS = ("backlog_weight", "drop_weight", "energy_weight")
_DEFAULT_PANELS = 8  # how many panels of a range are tried
_BATTERY_STEP = 0.005  # the relative difference between neighbouring batteries in a range
_PROBE = 1e-12  # watts; the harvest is built for this tiny panel, and then scaled to each real one
_TILT_HEADROOM = 2.0  # the factor by which another tilt may raise the brightest slot


@dataclasses.dataclass(eq=False)
class SizingProblem:
    """A checked sizing problem. Energies are in the system's units, and times in slots."""

    source: dict[str, Any]  # the tables as written, without any policies
    system: dict[str, Any]  # its table, with no weights, no first charge and nothing held out
    files: TraceFiles
    env: Env  # with the largest battery and a tiny panel
    scale: Scale
    seed: int
    calendar: Calendar
    panels: Catalogue
    panel_count: int  # to try in a range
    battery_parts: Catalogue
    batteries: np.ndarray  # the capacities that may be chosen, from the least
    first_tilt: float | None  # where a search for the best tilt starts, if there is to be one
    targets: Targets
    requirements: Requirements
    notes: list[str]

    def __post_init__(self) -> None:
        self.sunlight = functools.cache(self._sunlight)

    @property
    def unit(self) -> float:
        """The joules in a unit of energy."""
        return self.scale.unit or math.nan

    def battery_part(self, battery: int) -> Part:
        """The part that has a capacity of so many units."""
        return self.battery_parts.part(quantities.tidy(battery * self.unit))

    def tilted(self, tilt: float | None) -> dict[str, Any]:
        """The `[system]` table with a tilt from the search, or as it is for None."""
        energy = self.system["energy"] | ({} if tilt is None else {"tilt": tilt})
        return self.system | {"energy": energy}

    def _sunlight(self, tilt: float | None) -> np.ndarray:
        """The harvest in each slot from a panel of one watt."""
        if tilt in (None, self.first_tilt):
            return _per_watt(self.env)
        table = physical.resized(self.tilted(tilt), _PROBE, self.unit)
        return _per_watt(schema.build_system(table, self.files)[0].scoring)


def check(source: dict[str, Any], folder: Path) -> SizingProblem:
    """Checks a scenario for `esjax size`, and builds its system. Files are found from `folder`."""
    schema.check_tables(source)
    for key in ("system", "size"):
        if not source.get(key):
            raise InputError(f"{key}: is missing; add a [{key}] table, as in `esjax example size`")
    if source.get("sweep"):
        raise InputError("sweep: is for `esjax run`; size each of its points in a file of its own")
    size, system = kinds.table("size", source["size"]), _searchable(source["system"])
    if "targets" in source:
        raise InputError("targets: is for `esjax run`; give them in [size]")
    kinds.check_keys("size", size, dict.fromkeys([*KEYS, *conditions.KEYS, *targets.keys_in(size)]))
    if (slot := slot_of(system)) is None:
        raise InputError('system.slot: is missing; sizing needs one, such as "10 min"')
    notes: list[str] = []
    panels, battery_parts = parts.parse(size, notes)
    count = checks.count("size.panels", size.get("panels", _DEFAULT_PANELS), 2, parts.MAX_PARTS)

    unit, files = physical.energy_unit(system), TraceFiles(folder)
    batteries = _capacities(battery_parts, unit, notes)
    largest = physical.resized(system, _PROBE, batteries[-1] * unit)
    seed = schema.run_settings(source, largest, []).seed
    (_, env, _), scale = schema.build_system(largest, files)
    _check_system(env)
    entry = kinds.build("system.energy", largest["energy"] | {"slot": slot}, kinds.ARRIVALS)
    tilt = files.weather(entry).best_tilt(entry) if entry.wants_best_tilt else None
    brightest = _per_watt(env).max() * (1 if tilt is None else _TILT_HEADROOM)
    panels = _countable(panels, (MAX_UNITS - 3) / brightest, unit, notes)
    if tilt is not None:
        notes.append(f"system.energy.tilt: is searched for each panel, starting from {tilt:g}")
    if given := [key for key in _WEIGHTS if key in source["system"]]:
        notes.append(f"system.{given[0]}: is not used, since the search sets the weights")
    sunlight = files.read(entry)
    calendar = Calendar.of(env.trace_length, slot, sunlight._first_day(env.harvest.cycle() > 1))
    return SizingProblem(
        source={key: table for key, table in source.items() if key != "policy"},
        system=system,
        files=files,
        env=env,
        scale=scale,
        seed=seed,
        calendar=calendar,
        panels=panels,
        panel_count=count,
        battery_parts=battery_parts,
        batteries=batteries,
        first_tilt=tilt,
        targets=_covering(targets.parse("size", size, env.num_nodes, slot, scale.names), env),
        requirements=conditions.parse(size, calendar, (sunlight._site.latitude or 0) < 0),
        notes=files.notes() + [f"{key}: {x}" for key, x in scale_notes([scale]).items()] + notes,
    )


def _per_watt(env: Env) -> np.ndarray:
    assert isinstance(env.harvest, Replay)
    return np.asarray(env.harvest.amounts, np.float64)[:, 0] / _PROBE


def _searchable(given: Any) -> dict[str, Any]:
    """The `[system]` table without what the search sets, and with every week of its traces."""
    system = copy.deepcopy(kinds.table("system", given))
    energy, data = system.get("energy"), system.get("data")
    if not (isinstance(energy, dict) and str(energy.get("kind")).lower() == "trace"):
        raise InputError(
            'system.energy: must be sunlight, as in { kind = "trace", file = "sun.csv" }, '
            "since a panel is sized on it"
        )
    for key in {"mean", "scale"} & set(energy):
        raise InputError(f"system.energy.{key}: is set by each panel in turn; leave it out")
    for entry in (energy, *(data if isinstance(data, list) else [data])):
        if isinstance(entry, dict) and str(entry.get("kind")).lower() == "trace":
            entry.pop("modes", None)
            entry["holdout"] = False
    return {key: value for key, value in system.items() if key not in (*_WEIGHTS, "initial_energy")}


def _check_system(env: Env) -> None:
    if env.age_nodes:
        raise InputError(
            f"system.data.{env.age_nodes[0]}: is an age, and sizing has no target for ages; "
            "give its updates as constant arrivals, with a delay"
        )
    with checks.inside("system"):
        Decomposed().check(env)
    if not _per_watt(env).any():
        raise InputError(
            "system.energy.file: has no light that charges the battery; see `esjax trace`, "
            "and any min_light or min_temperature"
        )
    if env.trace_length > env.harvest.trace_length:
        raise InputError(
            "system.data: has a longer trace than the sunlight's; cut it to that length"
        )


def _covering(found: Targets, env: Env) -> Targets:
    """Returns the targets, or refuses them if some node has no limit on its loss or mean delay."""
    for node in range(env.num_nodes):
        if all(math.isinf(found.limit(x, who)) for x in ("loss", "delay") for who in (None, node)):
            whose = f" for {found.node_name(node)}" * bool(found.limited)
            raise InputError(
                f'size.loss: is missing{whose}; give a target, such as "1 %", or a delay'
            )
    return found


def _capacities(batteries: Catalogue, unit: float, notes: list[str]) -> np.ndarray:
    """The batteries in whole units, as far as the model can count them."""
    units = np.array([quantities.tidy(x / unit) for x in batteries.sizes])
    is_countable = (units >= 1) & (units <= MAX_CHARGE)
    if not (units[0] <= MAX_CHARGE and units[-1] >= 1 if batteries.is_range else any(is_countable)):
        raise InputError(
            f"size.battery: must reach into {show(unit, 'J')} to {show(MAX_CHARGE * unit, 'J')}, "
            "which this unit of energy can count; change it, or set system.energy_unit"
        )
    if units[-1] > MAX_CHARGE:
        notes.append(f"size.battery: ends at {show(MAX_CHARGE * unit, 'J')}, {_uncountable(unit)}")
    if not batteries.is_range:
        return np.unique(np.floor(units[is_countable]).astype(np.int64))
    high = min(units[1], MAX_CHARGE)
    low = min(max(math.ceil(units[0]), 1), high)
    steps = np.geomspace(low, high, 2 + int(math.log(high / low) / _BATTERY_STEP))
    return np.unique(np.floor([low, *steps[1:-1], high]).astype(np.int64))


def _countable(panels: Catalogue, most: float, unit: float, notes: list[str]) -> Catalogue:
    """Drops the panels above `most` watts, whose brightest slot would overflow the integers."""
    most = float(f"{0.99 * most:.3g}")
    if panels.sizes[0] > most:
        raise InputError(f"size.panel: must start below {show(most, 'W')}, {_uncountable(unit)}")
    if panels.sizes[-1] > most:
        notes.append(f"size.panel: ends at {show(most, 'W')}, {_uncountable(unit)}")
    return panels.up_to(most)


def _uncountable(unit: float) -> str:
    return f"since more cannot be counted in units of {show(unit, 'J')}; see system.energy_unit"
