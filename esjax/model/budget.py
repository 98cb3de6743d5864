"""What a split of the battery among the nodes may spend, and the list of all that fit."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax.arrays import checks
from esjax.arrays.memory import check_fits

Menus = Sequence[np.ndarray]  # for each node, the amounts that it may get, rising from 0
_ENTRY_BYTES = 32  # the memory allowed for one node's amount in one copy of a listed split


class Budget(NamedTuple):
    """The energy, and the turns to send, that are left for the nodes not yet served in this slot.

    `Env.budget` gives the budget at the start of a slot. A rule that serves the nodes one by one
    asks `allows` or `most`, and carries `after` on to the next node.
    """

    energy: Array  # () int32
    turns: Array | None = None  # () int32: how many more nodes may get energy, or None if all may

    @property
    def most(self) -> Array:
        """The most that one more node can get."""
        return self.energy if self.turns is None else jnp.where(self.turns > 0, self.energy, 0)

    def allows(self, amount: ArrayLike) -> Array:
        """Whether one more node can get this amount."""
        return self.most >= amount

    def after(self, amount: Array) -> "Budget":
        """What is left once one more node has got this amount."""
        turns = None if self.turns is None else self.turns - jnp.int32(amount > 0)
        return Budget(self.energy - amount, turns)

    def before_each(self, amounts: Array) -> "Budget":
        """The budget left just before each node, if they get these amounts in order: (nodes,)."""
        sends = jnp.int32(amounts > 0)
        turns = None if self.turns is None else self.turns - lax.cumsum(sends) + sends
        return Budget(self.energy - lax.cumsum(amounts) + amounts, turns)

    def serve(self, asked: Array, peaks: np.ndarray) -> Array:
        """The energy that each node gets: up to its peak, and in order while the budget lasts."""
        wanted = jnp.clip(asked, 0, peaks)
        if self.turns is not None:
            wanted = jnp.where(lax.cumsum(jnp.int32(wanted > 0)) <= self.turns, wanted, 0)
        wanted_before = lax.cumsum(wanted) - wanted
        if peaks.sum(dtype=np.int64) >= 2**31:
            # The sums may wrap in int32, but only past any battery, where a running max holds them.
            wanted_before = lax.cummax(wanted_before)
        return jnp.clip(self.energy - wanted_before, 0, wanted)


def count_splits(menus: Menus, budget: int, max_senders: int | None = None) -> int:
    """The number of rows that `splits` would give. A very large count is approximate."""
    ways = np.ones((1, 1))  # by the number of senders, if that is capped, and by the total spent
    for node, menu in enumerate(menus):
        is_amount = np.bincount(menu, menu > 0)  # 1 at each positive amount of the menu
        if node and ways.size * len(is_amount) > 1e9:  # too long to work out, and too many to list
            return int(ways.sum()) * len(menu)
        # The node gets nothing, which leaves each way as it is, or else it sends.
        ways_if_sending = np.stack([np.convolve(row, is_amount) for row in ways])
        turns = 0 if max_senders is None else 1  # that a sender uses up
        ways = np.pad(ways, [(0, turns), (0, len(is_amount) - 1)])
        ways[turns:] += ways_if_sending
        ways = ways[: (max_senders or 0) + 1, : budget + 1]
        if ways.sum() > 1e30:  # far too many to list already
            break
    return int(ways.sum())


def splits(menus: Menus, budget: int, max_senders: int | None = None) -> np.ndarray:
    """Every choice of one amount from each menu that fits the budget and the cap, cheapest first.

    The result is (splits, nodes), and holds indices into the menus.
    """
    rows, spent = np.zeros((1, 0), np.int32), np.zeros(1, np.int64)
    for menu in menus:
        # Each row so far is repeated once for each amount that this node can then still get.
        choices = np.searchsorted(menu, budget - spent, side="right")
        if max_senders is not None:
            choices[np.count_nonzero(rows, 1) == max_senders] = 1  # no turn is left, so only 0
        parent = np.repeat(np.arange(len(rows)), choices)
        # The copies of each row take the menu's entries 0, 1, ... in turn.
        entry = np.arange(len(parent)) - np.repeat(np.cumsum(choices) - choices, choices)
        rows, spent = np.column_stack([rows[parent], entry]), spent[parent] + menu[entry]
    return rows[np.argsort(spent, kind="stable")].astype(np.int32)


def listed_splits(menus: Menus, budget: int, max_senders: int | None, copies: int) -> np.ndarray:
    """The amounts of all `splits`. It is refused unless memory holds so many copies of them."""
    count = count_splits(menus, budget, max_senders)
    what = f"a list of {checks.magnitude(count)} actions"
    size = _ENTRY_BYTES * copies * count * len(menus)
    check_fits("data", what, size, "use fewer nodes, or choose each node's energy apart")
    places = splits(menus, budget, max_senders)
    return np.column_stack([menu[column] for menu, column in zip(menus, places.T)])
