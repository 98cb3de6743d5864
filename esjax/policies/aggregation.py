"""State aggregation: buffers cut into contiguous *partitions*, and actions that name partitions.

Partitions are given by their lower *limits*, which rise from 0. An *aggregate action* names a
partition of the battery's range for each node, and `spend` turns that into units of energy. Two
policies choose such actions: a table, and a Boltzmann (softmax) distribution.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import registry
from esjax.arrays import checks, devices, random_words, selection
from esjax.arrays.indexing import lookup, ravel
from esjax.arrays.pytree import static
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.budget import count_splits, splits
from esjax.model.environment import Env, State
from esjax.policies import multinomial
from esjax.policies.base import LearnedPolicy, Shapes, SystemSizes
from esjax.policies.multinomial import FORBIDDEN, draw_softmax, relative_weight
from esjax.policies.rules import or_greedy

Partitions = int | Sequence[int] | None
Features = Callable[[Env, State, Array], Array]  # of an aggregate action in a state

_DEFAULT_COUNT = 6
_FEW_TERMS = 100  # the most terms of a step of `draw_within` that are written out as scalars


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
    """The most units that `spend` may hand out at random: each node's room above its limit."""
    most_room = np.diff(limits, append=env.energy_buffer + 1).max() - 1  # in the widest partition
    return min(env.energy_buffer, int(np.minimum(env.link.peaks, most_room).sum()))


def partition_of(limits: Array | np.ndarray, amount: Array) -> Array:
    """The partition that holds an amount."""
    boundaries = jnp.expand_dims(limits[1:], range(jnp.ndim(amount)))
    return jnp.sum(jnp.expand_dims(amount, -1) >= boundaries, -1, dtype=jnp.int32)


def aggregate_shape(system: SystemSizes, data: Any, energy: Any) -> tuple[Any, ...]:
    """The axes of a table with so many partitions: the context, each queue, and the battery."""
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
        # Nodes rank in three bands: 1 or more with a lower limit, [-1, 0) with only room above it,
        # and -2 with neither. Within the first two, a longer queue ranks higher.
        length = state.queues.astype(jnp.float32) + 1
        claims = jnp.where(room > 0, -1 / length, -2)
        is_sender = selection.top(jnp.where(lows > 0, length, claims), env.max_senders)
        lows, room = jnp.where(is_sender, lows, 0), jnp.where(is_sender, room, 0)
    if not len(words):  # there is a word for each unit that may be handed out at random
        return lows
    spare = state.energy - lows.sum(dtype=jnp.int32)
    return lows + multinomial.split_within(words, spare, state.queues, room)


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
        entry = lookup(self.partitions.reshape(-1, env.num_nodes), row).astype(jnp.int32)
        partitions = jnp.maximum(entry, 0)
        action = spend(self.energy_limits, partitions, env, state, words[: self.spare])
        return or_greedy(entry[0] >= 0, action, env, state, words)


def num_weights(nodes: int, partitions: int) -> int:
    """How many built-in features a `BoltzmannPolicy` has: those of its a, b, c and d."""
    return 2 * (nodes + 1) * (partitions - 1)


@registry.builtin("boltzmann", in_scenarios=False)
class BoltzmannPolicy(LearnedPolicy):
    """Draws an energy partition for each node, and spends as state aggregation does.

    With the built-in features, an action's score is a sum over the nodes. Giving node i partition
    k > 0 adds `a[i, k] + b[i, k] * queue i + c[k] * battery + d[k] * mean of the other queues`,
    with queues and battery passed through a logistic function. `weights` holds a, b, c and d in
    that order. `basis` holds the logarithms of that function's centre and width for the queues, and
    then for the battery. At 0 they are a half and a quarter of the buffer, which is almost linear.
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

    def num_words(self, env: Env) -> int:
        return 1

    def work_bytes(self, env: Env) -> int:
        if self.features is None:  # the rows of `draw_within`, or else the features of all actions
            return 16 * (self.limits[-1] + 1) * (env.num_nodes + len(self.limits))
        actions = count_splits([np.array(self.limits)] * env.num_nodes, self.limits[-1])
        return 8 * actions * (self.weights.shape[-1] + 2)

    def act(self, env: Env, state: State, words: Array) -> Array:
        limits, nodes = np.array(self.limits, np.int32), env.num_nodes
        # One random word is spread into one for each node, and one for each spare unit.
        words = random_words.spread(words[0], nodes + most_spare(limits, env))
        budget = lookup(limits, partition_of(limits, state.energy))  # the charge, down to a limit
        if self.features is None:
            partitions = draw_within(*self._scores(env, state), self.limits, budget, words[:nodes])
        else:
            actions = splits([limits] * nodes, self.limits[-1])
            features = jax.vmap(self.features, (None, None, 0))(env, state, jnp.asarray(actions))
            is_affordable = limits[actions].sum(1, dtype=np.int32) <= budget
            scores = jnp.where(is_affordable, jnp.sum(features * self.weights, 1), FORBIDDEN)
            partitions = lookup(actions, draw_softmax(scores, words[0]))
        return spend(limits, partitions, env, state, words[nodes:])

    def _scores(self, env: Env, state: State) -> tuple[Callable[..., Array], tuple[Array, ...]]:
        """A function that scores one node's partitions, and its arguments for each node."""

        def logistic(share: Array, log_centre: Array, log_width: Array) -> Array:
            return 1 / (1 + jnp.exp((jnp.exp(log_centre) / 2 - share) * 4 * jnp.exp(-log_width)))

        queues = logistic(jnp.float32(state.queues) / np.float32(env.link.buffers), *self.basis[:2])
        battery = logistic(jnp.float32(state.energy) / env.energy_buffer, *self.basis[2:])
        nodes, all_queues = env.num_nodes, queues.sum()
        rows = self.weights.reshape(2 * nodes + 2, len(self.limits) - 1)  # a and b by node, c, d

        def scores(a: Array, b: Array, queue: Array) -> Array:
            others = (all_queues - queue) / max(nodes - 1, 1)
            c, d = rows[-2], rows[-1]
            return jnp.pad(a + b * queue + c * battery + d * others, (1, 0))  # partition 0 scores 0

        return scores, (rows[:nodes], rows[nodes:-2], queues)


def draw_within(
    scores: Callable[..., Array], nodes: tuple, costs: tuple[int, ...], budget: Array, words: Array
) -> Array:
    """Draws an option for each node from the softmax of the total score, within a budget.

    `scores` gives the score of each option, from one node's entries of the arrays in `nodes`. The
    options' `costs` rise from 0, and the budget is at most the last. The joint actions are never
    listed. Instead, a backward pass over the nodes computes, for each total spent so far,

        later_i(spent) = logsumexp over options k of  score_i(k) + later_{i+1}(spent + cost_k),

    and a forward pass draws each node's option in turn from the terms of that sum.
    """
    totals = _reachable_totals(costs)
    # By total and option, the index of the next total, or `len(totals)` if that is too large.
    next_index = np.searchsorted(totals, np.add.outer(totals, costs)).astype(np.int32)
    moves = [[(k, to) for k, to in enumerate(row) if to < len(totals)] for row in next_index]
    # A few terms are written out, with `later` as a list of scalars. That is twice as fast.
    is_few = sum(map(len, moves)) <= _FEW_TERMS

    def backwards(later: Any, node: tuple) -> tuple[Any, Any]:
        """later_i to carry on, and later_{i+1} for this node's draw. Both are by total."""
        score = scores(*node)  # by option
        if is_few:
            return [_log_sum_exp([score[k] + later[to] for k, to in row]) for row in moves], later
        return jax.nn.logsumexp(score[None] + jnp.append(later, FORBIDDEN)[next_index], 1), later

    def forwards(spent: Array, inputs: tuple[tuple, Any, Array]) -> tuple[Array, Array]:
        """Draws one node's option, and adds its cost to `spent`."""
        node, later, word = inputs
        if is_few:
            ahead = [jnp.float32(FORBIDDEN)] * len(costs)  # `later`, after each option
            for total, row in zip(totals, moves):
                for k, to in row:
                    ahead[k] = jnp.where(spent == total, later[to], ahead[k])
            terms = jnp.stack([score + rest for score, rest in zip(scores(*node), ahead)])
        else:
            next_indices = lookup(next_index, jnp.sum(totals < spent))  # the row of `spent`
            terms = scores(*node) + jnp.append(later, FORBIDDEN)[next_indices]
        option = draw_softmax(terms, word)
        return spent + lookup(np.array(costs, np.int32), option), option

    def fits(total: np.integer | np.ndarray) -> Array:
        return jnp.where(total <= budget, jnp.float32(0), FORBIDDEN)

    after_last_node = list(map(fits, totals)) if is_few else fits(totals)
    _, laters = lax.scan(backwards, after_last_node, nodes, reverse=True, unroll=devices.unroll(8))
    return lax.scan(forwards, jnp.int32(0), (nodes, laters, words), unroll=devices.unroll(8))[1]


def _reachable_totals(costs: tuple[int, ...]) -> np.ndarray:
    """Every sum of `costs`, with repeats, that is at most the last cost. They rise from 0."""
    before, totals = np.zeros(0, np.int32), np.zeros(1, np.int32)
    while len(totals) > len(before):
        sums = np.unique(np.add.outer(totals, costs))
        before, totals = totals, sums[sums <= costs[-1]].astype(np.int32)
    return totals


def _log_sum_exp(terms: list[Array]) -> Array:
    top = functools.reduce(jnp.maximum, terms)
    weights = sum(relative_weight(term - top) for term in terms)
    return top + jnp.log(weights) if len(terms) > 1 else top
