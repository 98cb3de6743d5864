"""Runs of a device under the same weather, with its battery kept in joules rather than units.

The policy and the links are the model's, but the battery is not. The model rounds each slot's
harvest and drain to whole units at random, so a coarse unit adds noise and hides outages. Here the
charge keeps its fraction of a unit, and the policy reads it rounded down, as firmware does:

    charge' = charge - sent energy + harvest - idling - leakage, cut to between 0 and the capacity

A slot in which that would be negative is an outage, and the data that arrives in it is lost.
"""

import dataclasses
import functools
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
_PERIODS = 12  # in one compiled call


class Device(Pytree):
    """A system with its hardware and policy. All sizes of hardware share a compiled program."""

    env: Env  # its own battery must be at least as large as `capacity`
    policy: Policy
    capacity: np.int32  # the units that the battery holds
    full: np.int32  # the most that the gauge shows
    sunlight: ArrayLike | None  # (slots,) the harvest of one watt, or None for the system's own
    panel: ArrayLike = 1.0  # watts
    gauge: np.int32 | int = 0  # the units by which the charge is overstated
    clock: ArrayLike = 0  # the slots by which the policy's clock is ahead
    traffic: ArrayLike | None = None  # the share by which all arrivals are raised
    deadlines: tuple[int, ...] = static(default=())  # slots; without any, no packet is timed


class Simulation(NamedTuple):
    """`RUNS` runs of a device."""

    device: Device
    key: Array
    varied: dict[str, np.ndarray]  # the policy's fields that differ between runs: (RUNS, ...)
    numbers: np.ndarray = np.arange(RUNS)  # runs with the same number meet the same arrivals


class Start(NamedTuple):
    """Where runs begin."""

    slot: int = 0
    charge: float = 0.0  # as a share of the capacity


class Totals(NamedTuple):
    """What happened in a period. Outside the compiled loop, every shape begins (periods, runs)."""

    slots: Any
    queue: Any  # (nodes,) summed over the slots
    arrived: Any
    dropped: Any
    sent: Any
    late: Any  # (deadlines, nodes) the packets that were sent after each deadline
    longest_wait: Any  # (nodes,) slots, if packets are timed
    outage: Any  # slots
    longest_outage: Any  # slots on end, which may have begun in an earlier period
    low: Any  # the least charge
    high: Any
    charge: Any  # at the end


class Batch:
    """The runs of a simulation, which advance together."""

    def __init__(self, simulation: Simulation, start: Start) -> None:
        device, key, self._varied, numbers = simulation
        charge = np.int32(start.charge * device.capacity)
        self._runs = _start(device.env, bool(device.deadlines), key, np.uint32(numbers), charge)
        self._device, self._slot = device, start.slot

    def advance(self, lengths: list[int] | np.ndarray) -> Totals:
        """Runs one period of each of these numbers of slots."""
        padding = [0] * (-len(lengths) % _PERIODS)  # empty periods fill the last call
        edges, calls = np.cumsum([self._slot, *lengths, *padding], dtype=np.int32), []
        for first in range(0, len(lengths), _PERIODS):
            call_edges = edges[first : first + _PERIODS + 1]
            self._runs, totals = _advance(self._device, self._varied, self._runs, call_edges)
            calls.append([np.asarray(x, np.float64).swapaxes(0, 1) for x in totals])
        self._slot = int(edges[-1])
        return Totals(*(np.concatenate(field)[: len(lengths)] for field in zip(*calls)))


class _Run(NamedTuple):
    """All that a run carries from one slot to the next. Timed packets wait in a ring per node."""

    state: State
    fraction: Array  # of a unit, which the battery holds beyond `state.energy`
    flat: Array  # the slots for which the battery has now been flat
    stream: Stream
    ring: Array  # (nodes, a power of two) the slot in which each queued packet arrived
    oldest: Array  # (nodes,) the place in the ring of the next packet to be sent


@functools.partial(jax.jit, static_argnums=1)
def _start(env: Env, is_timed: bool, key: Array, numbers: Array, charge: Array) -> _Run:
    """A run for each number, with empty queues and this charge."""
    ring_size = 1 << (env.data_buffer - 1).bit_length() if is_timed else 1

    def start(number: Array) -> _Run:
        reset_key, stream_key = random_words.split(random_words.fold_in(key, number))
        state, stream = env.reset(reset_key)._replace(energy=charge), Stream.seed(stream_key, ())
        ring = jnp.zeros((env.num_nodes, ring_size), jnp.int32)
        return _Run(state, jnp.float32(0), jnp.int32(0), stream, ring, oldest=ring[:, 0])

    return jax.vmap(kernels.kernel(start))(numbers)


@jax.jit
def _advance(device: Device, varied: dict[str, Array], runs: _Run, edges: Array) -> Any:
    """The runs after the periods between these slots, and their `Totals`: (runs, periods, ...)."""
    zeros = jnp.zeros(device.env.num_nodes, jnp.float32)
    late, zero = jnp.zeros((len(device.deadlines), len(zeros)), jnp.float32), jnp.int32(0)

    def advance(run: _Run, own_fields: dict[str, Any]) -> tuple[_Run, Totals]:
        policy = dataclasses.replace(device.policy, **own_fields) if own_fields else device.policy

        def period(run: _Run, ends: tuple[Array, Array]) -> tuple[_Run, Totals]:
            sums, charges = (zeros,) * 4, (run.state.energy,) * 3  # low, high and last
            empty = Totals(ends[1] - ends[0], *sums, late, jnp.int32(zeros), zero, zero, *charges)
            return lax.fori_loop(*ends, lambda t, x: _slot(device, policy, t, *x), (run, empty))

        return kernels.scan(period, run, (edges[:-1], edges[1:]))

    return jax.vmap(advance)(runs, varied)


def _slot(
    device: Device, policy: Policy, t: Array, run: _Run, totals: Totals
) -> tuple[_Run, Totals]:
    """Runs slot `t`, and adds it to the totals."""
    env, state = device.env, _at(device.env, run.state, t)
    # The policy sees a gauge that reads high, up to full, and a clock that is ahead.
    reading = jnp.minimum(state.energy, device.full - device.gauge) + device.gauge
    observed = _at(env, state._replace(energy=reading), t + device.clock)

    stream, word = run.stream.next()
    ends = np.cumsum([env.num_words, env.num_words, env.num_nodes, policy.num_words(env)])
    words, extra_words, rounding_words, policy_words = jnp.split(
        random_words.spread(word, int(ends[-1])), ends[:-1]
    )
    action = policy.act(env, observed, policy_words)
    next_state, info = env.advance(state, action, words)
    arrived = info.arrived
    if device.traffic is not None:  # a share of a second draw raises the mean of any process
        extra_arrivals = jnp.float32(env.advance(state, action, extra_words)[1].arrived)
        arrived += random_words.rounded(device.traffic * extra_arrivals, rounding_words)

    harvest = jnp.float32(info.harvested)
    if device.sunlight is not None:
        harvest = device.panel * lookup(device.sunlight, env.harvest_memory(state))
    after_sending = state.energy - info.used.sum(dtype=jnp.int32)
    leaked = env.battery.leakage * jnp.float32(after_sending)
    gain = run.fraction + harvest - env.battery.idle_energy - leaked
    # Cutting the gain to the room that is left keeps a huge harvest within an int32.
    whole_gain = jnp.floor(jnp.minimum(gain, jnp.float32(device.capacity - after_sending)))
    balance = after_sending + jnp.int32(whole_gain)
    charge, is_flat = jnp.clip(balance, 0, device.capacity), balance < 0
    fraction = jnp.where(is_flat | (balance >= device.capacity), 0, gain - whole_gain)

    backlog = state.queues - info.sent
    admitted = jnp.where(is_flat, 0, jnp.minimum(arrived, env.link.buffers - backlog))
    flat_slots = jnp.where(is_flat, run.flat + 1, 0)
    totals = totals._replace(
        queue=totals.queue + jnp.float32(state.queues),
        arrived=totals.arrived + jnp.float32(arrived),
        dropped=totals.dropped + jnp.float32(arrived - admitted),
        sent=totals.sent + jnp.float32(info.sent),
        outage=totals.outage + jnp.int32(is_flat),
        longest_outage=jnp.maximum(totals.longest_outage, flat_slots),
        low=jnp.minimum(totals.low, charge),
        high=jnp.maximum(totals.high, charge),
        charge=charge,
    )
    if device.deadlines:
        run, totals = _time_packets(device.deadlines, t, info.sent, run, totals)
    next_state = next_state._replace(queues=backlog + admitted, energy=charge)
    return run._replace(state=next_state, fraction=fraction, flat=flat_slots, stream=stream), totals


def _time_packets(
    deadlines: tuple[int, ...], t: Array, sent: Array, run: _Run, totals: Totals
) -> tuple[_Run, Totals]:
    """Takes each node's `sent` oldest packets out of its ring in slot `t`, and counts late ones."""
    queues, size = run.state.queues, run.ring.shape[1]
    # How many packets are ahead of each place. The size is a power of two, so `&` is a modulo.
    ahead = (places(size)[None] - run.oldest[:, None]) & (size - 1)
    is_sent, is_queued = ahead < sent[:, None], ahead < queues[:, None]
    late = [jnp.sum(is_sent & (run.ring < t - x), 1, jnp.int32) for x in deadlines]
    longest = jnp.maximum(totals.longest_wait, jnp.where(queues > 0, t - run.ring.min(1), 0))
    totals = totals._replace(late=totals.late + jnp.array(late, jnp.float32), longest_wait=longest)
    ring = jnp.where(is_queued & ~is_sent, run.ring, t)  # free places are ready for new arrivals
    return run._replace(ring=ring, oldest=(run.oldest + sent) & (size - 1)), totals


def _at(env: Env, state: State, slot: Array) -> State:
    """The state with every trace at a slot. All runs share that, so a kernel reads it once."""
    memory = list(state.memory)
    for place, process in enumerate(env.processes):
        if isinstance(process, Replay):
            memory[place] = slot % process.trace_length
    return state._replace(memory=tuple(memory))
