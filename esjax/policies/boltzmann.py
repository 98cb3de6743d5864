"""Boltzmann policies: an aggregate action is drawn with probability exp(weights . features)."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import registry
from esjax.arrays import checks, random_words
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import static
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
        limits = aggregation.check_partitions("limits", self.limits)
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
        words = random_words.spread(words[0], nodes + aggregation.most_spare(limits, env))
        budget = lookup(limits, aggregation.partition_of(limits, state.energy))
        if self.features is None:
            named = draw_within(*self._scores(env, state), self.limits, budget, words[:nodes])
        else:
            actions, costs = _actions(self.limits, nodes)
            features = jax.vmap(self.features, (None, None, 0))(env, state, jnp.asarray(actions))
            scores = jnp.where(costs <= budget, jnp.sum(features * self.weights, 1), FORBIDDEN)
            named = lookup(actions, draw(scores, words[0]))
        return aggregation.spend(limits, named, env, state, words[nodes:])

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
