"""The `[size]` table, and the system that a panel and a battery are to be sized for."""

import copy
import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.arrays.random_words import as_key
from esjax.judging import targets, years
from esjax.judging.calendar import DAY, Calendar
from esjax.judging.simulation import Start
from esjax.judging.targets import Targets
from esjax.judging.years import Installation
from esjax.learn.decomposed.price_search import Decomposed
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.arrivals.replay import Replay
from esjax.model.battery import MAX_CHARGE
from esjax.model.environment import Env
from esjax.quantities import show
from esjax.scenario import kinds, schema
from esjax.scenario.trace_files import Coverage, TraceFiles
from esjax.scenario.units import packets, physical
from esjax.scenario.units.scale import Scale
from esjax.scenario.units.scale import notes as scale_notes
from esjax.sizing import conditions, parts, weather
from esjax.sizing.conditions import Condition
from esjax.sizing.parts import Catalogue, Part

# The keys of [size] beside the targets, with the descriptions that the reference shows.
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
    "incomplete_weather": (
        "whether to accept a record that lacks its dark season, or in which over three days of a "
        "month were filled in. It is false by default."
    ),
    **conditions.KEYS,
}
_WEIGHTS = ("backlog_weight", "drop_weight", "energy_weight")
_DEFAULT_PANELS = 8  # how many panels of a range are tried
_BATTERY_STEP = 0.005  # the relative difference between neighbouring batteries in a range
_PROBE = 1e-12  # watts; the harvest is built for this tiny panel, and then scaled to each real one
_HEADROOM = 2.0  # the factor by which another tilt may raise the brightest slot
_FROST = "0 degC"  # below this, a lithium cell must not be charged
_NORTHERN_AUTUMN, _SOUTHERN_AUTUMN = 10, 4  # October and April
_AUTUMN = 36  # days from 1 October to the dark season


@dataclasses.dataclass(eq=False)
class SizingProblem:
    """A checked sizing problem. Energies are in the system's units, and times in slots."""

    source: dict[str, Any]  # the tables as written, without any policies
    system: dict[str, Any]  # its table, with a unit, no weights, no first charge, nothing held out
    files: TraceFiles
    env: Env  # with the largest battery and a tiny panel
    scale: Scale
    seed: int
    calendar: Calendar
    panels: Catalogue
    panel_count: int  # to try in a range
    battery_parts: dict[bool, Catalogue]  # by whether they stop charging in frost
    batteries: dict[bool, np.ndarray]  # the same, as whole units, from the least
    first_tilt: float | None  # where a search for the best tilt starts, if there is to be one
    targets: Targets
    required: Condition
    installation: Installation | None
    notes: list[str]

    def __post_init__(self) -> None:
        self.sunlight = functools.cache(self._sunlight)
        self.key: Array = as_key(np.array([1, self.seed], np.uint32))
        self.unit = self.scale.unit or math.nan  # joules

    def battery_part(self, battery: int, stops_in_frost: bool) -> Part:
        """The part that has a capacity of so many units."""
        return self.battery_parts[stops_in_frost].part(quantities.tidy(battery * self.unit))

    def system_with(self, tilt: float | None, stops_in_frost: bool) -> dict[str, Any]:
        """The `[system]` table with a design's tilt, unless that is None, and its cut-off."""
        energy = self.system["energy"] | ({} if tilt is None else {"tilt": tilt})
        energy |= {"min_temperature": _FROST} if stops_in_frost else {}
        return self.system | {"energy": energy}

    def _sunlight(self, tilt: float | None, stops_in_frost: bool, darker: float) -> np.ndarray:
        """The harvest in each slot from a panel of one watt, in a winter that is so much darker."""
        if darker:
            return weather.darkened(self.sunlight(tilt, stops_in_frost, 0.0), self.calendar, darker)
        if tilt == self.first_tilt and not stops_in_frost:
            return _per_watt(self.env)
        return _per_watt(_built(self.system_with(tilt, stops_in_frost), self.unit, self.files)[0])


def check(source: dict[str, Any], folder: Path) -> SizingProblem:
    """Checks a scenario for `esjax size`, and builds its system. Files are found from `folder`."""
    size, system = _tables(source)
    scale, files = physical.scale_of(system), TraceFiles(folder)
    if (slot := scale.slot) is None:
        raise InputError('system.slot: is missing; sizing needs one, such as "10 min"')
    panels, batteries = parts.parse(size)
    count = checks.count("size.panels", size.get("panels", _DEFAULT_PANELS), 2, parts.MAX_PARTS)
    unit = scale.require_unit("system.energy_buffer")

    env, _ = _built(system, unit, files)
    entry = kinds.build("system.energy", system["energy"] | {"slot": slot}, kinds.ARRIVALS)
    tilt = files.weather(entry).best_tilt(entry) if entry.wants_best_tilt else None
    brightest = float(_per_watt(env).max()) * unit * (1 if tilt is None else _HEADROOM)  # J / W
    if scale.is_chosen:  # the unit stays coarse enough to count the largest parts twice over
        least = max(brightest * panels.sizes[-1] / MAX_UNITS, batteries.sizes[-1] / MAX_CHARGE)
        unit = packets.finer_unit(scale.costs, 2.1 * least)
        system["energy_unit"] = f"{unit:.12g} J"

    notes: list[str] = []
    coverage = files.coverage(entry)
    has_frost = coverage.has_temperature and entry.min_temperature is None
    battery_parts = parts.by_kind(batteries, has_frost, notes)
    capacities = {kind: _capacities(x, unit, notes) for kind, x in battery_parts.items()}
    env, built = _built(system, max(x[-1] for x in capacities.values()) * unit, files)
    _check_system(env)
    limits = _covering(targets.parse("size", size, env.num_nodes, slot, built.names), env)

    calendar = Calendar.of(env.trace_length, slot, coverage.first_day)
    is_indoors = entry.rating[1] is quantities.ILLUMINANCE  # lamps have no seasons
    required = conditions.parse(size, 0.0 if is_indoors else weather.default_darkening(calendar))
    installation = _installation(size, calendar, coverage, _per_watt(env))
    if not checks.flag("size.incomplete_weather", size.get("incomplete_weather", False)):
        weather.check_filled(calendar, coverage.filled)
        if not is_indoors:
            weather.check_dark_season(calendar, coverage.latitude)

    if tilt is not None:
        notes.append(f"system.energy.tilt: is searched for each panel, starting from {tilt:g}")
    if given := [key for key in _WEIGHTS if key in source["system"]]:
        notes.append(f"system.{given[0]}: is not used, since the search sets the weights")
    built.notes.pop("system.idle_energy", None)  # every outage counts here, whatever the unit
    built.is_chosen = scale.is_chosen
    problem = SizingProblem(
        source={key: table for key, table in source.items() if key != "policy"},
        system=system,
        files=files,
        env=env,
        scale=built,
        seed=schema.run_settings(source, system, []).seed,
        calendar=calendar,
        panels=_countable(panels, (MAX_UNITS - 3) * unit / brightest, unit, notes),
        panel_count=count,
        battery_parts=battery_parts,
        batteries=capacities,
        first_tilt=tilt,
        targets=limits,
        required=required,
        installation=installation,
        notes=[f"{key}: {note}" for key, note in scale_notes([built]).items()] + notes,
    )
    for kind in battery_parts:  # this reads any temperatures, so their faults come before the work
        problem.sunlight(tilt, kind, 0.0)
    problem.notes[:0] = files.notes()
    return problem


def in_steps(low: float, high: float) -> np.ndarray:
    """The batteries that stand for a range, in whole units."""
    steps = np.geomspace(low, high, 2 + int(math.log(high / low) / _BATTERY_STEP))
    return np.unique(np.floor([low, *steps[1:-1], high]).astype(np.int64))


def _tables(source: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `[size]` table, and the `[system]` table as it is searched."""
    schema.check_tables(source)
    for key in ("system", "size"):
        if not source.get(key):
            raise InputError(f"{key}: is missing; add a [{key}] table, as in `esjax example size`")
    if source.get("sweep"):
        raise InputError("sweep: is for `esjax run`; size each of its points in a file of its own")
    if "targets" in source:
        raise InputError("targets: is for `esjax run`; give them in [size]")
    size = kinds.table("size", source["size"])
    kinds.check_keys("size", size, [*KEYS, *years.KEYS, *targets.keys_in(size)])
    return size, _searchable(source["system"])


def _built(system: dict[str, Any], battery: float, files: TraceFiles) -> tuple[Env, Scale]:
    """The system with a tiny panel, and a battery of so many joules."""
    built, scale = schema.build_system(physical.resized(system, _PROBE, f"{battery:.12g} J"), files)
    return built.scoring, scale


def _per_watt(env: Env) -> np.ndarray:
    assert isinstance(env.harvest, Replay)
    return np.asarray(env.harvest.amounts)[:, 0] / np.float32(_PROBE)


def _installation(
    size: dict[str, Any], calendar: Calendar, coverage: Coverage, sunlight: np.ndarray
) -> Installation | None:
    """The installation that is asked for, or else one in autumn."""
    autumn = _SOUTHERN_AUTUMN if (coverage.latitude or 0) < 0 else _NORTHERN_AUTUMN
    found = years.installation("size", size, calendar, autumn)
    if found or "installed" in size:
        return found
    # The record has no dates, or no whole year from that month, so its light must show the autumn.
    start = weather.darkest(sunlight, calendar, weather.SEASON)[0] - _AUTUMN * DAY / calendar.slot
    start = start % len(sunlight) if calendar.is_whole_years else max(start, 0)
    slot = int(start - start % max(round(DAY / calendar.slot), 1))
    return Installation(f"on {calendar.day_name(slot)}", None, [Start(slot, years.LOW_CHARGE)])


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
            whose = f" for {found.node_name(node)}" if len(found.limited) > 1 else ""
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
    return in_steps(min(max(math.ceil(units[0]), 1), high), high)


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
