"""Runs of a device under the same weather, with its battery kept in joules rather than units.

The policy and the links are the model's, but the battery is not. The model rounds each slot's
harvest and drain to whole units at random, so a coarse unit adds noise and hides outages. Here the
charge keeps its fraction of a unit, and the policy reads it rounded down, as firmware does:

    charge' = charge - sent energy + harvest - idling - leakage, cut to between 0 and the capacity

A slot in which that would be negative is an outage, and the data that arrives in it is lost.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax import kernels
from esjax.arrays import random_words
from esjax.arrays.indexing import lookup, places
from esjax.arrays.pytree import Pytree, static
from esjax.arrays.random_words import Stream
from esjax.model.arrivals.replay import Replay
from esjax.model.environment import Env, State
from esjax.policies.base import Policy

RUNS = 64  # independent runs in a batch
EVERY_RUN = np.arange(RUNS)
_PERIODS = 12  # in one compiled call


class Controller(NamedTuple):
    """The policy of each run, which is `build(env, state, shared, own)` for its row of `own`."""

    build: Callable[[Env, State, Any, Any], Policy]
    shared: Any
    own: Any = None  # the parameters that differ between runs, with a first axis of `RUNS`


class Device(Pytree):
    """A system with its hardware. The sizes are leaves, so all designs share a compiled program."""

    env: Env  # its own battery must be at least as large as `capacity`
    capacity: np.int32  # the units that the battery holds
    full: np.int32  # the most that the gauge shows
    sunlight: ArrayLike | None  # (slots,) the harvest of one watt, or None for the system's own
    panel: ArrayLike = 1.0  # watts
    gauge: np.int32 | int = 0  # the units by which the charge is overstated
    clock: ArrayLike = 0  # the slots by which the policy's clock is ahead
    traffic: ArrayLike | None = None  # the share by which all arrivals are raised
    deadlines: tuple[int, ...] = static(default=())  # the delays beyond which packets are late
    times_waits: bool = static(default=False)  # it costs time, so only deadlines or this ask for it


class Start(NamedTuple):
    """Where runs begin."""

    slot: int = 0
    charge: float = 0.0  # as a share of the capacity


class Period(NamedTuple):
    """What happened in some slots. Outside the compiled loop, each first axis is the runs."""

    slots: Any
    queue: Any  # (nodes,) totals
    arrived: Any
    dropped: Any
    sent: Any
    late: Any  # (deadlines, nodes) the packets that were sent after each deadline
    outage: Any  # slots
    longest_outage: Any  # slots on end, which may have begun in an earlier period
    longest_wait: Any  # (nodes,) slots, if the device times waits
    low: Any  # the least charge
    high: Any
    charge: Any  # at the end


class Simulation(NamedTuple):
    """`RUNS` runs of a device. Those with the same entry of `numbers` meet the same arrivals."""

    device: Device
    controller: Controller
    key: Array
    numbers: np.ndarray = EVERY_RUN


class Batch:
    """The runs of a simulation, which advance together."""

    def __init__(self, simulation: Simulation, start: Start) -> None:
        self.device, self.controller, key, numbers = simulation
        charge = np.int32(start.charge * self.device.capacity)
        is_timed = bool(self.device.deadlines or self.device.times_waits)
        self._runs = _start(self.device.env, is_timed, key, np.uint32(numbers), charge)
        self._slot = start.slot

    def advance(self, lengths: Sequence[int] | np.ndarray) -> list[Period]:
        """Runs a period of each of these numbers of slots."""
        periods = []
        for first in range(0, len(lengths), _PERIODS):
            some = lengths[first : first + _PERIODS]
            edges = np.full(_PERIODS + 1, self._slot, np.int32)
            edges[1 : len(some) + 1] += np.cumsum(some)
            edges = np.maximum.accumulate(edges)  # the spare periods are empty
            self._runs, found = _advance(*self.controller, self.device, self._runs, edges)
            self._slot, found = int(edges[-1]), [np.asarray(x, np.float64) for x in found]
            periods += [Period(*(x[:, i] for x in found)) for i in range(len(some))]
        return periods


class _Waits(NamedTuple):
    """When each queued packet arrived. Queues are first in, first out, so each is a ring."""

    arrivals: Array  # (nodes, a power of two) slots
    oldest: Array  # (nodes,) places in the ring

    def ranks(self) -> Array:
        """How many packets are ahead of the one in each place."""
        size = self.arrivals.shape[1]
        return (places(size)[None] - self.oldest[:, None]) & (size - 1)

    def late(self, since: Array, sent: Array) -> Array:
        """How many of each node's `sent` packets arrived before a slot."""
        return jnp.sum((self.ranks() < sent[:, None]) & (self.arrivals < since), 1, jnp.int32)

    def after(self, slot: Array, queues: Array, sent: Array) -> "_Waits":
        """The rings after a slot that began with these queues. Free places are stamped with it."""
        ranks = self.ranks()
        is_waiting = (sent[:, None] <= ranks) & (ranks < queues[:, None])
        oldest = (self.oldest + sent) & (self.arrivals.shape[1] - 1)
        return _Waits(jnp.where(is_waiting, self.arrivals, slot), oldest)


class _DeviceState(NamedTuple):
    """All that a run carries from one slot to the next."""

    state: State
    fraction: Array  # of a unit, which the battery holds beyond `state.energy`
    flat: Array  # the slots for which the battery has now been flat
    stream: Stream
    waits: _Waits | None


@functools.partial(jax.jit, static_argnums=1)
def _start(env: Env, is_timed: bool, key: Array, numbers: Array, charge: Array) -> _DeviceState:
    def start(number: Array) -> _DeviceState:
        reset_key, stream_key = random_words.split(random_words.fold_in(key, number))
        state, waits = env.reset(reset_key)._replace(energy=charge), None
        if is_timed:
            ring = jnp.zeros((env.num_nodes, 1 << (env.data_buffer - 1).bit_length()), jnp.int32)
            waits = _Waits(ring, ring[:, 0])
        return _DeviceState(state, jnp.float32(0), jnp.int32(0), Stream.seed(stream_key, ()), waits)

    return jax.vmap(kernels.kernel(start))(numbers)


@functools.partial(jax.jit, static_argnums=0)
def _advance(
    build: Callable[..., Policy],
    shared: Any,
    own: Any,
    device: Device,
    runs: _DeviceState,
    edges: Array,
) -> tuple[_DeviceState, Period]:
    """Takes each run through the periods between these slots."""
    nodes = jnp.zeros(device.env.num_nodes, jnp.float32)
    late, none = jnp.zeros((len(device.deadlines), len(nodes)), jnp.float32), jnp.int32(0)

    def advance(run: _DeviceState, own: Any) -> tuple[_DeviceState, Period]:
        def slot(t: Array, carry: tuple[_DeviceState, Period]) -> tuple[_DeviceState, Period]:
            return _slot(device, Controller(build, shared, own), t, *carry)

        def period(run: _DeviceState, ends: tuple[Array, Array]) -> tuple[_DeviceState, Period]:
            counts, charges = (nodes,) * 4, (run.state.energy,) * 3
            empty = Period(ends[1] - ends[0], *counts, late, none, none, jnp.int32(nodes), *charges)
            return lax.fori_loop(*ends, slot, (run, empty))

        return kernels.scan(period, run, (edges[:-1], edges[1:]))

    return jax.vmap(advance)(runs, own)


def _slot(
    device: Device, controller: Controller, t: Array, run: _DeviceState, totals: Period
) -> tuple[_DeviceState, Period]:
    """Runs slot `t`, and adds it to the totals."""
    env, state = device.env, _at(device.env, run.state, t)
    reading = jnp.minimum(state.energy, device.full - device.gauge) + device.gauge
    seen = _at(env, state._replace(energy=reading), t + device.clock)
    policy = controller.build(env, seen, controller.shared, controller.own)

    stream, word = run.stream.next()
    ends = np.cumsum([env.num_words, env.num_words, env.num_nodes, policy.num_words(env)])
    words, again, rounding, own = jnp.split(random_words.spread(word, int(ends[-1])), ends[:-1])
    action = policy.act(env, seen, own)
    following, info = env.advance(state, action, words)
    arrived = info.arrived
    if device.traffic is not None:  # a share of a second draw raises the mean of any process
        more = jnp.float32(env.advance(state, action, again)[1].arrived)
        arrived += random_words.rounded(device.traffic * more, rounding)

    harvest = jnp.float32(info.harvested)
    if device.sunlight is not None:
        harvest = device.panel * lookup(device.sunlight, env.harvest_memory(state))
    left = state.energy - info.used.sum(dtype=jnp.int32)
    charge, fraction, is_flat = _charged(device, left, run.fraction, harvest)
    backlog = state.queues - info.sent
    admitted = jnp.where(is_flat, 0, jnp.minimum(arrived, env.link.buffers - backlog))
    flat = jnp.where(is_flat, run.flat + 1, 0)

    totals = totals._replace(
        queue=totals.queue + jnp.float32(state.queues),
        arrived=totals.arrived + jnp.float32(arrived),
        dropped=totals.dropped + jnp.float32(arrived - admitted),
        sent=totals.sent + jnp.float32(info.sent),
        outage=totals.outage + jnp.int32(is_flat),
        longest_outage=jnp.maximum(totals.longest_outage, flat),
        low=jnp.minimum(totals.low, charge),
        high=jnp.maximum(totals.high, charge),
        charge=charge,
    )
    if waits := run.waits:
        late = jnp.array([waits.late(t - x, info.sent) for x in device.deadlines], jnp.float32)
        longest = jnp.where(state.queues > 0, t - waits.arrivals.min(1), 0)
        totals = totals._replace(
            late=totals.late + late.reshape(totals.late.shape),
            longest_wait=jnp.maximum(totals.longest_wait, longest),
        )
        waits = waits.after(t, state.queues, info.sent)
    following = following._replace(queues=backlog + admitted, energy=charge)
    return _DeviceState(following, fraction, flat, stream, waits), totals


def _charged(
    device: Device, left: Array, fraction: Array, harvest: Array
) -> tuple[Array, Array, Array]:
    """The whole units and the fraction of the next charge, and whether the battery ran flat."""
    battery, room = device.env.battery, device.capacity - left
    gain = fraction + harvest - battery.idle_energy - battery.leakage * jnp.float32(left)
    whole = jnp.floor(jnp.minimum(gain, jnp.float32(room)))
    charge = left + jnp.int32(whole)
    is_within = (charge >= 0) & (charge < device.capacity)
    return jnp.clip(charge, 0, device.capacity), jnp.where(is_within, gain - whole, 0), charge < 0


def _at(env: Env, state: State, slot: Array) -> State:
    """The state with every trace at a slot. All runs share that, so a kernel reads it once."""
    memory = list(state.memory)
    for place, process in enumerate(env.processes):
        if isinstance(process, Replay):
            memory[place] = slot % process.trace_length
    return state._replace(memory=tuple(memory))
