"""State aggregation: buffers cut into contiguous partitions, and actions that name partitions."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import registry
from esjax.arrays import checks, selection
from esjax.arrays.indexing import lookup, ravel, read
from esjax.arrays.pytree import static
from esjax.arrays.rows import each, masked, table_row, total
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.environment import Env, State
from esjax.policies import multinomial
from esjax.policies.base import LearnedPolicy, Shapes, SystemSizes
from esjax.policies.greedy import or_greedy

Partitions = int | Sequence[int] | None

_DEFAULT_COUNT = 6
_FEW_PARTITIONS = 12  # up to this many limits, the comparisons are unrolled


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
    if len(limits) > _FEW_PARTITIONS:
        later = jnp.expand_dims(limits[1:], tuple(range(amount.ndim)))
        return jnp.sum(amount[..., None] >= later, -1, dtype=jnp.int32)
    return sum((jnp.int32(amount >= limit) for limit in limits[1:]), jnp.zeros_like(amount))


def aggregate_shape(system: SystemSizes, data: Any, energy: Any) -> tuple[Any, ...]:
    """The axes of a table over aggregate states: context, each queue, battery."""
    return (system.contexts, *[data] * system.nodes, energy)


def aggregate_index(
    system: SystemSizes, data_limits: Array, energy_limits: Array, env: Env, state: State
) -> Array:
    """The flat index of a state in a table of `aggregate_shape`."""
    queues = each(lambda queue: partition_of(data_limits, queue), state.queues)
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

    def bounds(partition: Array) -> tuple[Array, Array]:
        if isinstance(limits, np.ndarray):
            widths = np.diff(limits, append=env.energy_buffer + 1)
            return read(limits, partition), read(widths - 1, partition)
        above = lookup(limits, jnp.minimum(partition + 1, len(limits) - 1))
        above = jnp.where(partition + 1 < len(limits), above, env.energy_buffer + 1)
        low = lookup(limits, partition)
        return low, above - 1 - low

    lows, room = each(bounds, partitions)
    if env.link.has_peak:
        lows = each(jnp.minimum, lows, env.link.peaks)
        room = each(
            lambda more, low, peak: jnp.minimum(more, peak - low), room, lows, env.link.peaks
        )
    if env.max_senders is not None:
        chosen = selection.top(each(_claim_to_a_turn, lows, room, state.queues), env.max_senders)
        lows, room = (masked(chosen, row) for row in (lows, room))
    if not len(words):
        return lows
    extra = multinomial.split_within(words, state.energy - total(lows), state.queues, room)
    return each(jnp.add, lows, extra)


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
        chosen = table_row(self.partitions, row, env.num_nodes)
        named = each(lambda partition: jnp.maximum(partition, 0), chosen)
        action = spend(self.energy_limits, named, env, state, words[: self.spare])
        return or_greedy(chosen[0] >= 0, action, env, state, words)
