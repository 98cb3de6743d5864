"""The systems of the benchmark tasks, each as the `[system]` table of a scenario.

A version's system never changes: to alter one, add the next version beside it.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays import checks
from esjax.scenario.kinds import Table


class Entry(NamedTuple):
    """One task. Its optimum lies in [lower, upper]."""

    system: Table
    purpose: str
    lower: float
    upper: float
    # `upper` is the simulated cost of this method. With None, both bounds come from `solve`.
    best_method: str | None = None

    @property
    def sign(self) -> int:
        """-1 if the optimum is the greatest reward, and 1 if it is the least cost."""
        return -1 if self.system.get("kind") == "throughput" else 1

    @property
    def is_model(self) -> bool:
        """Whether its system is one of `esjax.models`, and not the paper's."""
        return "kind" in self.system


def _poisson(mean: float) -> Table:
    return {"kind": "poisson", "mean": mean}


def _two_modes(leave: float, back: float, first: Table, second: Table) -> Table:
    """Arrivals that switch laws, with the chances to `leave` the first and to come `back`."""
    transition = [[1 - leave, leave], [back, 1 - back]]
    return {"kind": "markov_modulated", "transition": transition, "laws": [first, second]}


def _system(data: list[Any], energy: Any, buffer: Any, battery: int, **settings: Any) -> Table:
    """A `[system]` table. A number in place of arrivals is the mean of a Poisson law."""
    *data, energy = (x if isinstance(x, dict) else _poisson(x) for x in (*data, energy))
    sizes = {"data_buffer": buffer, "energy_buffer": battery}
    return {"data": data, "energy": energy} | sizes | settings


def _crowd(nodes: int) -> Table:
    """Unequal nodes, whose mean harvest is 5% above the least that could carry their data."""
    means = np.linspace(0.4, 1.9, nodes)
    bits, their_energy = [0, 1, 2], [0, 2, 7]
    least_harvest = float(np.interp(means, bits, their_energy).sum())
    return _system(means.tolist(), 1.05 * least_harvest, buffer=30, battery=int(2 * least_harvest))


_LOG2 = {"kind": "log", "base": 2}
_in_base_2 = functools.partial(_system, conversion=_LOG2)

_NOTHING = {"kind": "constant", "mean": 0}
_GOOD_OR_BAD = [[0.9, 0.1], [0.2, 0.8]]
_THREE_STATES = [[0.8, 0.2, 0.0], [0.1, 0.8, 0.1], [0.0, 0.3, 0.7]]
_FADING = [
    {"gains": [1.5, 0.25], "transition": _GOOD_OR_BAD},
    {"gains": [2.0, 0.5, 0.1], "transition": _THREE_STATES},
]
_LOSSY = [{"success": 0.7}, {"success": [0.95, 0.3], "transition": _GOOD_OR_BAD}]
_LONG_SPELLS = _two_modes(0.0002, 0.0002, _poisson(5), _poisson(1.5))
_RARE_AND_LARGE = {"kind": "bernoulli", "probability": 0.15, "size": 6}


def _autoregressive(matrix: object, noise: object) -> Table:
    return {"kind": "autoregressive", "matrix": matrix, "noise": noise}


_SYSTEMS = {
    "Paper3-v0": _system(
        [_autoregressive([[0.2, 0.3], [0.3, 0.2]], [_poisson(5), _poisson(1)])],
        _autoregressive(0.5, _poisson(20)),
        10,
        20,
        conversion={"kind": "log", "scale": 2},
        rounding="ceil",
    ),
    "Paper4a-v0": _system([1.5, 1], 13, 14, 14),
    "Paper7a-v0": _system([2, 1, 1, 1], 25, 30, 30),
    "Bursts-v0": _in_base_2([_two_modes(0.02, 0.1, _NOTHING, _poisson(4))] * 2, 4, 15, 20),
    "DayNight-v0": _in_base_2([0.8, 0.5], _two_modes(0.02, 0.02, _poisson(8), _NOTHING), 12, 100),
    "Weather-v0": _in_base_2([1, 0.5], _LONG_SPELLS, 8, 20, drop_weight=10),
    "Fading-v0": _in_base_2([0.8, 0.6], 3, 8, 14, drop_weight=5, channel=_FADING),
    "Lossy-v0": _in_base_2([0.7, 0.5], 3, 8, 14, drop_weight=5, channel=_LOSSY),
    "Overload-v0": _in_base_2([2, 1.5], 3, 8, 20),
    "Drops-v0": _in_base_2([_RARE_AND_LARGE, 0.8], 4, 8, 20, drop_weight=100),
    "EnergyPrice-v0": _in_base_2(
        [1, 0.5], 6, 8, 20, backlog_weight=0.2, energy_weight=0.8, drop_weight=5
    ),
    "Leaky-v0": _in_base_2(
        [0.8, 0.6], 3.4, 8, 24, drop_weight=5, peak_energy=[3, 7], leakage=0.04, idle_energy=0.6
    ),
    "Unequal-v0": _system(
        [0.9, 0.3],
        3.4,
        [10, 4],
        16,
        conversion=[_LOG2, _LOG2 | {"gain": 0.34}],
        backlog_weight=[1, 5],
        drop_weight=[0, 40],
    ),
    "Shannon-v0": _system([4, 3], 12, 12, 100, conversion=_LOG2 | {"scale": 3, "gain": 0.25}),
    "Stochastic-v0": _system([1, 0.6], 3, 10, 16, rounding="stochastic"),
    "Ages-v0": _system(
        [{"kind": "age", "energy": energy} for energy in (1, 2, 1)],
        1.7,
        20,
        6,
        backlog_weight=[1, 3, 1],
        channel=[{"success": chance} for chance in (0.9, 0.6, 0.75)],
        max_senders=1,
    ),
    "Senders-v0": _system(
        [0.6, 0.4, 0.3],
        3.2,
        [6, 6, 4],
        12,
        conversion=_LOG2,
        backlog_weight=[1, 1, 3],
        drop_weight=[4, 4, 12],
        channel=[{"success": chance} for chance in (1.0, 1.0, 0.8)],
        max_senders=1,
    ),
    "Crowd16-v0": _crowd(16),
    "Crowd64-v0": _crowd(64),
    "Cooperative-v0": {
        "kind": "cooperative",
        "data": [1.2, 0.5],
        "energy": [0.8, 2.6],
        "data_buffer": 4,
        "energy_buffer": 5,
        "efficiency": 0.7,
        "power": 1.0,
    },
    "Deadlines-v0": {
        "kind": "deadlines",
        "data": [0.9, 0.5],
        "weights": [1.0, 4.0],
        "energy": 1.2,
        "deadline": 3,
        "burst": 2,
        "energy_buffer": 7,
    },
    "Throughput-v0": {
        "kind": "throughput",
        "probability": 0.2,
        "harvest": 10,
        "energy_buffer": 20,
        "unit": 0.5,
        "gains": [0.3, 2.0],
        "transition": [[0.8, 0.2], [0.3, 0.7]],
    },
    "Estimation-v0": {
        "kind": "estimation",
        "a": 1.1,
        "process_noise": 1.0,
        "sensor_noise": 1.0,
        "energy": 0.6,
        "reliability": 0.95,
        "gains": [0.2, 1.0],
        "transition": [[0.7, 0.3], [0.3, 0.7]],
        "max_age": 15,
        "energy_buffer": 8,
        "peak_energy": 3,
    },
}
_PURPOSES = {
    "Paper3-v0": "the paper's figure 3 at a mean of 5: autoregressive data and harvest",
    "Paper4a-v0": "the paper's figure 4a at a mean of 1.5: the simplest task",
    "Paper7a-v0": (
        "the paper's figure 7a at a mean of 2: 29 million states, too many for a table to learn"
    ),
    "Bursts-v0": "data comes in bursts, so energy must be ready before one starts",
    "DayNight-v0": "nothing is harvested at night, so saving pays off some 50 slots later",
    "Weather-v0": "good and bad spells last 5000 slots, longer than an episode",
    "Fading-v0": "channels fade, so it pays to wait for a good one",
    "Lossy-v0": "packets are lost at random, and their energy with them",
    "Overload-v0": "more data arrives than can be sent, and the optimum lets one queue overflow",
    "Drops-v0": (
        "rare, large arrivals and a high price on dropped data make the reward heavy-tailed"
    ),
    "EnergyPrice-v0": "energy is part of the cost, so sending slowly is cheaper",
    "Leaky-v0": "the battery leaks and nodes have a peak power, so hoarding fails",
    "Unequal-v0": "an urgent node with a weak link shares the battery with a busy one",
    "Shannon-v0": "a large battery and 13 amounts for each node make many actions",
    "Stochastic-v0": "bits are rounded at random, so no amount of energy can be ruled out",
    "Ages-v0": "three nodes keep the receiver's information fresh over lossy links, one at a time",
    "Senders-v0": "only one of three queues may send in a slot, so turns are as scarce as energy",
    "Crowd16-v0": "16 unequal nodes near capacity, too many to list the joint actions",
    "Crowd64-v0": "64 such nodes, to test how a method scales",
    "Cooperative-v0": "each node has its own battery, and can give energy to the other at a loss",
    "Deadlines-v0": "packets expire, and one node's are worth more",
    "Throughput-v0": "a concave reward for energy over a fading channel, with rare harvests",
    "Estimation-v0": (
        "a filter's error grows until a packet gets through, which energy makes likelier"
    ),
}
# The bounds on each optimum, and where `solve` did not give them, the method behind the upper one.
_OPTIMA: dict[str, Any] = {
    "Paper3-v0": (2.8393846, 2.8393862),
    "Paper4a-v0": (1.3507009, 1.3507027),
    "Paper7a-v0": (1.702319, 1.706369),
    "Bursts-v0": (3.3879017, 3.387906),
    "DayNight-v0": (3.1964089, 3.1964131),
    "Weather-v0": (2.0093532, 2.0093686),
    "Fading-v0": (1.5894282, 1.5894296),
    "Lossy-v0": (1.3145114, 1.3145124),
    "Overload-v0": (7.6227434, 7.6227515),
    "Drops-v0": (4.6395453, 4.6395488),
    "EnergyPrice-v0": (1.518302, 1.5183036),
    "Leaky-v0": (0.1069401, 0.1069406),
    "Unequal-v0": (0.2084614, 0.208462),
    "Shannon-v0": (1.0098447, 1.0098453),
    "Stochastic-v0": (3.3650277, 3.3650318),
    "Ages-v0": (14.2072814, 14.2072977),
    "Senders-v0": (1.3964744, 1.3964758),
    "Crowd16-v0": (23.51, 33.46, "decomposed"),
    "Crowd64-v0": (91.4, 100.4, "cross_entropy"),
    "Cooperative-v0": (0.5785062, 0.5785068),
    "Deadlines-v0": (0.2218196, 0.2218198),
    "Throughput-v0": (0.4187634, 0.4187637),
    "Estimation-v0": (4.9500112, 4.9500171),
}
CATALOG = {name: Entry(x, _PURPOSES[name], *_OPTIMA[name]) for name, x in _SYSTEMS.items()}


def entry(field: str, name: Any) -> Entry:
    """The task of this name, with or without the "esjax/" of its registered id."""
    if not isinstance(name, str):
        raise checks.refuse(field, 'the name of a task, such as "Bursts-v0"', name)
    if (task := name.removeprefix("esjax/")) not in CATALOG:
        hint = checks.suggest(task[:80], CATALOG)
        raise checks.InputError(f"{field}: {task[:80]!r} is no task; {hint}")
    return CATALOG[task]


def expanded(system: Any) -> Any:
    """A scenario's `system`, with a task's name replaced by its table.

    The name is the whole of `system`, or its key `task`. Other keys then replace the task's own.
    """
    if isinstance(system, str):
        return entry("system", system).system
    if isinstance(system, dict) and "task" in system:
        overrides = {key: value for key, value in system.items() if key != "task"}
        return entry("system.task", system["task"]).system | overrides
    return system
