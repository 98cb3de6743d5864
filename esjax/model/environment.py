"""The environment: several data queues that draw on one battery."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax.arrays import checks, random_words
from esjax.arrays.indexing import lookup, ravel
from esjax.arrays.pytree import is_traced, static
from esjax.arrays.stacking import index_batch, signature
from esjax.interface.simulator import Simulator
from esjax.model.arrivals.modulated import Chains
from esjax.model.arrivals.process import Process
from esjax.model.arrivals.replay import NO_LAW, Replay
from esjax.model.as_events import SharedBattery
from esjax.model.battery import Battery
from esjax.model.budget import Budget, listed_splits
from esjax.model.channel import Channels
from esjax.model.gauge import EnvGauge
from esjax.model.link import Link

T = TypeVar("T")
Memory = tuple[Array, ...]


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
    memory: Memory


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
    outage: Array
    wasted: Array


class Env(Simulator[State, Info]):
    """A system, as built by `make_env`: an immutable pytree with a pure `reset` and `step`.

    Rates, weights, leakage and a channel's chances are leaves. Sizes, conversions, gains and
    autoregressive matrices are static. A stack of environments can be indexed. Its members may
    differ in conversions, gains and batteries, and then share a joined `Link`.

    Attributes:
      data_buffer: the size of the largest queue.
      energy_buffer: the size of the battery, or an array of them in a stack where they differ.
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
    link: Link = static()
    battery: Battery
    channels: Channels | None
    age_nodes: tuple[int, ...] = static(default=())
    max_senders: int | None = static(default=None)  # None unless it is below the number of nodes
    member: Array | None = None  # () int32, its index among `link.members`, if the link is joined
    saturating_nodes: tuple[int, ...] | None = static(default=None)  # as `Age.saturates` says

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out `arguments`, where a user's function could keep it from being pickled."""
        return vars(self) | {"_arguments": None}

    @property
    def arguments(self) -> dict[str, Any] | None:
        """All that `make_env` was given, or None once this has been through `stack` or `jit`."""
        return vars(self).get("_arguments")

    @property
    def num_nodes(self) -> int:
        """How many data queues there are."""
        return len(self.link.buffers)

    @property
    def data_buffers(self) -> tuple[int, ...]:
        """The most that each queue holds."""
        return tuple(self.link.buffers.tolist())

    @property
    def energy_buffer(self) -> Any:
        return self.per_member(lambda env: env.link.battery)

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
    def num_states(self) -> int:
        buffers = *self.data_buffers, self.link.battery
        return self.num_contexts * math.prod(size + 1 for size in buffers)

    @property
    def word_counts(self) -> tuple[int, int, int, int]:
        """The random words that a slot uses for arrivals, channels, the battery and rounding."""
        arrivals, nodes = sum(process.num_words for process in self.processes), self.num_nodes
        channels = 0 if self.channels is None else nodes
        rounding = nodes if self.link.is_random else 0
        return arrivals, channels, self.battery.num_words, rounding

    @property
    def gauge(self) -> EnvGauge:
        return EnvGauge(self)

    @property
    def idle_action(self) -> np.ndarray:
        return np.zeros(self.num_nodes, np.int32)

    @property
    def trace_length(self) -> int:
        return max(process.trace_length for process in self.processes)

    @property
    def has_scoring_mask(self) -> bool:
        return any(isinstance(x, Replay) and x.counted is not None for x in self.processes)

    def is_scored(self, state: State) -> Array | bool:
        """Whether the slot that starts in `state` counts towards the metrics."""
        for process, position in zip(self.processes, state.memory):
            if isinstance(process, Replay) and process.counted is not None:
                return lookup(process.counted, position) > 0
        return True

    def context(self, state: State) -> Array:
        """The exogenous state (the arrivals' memory and the channels) as one table index."""
        if self.num_contexts >= 2**31:
            raise checks.InputError("env: has too many contexts for one number; read state.memory")
        digits = [p.context(m) for p, m in zip(self.chains, state.memory) if p.num_contexts > 1]
        return ravel(digits, [p.num_contexts for p in self.chains if p.num_contexts > 1])

    def budget(self, state: State) -> Budget:
        """What a split may spend in this state."""
        return Budget(state.energy, jnp.int32(self.max_senders) if self.max_senders else None)

    def harvest_memory(self, state: State) -> Array:
        """The harvest process's entry of `state.memory`, such as its mode or its trace position."""
        return state.memory[len(self.data)]

    def channel(self, state: State) -> Array:
        """The state of each node's channel, or 0 if it has none: (nodes,) int32."""
        return jnp.zeros_like(state.queues) if self.channels is None else state.memory[-1]

    def success(self, state: State) -> Any:
        """The chance that what each node sends now gets through: a row, or 1 without channels."""
        if self.channels is None:
            return np.float32(1)
        return lookup(self.channels.success, self.link.nodes, self.channel(state))

    @property
    def first_curves(self) -> Any:
        """Each node's row in the tables of `link`, in state 0 of its channel."""
        link = self.link
        return link.first if self.member is None else link.first + self.member * link.states

    def curve_indices(self, state: State) -> Any:
        """Each node's row in the tables of `link`. It is a NumPy constant if it cannot vary."""
        first = self.first_curves
        return first if self.link.states.max() == 1 else first + self.channel(state)

    def curve_offsets(self, state: State) -> Array:
        """Each node's present curve, as an index into its own `link.curves_of`: (nodes,) int32."""
        channel = self.channel(state)
        return channel if self.member is None else channel + self.member * self.link.states

    def read(self, table: np.ndarray, state: State) -> Array:
        """`table[curve, queue]` for each node, in a table that has a row for each bit curve."""
        return lookup(table, self.curve_indices(state), state.queues)

    def with_processes(self, processes: Iterable[Process]) -> "Env":
        """The same system with other arrivals, given in the order of `processes`."""
        *data, harvest = processes
        return dataclasses.replace(self, data=tuple(data), harvest=harvest)

    def with_random_start(self) -> "Env":
        """The same system, with its Markov chains started in uniformly random states."""
        chains: list[Any] = [
            dataclasses.replace(x, random_start=True) if isinstance(x, Chains) else x
            for x in (*self.processes, self.channels)
        ]
        return dataclasses.replace(self.with_processes(chains[:-1]), channels=chains[-1])

    def reset(self, key: Array) -> State:
        """The first state: empty queues, and the battery's initial charge."""
        checks.random_key(key)
        keys = (random_words.fold_in(key, np.int32(place)) for place in range(len(self.chains)))
        memory = tuple(process.init(own_key) for process, own_key in zip(self.chains, keys))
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
        return super().step(state, action, key)

    def advance(self, state: State, action: ArrayLike, words: Array) -> tuple[State, Info]:
        """`step`, with its randomness given as (num_words,) uint32, as by `esjax.Stream`."""
        for_arrivals, for_channels, for_battery, for_rounding = _cut(words, self.word_counts)
        memory, arrived, harvested = self._arrivals(state.memory, for_arrivals)

        # Each node's energy buys G(gain * energy) bits, unless its channel loses them.
        asked = self._whole_units(action)
        used = self.budget(state).serve(asked, self.link.peaks)
        bits = self.link.bits(self.curve_indices(state), used, for_rounding)
        if self.channels is not None:
            next_channel, lost = self.channels.sample(self.channel(state), for_channels)
            memory, bits = (*memory, next_channel), jnp.where(lost == 1, 0, bits)

        sent = jnp.minimum(state.queues, bits)
        backlog = state.queues - sent
        queues = jnp.minimum(backlog + arrived, self.link.buffers)
        dropped = backlog + arrived - queues
        if self.age_nodes:
            # An age grows by the one unit that arrives, and an update sends all of it. But it is
            # charged before the update, and what passes its cap is no loss of data.
            sent = jnp.where(self.is_age, jnp.int32(bits > 0), sent)
            backlog = jnp.where(self.is_age, state.queues, backlog)
            arrived, dropped = (jnp.where(self.is_age, 0, x) for x in (arrived, dropped))

        left = state.energy - used.sum(dtype=jnp.int32)
        wasted, outage = self.battery.losses(left, harvested, for_battery)
        energy = jnp.minimum(left - wasted + harvested, self.energy_buffer)
        spilled = left - wasted + harvested - energy

        cost = (
            _weighted_sum(self.backlog_weight, backlog)
            + _weighted_sum(self.energy_weight, used)
            + _weighted_sum(self.drop_weight, dropped)
        )
        flows, feasible = (sent, arrived, dropped, harvested, spilled), jnp.all(used == asked)
        return State(queues, energy, memory), Info(cost, *flows, feasible, used, outage, wasted)

    def finite(self) -> SharedBattery:
        """The same system as an `esjax.Model`, whose state is a dict. A trace is refused."""
        check_env(self, "a method that lists the states")
        self.check_markov()
        splits = listed_splits(self.link.menus, self.energy_buffer, self.max_senders, copies=4)
        return SharedBattery(self, tuple(map(tuple, splits.tolist())))

    def check_markov(self) -> None:
        """Refuses a system whose context is no Markov state, which the exact methods need."""
        if self.trace_length:
            raise checks.InputError(NO_LAW)

    @property
    def cost_unit(self) -> Array:
        """The least positive cost weight, or else 1. It gives learners the scale of the costs."""
        weights = jnp.hstack([self.backlog_weight, self.energy_weight, self.drop_weight])
        return jnp.where(weights.any(), weights.min(where=weights > 0, initial=jnp.inf), 1)

    @property
    def is_weighted(self) -> bool:
        """Whether the nodes' priorities can differ, by their weights or by their buffers."""
        axes = max(map(jnp.ndim, (self.backlog_weight, self.drop_weight)))
        has_node_axis = axes > len(self.batch_shape)
        return has_node_axis or len(set(self.data_buffers)) > 1

    @property
    def priority(self) -> Any:
        """Each node's weight for rules such as greedy, scaled to a mean of 1.

        It is `backlog_weight + drop_weight / data_buffer`, or the scalar 1 if nodes are equal.
        """
        if not self.is_weighted:
            return np.float32(1)
        weights = self.backlog_weight + self.drop_weight / self.link.buffers.astype(np.float32)
        # The floors avoid 0 / 0, and leave a node of weight 0 a slight priority.
        weights = jnp.maximum(weights / jnp.maximum(weights.max(), 1e-30), 1e-6)
        return weights * (self.num_nodes / weights.sum())

    def __getitem__(self, index: Any) -> "Env":
        """Indexes a stack. A single, untraced member gets back its own link, not the joined."""
        env = index_batch(self, self.batch_shape, index)
        if env.member is None or env.batch_shape or is_traced(env.member):
            return env
        return env._on(env.link.members[int(env.member)])

    @property
    def members(self) -> list["Env"]:
        """This environment on each link that its own has joined, or else itself alone."""
        return [self._on(link) for link in self.link.members] or [self]

    def per_member(self, derive: Callable[["Env"], ArrayLike]) -> Any:
        """`derive(env)` for a number that depends on the link, and so may vary within a stack.

        It is a plain number if all members agree, and otherwise an int32 or float32 array.
        """
        if self.member is None:
            return derive(self)
        numbers = np.array([derive(env) for env in self.members])
        if len(set(numbers.tolist())) == 1:
            return numbers[0].item()
        dtype = np.float32 if numbers.dtype.kind == "f" else np.int32
        return lookup(numbers.astype(dtype), self.member)

    def by_kind(self, kind: Callable[["Env"], Hashable], run: Callable[["Env"], T]) -> T:
        """`run(env)`, for code that chooses its method by `kind(env)`, which a stack may vary.

        It is traced once for each kind, on a link that joins the members of that kind alone.
        """
        groups: dict[Hashable, list[Link]] = {}
        for env in self.members:
            groups.setdefault(kind(env), []).append(env.link)
        if len(groups) == 1:
            return run(self)
        kinds = list(groups)
        branches = [lambda links=links: run(self._among(links)) for links in groups.values()]
        return lax.switch(self.per_member(lambda env: kinds.index(kind(env))), branches)

    def _on(self, link: Link, member: Array | None = None) -> "Env":
        """The same environment with the curves and the battery's size of this link."""
        battery = dataclasses.replace(self.battery, capacity=link.battery)
        return dataclasses.replace(self, link=link, battery=battery, member=member)

    def _among(self, links: list[Link], joined: Link | None = None) -> "Env":
        """The same environment on the link that joins these. `joined` saves building that link.

        A member whose link is not among them gets number 0, and `by_kind` discards its result.
        """
        number = self.per_member(lambda env: links.index(env.link) if env.link in links else 0)
        member = jnp.full(self.batch_shape, number, jnp.int32)
        return self._on(joined or Link.joined(links), member)

    def _whole_units(self, action: ArrayLike) -> Array:
        """Checks a user's action, and gives it in int32."""
        if self.batch_shape:
            raise checks.InputError("env: is a stack of environments; step it under jax.vmap")
        units = action if isinstance(action, np.ndarray) else jnp.asarray(action)
        if units.shape != (self.num_nodes,) or not jnp.issubdtype(units.dtype, jnp.integer):
            raise checks.InputError(
                f"action: must be whole units of shape ({self.num_nodes},), "
                f"not {units.dtype} of shape {units.shape}"
            )
        if not jnp.can_cast(units.dtype, jnp.int32):
            # An overflow could look feasible, so entries are clipped to just outside what is.
            lowest = max(jnp.iinfo(units.dtype).min, -1)  # 0 for an unsigned type
            units = units.clip(lowest, self.link.battery + 1)
        return jnp.asarray(units, jnp.int32)

    def _arrivals(self, memory: Memory, words: Array) -> tuple[Memory, Array, Array]:
        """The processes' next memory, the data that arrives at each node, and the harvest."""
        word_groups = _cut(words, [process.num_words for process in self.processes])
        draws = [x.sample(*inputs) for x, *inputs in zip(self.processes, memory, word_groups)]
        memory, (*arrived, harvested) = zip(*draws)
        return memory, jnp.concatenate(arrived), harvested[0]


def _cut(words: Array, counts: Sequence[int]) -> list[Array]:
    """The words, in consecutive pieces of these lengths."""
    return [words[end - count : end] for count, end in zip(counts, itertools.accumulate(counts))]


def _weighted_sum(weight: Array, row: Array) -> Array:
    """`sum(weight * row)`, such that a row of equal weights rounds just as a scalar does."""
    total = jnp.float32(row.sum(dtype=jnp.int32))
    if jnp.ndim(weight) == 0:
        return weight * total
    # With equal weights the second term is exactly 0, and the first is the scalar's product.
    return weight.min() * total + jnp.sum((weight - weight.min()) * jnp.float32(row))


def check_env(env: Any, method: object = "this function", *, any_battery: bool = False) -> None:
    """Refuses anything but an environment or a stack of them.

    The message names `method`, or its class if it is no string. The batteries of a stack must be of
    one size, unless `any_battery` is set.
    """
    name = method if isinstance(method, str) else type(method).__name__
    if isinstance(env, Simulator) and not isinstance(env, Env):
        raise checks.InputError(
            f"env: {name} rests on the queues and the shared battery of esjax.make_env, so cannot "
            f"take the model {type(env).__name__}"
        )
    if not isinstance(env, Env):
        raise checks.refuse("env", "an environment from esjax.make_env", env)
    if not any_battery and len({link.battery for link in env.link.members}) > 1:
        raise checks.InputError(
            f"env: is from a stack whose batteries differ, and {name} is built for one size; pass "
            "one at a time, as stack[i]"
        )


def check_single(env: Any) -> None:
    """Refuses anything but one environment."""
    check_env(env, any_battery=True)
    if env.batch_shape:
        raise checks.InputError("env: is a stack of environments; pass one at a time")
    if env.member is not None:
        raise checks.InputError("env: still has the links of its whole stack; pick it as stack[i]")


def on_one_link(envs: Sequence[Env]) -> Sequence[Env]:
    """The environments, made stackable if they differ in conversions, gains or batteries.

    A link is static, so a stack must have a single one. They all get a joined link with the curves
    of each, and `member` says which are whose.
    """
    links = list(dict.fromkeys(member.link for env in envs for member in env.members))
    if len({env.link for env in envs}) == 1 or not Link.can_join(links):
        return envs
    joined = Link.joined(links)
    return [env._among(links, joined) for env in envs]


def alike(envs: Sequence[Any]) -> list[Any]:
    """The same single systems, with those that differ only in batteries and leaves made stackable.

    Such a set shares one joined link, and so one program. Other models are left as they are.
    """
    # Each set's places in `envs`, by its `rest` and by the link of its largest battery.
    sets: dict[tuple[Hashable, Link], list[int]] = {}
    places = [place for place, env in enumerate(envs) if isinstance(env, Env)]
    # The largest battery of a set comes first, and the others join it if their curves are its own.
    for place in sorted(places, key=lambda place: -envs[place].energy_buffer):
        env = envs[place]
        battery = dataclasses.replace(env.battery, capacity=None)
        # All that is static, but for the link and the battery's size.
        rest = signature(dataclasses.replace(env, link=None, battery=battery))
        larger = (link for other, link in sets if other == rest and env.link.is_cut_from(link))
        sets.setdefault((rest, next(larger, env.link)), []).append(place)
    by_place = dict(enumerate(envs))
    for places in sets.values():
        by_place |= zip(places, on_one_link([envs[place] for place in places]))
    return list(by_place.values())
