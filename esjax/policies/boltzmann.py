"""Boltzmann policies: an aggregate action is drawn with probability exp(weights . features)."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import registry
from esjax.arrays import checks, fusion, random_words
from esjax.arrays.batch_last import materialize_row
from esjax.arrays.indexing import read
from esjax.arrays.pytree import static
from esjax.arrays.rows import each, prepend, table_row, total
from esjax.model.actions import count_splits, splits
from esjax.model.environment import Env, State
from esjax.policies import aggregation
from esjax.policies.base import LearnedPolicy, Shapes
from esjax.policies.softmax import FORBIDDEN, draw, draw_within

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
        return fusion.materialize(
            1 / (1 + jnp.exp((jnp.exp(centre) / 2 - share) * 4 * jnp.exp(-width)))
        )

    queues = each(lambda *own: squash(*own, *basis[:2]), state.queues, np.float32(env.link.buffers))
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
        limits = aggregation.check_partitions("limits", self.limits)
        if limits != self.limits or self.limits[-1] > self.system.energy_buffer:
            raise checks.refuse("limits", "rising from 0, within the battery", self.limits)

    @property
    def code(self) -> Any:
        return self.features

    def num_words(self, env: Env) -> int:
        return 1

    def work_bytes(self, env: Env) -> int:
        if self.features is None:
            return 16 * (self.limits[-1] + 1) * (env.num_nodes + len(self.limits))
        actions = count_splits([np.array(self.limits)] * env.num_nodes, self.limits[-1])
        return 8 * actions * (self.weights.shape[-1] + 2)

    def prepared(self) -> "BoltzmannPolicy":
        shape = -1 if self.features else (2 * self.system.nodes + 2, len(self.limits) - 1)
        return dataclasses.replace(self, weights=self.weights.reshape(shape))

    def act(self, env: Env, state: State, words: Array) -> Array:
        limits, nodes = np.array(self.limits, np.int32), env.num_nodes
        words = materialize_row(
            random_words.spread(words[0], nodes + aggregation.most_spare(limits, env))
        )
        budget = fusion.materialize(read(limits, aggregation.partition_of(limits, state.energy)))
        if self.features is None:
            named = draw_within(*self._scores(env, state), self.limits, budget, words[:nodes])
        else:
            actions, costs = _actions(self.limits, nodes)
            features = jax.vmap(self.features, (None, None, 0))(env, state, jnp.asarray(actions))
            scores = jnp.where(costs <= budget, jnp.sum(features * self.weights, 1), FORBIDDEN)
            named = table_row(actions, draw(scores, words[0]), nodes)
        return aggregation.spend(limits, named, env, state, words[nodes:])

    def _scores(self, env: Env, state: State) -> tuple[Callable[[Any], Array], Any]:
        """A function that scores a node's partitions, and its argument for each node."""
        nodes, rows = env.num_nodes, self.prepared().weights
        queues, battery = fullness(env, state, self.basis)
        whole = fusion.materialize(total(queues))

        def scores(given: tuple[Array, Array, Array]) -> Array:
            constants, slopes, queue = given
            others = (whole - queue) * (1 / max(nodes - 1, 1))

            def score(a: Array, b: Array, c: Array, d: Array) -> Array:
                return a + b * queue + c * battery + d * others

            return prepend(jnp.float32(0), each(score, constants, slopes, rows[-2], rows[-1]))

        return scores, (rows[:nodes], rows[nodes:-2], queues)
