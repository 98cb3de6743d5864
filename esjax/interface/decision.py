"""The half of a Bellman backup that chooses the action, for any model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays.indexing import lookup
from esjax.interface.model import Model
from esjax.interface.tables import Effect


class Decision(NamedTuple):
    """Tables, as in `tables`, of where each action leads and what it costs.

    It leads into an array over *post-decision states*. If the events depend on the action, that
    array has a first axis with a *layer* for each class of actions that they tell apart.
    """

    allowed: Array
    cost: Array
    offsets: tuple[Array, ...]  # they add up to the flat index of the post-decision state

    @classmethod
    def of(cls, model: Model, allowed: Array, effect: Effect, layers: np.ndarray) -> "Decision":
        """The decision of a model, given the layer of each action."""
        sizes, stride = model.state_sizes, model.num_states
        offsets = [jnp.asarray(layers * stride, jnp.int32).reshape(-1, *[1] * len(sizes))]
        own = jnp.indices((1, *sizes.values()), jnp.int32, sparse=True)[1:]
        for (name, size), unchanged in zip(sizes.items(), own):
            stride //= size
            offsets.append(effect.changed.get(name, unchanged).clip(0, size - 1) * stride)
        # A state that no run reaches may be faulty, and must not spoil the arithmetic.
        allowed = allowed.at[0].set(True) if len(allowed) > 1 else jnp.ones_like(allowed)
        return cls(allowed, jnp.nan_to_num(effect.cost, posinf=0, neginf=0), tuple(offsets))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of actions, and the size of each part."""
        return np.broadcast_shapes(*(x.shape for x in self.offsets))

    def of_action(self, number: Array) -> tuple[Array, Array, Array]:
        """For each state: whether the action is allowed, its cost, and where it leads."""
        allowed, cost, *offsets = (
            lax.dynamic_index_in_dim(x, number, keepdims=False)
            for x in (self.allowed, self.cost, *self.offsets)
        )
        return allowed, cost, sum(offsets[1:], offsets[0])

    def best(self, after: Array) -> tuple[Array, Array]:
        """The least cost plus value of where an action leads, and the first action to attain it.

        `after` has the value of each post-decision state. All three arrays are flat.
        """

        def improve(number: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            allowed, cost, place = self.of_action(number)
            values = cost.astype(after.dtype) + lookup(after, place)
            is_better = allowed & (values < best[0])
            return jnp.where(is_better, values, best[0]), jnp.where(is_better, number, best[1])

        none = jnp.full(self.shape[1:], jnp.inf, after.dtype), jnp.zeros(self.shape[1:], jnp.int32)
        least, numbers = lax.fori_loop(jnp.int32(0), jnp.int32(self.shape[0]), improve, none)
        return least.ravel(), numbers.ravel()
