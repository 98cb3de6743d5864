"""Counting and listing the ways to split a budget among the nodes."""

from collections.abc import Sequence

import numpy as np

from esjax.arrays import checks
from esjax.arrays.memory import check_fits

Menus = Sequence[np.ndarray]  # for each node, the amounts that it may get, rising from 0


def count_splits(menus: Menus, budget: int, max_senders: int | None = None) -> int:
    """The number of rows that `splits` would give. A very large count is approximate."""
    ways = np.ones((1, 1))  # by the number of senders, if that is capped, and by the total spent
    for done, menu in enumerate(menus):
        sending = np.bincount(menu, menu > 0)  # 1 at each positive amount of the menu
        if done and ways.size * len(sending) > 1e9:  # too long to work out, and too many to list
            return int(ways.sum()) * len(menu)
        more = np.stack([np.convolve(row, sending) for row in ways])
        turns = 0 if max_senders is None else 1  # that a sender uses up
        ways = np.pad(ways, [(0, turns), (0, len(sending) - 1)])
        ways[turns:] += more
        ways = ways[: (max_senders or 0) + 1, : budget + 1]
        if ways.sum() > 1e30:
            break
    return int(ways.sum())


def splits(menus: Menus, budget: int, max_senders: int | None = None) -> np.ndarray:
    """Every choice of one amount from each menu that fits the budget and the cap, cheapest first.

    The result is (splits, nodes), and holds indices into the menus.
    """
    rows, spent = np.zeros((1, 0), np.int32), np.zeros(1, np.int64)
    for menu in menus:
        options = np.searchsorted(menu, budget - spent, side="right")
        if max_senders is not None:
            options[np.count_nonzero(rows, 1) == max_senders] = 1
        row = np.repeat(np.arange(len(rows)), options)
        level = np.arange(len(row)) - np.repeat(np.cumsum(options) - options, options)
        rows, spent = np.column_stack([rows[row], level]), spent[row] + menu[level]
    return rows[np.argsort(spent, kind="stable")].astype(np.int32)


def listed_splits(menus: Menus, budget: int, max_senders: int | None, copies: int) -> np.ndarray:
    """The amounts of all `splits`. It is refused unless memory holds so many copies of them."""
    count = count_splits(menus, budget, max_senders)
    what, size = f"a list of {checks.magnitude(count)} actions", 32 * copies * count * len(menus)
    check_fits("data", what, size, "use fewer nodes, or choose each node's energy apart")
    places = splits(menus, budget, max_senders)
    return np.column_stack([menu[column] for menu, column in zip(menus, places.T)])
