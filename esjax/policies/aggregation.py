"""State aggregation: buffers cut into contiguous partitions, and actions that name partitions."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import registry
from esjax.arrays import checks, random_words, selection
from esjax.arrays.indexing import lookup, ravel
from esjax.arrays.pytree import static
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.budget import count_splits, splits
from esjax.model.environment import Env, State
from esjax.policies import multinomial
from esjax.policies.base import LearnedPolicy, Shapes, SystemSizes
from esjax.policies.greedy import or_greedy
from esjax.policies.softmax import FORBIDDEN, draw, draw_within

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


Features = Callable[[Env, State, Array], Array]


def num_weights(nodes: int, partitions: int) -> int:
    """How many built-in features there are."""
    return 2 * (nodes + 1) * (partitions - 1)


def fullness(env: Env, state: State, basis: Array) -> tuple[Array, Array]:
    """Each queue and the charge, passed through a logistic function.

    `basis` holds the logarithms of the centre and the width for the queues, and then for the
    battery. At 0 they are a half and a quarter of the buffer, which is close to linear.
    """

    def squash(amount: Array, buffer: Any, centre: Array, width: Array) -> Array:
        share = amount.astype(jnp.float32) / buffer
        return 1 / (1 + jnp.exp((jnp.exp(centre) / 2 - share) * 4 * jnp.exp(-width)))

    queues = squash(state.queues, np.float32(env.link.buffers), *basis[:2])
    return queues, squash(state.energy, env.energy_buffer, *basis[2:])


@functools.cache
def _actions(limits: tuple[int, ...], nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Every aggregate action, and the sum of its partitions' lower limits."""
    actions = splits([np.array(limits)] * nodes, limits[-1])
    return actions, np.array(limits, np.int32)[actions].sum(1, dtype=np.int32)


@registry.builtin("boltzmann", in_scenarios=False)
class BoltzmannPolicy(LearnedPolicy):
    """Draws an energy partition for each node, and spends as state aggregation does.

    With the built-in features, an action's score is a sum over the nodes. Giving node i partition
    k > 0 adds `a[i, k] + b[i, k] * queue i + c[k] * battery + d[k] * mean of the other queues`,
    each on the scale of `fullness`. `weights` holds a, b, c and d in that order.
    """

    weights: Array  # (features,)
    basis: Array  # (4,)
    limits: tuple[int, ...] = static()  # the lower limits of the energy partitions
    features: Features | None = static(default=None)

    def shapes(self) -> Shapes:
        size = "features" if self.features else num_weights(self.system.nodes, len(self.limits))
        return {"weights": (size,), "basis": (4,)}

    def check_contents(self) -> None:
        super().check_contents()
        limits = check_partitions("limits", self.limits)
        if limits != self.limits or self.limits[-1] > self.system.energy_buffer:
            raise checks.refuse("limits", "rising from 0, within the battery", self.limits)

    @property
    def foreign(self) -> bool:
        return self.features is not None

    def num_words(self, env: Env) -> int:
        return 1

    def work_bytes(self, env: Env) -> int:
        if self.features is None:
            return 16 * (self.limits[-1] + 1) * (env.num_nodes + len(self.limits))
        actions = count_splits([np.array(self.limits)] * env.num_nodes, self.limits[-1])
        return 8 * actions * (self.weights.shape[-1] + 2)

    def act(self, env: Env, state: State, words: Array) -> Array:
        limits, nodes = np.array(self.limits, np.int32), env.num_nodes
        words = random_words.spread(words[0], nodes + most_spare(limits, env))
        budget = lookup(limits, partition_of(limits, state.energy))
        if self.features is None:
            named = draw_within(*self._scores(env, state), self.limits, budget, words[:nodes])
        else:
            actions, costs = _actions(self.limits, nodes)
            features = jax.vmap(self.features, (None, None, 0))(env, state, jnp.asarray(actions))
            scores = jnp.where(costs <= budget, jnp.sum(features * self.weights, 1), FORBIDDEN)
            named = lookup(actions, draw(scores, words[0]))
        return spend(limits, named, env, state, words[nodes:])

    def _scores(self, env: Env, state: State) -> tuple[Callable[[Any], Array], Any]:
        """A function that scores a node's partitions, and its argument for each node."""
        nodes, rows = (
            env.num_nodes,
            self.weights.reshape(2 * env.num_nodes + 2, len(self.limits) - 1),
        )
        queues, battery = fullness(env, state, self.basis)
        whole = queues.sum()

        def scores(given: tuple[Array, Array, Array]) -> Array:
            constants, slopes, queue = given
            others = (whole - queue) / max(nodes - 1, 1)
            own = constants + slopes * queue + rows[-2] * battery + rows[-1] * others
            return jnp.pad(own, (1, 0))

        return scores, (rows[:nodes], rows[nodes:-2], queues)
