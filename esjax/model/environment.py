"""The environment: several data queues that draw on one battery."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import checks
from esjax.arrays import words as random_words
from esjax.arrays.indexing import ravel
from esjax.arrays.kernels import once
from esjax.arrays.pytree import Pytree, static
from esjax.arrays.rows import each, largest, total
from esjax.model import slot
from esjax.model.conversion import Conversion, Log
from esjax.model.laws import Independent, Law, tabulate
from esjax.model.link import Link
from esjax.model.process import MAX_UNITS, Arrivals, Process

MAX_NODES = 1024


class State(NamedTuple):
    """The system at the start of a slot."""

    queues: Array  # (nodes,) int32
    energy: Array  # () int32
    memory: tuple[Array, ...]  # int32, of each data process and then of the harvest


class Info(NamedTuple):
    """What happened in a slot."""

    cost: Array  # () float32
    sent: Array  # (nodes,) int32
    arrived: Array  # (nodes,) int32, the dropped included
    dropped: Array  # (nodes,) int32
    harvested: Array  # () int32, the spilled included
    spilled: Array  # () int32
    feasible: Array  # () bool
    used: Array  # (nodes,) int32, the energy that each node really got


class Env(Pytree):
    """A system, as built by `make_env`. Rates and weights are leaves; sizes are static."""

    processes: tuple[Process, ...]  # data in node order, then the harvest
    backlog_weight: Array  # () float32
    energy_weight: Array  # () float32
    drop_weight: Array  # () float32
    data_buffer: int = static()
    energy_buffer: int = static()
    link: Link = static()

    @property
    def num_nodes(self) -> int:
        """How many data queues there are."""
        return sum(process.width for process in self.processes[:-1])

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a stack of environments; () for a single one."""
        return jnp.shape(self.backlog_weight)

    @property
    def num_contexts(self) -> int:
        """How many values `context` can take."""
        return math.prod(process.num_contexts for process in self.processes)

    @property
    def num_words(self) -> int:
        """How many random words `advance` takes."""
        return sum(p.num_words for p in self.processes) + self.link.is_random * self.num_nodes

    @property
    def record(self) -> int:
        """The slots of the longest trace that it replays, or 0 if it has none."""
        return max(process.record for process in self.processes)

    @property
    def marker(self) -> int | None:
        """The place of the process that says which slots are scored."""
        return next((i for i, p in enumerate(self.processes) if p.is_marked), None)

    def context(self, state: State) -> Array:
        """What the arrival processes remember, as one number that can index a table."""
        if self.num_contexts >= 2**31:
            raise checks.InputError("data: remembers too much for one number; read state.memory")
        digits = [p.context(m) for p, m in zip(self.processes, state.memory) if p.num_contexts > 1]
        return ravel(digits, [p.num_contexts for p in self.processes if p.num_contexts > 1])

    def reset(self, key: Array) -> State:
        """The empty system."""
        checks.random_key(key)
        memory = tuple(p.init(jax.random.fold_in(key, i)) for i, p in enumerate(self.processes))
        return State(jnp.zeros(self.num_nodes, jnp.int32), jnp.int32(0), memory)

    def step(self, state: State, action: ArrayLike, key: Array) -> tuple[State, Info]:
        """One slot, in which node i gets `action[i]` whole units of energy.

        An infeasible action is cut down: negative entries count as 0, nodes are served in order
        until the battery is empty, and `info.feasible` is false.
        """
        state, info = self.advance(state, action, random_words.draw(key, self.num_words))
        # Or a user's mean of the costs takes in their terms, each in a loop of its own.
        return state, info._replace(cost=once(info.cost))

    def advance(self, state: State, action: ArrayLike, words: Array) -> tuple[State, Info]:
        """`step`, with its randomness given as (num_words,) uint32."""
        asked = self._whole_units(action)
        used = slot.serve(asked, state.energy)
        bits = each(self.link.bits, used, words[-self.num_nodes :])
        memory, arrived, harvested = self._arrivals(state.memory, words)
        sent, backlog, queues, dropped = each(
            slot.queue, state.queues, bits, arrived, self.data_buffer
        )
        energy, spilled = slot.battery(state.energy, total(used), harvested, self.energy_buffer)
        cost = self.cost(total(backlog), total(used), total(dropped))
        feasible = ~largest(each(jnp.not_equal, asked, used))
        info = Info(cost, sent, arrived, dropped, harvested, spilled, feasible, used)
        return State(queues, energy, memory), info

    @property
    def cost_unit(self) -> Array:
        """The least weight above 0, or else 1: a small cost, whatever costs are measured in."""
        weights = jnp.stack([self.backlog_weight, self.energy_weight, self.drop_weight])
        return jnp.where(weights.any(), weights.min(where=weights > 0, initial=jnp.inf), 1)

    def cost(self, backlog: Array, used: Array, dropped: Array) -> Array:
        """The weighted sum that policies keep small."""
        return (
            self.backlog_weight * backlog + self.energy_weight * used + self.drop_weight * dropped
        )

    def _whole_units(self, action: ArrayLike) -> Array:
        if self.batch_shape:
            raise checks.InputError("env: is a stack of environments; step it under jax.vmap")
        units = action if isinstance(action, np.ndarray) else jnp.asarray(action)
        if units.shape != (self.num_nodes,) or not jnp.issubdtype(units.dtype, jnp.integer):
            raise checks.InputError(
                f"action: must be whole units of shape ({self.num_nodes},), "
                f"not {units.dtype} of shape {units.shape}"
            )
        if not jnp.can_cast(units.dtype, jnp.int32):  # a wrapped value could pass for feasible
            lowest = max(jnp.iinfo(units.dtype).min, -1)
            units = units.clip(lowest, self.energy_buffer + 1)
        return jnp.asarray(units, jnp.int32)

    def _arrivals(
        self, memory: tuple[Array, ...], words: Array
    ) -> tuple[tuple[Array, ...], Array, Array]:
        ends = itertools.accumulate(process.num_words for process in self.processes)
        draws = [
            process.sample(remembered, words[end - process.num_words : end])
            for process, remembered, end in zip(self.processes, memory, ends)
        ]
        memory, amounts = zip(*draws)
        return memory, each(once, jnp.concatenate(amounts[:-1])), once(amounts[-1][0])


def check_env(env: Any) -> None:
    """Refuses anything but an environment or a stack of them."""
    if not isinstance(env, Env):
        raise checks.refuse("env", "an environment from esjax.make_env", env)


def check_single(env: Any) -> None:
    """Refuses anything but one environment."""
    check_env(env)
    if env.batch_shape:
        raise checks.InputError("env: is a stack of environments; pass one at a time")


def make_env(
    *,
    data: Arrivals | Sequence[Arrivals],
    energy: Arrivals,
    data_buffer: int,
    energy_buffer: int,
    conversion: Conversion | Callable[[float], Any] | None = None,
    rounding: str = "floor",
    backlog_weight: ArrayLike = 1.0,
    energy_weight: ArrayLike = 0.0,
    drop_weight: ArrayLike = 0.0,
) -> Env:
    """Builds a system.

    Args:
      data: the arrivals at each node. An `Autoregressive` entry may cover several nodes.
      energy: the harvest.
      data_buffer: the most that one queue holds.
      energy_buffer: the most that the battery holds.
      conversion: g, from energy to bits: `Log()` by default, or any function of one number that
        never falls and has g(0) = 0.
      rounding: how g becomes whole bits: "floor", "nearest", "ceil" or "stochastic".
      backlog_weight: the cost of a bit left in a queue after sending.
      energy_weight: the cost of a unit of energy spent.
      drop_weight: the cost of a bit lost to a full queue.
    """
    data_buffer = checks.count("data_buffer", data_buffer, high=MAX_UNITS)
    energy_buffer = checks.count("energy_buffer", energy_buffer, high=MAX_UNITS)
    given = [
        ("backlog_weight", backlog_weight),
        ("energy_weight", energy_weight),
        ("drop_weight", drop_weight),
    ]
    weights = [jnp.asarray(checks.reals(*pair, high=1e9, ndim=0), jnp.float32) for pair in given]
    link = Link(Log() if conversion is None else conversion, rounding, data_buffer, energy_buffer)

    if not isinstance(energy, Arrivals) or (harvest := energy.process(energy_buffer)).width != 1:
        raise checks.refuse("energy", "arrivals at one battery, such as esjax.Poisson(13)", energy)
    given_processes = (*_data_processes(data, data_buffer), harvest)
    # A shorter trace starts anywhere, or its loop could keep step with the weeks that are counted.
    longest = max(process.record * process.is_marked for process in given_processes)
    processes = tuple(x if x.record == longest else x.unmarked() for x in given_processes)
    return Env(processes, weights[0], weights[1], weights[2], data_buffer, energy_buffer, link)


def _data_processes(data: Any, buffer: int) -> list[Process]:
    entries: Any = [data] if isinstance(data, Arrivals) else data
    listed = isinstance(entries, Sequence) and 0 < len(entries) <= MAX_NODES
    if not (listed and all(isinstance(entry, Arrivals) for entry in entries)):
        raise checks.refuse("data", f"a list of arrivals for 1 to {MAX_NODES} nodes", data)
    processes: list[Process] = []
    # Neighbouring independent laws share a table, so many nodes cost one array operation.
    for independent, group in itertools.groupby(entries, lambda entry: isinstance(entry, Law)):
        if independent:
            processes.append(Independent(tabulate(list(group))))
        else:
            processes.extend(entry.process(buffer) for entry in group)
    if (nodes := sum(process.width for process in processes)) > MAX_NODES:
        raise checks.InputError(f"data: covers {nodes} nodes, and the limit is {MAX_NODES}")
    return processes
