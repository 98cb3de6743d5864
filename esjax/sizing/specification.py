"""The `[size]` table, and the system that a panel and a battery are to be sized for."""

import copy
import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.arrays.random_words import as_key
from esjax.judging import targets, years
from esjax.judging.simulation import Start
from esjax.learn.decomposed.price_search import Decomposed
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.arrivals.replay import Replay
from esjax.model.battery import MAX_CHARGE
from esjax.model.environment import Env
from esjax.quantities import show
from esjax.scenario import kinds, schema
from esjax.scenario.trace_files import TraceFiles
from esjax.scenario.units import packets, physical
from esjax.scenario.units.scale import Scale
from esjax.scenario.units.scale import notes as scale_notes
from esjax.sizing import conditions, parts
from esjax.sizing.parts import Catalogue, Design, Part

# The keys of [size] beside the targets, with the descriptions that the reference shows.
KEYS = {
    "panel": 'the rated powers to choose from: a range, as in `["1 mW", "1 W"]`; one size; a list '
    "of three sizes or more; or a list of parts.",
    "battery": "the capacities to choose from, in the same forms.",
    "panels": "how many panels to try in a range, 8 by default. They start where the energy "
    "balance first allows one.",
    "panel_price": 'the price of a watt, as in "2 / W". With prices the cheapest design is chosen, '
    "and otherwise the least panel times battery.",
    "battery_price": 'the price of capacity, as in "0.5 / Wh".',
    "incomplete_weather": "whether to accept a record that lacks its dark season, or in which over "
    "three days of a month were filled in. It is false by default.",
    "margins": 'what the design must bear, all at once, as in `{ light = "10 %", capacity = "20 %" '
    "}`. The clock's is 1 h by default, and the others are 0.",
    "darker_winter": "how much less light than the record's the darkest 30 days may have. The rest "
    "of the darkest 90 lose half as much. By default it is 50% for one year of weather, 35% for "
    "two, 15% for five, and 0 from ten.",
}
_WEIGHTS = ("backlog_weight", "drop_weight", "energy_weight")
_DEFAULT_PANELS = 8  # how many panels of a range are tried
_BATTERY_STEP = 0.005  # the relative difference between neighbouring batteries in a range
_PROBE = 1e-12  # watts; the harvest is built for this tiny panel, and then scaled to each real one
_HEADROOM = 2.0  # the factor by which another tilt may raise the brightest slot
_FROST = "0 degC"  # below this, a lithium cell must not be charged
_NORTHERN_AUTUMN, _SOUTHERN_AUTUMN = 10, 4  # October and April
_AUTUMN = 36  # days from 1 October to the dark season
_TOO_MANY = "since more cannot be counted in units of {}; see system.energy_unit"


class SizingProblem(years.Requirements):
    """A checked scenario for `esjax size`. Energies are in the system's units, and times in slots.

    Attributes:
      source: the tables as written, without any policies.
      system: its table, with a unit of energy, no weights, no first charge, and nothing held out.
      unit: that unit, in joules.
      env: the system with the largest battery and a tiny panel.
      battery_parts: the batteries, by whether they stop charging in frost.
      batteries: the same, as whole units, from the least.
      first_tilt: where a search for the best tilt starts, or None if there is to be none.
      required: the condition that a design must bear.
    """

    def __init__(self, source: dict[str, Any], folder: Path) -> None:
        """Checks the scenario, and builds its system. Its files are found from `folder`."""
        size, self.system = _tables(source)
        self.source = {key: table for key, table in source.items() if key != "policy"}
        self.files, self.sunlight = TraceFiles(folder), functools.cache(self._sunlight)
        scale, notes = physical.scale_of(self.system), list[str]()
        if (slot := scale.slot) is None:
            raise InputError('system.slot: is missing; sizing needs one, such as "10 min"')
        panels, batteries = parts.parse("panel", size), parts.parse("battery", size)
        if panels.is_priced != batteries.is_priced:
            role = "battery" if panels.is_priced else "panel"
            raise InputError(f"size.{role}_price: is missing; give both prices, or neither")
        count = size.get("panels", _DEFAULT_PANELS)
        self.panel_count = checks.count("size.panels", count, 2, parts.MAX_PARTS)

        self.unit = scale.require_unit("system.energy_buffer")
        env, _ = self._built(self.system, battery=1)
        light = kinds.build("system.energy", self.system["energy"] | {"slot": slot}, kinds.ARRIVALS)
        brightest, self.first_tilt = float(_per_watt(env).max()) * self.unit, None  # J / W
        if light.wants_best_tilt:
            self.first_tilt = self.files.weather(light).tilt
            brightest *= _HEADROOM
        if scale.is_chosen:  # the unit stays coarse enough to count the largest parts twice over
            least = max(brightest * panels.sizes[-1] / MAX_UNITS, batteries.sizes[-1] / MAX_CHARGE)
            self.unit = packets.finer_unit(scale.costs, 2.1 * least)
            self.system["energy_unit"] = f"{self.unit:.12g} J"

        coverage = self.files.coverage(light)
        has_frost = coverage.has_temperature and light.min_temperature is None
        self.battery_parts = parts.by_kind(batteries, has_frost, notes)
        self.batteries = {kind: self._in_units(x, notes) for kind, x in self.battery_parts.items()}
        self.env, built = self._built(self.system, max(x[-1] for x in self.batteries.values()))
        self.targets = targets.parse("size", size, self.env.num_nodes, slot, built.names)
        self._check_system()

        self.calendar = years.Calendar(self.env.trace_length, slot, coverage.first_day)
        is_indoors = light.rating[1] is quantities.ILLUMINANCE  # lamps have no seasons
        self.required = conditions.parse(size, self.calendar, is_indoors)
        self.installation = self._installation(size, coverage.latitude or 0)
        if not checks.flag("size.incomplete_weather", size.get("incomplete_weather", False)):
            conditions.check_filled(self.calendar, coverage.filled)
            if not is_indoors:
                conditions.check_dark_season(self.calendar, coverage.latitude)

        if (tilt := self.first_tilt) is not None:
            notes.append(f"system.energy.tilt: is searched for each panel, starting from {tilt:g}")
        if given := [key for key in _WEIGHTS if key in source["system"]]:
            notes.append(f"system.{given[0]}: is not used, since the search sets the weights")
        self.seed = schema.run_settings(source, self.system, []).seed
        self.key = as_key(np.array([1, self.seed], np.uint32))
        self.panels = self._countable(panels, brightest, notes)
        for kind in self.batteries:  # this reads any temperatures, so their faults come early
            self.sunlight(tilt, kind, 0.0)
        built.notes.pop("system.idle_energy", None)  # every outage counts here, whatever the unit
        built.is_chosen = scale.is_chosen
        of_scale = [f"{key}: {note}" for key, note in scale_notes([built]).items()]
        self.notes = [*self.files.notes(), *of_scale, *notes]

    def parts_of(self, design: Design) -> tuple[Part, Part]:
        """A design's panel and battery."""
        batteries, joules = self.battery_parts[design.stops_in_frost], design.battery * self.unit
        return self.panels.part(design.panel), batteries.part(quantities.tidy(joules))

    def price(self, design: Design) -> float:
        """The price of a design's panel and battery together, or NaN if there are no prices."""
        return sum(part.price for part in self.parts_of(design))

    def cost(self, design: Design) -> float:
        """What the choice minimises: the price or, with no prices, the panel times the battery."""
        return self.price(design) if self.panels.is_priced else design.panel * design.battery

    def system_with(self, tilt: float | None, stops_in_frost: bool) -> dict[str, Any]:
        """The `[system]` table with a design's tilt, unless that is None, and its cut-off."""
        energy = self.system["energy"] | ({} if tilt is None else {"tilt": tilt})
        energy |= {"min_temperature": _FROST} if stops_in_frost else {}
        return self.system | {"energy": energy}

    def _sunlight(self, tilt: float | None, stops_in_frost: bool, darker: float) -> np.ndarray:
        """The harvest in each slot from a panel of one watt, in a winter that is so much darker."""
        if darker:
            recorded = self.sunlight(tilt, stops_in_frost, 0.0)
            return conditions.darkened(recorded, self.calendar, darker)
        if tilt == self.first_tilt and not stops_in_frost:
            return _per_watt(self.env)
        return _per_watt(self._built(self.system_with(tilt, stops_in_frost), battery=1)[0])

    def _built(self, system: dict[str, Any], battery: int) -> tuple[Env, Scale]:
        """The system with a tiny panel, and a battery of so many units."""
        table = physical.resized(system, _PROBE, f"{battery * self.unit:.12g} J")
        built, scale = schema.build_system(table, self.files)
        return built.scoring, scale

    def _installation(self, size: dict[str, Any], latitude: float) -> years.Installation | None:
        """The installation that is asked for, or else one in autumn."""
        calendar, autumn = self.calendar, _SOUTHERN_AUTUMN if latitude < 0 else _NORTHERN_AUTUMN
        dated = years.installation("size", size, calendar, autumn)
        if dated or "installed" in size:
            return dated
        # The record has no dates, or no whole year from that month, so its light must show autumn.
        dark_season_start = conditions.darkest(_per_watt(self.env), calendar, conditions.SEASON)[0]
        start = dark_season_start - _AUTUMN * years.DAY / calendar.slot
        start = start % self.env.trace_length if calendar.is_whole_years else max(start, 0)
        first = Start(int(start - start % calendar.day), years.LOW_CHARGE)
        return years.Installation(f"on {calendar.day_name(first.slot)}", None, [first])

    def _check_system(self) -> None:
        """Refuses a system that cannot be sized, or a node with no limit on its loss or delay."""
        env, limits = self.env, self.targets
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
        for node in range(env.num_nodes):
            if all(math.isinf(limits.limit(x, y)) for x in ("loss", "delay") for y in (None, node)):
                whose = f" for {limits.node_name(node)}" if len(limits.limited) > 1 else ""
                remedy = 'give a target, such as "1 %", or a delay'
                raise InputError(f"size.loss: is missing{whose}; {remedy}")

    def _in_units(self, batteries: Catalogue, notes: list[str]) -> np.ndarray:
        """The batteries in whole units, as far as the model can count them."""
        units = np.array([quantities.tidy(x / self.unit) for x in batteries.sizes])
        countable = units[(units >= 1) & (units <= MAX_CHARGE)]
        unit, most = show(self.unit, "J"), show(MAX_CHARGE * self.unit, "J")
        overlaps = batteries.is_range and units[0] <= MAX_CHARGE and units[-1] >= 1
        if not (len(countable) or overlaps):
            raise InputError(
                f"size.battery: must reach into {unit} to {most}, which this unit of energy can "
                "count; change it, or set system.energy_unit"
            )
        if units[-1] > MAX_CHARGE:
            notes.append(f"size.battery: ends at {most}, {_TOO_MANY.format(unit)}")
        if not batteries.is_range:
            return np.unique(np.floor(countable).astype(np.int64))
        high = min(units[1], MAX_CHARGE)
        return in_steps(min(max(math.ceil(units[0]), 1), high), high)

    def _countable(self, panels: Catalogue, brightest: float, notes: list[str]) -> Catalogue:
        """Drops the panels whose brightest slot, at so many J / W, would overflow the integers."""
        # The 1% to spare covers the rounding to three digits.
        most = float(f"{0.99 * (MAX_UNITS - 3) * self.unit / brightest:.3g}")
        if panels.sizes[-1] <= most:
            return panels
        limit = f"{show(most, 'W')}, {_TOO_MANY.format(show(self.unit, 'J'))}"
        if not (kept := tuple(part for part in panels.parts if part.size <= most)):
            raise InputError(f"size.panel: must start below {limit}")
        notes.append(f"size.panel: ends at {limit}")
        return panels._replace(parts=(*kept, panels.part(most)) if panels.is_range else kept)


def in_steps(low: float, high: float) -> np.ndarray:
    """The batteries that stand for a range, in whole units."""
    steps = np.geomspace(low, high, 2 + int(math.log(high / low) / _BATTERY_STEP))
    return np.unique(np.floor([low, *steps[1:-1], high]).astype(np.int64))


def _tables(source: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `[size]` table, and the `[system]` table without what the search sets or holds out."""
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
    system = copy.deepcopy(kinds.table("system", source["system"]))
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
    return size, {key: x for key, x in system.items() if key not in (*_WEIGHTS, "initial_energy")}


def _per_watt(env: Env) -> np.ndarray:
    """The harvest in each slot from a panel of one watt, for a system with the tiny panel."""
    assert isinstance(env.harvest, Replay)
    return np.asarray(env.harvest.amounts)[:, 0] / np.float32(_PROBE)
