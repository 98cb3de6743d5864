"""A neural policy whose one small network serves every node."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import checks
from esjax.arrays import words as random_words
from esjax.arrays.devices import precise
from esjax.model.actions import allowed_levels
from esjax.model.environment import Env, State
from esjax.policies.policy import LearnedPolicy

_INPUTS = 7


class Network(NamedTuple):
    """One hidden layer. Only its bias is a node's own."""

    inner: Array  # (inputs, hidden)
    node_bias: Array  # (nodes, hidden)
    outer: Array  # (hidden, outputs)
    outer_bias: Array  # (outputs,)

    @classmethod
    def init(cls, key: Array, nodes: int, hidden: int, outputs: int) -> "Network":
        """A network whose outputs are all 0."""
        inner = jax.random.normal(key, (_INPUTS, hidden), jnp.float32)
        shapes = (nodes, hidden), (hidden, outputs), (outputs,)
        return cls(inner, *(jnp.zeros(shape, jnp.float32) for shape in shapes))

    def apply(self, env: Env, queues: Array, energy: Array) -> Array:
        """(nodes, outputs), from each node's queue and a summary of the whole system."""
        queues = queues.astype(jnp.float32)
        share, short = queues / env.data_buffer, 2 / (2 + queues)
        log = jnp.log1p(queues) / float(np.log1p(env.data_buffer))
        battery = energy.astype(jnp.float32) / env.energy_buffer
        parts = jnp.broadcast_arrays(share, short, log, battery, share.mean(), short.mean())
        inputs = jnp.stack([*(2 * x - 1 for x in parts), jnp.ones_like(share)], -1)
        hidden = jax.nn.relu(jnp.matmul(inputs, self.inner, **precise()) + self.node_bias)
        return jnp.matmul(hidden, self.outer, **precise()) + self.outer_bias


class NetworkPolicy(LearnedPolicy):
    """Each node in turn draws one of the amounts that buy a bit, among those still affordable."""

    network: Network

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.network.outer_bias.shape[:-1]

    @property
    def fusable(self) -> bool:
        return False

    def check(self, env: Env) -> None:
        super().check(env)
        if self.network.outer_bias.shape[-1] != len(env.link.levels):
            raise checks.InputError("policy: was made for a system with another conversion")

    def num_words(self, env: Env) -> int:
        return env.num_nodes * len(env.link.levels)

    def act(self, env: Env, state: State, words: Array) -> Array:
        levels = jnp.asarray(env.link.levels, jnp.int32)
        logits = self.network.apply(env, state.queues, state.energy)
        gumbel = -jnp.log(-jnp.log(jnp.maximum(random_words.uniform(words), 1e-9)))

        def serve(left: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            scores, queue = row
            units = levels[
                jnp.argmax(jnp.where(allowed_levels(env, queue, left), scores, -jnp.inf))
            ]
            return left - units, units

        scores = logits + gumbel.reshape(logits.shape)
        return lax.scan(serve, state.energy, (scores, state.queues))[1]
