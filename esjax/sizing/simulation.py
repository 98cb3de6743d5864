"""A batch of runs of one panel and one battery, under the same weather.

The battery's capacity is a traced number, so every design of a problem shares a compiled program.
The runs may differ in their policy's parameters, which is how candidates are compared.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import devices, placement, random_words
from esjax.arrays.indexing import VECTOR
from esjax.arrays.programs import program
from esjax.arrays.pytree import static
from esjax.arrays.rows import each
from esjax.model.arrivals.replay import Replay
from esjax.model.battery import Battery
from esjax.model.environment import Env, Info, State, Transition
from esjax.policies.base import BuiltinPolicy, Policy
from esjax.simulate.observers import Observer
from esjax.simulate.rollout import BatchAxes, RolloutState, rollout
from esjax.simulate.schedule import BLOCK

RUNS = 64  # independent runs in a batch


class Controller(BuiltinPolicy):
    """The policy `build(env, state, shared, own)` of each run, behind a faulty gauge and clock.

    `own` holds the parameters that differ between runs, with a last axis of `RUNS`, and `shared`
    those that do not. With `deadlines`, the policy's carry counts the packets that are sent late.
    An observer cannot do that, since its summary starts afresh in each call of `rollout`.
    """

    build: Callable[[Env, State, Any, Any], Policy] = static()
    shared: Any
    own: Any
    words: int = static(default=0)  # random words that the policy takes in a slot
    deadlines: tuple[int, ...] = static(default=())  # in slots, from the shortest
    reads_clock: bool = static(default=False)
    gauge: Any = 0  # the units by which the charge is overstated
    full: Any = 0  # the most that the gauge shows
    clock: Any = 0  # the slots by which the clock is ahead

    def num_words(self, env: Env) -> int:
        return self.words

    def act(self, env: Env, state: State, words: Array) -> Array:
        energy = jnp.minimum(state.energy, self.full - self.gauge) + self.gauge
        seen = _moved(env, state._replace(energy=energy), self.clock)
        return self.build(env, seen, self.shared, self.own).act(env, seen, words)

    def decide(self, carry: Any, env: Env, state: State, words: Array) -> tuple[Any, Array]:
        return carry and carry._replace(queues=state.queues), self.act(env, state, words)

    def observe(self, carry: Any, info: Info) -> Any:
        return carry and carry.after(info, self.deadlines)

    @property
    def fusable(self) -> bool:
        return not self.deadlines


class _LateCount(NamedTuple):
    """Counts late packets. Queues are first in, first out, so the overdue ones leave first."""

    admitted: Array  # (longest deadline, nodes) in each of the last slots, from the latest
    queues: Array  # (nodes,) at the start of this slot
    late: Array  # (deadlines, nodes) so far

    @classmethod
    def zeros(cls, nodes: int, deadlines: tuple[int, ...]) -> "_LateCount":
        shapes = (deadlines[-1], nodes), nodes, (len(deadlines), nodes)
        return cls(*(jnp.zeros(shape, jnp.int32) for shape in shapes))

    def after(self, info: Info, deadlines: tuple[int, ...]) -> "_LateCount":
        overdue = (self.queues - self.admitted[:x].sum(0, jnp.int32) for x in deadlines)
        late = self.late + jnp.stack([jnp.clip(x, 0, info.sent) for x in overdue])
        admitted = jnp.concatenate([(info.arrived - info.dropped)[None], self.admitted[:-1]])
        return self._replace(admitted=admitted, late=late)


class Period(NamedTuple):
    """What happened in some slots. Each array's first axis is the runs."""

    slots: int
    queue: Any  # (runs, nodes) totals
    arrived: Any
    dropped: Any
    sent: Any
    late: Any  # (runs, deadlines, nodes) the packets sent after each deadline, if any
    outage: Any  # (runs,) slots
    low: Any  # the least charge
    high: Any
    charge: Any  # at the end


class Batch:
    """`RUNS` runs that advance together.

    Args:
      env: the system, whose own battery must be at least as large as `capacity`.
      controller: the policy.
      capacity: the units that the battery holds.
      key: the source of the arrivals.
      numbers: (runs,); runs with the same number meet the same arrivals.
      deadlines: the delays beyond which packets are counted as late.
      start: the slot of the traces at which the runs begin.
      charge: the units that they begin with.
      traffic: the share by which all arrivals are raised.
    """

    def __init__(
        self,
        env: Env,
        controller: Controller,
        capacity: int,
        key: Array,
        numbers: np.ndarray,
        deadlines: tuple[int, ...] = (),
        start: int = 0,
        charge: int = 0,
        traffic: float = 0.0,
    ) -> None:
        groups = 1 if devices.vectorized() else math.gcd(placement.device_count(), RUNS // VECTOR)
        self.capacity = capacity
        self._own = jax.tree.map(lambda x: np.stack(np.split(x, groups, -1)), controller.own)
        numbers = np.uint32(numbers).reshape(groups, -1)
        self._runs = _start(
            env, controller.words, deadlines, key, numbers, np.int32(start), np.int32(charge)
        )
        fields: dict[str, Any] = vars(env.battery) | {"capacity": np.int32(capacity)}
        env = env.with_processes(x.without_scoring_mask() for x in env.processes)
        env = dataclasses.replace(env, battery=_TracedBattery(**fields))
        if traffic:
            env = _BusierEnv(**vars(env), extra=jnp.float32(traffic))
        self._shared = jax.device_put(
            (env, dataclasses.replace(controller, own=None, deadlines=deadlines))
        )

    def advance(self, slots: int) -> Period:
        """Runs some more slots."""
        given = jax.device_get(self._runs), self._own, self._shared, np.int32(slots)
        self._runs, totals = _advance(*given)
        return Period(slots, *(np.float64(x).reshape(RUNS, *x.shape[2:]) for x in totals))


class _TracedBattery(Battery):
    """A battery whose capacity is a leaf, so that changing it compiles nothing."""

    capacity: Array


class _BusierEnv(Env):
    """A system with more traffic: each slot also brings the share `extra` of a second draw.

    This raises the mean of any arrival process by that share, and keeps the first draw as it was.
    """

    extra: Any = 0.0

    def _arrivals(self, memory: tuple[Array, ...], words: Array) -> Any:
        following, arrived, harvested = super()._arrivals(memory, words)
        more = random_words.spread(words[0], len(words) + self.num_nodes)
        again = super()._arrivals(memory, more[: len(words)])[1]

        def raised(first: Array, second: Array, word: Array) -> Array:
            return first + random_words.rounded(self.extra * second.astype(jnp.float32), word)

        return following, each(raised, arrived, again, more[len(words) :]), harvested


class _PeriodTotals(Observer):
    """Sums what a `Period` holds, and keeps the least and the greatest charge."""

    def init(self, env: Env) -> Any:
        rows = (jnp.zeros(env.num_nodes, jnp.int32),) * 3
        return (*rows, jnp.int32(0)), jnp.int32(env.energy_buffer), jnp.int32(0)

    def update(self, summary: Any, env: Env, transition: Transition, t: Array) -> Any:
        ((*rows, outages), low, high), info = summary, transition.info
        terms = transition.state.queues, info.arrived, info.dropped
        totals = (*map(functools.partial(each, jnp.add), rows, terms), outages + info.outage)
        charge = transition.next_state.energy
        return totals, jnp.minimum(low, charge), jnp.maximum(high, charge)


def _moved(env: Env, state: State, slots: Array) -> State:
    """The state with every trace moved on by a number of slots that is not negative."""
    memory = list(state.memory)
    for place, process in enumerate(env.processes):
        if isinstance(process, Replay):
            memory[place] = (memory[place] + slots) % process.trace_length
    return state._replace(memory=tuple(memory))


@program(static_argnums=(1, 2))
def _start(
    env: Env,
    words: int,
    deadlines: tuple[int, ...],
    key: Array,
    numbers: Array,
    slot: Array,
    charge: Array,
) -> Any:
    def start(key: Array) -> RolloutState:
        run = RolloutState.start(env, words, key)
        state = _moved(env, run.state._replace(energy=charge), slot)
        count = _LateCount.zeros(env.num_nodes, deadlines) if deadlines else None
        return run._replace(state=state, carry=count)

    in_group = jax.vmap(start, out_axes=-1)
    return jax.vmap(lambda group: in_group(random_words.fold_each(key, group)))(numbers)


@program()
def _advance(runs: RolloutState, own: Any, shared: Any, slots: Array) -> Any:
    size = RUNS * 256 * (8 + shared[0].num_words)
    return devices.batch_map(_advance_group, (runs, own), (shared, slots), item_bytes=size)


def _advance_group(item: tuple[RolloutState, Any], common: Any) -> Any:
    """Advances one device's runs in blocks, whose totals are sure to fit in int32."""
    (runs, own), ((env, controller), slots) = item, common
    axes = dataclasses.replace(jax.tree.map(lambda _: None, controller), own=-1)
    controller, observer = dataclasses.replace(controller, own=own), _PeriodTotals()

    def block(number: Array, carry: Any) -> Any:
        runs, sums, low, high = carry
        count = jnp.minimum(slots - number * BLOCK, BLOCK)
        runs, summary = rollout(env, controller, runs, count, observer, BatchAxes(None, axes))
        sums = jax.tree.map(lambda x, y: x + jnp.float32(y), sums, summary[0])
        return runs, sums, jnp.minimum(low, summary[1]), jnp.maximum(high, summary[2])

    first, count = runs.state, runs.carry
    zeros = jax.vmap(lambda _: jax.tree.map(jnp.float32, observer.init(env)[0]), out_axes=-1)
    carry = runs, zeros(first.energy), first.energy, first.energy
    runs, sums, low, high = lax.fori_loop(jnp.int32(0), -(-slots // BLOCK), block, carry)
    queue, arrived, dropped, outage = sums
    sent = arrived - dropped + jnp.float32(first.queues - runs.state.queues)
    late = jnp.moveaxis(runs.carry.late - count.late, -1, 0) if count else jnp.zeros_like(outage)
    return runs, (queue.T, arrived.T, dropped.T, sent.T, late, outage, low, high, runs.state.energy)
