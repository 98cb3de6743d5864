"""The actor-critic's policy: a softmax over each node's levels, from one shared small network."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import registry
from esjax.arrays import checks, random_words
from esjax.arrays.devices import precise
from esjax.model.actions import present_levels
from esjax.model.budget import Budget
from esjax.model.environment import Env, State
from esjax.policies.base import LearnedPolicy, Shapes

_INPUTS = 7


class Network(NamedTuple):
    """A perceptron with one hidden layer, whose bias depends on the node and its channel state."""

    inner: Array  # (inputs, hidden)
    node_bias: Array  # (nodes * states of a channel, hidden)
    outer: Array  # (hidden, outputs)
    outer_bias: Array  # (outputs,)

    @classmethod
    def init(cls, key: Array, env: Env, hidden: int, outputs: int) -> "Network":
        """A network whose outputs are all 0."""
        inner = jax.random.normal(key, (_INPUTS, hidden), jnp.float32)
        shapes = (_biases(env), hidden), (hidden, outputs), (outputs,)
        return cls(inner, *(jnp.zeros(shape, jnp.float32) for shape in shapes))

    def apply(self, env: Env, state: State) -> Array:
        """(nodes, outputs), from each node's queue and a summary of the whole system."""
        queues, buffers = state.queues.astype(jnp.float32), env.link.buffers.astype(np.float32)
        share, short = queues / buffers, 2 / (2 + queues)
        log = jnp.log1p(queues) / np.log1p(env.link.buffers).astype(np.float32)
        battery = state.energy.astype(jnp.float32) / env.energy_buffer
        bias = self.node_bias
        if len(bias) > env.num_nodes:
            own = bias.reshape(env.num_nodes, -1, bias.shape[-1])
            bias = own[np.arange(env.num_nodes), env.channel(state)]
        parts = jnp.broadcast_arrays(share, short, log, battery, share.mean(), short.mean())
        inputs = jnp.stack([*(2 * x - 1 for x in parts), jnp.ones_like(share)], -1)
        hidden = jax.nn.relu(jnp.matmul(inputs, self.inner, **precise()) + bias)
        return jnp.matmul(hidden, self.outer, **precise()) + self.outer_bias[None]


def _biases(env: Env) -> int:
    return env.num_nodes * int(env.link.states.max())


@registry.builtin("network", in_scenarios=False)
class NetworkPolicy(LearnedPolicy):
    """Each node in turn draws one of its affordable levels, by the Gumbel-max trick."""

    network: Network

    def shapes(self) -> Shapes:
        axes: Any = (_INPUTS, "hidden"), ("biases", "hidden"), ("hidden", "levels"), ("levels",)
        return {f"network.{name}": own for name, own in zip(Network._fields, axes)}

    @property
    def fusable(self) -> bool:
        return False

    def check(self, env: Env) -> None:
        super().check(env)
        if self.network.outer_bias.shape[-1] != env.link.levels.shape[1]:
            raise checks.InputError("policy: was made for a system with another conversion")
        if self.network.node_bias.shape[-2] not in (env.num_nodes, _biases(env)):
            raise checks.InputError("policy: was made for a system with other channels")

    def num_words(self, env: Env) -> int:
        return env.num_nodes * env.link.levels.shape[1]

    def act(self, env: Env, state: State, words: Array) -> Array:
        logits = self.network.apply(env, state)
        gumbel = -jnp.log(-jnp.log(jnp.maximum(random_words.uniform(words), 1e-9)))

        def serve(budget: Budget, row: tuple[Array, ...]) -> tuple[Budget, Array]:
            scores, queue, levels, least = row
            allowed = budget.allows(levels) & (least <= queue)
            units = levels[jnp.argmax(jnp.where(allowed, scores, -jnp.inf))]
            return budget.after(units), units

        rows = logits + gumbel.reshape(logits.shape), state.queues, *present_levels(env, state)
        return lax.scan(serve, env.budget(state), rows)[1]
