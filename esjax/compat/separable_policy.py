"""The policy of `decomposed` in files of format 1, which see no context."""

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from esjax.arrays.indexing import lookup
from esjax.arrays.rows import each, places, total
from esjax.model.environment import Env, State
from esjax.policies.allocation.allocate import allocate
from esjax.policies.base import LearnedPolicy


class SeparablePolicy(LearnedPolicy):
    """Leaves the least `sum of values[i, backlog i] - worth of the energy left`.

    The last unit left in the battery is worth `(price + congestion * pressure) * exp(-decay *
    battery / capacity)`, where the pressure is the mean value of the last bit in a queue.
    """

    values: Array  # (nodes, data_buffer + 1)
    price: Array  # ()
    congestion: Array  # ()
    decay: Array  # ()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.price.shape

    def act(self, env: Env, state: State, words: Array) -> Array:
        def value(node: Array, backlog: Array) -> Array:
            return lookup(self.values, node * (env.data_buffer + 1) + backlog)

        def last_bit(node: Array, queue: Array) -> Array:
            return value(node, queue) - value(node, jnp.maximum(queue - 1, 0))

        pressure = total(each(last_bit, places(env.num_nodes), state.queues)) / env.num_nodes
        worth = self.price + self.congestion * jnp.maximum(pressure, 0)
        rate = self.decay / env.energy_buffer

        worth *= jnp.exp(-rate * state.energy.astype(jnp.float32))

        def spending_cost(worth: Array, rate: Array, weight: Array, spent: Array) -> Array:
            units = spent.astype(jnp.float32)
            return worth * jnp.expm1(rate * units) / rate + weight * units

        return allocate(
            env,
            state,
            state.energy,
            lambda own, b: value(own[0], b),
            (places(env.num_nodes),),
            lambda *_: Partial(spending_cost, worth, rate, env.energy_weight),
        )
