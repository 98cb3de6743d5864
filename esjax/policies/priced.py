"""The policy of the Lagrangian decomposition: each node acts on its values at a price of energy.

The price follows the charge and the harvest's context. `PricedPolicy` gives the equations.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import registry
from esjax.arrays.indexing import lookup, places
from esjax.arrays.pytree import static
from esjax.model.environment import Env, State
from esjax.policies.allocation import Method, allocate, quadratic
from esjax.policies.base import LearnedPolicy, Shapes, check_same

MIDDLE = 0.4  # the share of the capacity at which the fill is 0
MOST_OWED = 2.0  # the bound on the term `owing * owed` in the logarithm of the worth
MOST_CONTEXTS = 1440  # the most harvest contexts that have a tariff of their own
_CROWD = 32  # above this many nodes, the rough allocation is accurate enough


class Tariff(NamedTuple):
    """The coefficients of the price in one harvest context: a row of `PricedPolicy.tariffs`."""

    level: Any
    level_slope: Any
    markup: Any
    markup_slope: Any
    owing: Any
    steepness: Any


@registry.builtin("priced", in_scenarios=False)
class PricedPolicy(LearnedPolicy):
    """Minimises the `sum of each node's value of its backlog + cost of the energy spent`.

    With the tariff of the harvest's context, and `fill = battery / capacity - MIDDLE`:

        level = tariff.level + tariff.level_slope * fill
        worth = exp(level + tariff.markup + tariff.markup_slope * fill + tariff.owing * owed)
        cost of s units = (energy_weight + worth) * s + worth * tariff.steepness * s^2 / 2

    A node's post-decision values are those of its mode and channel state, interpolated at the
    price exp(level). `owed` is the derivative of the nodes' values with respect to that price,
    which is the extra energy that the present queues will need.

    Attributes:
      values: (nodes, modes, channel's states, data_buffer + 1, prices) of each backlog.
      success: (nodes, channel's states) the chance that bits get through.
      grid: (2,) the logarithm of the lowest price, and its step.
      tariffs: (harvest's contexts, 6).
      capacity: () the battery's size, or as much of a very large one as is of use.
      max_weight: () if it is not negative, the policy is MaxWeight with this `battery_weight`.
      modes: how many modes of each node's arrivals it tells apart.
      in_turn: whether the nodes are served one at a time, in place of a joint optimum.
    """

    values: Array
    success: Array
    grid: Array
    tariffs: Array
    capacity: Array
    max_weight: Array
    modes: tuple[int, ...] = static()
    in_turn: bool = static(default=False)

    battery_axes: ClassVar = {}

    def shapes(self) -> Shapes:
        nodes, backlogs = self.system.nodes, max(self.system.buffers) + 1
        return {
            "max_weight": (),
            "values": (nodes, "modes", "states", backlogs, "prices"),
            "success": (nodes, "states"),
            "grid": (2,),
            "tariffs": ("contexts", len(Tariff._fields)),
            "capacity": (),
        }

    def check(self, env: Env) -> None:
        super().check(env)
        for name, made, found in (
            ("arrival modes", self.modes, mode_counts(env)),
            ("channel states", self.success.shape[-1], int(env.link.states.max())),
            ("harvest contexts", self.tariffs.shape[-2], harvest_contexts(env)),
        ):
            if np.max(made) > 1:  # a policy that ignores something suits any system
                check_same(name, made, found)

    def act(self, env: Env, state: State, words: Array) -> Array:
        """Prices the energy by the equations above, and allocates it at that price."""
        nodes, modes, states, backlogs, prices = self.values.shape[-5:]
        context = harvest_context(env, state) if len(self.tariffs) > 1 else 0
        tariff = Tariff(*lookup(self.tariffs, context))
        fill = state.energy.astype(jnp.float32) / self.capacity - MIDDLE
        level = tariff.level + tariff.level_slope * fill

        # Each node's row of `tables`, and where the price exp(level) lies on their grid.
        mode = node_modes(env, state) if modes > 1 else 0
        channel = env.channel(state) if states > 1 else 0
        rows = (self._row(places(nodes)) * modes + mode) * states + channel
        tables, (lowest, step) = self.values.reshape(-1, backlogs, prices), self.grid
        place = jnp.clip((level - lowest) / step, 0, prices - 1.001)  # so that lower + 1 exists
        lower, fraction = place.astype(jnp.int32), place - jnp.floor(place)

        def neighbours(row: Array, backlog: Array) -> tuple[Array, Array]:
            """A backlog's values at the two prices of the grid that enclose the present one."""
            return lookup(tables, row, backlog, lower), lookup(tables, row, backlog, lower + 1)

        low, high = neighbours(rows, state.queues)
        # The values' slope in the logarithm of the price, divided by the price.
        owed = jnp.sum(high - low) * jnp.exp(-lowest - place * step) / step
        markup = tariff.markup + tariff.markup_slope * fill
        markup += jnp.clip(tariff.owing * owed, -MOST_OWED, MOST_OWED)
        worth = jnp.exp(jnp.clip(level + markup, -60, 60))  # well within float32

        # As MaxWeight, the weighted backlog stands for the value, and the battery's room for the
        # worth. Both forms are computed, since a search simulates them in one batch.
        is_max_weight, rise = self.max_weight >= 0, self.max_weight / env.energy_buffer
        success = jnp.ones(nodes, jnp.float32)
        if env.channels is not None:
            success = lookup(self.success, places(nodes), channel)
        urgency = jnp.float32(state.queues) * env.priority * success
        value_weights = jnp.where(is_max_weight, 0, success)
        backlog_weights = jnp.where(is_max_weight, urgency, 0)
        room = (env.energy_buffer - state.energy).astype(jnp.float32)
        slope = env.energy_weight + jnp.where(is_max_weight, rise * room, worth)
        spending = quadratic(slope, jnp.where(is_max_weight, rise, worth * tariff.steepness) / 2)

        def backlog_cost(parameters: tuple[Array, ...], backlog: Array) -> Array:
            row, value_weight, backlog_weight = parameters
            low, high = neighbours(row, backlog)
            value = (1 - fraction) * low + fraction * high
            return value_weight * value + backlog_weight * backlog.astype(jnp.float32)

        method: Method = "rough" if nodes > _CROWD else "best"
        if self.in_turn:
            method = "in_turn"
        by_node = rows, value_weights, backlog_weights
        return allocate(env, state, state.energy, backlog_cost, by_node, spending, method)

    def _row(self, node: Array) -> Array:
        """A node's index in `values`. A subclass whose `values` have more axes overrides this."""
        return node


def mode_counts(env: Env) -> tuple[int, ...]:
    """How many modes the arrivals at each node have."""
    return sum((process.mode_counts for process in env.data), ())


def node_modes(env: Env, state: State) -> Array:
    """The mode of each node's arrivals: (nodes,) int32."""
    return jnp.concatenate([process.modes(x) for process, x in zip(env.data, state.memory)])


def harvest_contexts(env: Env) -> int:
    """How many values `harvest_context` can take."""
    return min(env.harvest.num_contexts, MOST_CONTEXTS)


def harvest_context(env: Env, state: State) -> Array:
    """The harvest's mode or time of day. Beyond `MOST_CONTEXTS`, the last stands for the rest."""
    harvest, memory = env.harvest, env.harvest_memory(state)
    if harvest.num_contexts == 1:
        return jnp.int32(0)
    return jnp.minimum(harvest.context(memory), MOST_CONTEXTS - 1)
