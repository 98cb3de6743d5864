"""MaxWeight scheduling, from Lyapunov drift plus penalty, and its variant with a fixed budget.

In each slot, both choose the split T that maximises

    sum_i priority_i * success_i * q_i * min(q_i, G_i(T_i)) - cost of the energy spent.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from esjax import registry
from esjax.arrays import random_words
from esjax.arrays.stacking import checked_numbers
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.environment import Env, State, check_single
from esjax.policies.allocation import allocate, quadratic
from esjax.policies.base import BuiltinPolicy, Shapes


def _max_weight(env: Env, state: State, budget: Array, price: Array, scarcity: Array) -> Array:
    """The best split if a unit costs `price` at a full battery, and `scarcity` more at an empty."""
    weights = state.queues.astype(jnp.float32) * env.priority * env.success(state)
    room = (env.energy_buffer - state.energy).astype(jnp.float32)

    def backlog_cost(own_weight: tuple[Array, ...], backlog: Array) -> Array:
        return own_weight[0] * backlog.astype(jnp.float32)

    rise = scarcity / env.energy_buffer  # in the price, for each unit that the battery lacks
    spending_cost = quadratic(price + rise * room, rise / 2)
    return allocate(env, state, budget, backlog_cost, (weights,), spending_cost)


@registry.builtin("max_weight")
class MaxWeight(BuiltinPolicy):
    """Drift plus penalty: sends where queue * bits gains most for the energy.

    On unequal nodes the bits are those expected in the present channel, times the node's priority.
    A list for a setting makes a batch of policies.

    Attributes:
      penalty: V. A unit of energy is charged `V * energy_weight`.
      battery_weight: the battery's own drift. A unit is charged this much more at an empty
        battery, falling in a straight line to nothing at a full one.
    """

    penalty: ArrayLike | Sequence[float] = 1.0
    battery_weight: ArrayLike | Sequence[float] = 0.0

    def __post_init__(self) -> None:
        self._set(**checked_numbers(self, penalty=1e9, battery_weight=1e9))

    def shapes(self) -> Shapes:
        return {"penalty": (), "battery_weight": ()}

    def act(self, env: Env, state: State, words: Array) -> Array:
        price = jnp.float32(self.penalty) * env.energy_weight
        return _max_weight(env, state, state.energy, price, jnp.float32(self.battery_weight))


@registry.builtin("mean_harvest")
class MeanHarvest(BuiltinPolicy):
    """Spends at most `budget` in a slot, split as `MaxWeight` does.

    Attributes:
      budget: the units for each slot. `MeanHarvest.of(env)` sets it to the true mean harvest, less
        idling, and so does a scenario that leaves it out.
    """

    budget: ArrayLike | Sequence[float]

    def __post_init__(self) -> None:
        self._set(**checked_numbers(self, budget=MAX_UNITS))

    @classmethod
    def of(cls, env: Env) -> "MeanHarvest":
        """The policy whose budget is the system's true mean harvest, less its idle energy."""
        check_single(env)
        return cls(max(env.harvest.mean() - float(env.battery.idle_energy), 0.0))

    def shapes(self) -> Shapes:
        return {"budget": ()}

    def num_words(self, env: Env) -> int:
        return 1

    def act(self, env: Env, state: State, words: Array) -> Array:
        allowance = random_words.rounded(jnp.float32(self.budget), words[0])
        free = jnp.float32(0)
        return _max_weight(env, state, jnp.minimum(allowance, state.energy), free, free)
