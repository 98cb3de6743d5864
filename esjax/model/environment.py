"""The environment: several data queues that draw on one battery."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import checks, random_words
from esjax.arrays.batch_last import lookup, materialize_row
from esjax.arrays.fusion import materialize
from esjax.arrays.indexing import ravel
from esjax.arrays.pytree import Pytree, is_traced, static
from esjax.arrays.rows import each, largest, total
from esjax.arrays.stacking import index_batch
from esjax.model import age, dynamics
from esjax.model.arrivals.process import Process
from esjax.model.battery import Battery
from esjax.model.budget import Budget
from esjax.model.channel import Channels
from esjax.model.link import Link


class State(NamedTuple):
    """The system at the start of a slot.

    Attributes:
      queues: (nodes,) int32, the data in each queue; for an age node, its age.
      energy: () int32, the battery's charge.
      memory: a tuple of int32 arrays: the state of each data process, of the harvest, and of any
        channels.
    """

    queues: Array
    energy: Array
    memory: tuple[Array, ...]


def channel_states(state: State) -> Array:
    """The state of each node's channel, in a system that has channels: (nodes,) int32."""
    return state.memory[-1]


class Info(NamedTuple):
    """What happened in a slot.

    Attributes:
      cost: () float32, the cost of the slot.
      sent: (nodes,) int32, the data that got through; for an age node, 1 if an update did.
      arrived: (nodes,) int32, the data that arrived, including what was dropped.
      dropped: (nodes,) int32, the data lost to a full queue.
      harvested: () int32, the energy that arrived, including what was spilled.
      spilled: () int32, the harvest lost to a full battery.
      feasible: () bool, false if the action had to be cut down.
      used: (nodes,) int32, the energy that each node really got.
      outage: () bool, true if the battery could not cover its leakage and idling.
      wasted: () int32, the energy that leakage and idling took.
    """

    cost: Array
    sent: Array
    arrived: Array
    dropped: Array
    harvested: Array
    spilled: Array
    feasible: Array
    used: Array
    outage: Any = False
    wasted: Any = 0


class Transition(NamedTuple):
    """One slot of a run."""

    state: State
    action: Array  # (nodes,), as the policy asked for it
    info: Info
    next_state: State


class Env(Pytree):
    """A system, as built by `make_env`: an immutable pytree with a pure `reset` and `step`.

    Rates, weights, leakage and a channel's chances are leaves. Sizes, conversions, gains and
    autoregressive matrices are static. A stack of environments can be indexed.

    Attributes:
      data_buffer: the size of the largest queue.
      energy_buffer: the size of the battery.
      backlog_weight: the cost of a bit left in a queue, for all nodes or for each.
      drop_weight: the cost of a dropped bit, for all nodes or for each.
      energy_weight: the cost of a unit of energy spent.
      max_senders: the most nodes that may send in a slot, or None if all may.
    """

    data: tuple[Process, ...]  # in the order of the nodes; one process may cover several
    harvest: Process
    backlog_weight: Array  # () or (nodes,) float32
    energy_weight: Array  # () float32
    drop_weight: Array  # () or (nodes,) float32
    data_buffer: int = static()  # the largest
    energy_buffer: int = static()
    link: Link = static()
    battery: Battery
    channels: Channels | None
    age_nodes: tuple[int, ...] = static(default=())
    max_senders: int | None = static(default=None)  # None unless it is below the number of nodes
    member: Array | None = None  # () int32, its index among `link.members`, if the link is joined

    @property
    def num_nodes(self) -> int:
        """How many data queues there are."""
        return len(self.link.buffers)

    @property
    def data_buffers(self) -> tuple[int, ...]:
        """The most that each queue holds."""
        return tuple(self.link.buffers.tolist())

    def __getitem__(self, index: Any) -> "Env":
        """One environment out of a stack."""
        env = index_batch(self, self.batch_shape, index)
        if env.member is None or env.batch_shape or is_traced(env.member):
            return env
        return dataclasses.replace(env, link=env.link.members[int(env.member)], member=None)

    @property
    def is_age(self) -> np.ndarray:
        """Whether each node is an age node: (nodes,) bool."""
        return np.isin(self.link.nodes, self.age_nodes)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a stack of environments; () for a single one."""
        return jnp.shape(self.energy_weight)

    @property
    def processes(self) -> tuple[Process, ...]:
        """The arrival processes: those of the data, and then the harvest."""
        return *self.data, self.harvest

    @property
    def chains(self) -> tuple[Process, ...]:
        """Every process with an entry in `state.memory`: data, harvest, and then any channels."""
        return self.processes if self.channels is None else (*self.processes, self.channels)

    @property
    def num_contexts(self) -> int:
        """How many values `context` can take."""
        return math.prod(process.num_contexts for process in self.chains)

    @property
    def word_counts(self) -> tuple[int, int, int]:
        """The random words that a slot uses for arrivals and rounding, channels, and battery."""
        common = sum(p.num_words for p in self.processes) + self.link.is_random * self.num_nodes
        return common, 0 if self.channels is None else self.num_nodes, self.battery.num_words

    @property
    def num_words(self) -> int:
        """How many random words `advance` takes."""
        return sum(self.word_counts)

    @property
    def trace_length(self) -> int:
        """The slots of the longest trace that it replays, or 0 if it has none."""
        return max(process.trace_length for process in self.processes)

    @property
    def has_scoring_mask(self) -> bool:
        """Whether a trace restricts the metrics to some of its slots, such as a test set."""
        return any(process.has_scoring_mask for process in self.processes)

    def is_scored(self, state: State) -> Array | bool:
        """Whether the slot that starts in `state` counts towards the metrics."""
        parts = zip(self.processes, state.memory)
        return next((x.is_scored(memory) for x, memory in parts if x.has_scoring_mask), True)

    def context(self, state: State) -> Array:
        """The exogenous state (the arrivals' memory and the channels) as one table index."""
        if self.num_contexts >= 2**31:
            raise checks.InputError("env: has too many contexts for one number; read state.memory")
        digits = [p.context(m) for p, m in zip(self.chains, state.memory) if p.num_contexts > 1]
        return ravel(digits, [p.num_contexts for p in self.chains if p.num_contexts > 1])

    def budget(self, state: State) -> Budget:
        """What a split may spend in this state."""
        return Budget(state.energy, self.max_senders and jnp.int32(self.max_senders))

    def harvest_memory(self, state: State) -> Array:
        """The harvest process's entry of `state.memory`, such as its mode or its trace position."""
        return state.memory[len(self.data)]

    def channel(self, state: State) -> Array:
        """The state of each node's channel, or 0 if it has none: (nodes,) int32."""
        return jnp.zeros_like(state.queues) if self.channels is None else channel_states(state)

    def success(self, state: State) -> Any:
        """The chance that what each node sends now gets through: a row, or 1 without channels."""
        if (channels := self.channels) is None:
            return np.float32(1)
        starts = self.link.nodes * max(channels.sizes)
        return each(lambda *x: lookup(channels.success, jnp.add(*x)), starts, self.channel(state))

    @property
    def first_curves(self) -> Any:
        """Each node's row in the tables of `link`, in state 0 of its channel."""
        link = self.link
        return link.first if self.member is None else link.first + self.member * link.states

    def curve_indices(self, state: State) -> Any:
        """Each node's row in the tables of `link`. It is a NumPy constant if it cannot vary."""
        first = self.first_curves
        return first if self.link.states.max() == 1 else each(jnp.add, first, self.channel(state))

    def curve_offsets(self, state: State) -> Array:
        """Each node's present curve, as an index into its own `link.curves_of`: (nodes,) int32."""
        channel = self.channel(state)
        return channel if self.member is None else channel + self.member * self.link.states

    def read(self, table: np.ndarray, state: State) -> Array:
        """`table[curve, queue]` for each node, in a table that has a row for each bit curve."""
        read = functools.partial(self.link.read, table)
        return each(read, self.link.nodes, self.curve_indices(state), state.queues)

    def with_processes(self, processes: Iterable[Process]) -> "Env":
        """The same system with other arrivals, given in the order of `processes`."""
        *data, harvest = processes
        return dataclasses.replace(self, data=tuple(data), harvest=harvest)

    def with_random_start(self) -> "Env":
        """The same system, with its Markov chains started in uniformly random states."""
        env = self.with_processes(process.with_random_start() for process in self.processes)
        return dataclasses.replace(
            env, channels=self.channels and self.channels.with_random_start()
        )

    def reset(self, key: Array) -> State:
        """The first state: empty queues, and the battery's initial charge."""
        checks.random_key(key)
        key = random_words.own_key(key)
        memory = tuple(p.init(jax.random.fold_in(key, i)) for i, p in enumerate(self.chains))
        return State(jnp.zeros(self.num_nodes, jnp.int32), self.battery.initial_energy, memory)

    def step(self, state: State, action: ArrayLike, key: Array) -> tuple[State, Info]:
        """One slot, in which node i gets `action[i]` whole units of energy.

        An infeasible action is cut down: negative entries count as 0, only the first `max_senders`
        positive ones are kept, none passes its node's peak, nodes are served in order until the
        battery is empty, and `info.feasible` is false.

        Example:
          >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
          >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
          >>> key = jax.random.key(0)
          >>> state, info = jax.jit(env.step)(env.reset(key), jax.numpy.array([2, 0]), key)
          >>> bool(info.feasible), info.used.tolist()  # the battery starts empty
          (False, [0, 0])
        """
        state, info = self.advance(state, action, random_words.draw(key, self.num_words))
        # Materialise the cost here. Otherwise XLA fuses its terms into the caller's reduction, and
        # runs a loop for each.
        return state, info._replace(cost=materialize(info.cost))

    def advance(self, state: State, action: ArrayLike, words: Array) -> tuple[State, Info]:
        """`step`, with its randomness given as (num_words,) uint32."""
        link, (own, fading, _) = self.link, itertools.accumulate(self.word_counts)
        asked = self._whole_units(action)
        used = self.budget(state).serve(asked, link.peaks if link.has_peak else None)
        used = each(materialize_row, used)  # or the policy is computed again for each use
        rounding = words[own - self.num_nodes : own]
        bits = each(link.bits, link.nodes, self.curve_indices(state), used, rounding)
        memory, arrived, harvested = self._arrivals(state.memory, words)
        if self.channels is not None:
            moved, lost = self.channels.sample(self.channel(state), words[own:fading])
            memory, bits = (*memory, moved), each(lambda x, y: materialize(x * (1 - y)), bits, lost)
        rows = state.queues, bits, arrived, link.buffers
        if self.age_nodes:
            sent, backlog, queues, dropped, arrived = each(age.step, self.is_age, *rows)
        else:
            sent, backlog, queues, dropped = each(dynamics.queue, *rows)
        left = state.energy - total(used)
        energy, spilled, *losses = self.battery.step(left, harvested, words[fading:])
        feasible = ~largest(each(jnp.not_equal, asked, used))
        cost = self.total_cost(backlog, used, dropped)
        info = Info(cost, sent, arrived, dropped, harvested, spilled, feasible, used, *losses)
        return State(queues, energy, memory), info

    @property
    def cost_unit(self) -> Array:
        """The least positive cost weight, or else 1. It gives learners the scale of the costs."""
        weights = jnp.hstack([self.backlog_weight, self.energy_weight, self.drop_weight])
        return jnp.where(weights.any(), weights.min(where=weights > 0, initial=jnp.inf), 1)

    @property
    def is_weighted(self) -> bool:
        """Whether the nodes' priorities can differ, by their weights or by their buffers."""
        axes = max(map(jnp.ndim, (self.backlog_weight, self.drop_weight)))
        return axes > len(self.batch_shape) or len(set(self.data_buffers)) > 1

    @property
    def priority(self) -> Any:
        """Each node's weight for rules such as greedy, scaled to a mean of 1.

        It is `backlog_weight + drop_weight / data_buffer`, or the scalar 1 if nodes are equal.
        """
        if not self.is_weighted:
            return np.float32(1)
        own = self.backlog_weight + self.drop_weight / self.link.buffers.astype(np.float32)
        own = jnp.maximum(own / jnp.maximum(largest(own), 1e-30), 1e-6)
        return own * (self.num_nodes / total(own))

    def cost(self, backlog: Array, used: Array, dropped: Array) -> Array:
        """Each node's share of the slot's cost: (nodes,) float32."""
        backlog, used, dropped = (jnp.asarray(x, jnp.float32) for x in (backlog, used, dropped))
        return (
            self.backlog_weight * backlog + self.energy_weight * used + self.drop_weight * dropped
        )

    def total_cost(self, backlog: Array, used: Array, dropped: Array) -> Array:
        """The sum of `cost` over the nodes, with the integers added before they are weighted."""

        def weighted(weight: Array, row: Array) -> Array:
            if not jnp.ndim(weight):
                return weight * total(row).astype(jnp.float32)
            # Factor out the least weight, so that a row of equal weights rounds exactly as a scalar
            # weight does.
            least = -largest(-weight)
            rest = each(lambda w, x: (w - least) * x.astype(jnp.float32), weight, row)
            return weighted(least, row) + total(rest)

        return (
            weighted(self.backlog_weight, backlog)
            + weighted(self.energy_weight, used)
            + weighted(self.drop_weight, dropped)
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
        if not jnp.can_cast(units.dtype, jnp.int32):  # an overflow could look feasible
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
        return (
            memory,
            each(materialize_row, jnp.concatenate(amounts[:-1])),
            materialize(amounts[-1][0]),
        )


def check_env(env: Any) -> None:
    """Refuses anything but an environment or a stack of them."""
    if not isinstance(env, Env):
        raise checks.refuse("env", "an environment from esjax.make_env", env)


def check_single(env: Any) -> None:
    """Refuses anything but one environment."""
    check_env(env)
    if env.batch_shape:
        raise checks.InputError("env: is a stack of environments; pass one at a time")
    if env.member is not None:
        raise checks.InputError("env: still has the gains of its whole stack; pick it as stack[i]")


def on_one_link(envs: Sequence[Env]) -> Sequence[Env]:
    """The environments, made stackable if they differ in conversions or channel gains.

    A link is static, so a stack must have a single one. They all get a joined link with the curves
    of each, and `member` says which are whose.
    """
    links = dict.fromkeys(env.link for env in envs)
    if len(links) == 1 or len({link.sizes for link in links}) > 1:
        return envs
    members = list(dict.fromkeys(x for link in links for x in link.members or [link]))
    joined = Link.joined(members, envs[0].energy_buffer)

    def moved(env: Env) -> Env:
        numbers = jnp.array([members.index(x) for x in env.link.members or [env.link]], jnp.int32)
        own = np.zeros(env.batch_shape, np.int32) if env.member is None else env.member
        return dataclasses.replace(env, link=joined, member=numbers[own])

    return [moved(env) for env in envs]
