"""Boltzmann policies: an aggregate action is drawn with probability exp(weights . features)."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import words as random_words
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import static
from esjax.arrays.rows import each, is_short, table_row, total
from esjax.model.actions import count_splits, splits
from esjax.model.environment import Env, State
from esjax.policies import aggregation
from esjax.policies.policy import LearnedPolicy, Policy

Features = Callable[[Env, State, Array], Array]

_FEW_ACTIONS = 512  # up to here, scoring each action is faster than drawing node by node


def num_weights(nodes: int, partitions: int) -> int:
    """How many built-in features there are."""
    return 2 * (nodes + 1) * (partitions - 1)


def fullness(env: Env, state: State, basis: Array) -> tuple[Array, Array]:
    """Each queue and the battery on a logistic scale.

    `basis` holds the logarithms of the centre and the width for queues, then for the battery.
    At 0 they are a half and a quarter of the buffer, which is close to a straight line.
    """

    def squash(amount: Array, buffer: int, centre: Array, width: Array) -> Array:
        share = amount.astype(jnp.float32) / buffer
        return 1 / (1 + jnp.exp((jnp.exp(centre) / 2 - share) * 4 * jnp.exp(-width)))

    queues = each(lambda queue: squash(queue, env.data_buffer, *basis[:2]), state.queues)
    return queues, squash(state.energy, env.energy_buffer, *basis[2:])


@functools.cache
def _actions(limits: tuple[int, ...], nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each aggregate action, and what it costs."""
    actions = splits(np.array(limits), nodes, limits[-1])
    return actions, np.array(limits, np.int32)[actions].sum(1, dtype=np.int32)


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

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]

    @property
    def fusable(self) -> bool:
        return self._is_listed and not self.foreign

    @property
    def foreign(self) -> bool:
        return self.features is not None

    @property
    def _is_listed(self) -> bool:
        nodes, limits = self.system.nodes, np.array(self.limits)
        return is_short(nodes) and count_splits(limits, nodes, limits[-1]) <= _FEW_ACTIONS

    def num_words(self, env: Env) -> int:
        draws = 1 if self.features or self._is_listed else env.num_nodes
        return draws + aggregation.most_spare(
            np.array(self.limits), env.num_nodes, env.energy_buffer
        )

    def prepared(self) -> Policy:
        if not self.fusable:
            return self
        actions, nodes = _actions(self.limits, self.system.nodes)[0], self.system.nodes
        a, b, c, d = self._terms()
        own = functools.partial(jnp.take_along_axis, indices=actions.T, axis=1)
        others = d[actions.T] / max(nodes - 1, 1)
        queues = own(b) + others.sum(0) - others
        columns = own(a).sum(0), c[actions.T].sum(0), *queues
        return _Listed(self.system, columns, self.basis, self.limits)

    def act(self, env: Env, state: State, words: Array) -> Array:
        if self.fusable:
            return self.prepared().act(env, state, words)
        limits = np.array(self.limits, np.int32)
        budget = lookup(limits, aggregation.partition_of(limits, state.energy))
        if self.features is None:
            named = _draw_by_node(self._node_scores(env, state), limits, budget, words)
            return aggregation.spend(limits, named, env, state, words[env.num_nodes :])
        actions, costs = _actions(self.limits, env.num_nodes)
        features = jax.vmap(self.features, (None, None, 0))(env, state, jnp.asarray(actions))
        scores = jnp.where(costs <= budget, jnp.sum(features * self.weights, 1), -jnp.inf)
        named = jnp.asarray(actions)[_draw(scores, words[0])]
        return aggregation.spend(limits, named, env, state, words[1:])

    def _terms(self) -> tuple[Array, Array, Array, Array]:
        """a, b, c and d, with a 0 for the first partition."""
        nodes = self.system.nodes
        rows = jnp.pad(self.weights.reshape(2 * nodes + 2, len(self.limits) - 1), [(0, 0), (1, 0)])
        return rows[:nodes], rows[nodes:-2], rows[-2], rows[-1]

    def _node_scores(self, env: Env, state: State) -> Array:
        a, b, c, d = self._terms()
        queues, battery = fullness(env, state, self.basis)
        others = (queues.sum() - queues) / max(env.num_nodes - 1, 1)
        return a + b * queues[:, None] + c * battery + d * others[:, None]


class _Listed(LearnedPolicy):
    """The built-in features, multiplied out for each action."""

    columns: tuple[Array, ...]  # (actions,) each: the constant, then for the battery and each queue
    basis: Array
    limits: tuple[int, ...] = static()

    def act(self, env: Env, state: State, words: Array) -> Array:
        limits, nodes = np.array(self.limits, np.int32), env.num_nodes
        actions, costs = _actions(self.limits, nodes)
        budget = lookup(limits, aggregation.partition_of(limits, state.energy))
        queues, battery = fullness(env, state, self.basis)
        inputs = [battery, *queues]

        # Each loop runs over the actions, so that a batch fills the vector lanes.
        def score(carry: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], Array]:
            (top, last), (cost, constant, *slopes) = carry, row
            value = constant + total([slope * x for slope, x in zip(slopes, inputs)])
            value = jnp.where(cost <= budget, value, -1e30)
            return (jnp.where(last > top, last, top), value), value

        def accumulate(running: Array, value: Array) -> tuple[Array, Array]:
            running += jnp.exp(jnp.maximum(value - top, -60)) * (value > -1e30)
            return running, running

        tops, scores = lax.scan(score, (jnp.float32(-1e30),) * 2, (costs, *self.columns))
        top = jnp.maximum(*tops)
        whole, ends = lax.scan(accumulate, jnp.float32(0), scores)
        point = random_words.uniform(words[0]) * whole
        chosen, _ = lax.scan(lambda count, end: (count + (end <= point), None), jnp.int32(0), ends)
        named = table_row(actions, chosen, nodes)
        return aggregation.spend(limits, named, env, state, words[1:])


def _draw(scores: Array, word: Array) -> Array:
    weights = jnp.exp(scores - scores.max())
    ends = jnp.where(weights > 0, jnp.cumsum(weights), 0)
    return jnp.argmax(ends > random_words.uniform(word) * ends.max()).astype(jnp.int32)


def _draw_by_node(scores: Array, limits: np.ndarray, budget: Array, words: Array) -> Array:
    """The same law as over all actions, without listing them: sum backwards, draw forwards."""
    amounts = set(limits.tolist())
    while more := {x - y for x in amounts for y in limits.tolist() if x >= y} - amounts:
        amounts |= more
    left = np.array(sorted(amounts))
    after = np.searchsorted(left, left[:, None] - limits).astype(np.int32)
    blocked = np.where(left[:, None] >= limits, 0, -np.inf).astype(np.float32)

    def backwards(rest: Array, score: Array) -> tuple[Array, Array]:
        return jax.nn.logsumexp(score + rest[after] + blocked, 1), rest

    def forwards(place: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        score, rest, word = row
        onward = jnp.asarray(after)[place]
        partition = _draw(score + rest[onward] + jnp.asarray(blocked)[place], word)
        return onward[partition], partition

    _, rests = lax.scan(backwards, jnp.zeros(len(left), jnp.float32), scores, reverse=True)
    start = jnp.sum(left < budget, dtype=jnp.int32)
    return lax.scan(forwards, start, (scores, rests, words[: len(scores)]))[1]
