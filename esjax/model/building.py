"""`make_env`, which checks a user's description of a system and builds the environment."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import checks
from esjax.arrays.alias import AliasTable
from esjax.arrays.pytree import is_traced
from esjax.model.age import Age, Update
from esjax.model.arrivals.laws import Constant, Independent, Law, tabulate
from esjax.model.arrivals.process import MAX_UNITS, Arrivals, Process
from esjax.model.arrivals.replay import Replay
from esjax.model.battery import MAX_CHARGE, Battery
from esjax.model.channel import Channel, Channels
from esjax.model.conversion import Conversion, Function, Log
from esjax.model.environment import Env
from esjax.model.link import ROUNDINGS, Link, LinkSpec

MAX_NODES = 1024
_STEADY = Channel()  # for a node that has none
_price = partial(checks.reals, high=1e9, ndim=0)  # the check of one cost weight

G = Conversion | Callable[[float], Any] | None


def make_env(
    *,
    data: Arrivals | Sequence[Arrivals],
    energy: Arrivals,
    data_buffer: int | Sequence[int],
    energy_buffer: int,
    conversion: G | Sequence[G] = None,
    rounding: str = "floor",
    backlog_weight: ArrayLike | Sequence[float] = 1.0,
    energy_weight: ArrayLike = 0.0,
    drop_weight: ArrayLike | Sequence[float] = 0.0,
    peak_energy: int | Sequence[int | None] | None = None,
    channel: Channel | Sequence[Channel | None] | None = None,
    leakage: ArrayLike = 0.0,
    idle_energy: ArrayLike = 0.0,
    initial_energy: ArrayLike = 0,
    max_senders: int | None = None,
) -> Env:
    """Builds a system. An argument marked * takes one value, or a list with one for each node.

    Rates, weights and the battery's numbers may be traced, as under `jax.vmap`. One that is out of
    range, or a rate that lets 1024 units arrive in a slot, then makes every cost NaN.

    Args:
      data: the arrivals at each node, or `Age()` for a node that sends fresh updates. An
        `Autoregressive` entry may cover several nodes.
      energy: the harvest.
      data_buffer: * the most that a queue holds, or the cap on an age.
      energy_buffer: the most that the battery holds, up to 2^30.
      conversion: * g, from energy to bits: `Log()` by default, or any function of one number that
        never falls and has g(0) = 0.
      rounding: how g becomes whole bits: "floor", "nearest", "ceil" or "stochastic".
      backlog_weight: * the cost of a bit left in a queue after sending, or of a slot of age.
      energy_weight: the cost of a unit of energy spent.
      drop_weight: * the cost of a bit lost to a full queue.
      peak_energy: * the most that a node may spend in a slot: by default and at most, 2^20.
      channel: * a `Channel`, or None for a link that never changes. Nodes fade independently.
      leakage: the share of the charge left after sending that is lost in a slot.
      idle_energy: the units that the system draws in each slot, whatever it does.
      initial_energy: the battery's first charge.
      max_senders: the most nodes that may get energy in one slot. By default all may.

    Example:
      >>> env = esjax.make_env(
      ...     data=[esjax.Poisson(0.9), esjax.Poisson(0.1)],
      ...     energy=esjax.Poisson(4.0),
      ...     data_buffer=[10, 4],
      ...     energy_buffer=16,
      ...     backlog_weight=[1, 20],
      ...     leakage=0.01,
      ... )
      >>> env.data_buffers
      (10, 4)
    """
    arguments = {name: list(x) if isinstance(x, list) else x for name, x in locals().items()}
    entries = _entries(data)
    *starts, nodes = itertools.accumulate((entry.width for entry in entries), initial=0)
    if nodes > MAX_NODES:
        raise checks.InputError(f"data: covers {nodes} nodes, and the limit is {MAX_NODES}")
    ages = {node: entry for node, entry in zip(starts, entries) if isinstance(entry, Age)}
    capacity = checks.count("energy_buffer", energy_buffer, high=MAX_CHARGE)
    buffers = _per_node("data_buffer", data_buffer, nodes, partial(checks.count, high=MAX_UNITS))
    senders = nodes if max_senders is None else checks.count("max_senders", max_senders)

    conversions = _per_node("conversion", conversion, nodes, _conversion)
    updates = {x.energy: Update(x.energy) for x in ages.values()}  # equal nodes share their curves
    for node, age in ages.items():
        conversions[node] = updates[age.energy]
    channels = _per_node("channel", channel, nodes, _channel)
    peaks = [min(x, capacity) for x in _per_node("peak_energy", peak_energy, nodes, _peak)]
    specs = list(map(LinkSpec, conversions, [x.gains for x in channels], buffers, peaks))
    drop_weights = _weight("drop_weight", drop_weight, nodes)
    if ages:  # an age node drops nothing
        drop_weights *= np.array([node not in ages for node in range(nodes)], np.float32)

    if not isinstance(energy, Arrivals) or energy.width != 1:
        raise checks.refuse("energy", "arrivals at one battery, such as esjax.Poisson(13)", energy)
    entry_buffers = [max(buffers[first : first + x.width]) for first, x in zip(starts, entries)]
    *sources, harvest = _processes(entries, entry_buffers, energy.process(min(capacity, MAX_UNITS)))
    env = Env(
        data=tuple(sources),
        harvest=harvest,
        backlog_weight=_weight("backlog_weight", backlog_weight, nodes),
        energy_weight=jnp.asarray(_price("energy_weight", energy_weight), jnp.float32),
        drop_weight=drop_weights,
        data_buffer=max(buffers),
        link=Link.of(specs, checks.choice("rounding", rounding, ROUNDINGS), capacity),
        battery=Battery.of(leakage, idle_energy, initial_energy, capacity),
        channels=None if all(x is _STEADY for x in channels) else Channels.of(channels),
        age_nodes=tuple(ages),
        max_senders=senders if senders < nodes else None,
        saturating_nodes=tuple(node for node, age in ages.items() if age.saturates) or None,
    )
    env._set(_arguments=arguments)
    return _with_nan_costs_if_invalid(env)


def _with_nan_costs_if_invalid(env: Env) -> Env:
    """A traced number cannot be refused, so one that the checks marked makes every cost NaN."""
    traced = filter(is_traced, jax.tree.leaves(env, is_leaf=lambda x: isinstance(x, AliasTable)))
    are_valid = [x.is_valid if isinstance(x, AliasTable) else ~jnp.isnan(x).any() for x in traced]
    if not are_valid:
        return env
    weight = jnp.where(jnp.stack(are_valid).all(), env.energy_weight, jnp.nan)
    return dataclasses.replace(env, energy_weight=weight)


def _per_node(name: str, value: Any, nodes: int, check: Callable[[str, Any], Any]) -> list[Any]:
    """Broadcasts a value, or takes a list, to give one checked value for each node."""
    is_list = isinstance(value, list | tuple) or getattr(value, "shape", None)  # () for a scalar
    if not is_list:
        return [check(name, value)] * nodes
    if len(value) != nodes:
        raise checks.refuse(name, f"one value, or a list of {nodes}, one for each node", value)
    return [check(f"{name}.{node}", entry) for node, entry in enumerate(value)]


def _weight(name: str, value: Any, nodes: int) -> Array:
    """A cost weight, as a scalar if it was given as one, and otherwise as a row."""
    weights = _per_node(name, value, nodes, _price)
    is_row = isinstance(value, list | tuple) or np.ndim(value)
    return jnp.asarray(weights if is_row else weights[0], jnp.float32)


def _peak(name: str, value: Any) -> int:
    """A checked `peak_energy`, where None stands for the highest."""
    return MAX_UNITS if value is None else checks.count(name, value, 0, MAX_UNITS)


def _conversion(name: str, value: Any) -> Conversion:
    """A checked conversion: `Log()` for None, and a plain function wrapped as a `Function`."""
    if value is None or isinstance(value, Conversion):
        return value or Log()
    if not callable(value) or isinstance(value, type):
        raise checks.refuse(name, "a function, such as esjax.Log()", value)
    return Function(value)


def _channel(name: str, value: Any) -> Channel:
    if value is not None and not isinstance(value, Channel):
        raise checks.refuse(name, "an esjax.Channel or None", value)
    return value or _STEADY


def _entries(data: Any) -> Sequence[Arrivals]:
    """The `data` argument as a checked list."""
    entries: Any = [data] if isinstance(data, Arrivals) else data
    is_list = isinstance(entries, Sequence) and 0 < len(entries) <= MAX_NODES
    if not (is_list and all(isinstance(entry, Arrivals) for entry in entries)):
        raise checks.refuse("data", f"a list of arrivals for 1 to {MAX_NODES} nodes", data)
    return entries


def _processes(data: Sequence[Any], buffers: Sequence[int], harvest: Process) -> list[Process]:
    """The data's processes, and then the harvest. `buffers` has the largest of each entry."""
    data = [Constant(1) if isinstance(entry, Age) else entry for entry in data]  # ages grow by 1
    processes: list[Process] = []
    # Adjacent i.i.d. nodes share one alias table, so that one array operation draws for them all.
    for is_law, group in itertools.groupby(zip(data, buffers), lambda x: isinstance(x[0], Law)):
        if is_law:
            processes.append(Independent(tabulate([entry for entry, _ in group])))
        else:
            processes.extend(entry.process(buffer) for entry, buffer in group)
    processes.append(harvest)
    # Only the longest trace keeps its scoring mask. A shorter one starts at a random place, or its
    # loop could stay in phase with the scored weeks.
    masked_traces = [x for x in processes if isinstance(x, Replay) and x.counted is not None]
    for trace in masked_traces:
        if trace.trace_length < max(x.trace_length for x in masked_traces):
            processes[processes.index(trace)] = dataclasses.replace(trace, counted=None)
    return processes
