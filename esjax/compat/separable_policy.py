"""The policy of `decomposed` in files of format 1, which see no context."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import registry
from esjax.arrays.indexing import lookup, places
from esjax.firmware import rules
from esjax.firmware.source import NEPER, ONE, CSource, log, unit_for
from esjax.model.environment import Env, State
from esjax.policies.allocation import allocate
from esjax.policies.base import LearnedPolicy, Shapes


@registry.builtin("separable", in_scenarios=False)
class SeparablePolicy(LearnedPolicy):
    """Leaves the least `sum of values[i, backlog i] - worth of the energy left`.

    The last unit left in the battery is worth `(price + congestion * pressure) * exp(-decay *
    battery / capacity)`, where the pressure is the mean value of the last bit in a queue.
    """

    values: Array  # (nodes, data_buffer + 1)
    price: Array  # ()
    congestion: Array  # ()
    decay: Array  # ()

    def shapes(self) -> Shapes:
        values = self.system.nodes, max(self.system.buffers) + 1
        return {"price": (), "congestion": (), "decay": (), "values": values}

    def act(self, env: Env, state: State, words: Array) -> Array:
        def value(nodes: tuple[Array, ...], backlog: Array) -> Array:
            return lookup(self.values, nodes[0], backlog)

        nodes = (places(env.num_nodes),)  # all that `value` needs of a node is its number
        pressure = jnp.mean(
            value(nodes, state.queues) - value(nodes, jnp.maximum(state.queues - 1, 0))
        )
        worth = self.price + self.congestion * jnp.maximum(pressure, 0)
        rate = self.decay / env.energy_buffer
        worth *= jnp.exp(-rate * state.energy.astype(jnp.float32))

        def spending_cost(spent: Array) -> Array:
            units = spent.astype(jnp.float32)
            # The integral of a unit's worth, which rises as the battery empties.
            return worth * jnp.expm1(rate * units) / rate + env.energy_weight * units

        return allocate(env, state, state.energy, value, nodes, spending_cost)


@registry.c_writer(SeparablePolicy, "decomposed")
def separable(source: CSource, policy: SeparablePolicy, env: Env) -> None:
    """Adds the policy to a C header."""
    table = np.asarray(policy.values, np.float64)
    table -= table.min(1, keepdims=True)
    unit, rate = unit_for(table, bits=30), float(policy.decay) / env.energy_buffer
    # "bends" is sampled at every 2**stride units spent, at most 33 times, and interpolated. It is
    # the log of expm1(x) / x, the mean worth of the units spent relative to the first.
    stride = max(env.link.most_spent.bit_length() - 5, 0)
    spent = np.arange((max(env.link.most_spent, 2) >> stride) + 2) * 2.0**stride
    x = np.maximum(rate * spent, 1e-12)
    source.table("values", table / unit)
    source.table("bends", (x + np.log(-np.expm1(-x) / x)) * NEPER * ONE, np.int32)
    source.wide("price", float(env.energy_weight) / unit)
    source.wide("worth", float(policy.price) / unit)
    source.define(
        stride=stride,
        decay_log=log(rate * NEPER * ONE),
        congestion_log=log(float(policy.congestion) / env.num_nodes),
    )
    rules.add_allocator(source, env, "separable")
