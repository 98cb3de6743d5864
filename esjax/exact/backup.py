"""The two halves of a Bellman backup: the mean over arrivals, and the least over actions.

Arrays are flat. `xp` is NumPy, which spares a small problem its compilation, or `jax.numpy`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays.devices import precise
from esjax.exact.problem import Layout, Source
from esjax.model.link import Link


class Purchase(NamedTuple):
    """The least energy that takes `bits` out of a queue."""

    energy: int
    bits: int
    empties: bool  # the energy would buy more, so this fits only a queue of just `bits`


Menu = tuple[Purchase, ...]


class Best(NamedTuple):
    """The least values so far and, if tracked, the purchases that give them."""

    values: Any
    choice: Any = None  # a digit for each node; the node handled last has the lowest


def purchases(link: Link) -> Menu:
    """One purchase for each number of bits from 0 up, for a link that is not random."""
    bits = np.arange(int(link.mean_bits[-1]) + 1)
    energies = np.searchsorted(link.mean_bits, bits)
    empties = link.mean_bits[energies] > bits
    return tuple(map(Purchase, energies.tolist(), bits.tolist(), empties.tolist()))


def product(values: Any, kernel: Any, xp: Any) -> Any:
    """The mean over the last source, whose axes move to the front: a plain matrix product."""
    return xp.matmul(kernel, values.reshape(-1, len(kernel)).T, **precise(xp)).ravel()


def add_costs(means: Any, sources: Sequence[Source]) -> Any:
    """Adds the slot's cost to each state just after sending."""
    harvest, *data = (source.cost for source in sources)
    queues = functools.reduce(lambda first, second: (first[:, None] + second).ravel(), data)
    return (means.reshape(len(harvest), -1) + queues + harvest[:, None]).ravel()


def expect(values: Any, sources: Sequence[Source], xp: Any) -> Any:
    """The slot's cost plus the mean next value, for each state just after sending."""
    for source in reversed(sources):
        values = product(values, source.kernel, xp)
    return add_costs(values, sources)


def serve_node(
    option: Callable[[Purchase], Best], queue: Any, energy: Any, menu: Menu, xp: Any
) -> Best:
    """The least over one node's purchases, given the least over the nodes handled before it.

    Args:
      option: that least, in the states to which a purchase leads.
      queue: the node's queue in each state.
      energy: the battery in each state.
      menu: what the node can buy.
      xp: the array library.
    """
    values, choice = option(menu[0])
    choice = None if choice is None else choice * len(menu)
    for purchase in menu[1:]:
        bits = xp.where(energy >= purchase.energy, np.int32(purchase.bits), np.int32(2**30))
        suits = queue == bits if purchase.empties else queue >= bits
        other, other_choice = option(purchase)
        better = (other < values) & suits
        values = xp.where(better, other, values)
        if choice is not None:
            choice = xp.where(better, other_choice * len(menu) + purchase.bits, choice)
    return Best(values, choice)


def serve_alone(means: Any, link: Link, price: Any) -> Any:
    """The least over one node's purchases when energy has a price and no battery limits it.

    `means` is (rows, queue) just after sending, and `price` is a number or (rows, 1, 1).
    """
    whole, part = np.divmod(link.mean_bits[link.levels, None], 1)
    queues, part = np.arange(means.shape[1]), part.astype(means.dtype)
    low, high = (means[:, np.maximum(queues - whole.astype(int) - more, 0)] for more in (0, 1))
    return (low + part * (high - low) + price * link.levels[:, None].astype(means.dtype)).min(1)


def serve_jointly(
    values: Array, layout: Layout, actions: Array, count: Any, mean_bits: Array
) -> Best:
    """The least over the first `count` rows of `actions`, and the row that gives it.

    Under a stochastic rounding the nodes cannot be taken one by one: each would get to see how
    the others' draws fell. The first action must be to spend nothing.
    """
    values = values.reshape(layout.shape)

    def along(axis: int, vector: Any) -> Array:
        return vector.reshape(-1, *[1] * (values.ndim - axis - 1))

    def consider(row: Array, best: Best) -> Best:
        action = actions[row]
        room = np.arange(layout.shape[1], dtype=np.int32) + action.sum()
        after, allowed = jnp.take(values, room, 1, mode="clip"), along(1, room < len(room))
        for axis, energy in zip(layout.queue_axes, action):
            queue = np.arange(layout.shape[axis], dtype=np.int32)
            whole, part = jnp.divmod(mean_bits[energy], 1)
            left = queue - whole.astype(jnp.int32)
            low, high = (jnp.take(after, left - more, axis, mode="clip") for more in (0, 1))
            after = low + part * (high - low)
            allowed &= along(axis, (energy == 0) | (queue > mean_bits[energy - 1]))
        better = allowed & (after < best.values)
        return Best(jnp.where(better, after, best.values), jnp.where(better, row, best.choice))

    start = Best(values, jnp.zeros(layout.shape, jnp.int32))
    best = lax.fori_loop(jnp.int32(1), jnp.int32(count), consider, start)
    return Best(best.values.ravel(), best.choice.ravel())


def residual(least: Any, values: Any, harvest: Source) -> Any:
    """`T values - values`. Refunding the room before the slot leaves the energy that was spent."""
    return ((least - values).reshape(len(harvest.cost), -1) - harvest.cost[:, None]).ravel()
