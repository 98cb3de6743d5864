"""The `[size]` table, and the system that it is to be sized for."""

import copy
import dataclasses
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.checks import InputError
from esjax.learn.decomposed.price_search import Decomposed
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.arrivals.replay import Replay
from esjax.model.battery import MAX_CHARGE
from esjax.model.environment import Env
from esjax.quantities import ENERGY, PER_ENERGY, POWER, SHARE, TIME, Dimension, show
from esjax.scenario import kinds, schema
from esjax.scenario.trace_files import TraceFiles
from esjax.scenario.units import physical
from esjax.scenario.units.scale import Scale, slot_of
from esjax.scenario.units.scale import notes as scale_notes
from esjax.sizing.targets import Measure, measures

_PER_POWER = Dimension("a price for each watt", "1/W", '"2 / W"')
_KEYS = ("panel", "battery", "panels", "loss", "delay", "outage", "panel_price", "battery_price")
_WEIGHTS = ("backlog_weight", "drop_weight", "energy_weight")
_PROBE = 1e-12  # watts, of a panel whose harvest fits in any unit of energy
MOST_PANELS = 100


class SizingProblem(NamedTuple):
    """A checked sizing problem. Energies are in the system's units, and times in slots."""

    source: dict[str, Any]  # the tables as written, without any policies
    files: TraceFiles
    env: Env  # with the largest battery
    scale: Scale
    seed: int
    system: dict[str, Any]  # its table, with no weights, no first charge and nothing held out
    sunlight: np.ndarray  # (slots,) the harvest of a panel of one watt
    panels: tuple[float, ...]  # watts: the ends of a range, or parts
    tries: int  # the panels to try in a range, or 0 for parts
    batteries: np.ndarray  # those that may be chosen, from the least
    limits: np.ndarray  # (measures,) infinite where there is none
    prices: tuple[float, float] | None  # of a watt and of a joule
    notes: list[str]

    @property
    def slot(self) -> float:
        """In seconds."""
        return self.scale.seconds

    @property
    def unit(self) -> float:
        """Of energy, in joules."""
        return self.scale.unit or math.nan

    @property
    def targets(self) -> list[tuple[int, Measure]]:
        """The measures that have a limit, and their places."""
        listed = enumerate(measures(self.env.num_nodes))
        return [(place, x) for place, x in listed if np.isfinite(self.limits[place])]

    def harvest(self, panel: float) -> Replay:
        """That of a panel."""
        return self.replay(panel * self.sunlight)

    def replay(self, amounts: Any) -> Replay:
        """The harvest with other amounts."""
        amounts = np.asarray(amounts, np.float32)[:, None]
        return dataclasses.replace(_harvest(self.env), amounts=amounts)


def check(source: dict[str, Any], folder: Path) -> SizingProblem:
    """Builds what the scenario names. Trace files are found from `folder`."""
    schema.check_tables(source)
    for key in ("system", "size"):
        if not source.get(key):
            raise InputError(f"{key}: is missing; add a [{key}] table, as in `esjax example size`")
    if source.get("sweep"):
        raise InputError("sweep: is for `esjax run`; size each of its points in a file of its own")
    size, system = kinds.table("size", source["size"]), _unweighted(source["system"])
    kinds.check_keys("size", size, _KEYS)
    if (slot := slot_of(system)) is None:
        raise InputError('system.slot: is missing; sizing needs one, such as "10 min"')
    panels = _choices("panel", size.get("panel"), POWER, '["1 mW", "1 W"]')
    joules = _choices("battery", size.get("battery"), ENERGY, '["5 J", "30 kJ"]')
    count = checks.count("size.panels", size.get("panels", 8), 2, MOST_PANELS)
    prices = _prices(size)

    notes: list[str] = []
    unit, files = physical.energy_unit(system), TraceFiles(folder)
    batteries = _batteries(joules, unit, notes)
    largest = physical.resized(system, _PROBE) | {"energy_buffer": f"{batteries[-1] * unit:.12g} J"}
    seed = schema.run_settings(source, largest, []).seed
    (_, env, _), scale = schema.build_system(largest, files)
    notes = files.notes() + [f"{key}: {x}" for key, x in scale_notes([scale]).items()] + notes
    with checks.inside("system"):
        Decomposed().check(env)
    sunlight = np.asarray(_harvest(env).amounts, np.float64)[:, 0] / _PROBE
    if not sunlight.any():
        raise InputError("system.energy.file: has no sunlight at all; see `esjax trace`")
    if env.trace_length > len(sunlight):
        raise InputError(
            "system.data: has a longer trace than the sunlight's; cut it to that length"
        )
    panels = _countable(panels, (MAX_UNITS - 3) / sunlight.max(), unit, notes)
    if given := [key for key in _WEIGHTS if key in source["system"]]:
        notes.append(f"system.{given[0]}: is not used, since the search sets the weights")
    limits = _limits(size, env.num_nodes, slot)
    count *= len(panels) == 2 and len(_listed(size["panel"])) == 2
    source = {key: x for key, x in source.items() if key != "policy"}
    return SizingProblem(
        source,
        files,
        env,
        scale,
        seed,
        system,
        sunlight,
        panels,
        count,
        batteries,
        limits,
        prices,
        notes,
    )


def _harvest(env: Env) -> Replay:
    harvest = env.harvest
    assert isinstance(harvest, Replay)
    return harvest


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _unweighted(given: Any) -> dict[str, Any]:
    system = copy.deepcopy(kinds.table("system", given))
    energy = system.get("energy")
    if not (isinstance(energy, dict) and str(energy.get("kind")).lower() == "trace"):
        raise InputError(
            'system.energy: must be sunlight, as in { kind = "trace", file = "sun.csv" }, '
            "since a panel is sized on it"
        )
    for key in {"mean", "scale"} & set(energy):
        raise InputError(f"system.energy.{key}: is set by each panel in turn; leave it out")
    for entry in (energy, *_listed(system.get("data"))):
        if isinstance(entry, dict) and str(entry.get("kind")).lower() == "trace":
            entry.pop("modes", None)
            entry["holdout"] = False
    return {key: value for key, value in system.items() if key not in (*_WEIGHTS, "initial_energy")}


def _choices(key: str, given: Any, dimension: Dimension, example: str) -> tuple[float, ...]:
    """One size, the two ends of a range, or more parts."""
    if given is None or given == [] or len(_listed(given)) > MOST_PANELS:
        state = "is missing" if given is None else f"must have 1 to {MOST_PANELS} entries"
        raise InputError(f"size.{key}: {state}; give a range such as {example}")
    sizes = [quantities.parse(f"size.{key}", entry, dimension) for entry in _listed(given)]
    if min(sizes) <= 0:
        raise checks.refuse(f"size.{key}", f"above 0, such as {example}", given)
    if len(sizes) == 2 and sizes[0] > sizes[1]:
        raise checks.refuse(f"size.{key}", f"a range from low to high, such as {example}", given)
    return tuple(sorted(sizes))


def _batteries(joules: tuple[float, ...], unit: float, notes: list[str]) -> np.ndarray:
    units = np.array([quantities.tidy(x / unit) for x in joules])
    if not (units[0] <= MAX_CHARGE and units[-1] >= 1):
        raise InputError(
            f"size.battery: must reach into {show(unit, 'J')} to {show(MAX_CHARGE * unit, 'J')}, "
            "which this unit of energy can count; change it, or set system.energy_unit"
        )
    if units[-1] > MAX_CHARGE:
        notes.append(f"size.battery: ends at {show(MAX_CHARGE * unit, 'J')}, {_uncountable(unit)}")
    if len(units) == 2:  # steps of half a percent
        low, high = max(math.ceil(units[0]), 1), min(units[1], MAX_CHARGE)
        units = np.geomspace(min(low, high), high, 2 + int(200 * abs(math.log(high / low))))
        units[[0, -1]] = min(low, high), high
    return np.unique(np.floor(units[(units >= 1) & (units <= MAX_CHARGE)]).astype(np.int64))


def _countable(
    panels: tuple[float, ...], most: float, unit: float, notes: list[str]
) -> tuple[float, ...]:
    """The panels whose brightest slot the model can count."""
    most = float(f"{0.99 * most:.3g}")
    if panels[0] > most:
        raise InputError(f"size.panel: must start below {show(most, 'W')}, {_uncountable(unit)}")
    if panels[-1] <= most:
        return panels
    notes.append(f"size.panel: ends at {show(most, 'W')}, {_uncountable(unit)}")
    return (panels[0], most) if len(panels) == 2 else tuple(x for x in panels if x <= most)


def _uncountable(unit: float) -> str:
    return f"since more cannot be counted in units of {show(unit, 'J')}; see system.energy_unit"


def _limits(size: dict[str, Any], nodes: int, slot: float) -> np.ndarray:
    def share(field: str, value: Any) -> float:
        """A bare "1" could be meant as a percentage, so only a number below 1 may do without."""
        number = quantities.parse(field, value, SHARE) if isinstance(value, str) else value
        most = 1 if quantities.is_quantity(value) else 1 - 1e-9
        if type(number) not in (int, float) or not 0 <= number <= most:
            raise checks.refuse(field, 'a share of up to 100%, such as "1 %"', value)
        return number

    def wait(field: str, value: Any) -> float:
        if (slots := quantities.parse(field, value, TIME, slot) / slot) < 1:
            wanted = f"at least a slot, {slot:g} s, since a packet leaves in the slot after its own"
            raise checks.refuse(field, wanted, value)
        return slots

    if "loss" not in size and "delay" not in size:
        raise InputError('size.loss: is missing; give a target, such as "1 %", or a delay')
    found: dict[Measure, float] = {}
    for name, read in (("loss", share), ("delay", wait), ("outage", share)):
        if isinstance(given := size.get(name), list) and name != "outage":
            if len(given) != nodes:
                wanted = f"one value for all, or a list of {nodes}, one for each node"
                raise checks.refuse(f"size.{name}", wanted, given)
            found |= {Measure(name, i): read(f"size.{name}.{i}", x) for i, x in enumerate(given)}
        elif given is not None:
            found[Measure(name)] = read(f"size.{name}", given)
    return np.array([found.get(measure, np.inf) for measure in measures(nodes)], np.float64)


def _prices(size: dict[str, Any]) -> tuple[float, float] | None:
    fields = {"panel_price": _PER_POWER, "battery_price": PER_ENERGY}
    missing = [key for key in fields if key not in size]
    if len(missing) == 1:
        raise InputError(f"size.{missing[0]}: is missing; give both prices, or neither")
    if missing:
        return None
    watt, joule = (
        quantities.parse(f"size.{key}", size[key], dimension)
        if isinstance(size[key], str)
        else float(checks.reals(f"size.{key}", size[key], ndim=0))
        for key, dimension in fields.items()
    )
    return watt, joule
