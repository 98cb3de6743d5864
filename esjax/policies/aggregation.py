"""State aggregation: buffers cut into contiguous partitions, and actions that name partitions."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import registry
from esjax.arrays import checks, selection
from esjax.arrays.indexing import lookup, ravel
from esjax.arrays.pytree import static
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.environment import Env, State
from esjax.policies import multinomial
from esjax.policies.base import LearnedPolicy, Shapes, SystemSizes
from esjax.policies.greedy import or_greedy

Partitions = int | Sequence[int] | None

_DEFAULT_COUNT = 6


def check_partitions(name: str, value: Any) -> int | tuple[int, ...] | None:
    """A count of partitions, or their lower limits. The first limit, 0, may be left out."""
    if value is None:
        return None
    if not isinstance(value, Sequence) and not getattr(value, "ndim", 0):
        return checks.count(name, value, high=MAX_UNITS)
    limits = checks.reals(name, value, high=MAX_UNITS, ndim=1)
    if np.any(limits % 1) or np.any(np.diff(limits) <= 0):
        raise checks.refuse(name, "a count, or a rising list of whole lower limits", value)
    return tuple(np.union1d([0], limits).astype(int).tolist())


def lower_limits(name: str, partitions: Partitions, buffer: int) -> np.ndarray:
    """The lower limit of each partition of 0..buffer. If widths differ, the first are wider."""
    if buffer > MAX_UNITS:
        raise checks.InputError(
            f"{name}: can cut up a battery of at most {MAX_UNITS} units; "
            "use decomposed, or cross_entropy with its defaults"
        )
    if partitions is None:
        partitions = min(_DEFAULT_COUNT, buffer + 1)
    if isinstance(partitions, int):
        if partitions > buffer + 1:
            raise checks.refuse(name, f"at most {buffer + 1}, one for each level", partitions)
        partitions = [part[0] for part in np.array_split(np.arange(buffer + 1), partitions)]
    if partitions[-1] > buffer:
        raise checks.refuse(name, f"limits within the buffer of {buffer}", list(partitions))
    return np.asarray(partitions, np.int32)


def most_spare(limits: np.ndarray, env: Env) -> int:
    """The most units that `spend` may have left over to hand out at random."""
    width = np.diff(limits, append=env.energy_buffer + 1).max() - 1
    return min(env.energy_buffer, int(np.minimum(env.link.peaks, width).sum()))


def partition_of(limits: Array | np.ndarray, amount: Array) -> Array:
    """The partition that holds an amount."""
    later = jnp.expand_dims(limits[1:], range(jnp.ndim(amount)))
    return jnp.sum(jnp.expand_dims(amount, -1) >= later, -1, dtype=jnp.int32)


def aggregate_shape(system: SystemSizes, data: Any, energy: Any) -> tuple[Any, ...]:
    """The axes of a table over aggregate states: context, each queue, battery."""
    return (system.contexts, *[data] * system.nodes, energy)


def aggregate_index(
    system: SystemSizes, data_limits: Array, energy_limits: Array, env: Env, state: State
) -> Array:
    """The flat index of a state in a table of `aggregate_shape`."""
    queues = partition_of(data_limits, state.queues)
    digits = system.context(env, state), *queues, partition_of(energy_limits, state.energy)
    return ravel(digits, aggregate_shape(system, len(data_limits), len(energy_limits)))


def spend(
    limits: Array | np.ndarray, partitions: Array, env: Env, state: State, words: Array
) -> Array:
    """Turns an energy partition for each node into units.

    Each node gets its partition's lower limit. The rest of the battery goes at random by queue,
    never past a node's upper limit or its peak. What nobody can take stays in the battery. Under a
    cap on senders, the turns go by queue, and first to the nodes with a positive lower limit.
    """
    highs = jnp.append(limits[1:] - 1, jnp.int32(env.energy_buffer))
    lows, highs = (jnp.minimum(lookup(x, partitions), env.link.peaks) for x in (limits, highs))
    room = highs - lows
    if env.max_senders is not None:
        chosen = selection.top(_claim_to_a_turn(lows, room, state.queues), env.max_senders)
        lows, room = jnp.where(chosen, lows, 0), jnp.where(chosen, room, 0)
    if not len(words):
        return lows
    spare = state.energy - lows.sum(dtype=jnp.int32)
    return lows + multinomial.split_within(words, spare, state.queues, room)


def _claim_to_a_turn(low: Array, room: Array, queue: Array) -> Array:
    length = queue.astype(jnp.float32) + 1
    return jnp.where(low > 0, length, jnp.where(room > 0, -1 / length, -2))


@registry.builtin("aggregated", in_scenarios=False)
class AggregatedPolicy(LearnedPolicy):
    """An energy partition for each node in each aggregate state. Where it holds -1, greedy acts."""

    data_limits: Array  # (data partitions,) the lower limits
    energy_limits: Array  # (energy partitions,)
    partitions: Array  # (contexts, partition of queue 1, ..., of queue n, of the battery, nodes)
    spare: int = static()  # the most units that are handed out at random

    holds_integers: ClassVar[bool] = True

    def shapes(self) -> Shapes:
        table = (*aggregate_shape(self.system, "data", "energy"), self.system.nodes)
        return {"data_limits": ("data",), "energy_limits": ("energy",), "partitions": table}

    def num_words(self, env: Env) -> int:
        return max(self.spare, multinomial.split_words(env))

    def act(self, env: Env, state: State, words: Array) -> Array:
        row = aggregate_index(self.system, self.data_limits, self.energy_limits, env, state)
        chosen = lookup(self.partitions.reshape(-1, env.num_nodes), row).astype(jnp.int32)
        named = jnp.maximum(chosen, 0)
        action = spend(self.energy_limits, named, env, state, words[: self.spare])
        return or_greedy(chosen[0] >= 0, action, env, state, words)
