"""The least over the purchases of nodes whose sending is left to chance.

A lost packet or a random rounding shows only after the whole split is chosen. Taken one by one,
such nodes would each get to see how the others' draws fell. So their splits are walked as a tree,
in which splits that begin alike share the means over the nodes that they have in common.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays.indexing import lookup
from esjax.exact.bellman import Best
from esjax.exact.factored_mdp import Layout
from esjax.model.link import Link

NEVER = np.int32(2**30) + 1  # an amount that no battery holds


class Offers(NamedTuple):
    """What a node can buy: (ranks, states of its channel). Energy rises with the rank, from 0."""

    energy: Any  # int32; `NEVER` where a state has fewer offers
    bits: Any  # the mean, if they get through
    success: Any
    least_queue: Any  # int32, on which none of the energy is wasted
    digit: Any  # int32, the place of the energy in the node's menu

    @classmethod
    def of(cls, link: Link, node: int, success: np.ndarray) -> "Offers":
        """The levels of a node."""
        tables = link.levels, link.level_bits, link.least_queues
        energy, bits, least = (table[link.kinds_of(node)].T for table in tables)
        digit = np.searchsorted(link.menus[node], energy).astype(np.int32)
        energy = np.where(np.diff(energy, axis=0, prepend=-1) > 0, energy, NEVER)
        return cls(energy, bits, np.broadcast_to(success, bits.shape), least, digit)


class Taken(NamedTuple):
    """An offer in every state: (harvest's context and battery, the other axes)."""

    allowed: Array
    spent: Array  # the state to which paying for it leads
    bits: Array
    success: Array
    digit: Array
    queue: np.ndarray
    stride: int  # of that queue

    @classmethod
    def of(cls, layout: Layout, node: int, offers: Offers, rank: Array) -> "Taken":
        """A node's offer of this rank."""
        full, rows = layout.shape[1] - 1, layout.shape[0] * layout.shape[1]
        index = jnp.arange(layout.size, dtype=jnp.int32).reshape(rows, -1)
        charge = full - jnp.arange(rows, dtype=jnp.int32)[:, None] % (full + 1)
        queue, stride = layout.coordinate(layout.queue_axes[node])
        at = rank * offers.energy.shape[1] + layout.channel(node)
        energy, bits, success, least, digit = (lookup(x, at).reshape(1, -1) for x in offers)
        allowed = (charge >= energy) & (queue[None] >= least)
        spent = index + jnp.where(allowed, energy, 0) * index.shape[1]
        return cls(allowed, spent, bits, success, digit, queue[None], stride)

    def after(self, more: int) -> Array:
        """The state once its whole bits, and so many more, have got through."""
        return (
            self.spent - jnp.minimum(self.bits.astype(jnp.int32) + more, self.queue) * self.stride
        )


def serve(
    means: Array,
    layout: Layout,
    nodes: Sequence[tuple[int, int]],
    offers: Sequence[Offers],
    rest: Callable[[Best], Best] = lambda best: best,
    track: bool = True,
) -> Best:
    """The least over all splits, from the flat `means` just after sending.

    Args:
      means: the slot's cost and the mean next value.
      layout: their axes.
      nodes: for each node that gambles, its number and the length of its menu.
      offers: what each can buy.
      rest: takes the least over the other nodes, once these have chosen.
      track: whether to give the choice too.
    """

    def descend(depth: int, values: Array, code: Array, budget: Array, best: Best) -> Best:
        if depth == len(nodes):
            found = rest(Best(values.ravel(), code.ravel() if track else None))
            better = found.values < best.values
            choice = jnp.where(better, found.choice, best.choice) if track else None
            return Best(jnp.where(better, found.values, best.values), choice)
        (node, radix), own = nodes[depth], offers[depth]
        cheapest = own.energy.min(1)

        def consider(rank: Array, best: Best) -> Best:
            offer = Taken.of(layout, node, own, rank)
            lost, low, high = (lookup(values, x) for x in (offer.spent, *map(offer.after, (0, 1))))
            mean = lost + offer.success * (low + offer.bits % 1 * (high - low) - lost)
            mean = jnp.where(offer.allowed & (lost < jnp.inf), mean, jnp.inf)
            left = budget - lookup(cheapest, rank)
            return descend(depth + 1, mean, code * radix + offer.digit, left, best)

        return lax.fori_loop(
            jnp.int32(0), (cheapest <= budget).sum(dtype=jnp.int32), consider, best
        )

    nothing = jnp.zeros(layout.size, jnp.int32).reshape(layout.shape[0] * layout.shape[1], -1)
    start = Best(jnp.full_like(means, jnp.inf), nothing.ravel() if track else None)
    return descend(0, means, nothing, jnp.int32(layout.shape[1] - 1), start)
