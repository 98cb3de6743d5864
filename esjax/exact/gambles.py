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
from esjax.exact.backup import Best
from esjax.exact.problem import Layout
from esjax.model.link import Link


class Offers(NamedTuple):
    """What a node can buy: (ranks, states of its channel). Energy rises with the rank, from 0."""

    energy: Any  # int32; more than a full battery where a state has fewer offers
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
        energy = np.where(np.diff(energy, axis=0, prepend=-1) > 0, energy, np.int32(2**30))
        return cls(energy, bits, np.broadcast_to(success, bits.shape), least, digit)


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
    full, rows = layout.shape[1] - 1, layout.shape[0] * layout.shape[1]
    index = jnp.arange(layout.size, dtype=jnp.int32).reshape(rows, -1)
    charge = full - jnp.arange(rows, dtype=jnp.int32)[:, None] % (full + 1)

    def descend(depth: int, values: Array, code: Array, budget: Array, best: Best) -> Best:
        if depth == len(nodes):
            found = rest(Best(values.ravel(), code.ravel() if track else None))
            better = found.values < best.values
            choice = jnp.where(better, found.choice, best.choice) if track else None
            return Best(jnp.where(better, found.values, best.values), choice)
        (node, radix), own = nodes[depth], offers[depth]
        queue, stride = layout.coordinate(layout.queue_axes[node])
        channel, cheapest = layout.channel(node), own.energy.min(1)

        def consider(rank: Array, best: Best) -> Best:
            at = rank * own.energy.shape[1] + channel
            energy, bits, success, least, digit = (lookup(x, at).reshape(1, -1) for x in own)
            whole, part = jnp.divmod(bits, 1)
            allowed = (charge >= energy) & (queue[None] >= least)
            spent = index + jnp.where(allowed, energy, 0) * index.shape[1]
            lost = lookup(values, spent)
            low, high = (
                lookup(
                    values, spent - jnp.minimum(whole.astype(jnp.int32) + x, queue[None]) * stride
                )
                for x in (0, 1)
            )
            mean = lost + success * (low + part * (high - low) - lost)
            mean = jnp.where(allowed & (lost < jnp.inf), mean, jnp.inf)
            left = budget - lookup(cheapest, rank)
            return descend(depth + 1, mean, code * radix + digit, left, best)

        return lax.fori_loop(
            jnp.int32(0), (cheapest <= budget).sum(dtype=jnp.int32), consider, best
        )

    nothing = jnp.zeros_like(index)
    start = Best(jnp.full_like(means, jnp.inf), nothing.ravel() if track else None)
    return descend(0, means, nothing, jnp.int32(full), start)
