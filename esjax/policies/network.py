"""The actor-critic's policy: a softmax over each node's levels, from one shared small network.

A *level* is an amount of energy that sends more bits than any smaller one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import registry
from esjax.arrays import checks, random_words
from esjax.arrays.devices import precise
from esjax.arrays.indexing import lookup
from esjax.model.actions import present_levels
from esjax.model.arrivals.process import Process
from esjax.model.budget import Budget
from esjax.model.environment import Env, State
from esjax.policies.base import LearnedPolicy, Shapes
from esjax.policies.multinomial import FORBIDDEN, draw_softmax

_FIRST_INPUTS = 7  # the networks of releases up to 0.3.0 have only these


class Network(NamedTuple):
    """A perceptron with one hidden layer, whose bias depends on the node and its channel state."""

    inner: Array  # (inputs, hidden)
    node_bias: Array  # (nodes * states of a channel, hidden)
    outer: Array  # (hidden, outputs)
    outer_bias: Array  # (outputs,)

    @classmethod
    def init(cls, key: Array, env: Env, hidden: int, outputs: int) -> "Network":
        """A network whose outputs are all 0. Its biases differ, so that nodes can take on roles."""
        inputs, biases = num_inputs(env), env.num_nodes * int(env.link.states.max())
        noise = random_words.normal(random_words.draw(key, (inputs + biases, hidden)))
        outer = jnp.zeros((hidden, outputs), jnp.float32)
        return cls(noise[:inputs], 0.5 * noise[inputs:], outer, outer[0])

    def apply(self, env: Env, state: State) -> Array:
        """(nodes, outputs), from each node's own state and a summary of the whole system."""
        bias = self.node_bias
        if len(bias) > env.num_nodes:  # a node has a bias for each state of its channel
            by_channel_state = bias.reshape(env.num_nodes, -1, bias.shape[-1])
            bias = by_channel_state[np.arange(env.num_nodes), env.channel(state)]
        inputs = _inputs(env, state)[:, : len(self.inner)]  # an old network has fewer
        hidden = jax.nn.relu(jnp.matmul(inputs, self.inner, **precise()) + bias)
        return jnp.matmul(hidden, self.outer, **precise()) + self.outer_bias[None]


def _inputs(env: Env, state: State) -> Array:
    """(nodes, inputs): nine measures of the queues and the charge in [-1, 1], and then the modes.

    Logarithms spread out short queues and low charges, which matter most. A node sees the mode of
    its own arrivals, and the mean over the system of those of arrivals, harvest and channels.
    """
    queues, buffers = state.queues.astype(jnp.float32), env.link.buffers.astype(np.float32)
    fill, shortness = queues / buffers, 2 / (2 + queues)
    log_fill = jnp.log1p(queues) / np.log1p(buffers)
    energy, capacity = state.energy.astype(jnp.float32), jnp.float32(env.energy_buffer)
    charge, log_charge = energy / capacity, jnp.log1p(energy) / jnp.log1p(capacity)
    first_measures = fill, shortness, log_fill, charge, fill.mean(), shortness.mean(), 1.0
    measures = *first_measures, log_charge, log_fill.max()
    columns = [2 * jnp.broadcast_to(jnp.float32(x), queues.shape)[:, None] - 1 for x in measures]

    def one_hot(process: Process, memory: Array, count: int) -> Array:
        """A column for each mode but the first."""
        return jnp.float32(process.modes(memory)[:, None] == np.arange(1, count)[None])

    arrival_modes, harvest_modes, channel_states = _mode_counts(env)
    arrivals = jnp.vstack([one_hot(*pair, arrival_modes) for pair in zip(env.data, state.memory)])
    one_hots = [arrivals, one_hot(env.harvest, env.harvest_memory(state), harvest_modes)]
    if env.channels is not None:
        one_hots.append(one_hot(env.channels, env.channel(state), channel_states))
    means = jnp.concatenate([x.mean(0) for x in one_hots])
    return jnp.hstack([*columns, arrivals, jnp.tile(means, (env.num_nodes, 1))])


def _mode_counts(env: Env) -> tuple[int, int, int]:
    """The most modes of any node's arrivals, those of the harvest, and a channel's most states."""
    arrivals = max(max(process.mode_counts) for process in env.data)
    return arrivals, env.harvest.mode_counts[0], int(env.link.states.max())


def num_inputs(env: Env) -> int:
    """How many inputs a new network has."""
    arrivals, harvest, channels = (count - 1 for count in _mode_counts(env))
    measures = _FIRST_INPUTS + 2
    return measures + 2 * arrivals + harvest + channels  # arrivals: a node's own, and the mean


@registry.builtin("network", in_scenarios=False)
class NetworkPolicy(LearnedPolicy):
    """Each node in turn draws one of its affordable levels, from the softmax of its outputs."""

    network: Network

    def shapes(self) -> Shapes:
        axes: Any = ("inputs", "hidden"), ("biases", "hidden"), ("hidden", "levels"), ("levels",)
        return {f"network.{name}": shape for name, shape in zip(Network._fields, axes)}

    def check(self, env: Env) -> None:
        super().check(env)
        if self.network.outer_bias.shape[-1] != env.link.levels.shape[1]:
            raise checks.InputError("policy: was made for a system with another conversion")
        if self.network.node_bias.shape[-2] / env.num_nodes not in (1, env.link.states.max()):
            raise checks.InputError("policy: was made for a system with other channels")
        if self.network.inner.shape[-2] not in (_FIRST_INPUTS, num_inputs(env)):
            raise checks.InputError("policy: was made for a system with other modes")

    def num_words(self, env: Env) -> int:
        return env.num_nodes

    def act(self, env: Env, state: State, words: Array) -> Array:
        def serve(budget: Budget, node: tuple[Array, ...]) -> tuple[Budget, Array]:
            logits, word, queue, levels, least_useful_queues = node
            allowed = budget.allows(levels) & (least_useful_queues <= queue)
            amount = lookup(levels, draw_softmax(jnp.where(allowed, logits, FORBIDDEN), word))
            return budget.after(amount), amount

        nodes = self.network.apply(env, state), words, state.queues, *present_levels(env, state)
        return lax.scan(serve, env.budget(state), nodes)[1]
