"""What a split may still spend. Every feasibility check in a slot goes through `Budget`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from esjax.arrays.rows import clip_running_total, each, running_total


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
        turns = None if self.turns is None else self.turns - running_total(sends) + sends
        return Budget(self.energy - running_total(amounts) + amounts, turns)

    def covers(self, actions: Array) -> Array:
        """Whether each whole split is within the budget. The last axis is the node."""
        has_turns = True if self.turns is None else jnp.sum(actions > 0, -1) <= self.turns
        return (jnp.sum(actions, -1) <= self.energy) & has_turns

    def serve(self, asked: Array, peaks: Any = None) -> Array:
        """The energy that each node gets: up to its peak, and in order while the budget lasts."""
        asked = each(jnp.maximum, asked, 0)
        if self.turns is not None:
            senders = running_total(each(lambda x: jnp.int32(x > 0), asked))
            asked = each(lambda x, number: jnp.where(number <= self.turns, x, 0), asked, senders)
        asked = asked if peaks is None else each(jnp.minimum, asked, peaks)
        return clip_running_total(self.energy, asked)
