"""What a split may still spend. Every feasibility check in a slot goes through `Budget`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from esjax.arrays.rows import clip_running_total, each, running_total


class Budget(NamedTuple):
    """The energy that is left for the nodes that have not been served yet in this slot.

    `Env.budget` gives the budget at the start of a slot. A rule that serves the nodes one by one
    asks `allows` or `most`, and carries `after` on to the next node.
    """

    energy: Array  # () int32

    @property
    def most(self) -> Array:
        """The most that one more node can get."""
        return self.energy

    def allows(self, amount: Any) -> Array:
        """Whether one more node can get this amount."""
        return amount <= self.most

    def after(self, amount: Array) -> "Budget":
        """What is left once one more node has got this amount."""
        return Budget(self.energy - amount)

    def before_each(self, amounts: Array) -> "Budget":
        """The budget that each node met, if the nodes got these amounts in order: (nodes,)."""
        return Budget(self.energy - running_total(amounts) + amounts)

    def covers(self, actions: Array) -> Array:
        """Whether each whole split is within the budget. The last axis is the node."""
        return jnp.sum(actions, -1) <= self.energy

    def serve(self, asked: Array, peaks: Any = None) -> Array:
        """The energy that each node gets: up to its peak, and in order while the budget lasts."""
        asked = each(jnp.maximum, asked, 0)
        asked = asked if peaks is None else each(jnp.minimum, asked, peaks)
        return clip_running_total(self.energy, asked)
