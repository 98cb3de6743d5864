"""Two rules from the literature that need no learning."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import checks
from esjax.arrays import words as random_words
from esjax.arrays.indexing import lookup
from esjax.model.environment import Env, State, check_single
from esjax.model.process import MAX_UNITS
from esjax.policies.allocation import allocate
from esjax.policies.policy import Policy


def _by_queue_weight(env: Env, state: State, budget: Array, price: Array, pull: Array) -> Array:
    def backlog_cost(node: Array, backlog: Array) -> Array:
        return (lookup(state.queues, node) * backlog.astype(jnp.float32)).astype(jnp.float32)

    def leftover_cost(energy: Array) -> Array:
        room = (env.energy_buffer - energy).astype(jnp.float32)
        return price * room + pull * room**2 / (2 * env.energy_buffer)

    return allocate(env, state, budget, backlog_cost, leftover_cost)


class MaxWeight(Policy):
    """Drift plus penalty: sends where queue * bits gains most for the energy.

    Attributes:
      penalty: V. A unit of energy is charged `V * energy_weight`.
      battery_weight: the battery's own drift. A unit is charged this much more at an empty
        battery, falling in a straight line to nothing at a full one.
    """

    penalty: ArrayLike = 1.0
    battery_weight: ArrayLike = 0.0

    def __post_init__(self) -> None:
        for name in ("penalty", "battery_weight"):
            self._set(**{name: checks.reals(name, getattr(self, name), high=1e9, ndim=0)})

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.penalty)

    def act(self, env: Env, state: State, words: Array) -> Array:
        price = jnp.float32(self.penalty) * env.energy_weight
        return _by_queue_weight(env, state, state.energy, price, jnp.float32(self.battery_weight))


class MeanHarvest(Policy):
    """Spends at most `budget` in a slot, split as `MaxWeight` does. See `MeanHarvest.of`."""

    budget: ArrayLike

    def __post_init__(self) -> None:
        self._set(budget=checks.reals("budget", self.budget, high=MAX_UNITS, ndim=0))

    @classmethod
    def of(cls, env: Env) -> "MeanHarvest":
        """The policy whose budget is the true mean harvest of a single environment."""
        check_single(env)
        return cls(env.processes[-1].mean())

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.budget)

    def num_words(self, env: Env) -> int:
        return 1

    def act(self, env: Env, state: State, words: Array) -> Array:
        whole, part = jnp.divmod(jnp.float32(self.budget), 1)
        budget = whole.astype(jnp.int32) + (random_words.uniform(words[0]) < part)
        free = jnp.float32(0)
        return _by_queue_weight(env, state, jnp.minimum(budget, state.energy), free, free)
