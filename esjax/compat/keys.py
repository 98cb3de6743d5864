"""The keys of format 3, which were digests of Python objects, with their classes' inner names."""

import copyreg
import dataclasses
import itertools
import types
from collections.abc import Iterator
from typing import Any

from esjax.arrays.alias import AliasTable
from esjax.arrays.identity import fingerprint
from esjax.learn.cross_entropy.search import CrossEntropy
from esjax.model.arrivals.autoregressive import AutoregressiveProcess
from esjax.model.arrivals.laws import Independent
from esjax.model.arrivals.modulated import ModulatedProcess
from esjax.model.arrivals.replay import Replay
from esjax.model.battery import Battery
from esjax.model.channel import Channels
from esjax.model.environment import Env
from esjax.model.link import Link
from esjax.scenario.jobs import Job, Scenario, System

# The name and the fields that each class of the model had.
_CLASSES: dict[type, tuple[str, str]] = {
    AliasTable: ("AliasTable", "entries"),
    AutoregressiveProcess: ("AutoregressiveProcess", "noise matrix cap"),
    Battery: ("Battery", "leakage idle_energy initial_energy capacity drains"),
    Channels: ("Channels", "table success sizes random_start"),
    Env: (
        "Env",
        "data harvest backlog_weight energy_weight drop_weight data_buffer energy_buffer link "
        "battery channels age_nodes max_senders member",
    ),
    Independent: ("Independent", "table"),
    Link: (
        "Link",
        "members nodes states buffers peaks curves first mean_bits log_need need levels level_bits "
        "least_queues menus most_spent has_peak is_random _identity",
    ),
    ModulatedProcess: ("ModulatedProcess", "moves amounts random_start"),
    Replay: ("Replay", "amounts length period phases counted labels"),
}


def renamed(scenario: Scenario) -> Iterator[tuple[str, str, Job]]:
    """Each key that a built-in method may have had in format 3, its key now, and its job."""
    systems = {job.system.key: job.system for job in scenario.jobs}
    old_system_keys = {key: _system_keys(system) for key, system in systems.items()}
    for job in {x.keys: x for x in scenario.jobs if x.code is None}.values():
        for seed, key in enumerate(job.keys):
            methods = [job.written or job.member(seed)]
            if job.plan and not job.written:  # its steps counted as the user wrote them
                methods = [(job.method, x) for x in (None, job.plan.steps, float(job.plan.steps))]
            for system, method in itertools.product(old_system_keys[job.system.key], methods):
                yield _digest((system, method, scenario.run.in_key)), key, job


def _system_keys(system: System) -> list[str]:
    """The digests that a system may have had: of its table, or else of its Python objects."""
    if system.written:  # it was followed by whether the folder began in format 1
        return [fingerprint((*system.written, flag)) for flag in (False, True)]
    return [fingerprint([_digest(env) for env in system.envs])]


def _digest(root: Any) -> str:
    """The digest of format 3: that of nested lists in which each object is its class and fields."""
    number_by_id: dict[int, int] = {}  # an object that came again counted by its number

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            value = sorted(value.items(), key=lambda item: repr(item[0]))
        if isinstance(value, list | tuple):
            # Objects were numbered from the last item back.
            return [plain(x) for x in reversed(value)][::-1]
        if not (dataclasses.is_dataclass(value) or isinstance(value, _OBJECTS)):
            return value
        if id(value) in number_by_id:
            return number_by_id[id(value)]
        number_by_id[id(value)] = len(number_by_id)
        return plain(_parts(value))

    return fingerprint(plain(root))


_OBJECTS = Link, type, types.FunctionType


def _parts(value: Any) -> Any:
    """What stood for a function, a class or an instance in the digest of format 3.

    Each None and empty list fills a place that the digest had, and must stay.
    """
    if isinstance(value, types.FunctionType):
        return value.__qualname__, None, None
    if isinstance(value, type):
        return _CLASSES[value][0] if value in _CLASSES else value.__name__, None
    if type(value) in _CLASSES:
        fields = {x: getattr(value, x) for x in _CLASSES[type(value)][1].split()}
    else:
        fields = {x.name: getattr(value, x.name, None) for x in dataclasses.fields(value)}
    if isinstance(value, CrossEntropy):
        fields["_family"] = _family(value)
    if isinstance(value, Link):  # as it was pickled
        return vars(copyreg)["__newobj__"], (Link,), fields, [], []
    return type(value), {name: x for name, x in fields.items() if x is not None}


def _family(search: CrossEntropy) -> object:
    """Stands in for the object that named its family of policies."""
    if search.partitions or search.adapt_basis or search.preset == "paper":
        return dataclasses.make_dataclass("AggregateFamily", ["partitions"])(search.partitions)
    return dataclasses.make_dataclass("AmountFamily", [])()
