"""What a split may still spend. Every feasibility check in a slot goes through `Budget`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Budget(NamedTuple):
    """The energy, and the turns to send, that are left for the nodes not yet served in this slot.

    `Env.budget` gives the budget at the start of a slot. A rule that serves the nodes one by one
    asks `allows` or `most`, and carries `after` on to the next node.
    """

    energy: Array  # () int32
    turns: Any = None  # () int32: how many more nodes may get energy, or None if all may

    @property
    def most(self) -> Array:
        """The most that one more node can get."""
        return self.energy if self.turns is None else jnp.where(self.turns > 0, self.energy, 0)

    def allows(self, amount: Any) -> Array:
        """Whether one more node can get this amount."""
        return amount <= self.most

    def after(self, amount: Array) -> "Budget":
        """What is left once one more node has got this amount."""
        turns = None if self.turns is None else self.turns - jnp.int32(amount > 0)
        return Budget(self.energy - amount, turns)

    def before_each(self, amounts: Array) -> "Budget":
        """The budget that each node met, if the nodes got these amounts in order: (nodes,)."""
        sends = jnp.int32(amounts > 0)
        turns = None if self.turns is None else self.turns - lax.cumsum(sends) + sends
        return Budget(self.energy - lax.cumsum(amounts) + amounts, turns)

    def serve(self, asked: Array, peaks: np.ndarray) -> Array:
        """The energy that each node gets: up to its peak, and in order while the budget lasts."""
        wanted = jnp.clip(asked, 0, peaks)
        if self.turns is not None:
            wanted = jnp.where(lax.cumsum(jnp.int32(wanted > 0)) <= self.turns, wanted, 0)
        before = lax.cumsum(wanted) - wanted
        if peaks.sum(dtype=np.int64) >= 2**31:  # the sums may wrap, but only past the battery
            before = lax.cummax(before)
        return jnp.clip(self.energy - before, 0, wanted)
