"""The minimum over splits for nodes with packet loss or stochastic rounding.

    (T V)(s) = min over (a_1, ..., a_n) of E[W(post-decision state) | s, a_1, ..., a_n]

The outcome of a transmission is known only after the whole split is chosen. Minimising one node at
a time, as `bellman.minimize_node` does, would let each node see the outcomes of the others. So the
joint options are enumerated depth first, and splits with a common prefix share the expectation over
the nodes of that prefix.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays.indexing import lookup
from esjax.exact.bellman import Minimum
from esjax.exact.factored_mdp import Layout
from esjax.exact.options import OptionTable


class AppliedOption(NamedTuple):
    """One option of one node, in every state: (harvest context and battery, the other axes)."""

    allowed: Array
    spent: Array  # the flat index of the state once the energy is spent, with nothing sent
    bits: Array
    success: Array
    digit: Array
    queue: np.ndarray
    stride: int  # of that queue's axis in the flat array

    @classmethod
    def of(cls, layout: Layout, node: int, table: OptionTable, row: Array) -> "AppliedOption":
        """Applies one row of a node's table."""
        full, rows = layout.shape[1] - 1, layout.shape[0] * layout.shape[1]
        index = jnp.arange(layout.size, dtype=jnp.int32).reshape(rows, -1)
        charge = full - jnp.arange(rows, dtype=jnp.int32)[:, None] % (full + 1)
        queue, stride = layout.coordinate(layout.queue_axes[node])
        at = row * table.energy.shape[1] + layout.channel(node)
        energy, bits, success, least, digit = (lookup(x.ravel(), at).reshape(1, -1) for x in table)
        allowed = (charge >= energy) & (queue[None] >= least)
        spent = index + jnp.where(allowed, energy, 0) * index.shape[1]
        return cls(allowed, spent, bits, success, digit, queue[None], stride)

    def after(self, more: int) -> Array:
        """The flat index of the post-decision state if `floor(bits) + more` bits leave."""
        sent = jnp.minimum(self.bits.astype(jnp.int32) + more, self.queue)
        return self.spent - sent * self.stride


def minimize(
    means: Array,
    layout: Layout,
    nodes: Sequence[tuple[int, int]],
    tables: Sequence[OptionTable],
    rest: Callable[[Minimum, int | None], Minimum],
    turns: int | None,
    track: bool = True,
) -> Minimum:
    """The minimum over all splits, in each state.

    Args:
      means: the flat post-decision values.
      layout: their axes.
      nodes: for each stochastic node, its number and the radix of its digit in a choice.
      tables: the options of each of those nodes.
      rest: minimises over the other nodes, once these have chosen, given the turns that are left.
      turns: how many nodes may send, or None if all may.
      track: whether to return the choice as well as the values.
    """

    def finish(chosen: Minimum, senders: Array) -> Minimum:
        if turns is None:
            return rest(chosen, None)
        counts = range(min(turns, len(nodes)) + 1)
        return lax.switch(senders, [lambda x, n=n: rest(x, turns - n) for n in counts], chosen)

    def descend(
        depth: int, values: Array, code: Array, spent: Array, senders: Array, best: Minimum
    ) -> Minimum:
        """Improves `best` by every split that starts with the options of the first `depth` nodes.

        Those have the choice `code` and spend at least `spent`. `values` is the mean over their
        outcomes.
        """
        if depth == len(nodes):
            found = finish(Minimum(values.ravel(), code.ravel() if track else None), senders)
            return best.improved(found, True, jnp)
        (node, radix), own = nodes[depth], tables[depth]
        cheapest = own.energy.min(1)

        def consider(row: Array, best: Minimum) -> Minimum:
            option = AppliedOption.of(layout, node, own, row)
            lost, low, high = (
                lookup(values.ravel(), x) for x in (option.spent, *map(option.after, (0, 1)))
            )
            # This is the mean over `transmission_outcomes`, in a form that is exact where its three
            # values agree.
            mean = lost + option.success * (low + option.bits % 1 * (high - low) - lost)
            mean = jnp.where(option.allowed & (lost < jnp.inf), mean, jnp.inf)
            used = spent + lookup(cheapest.ravel(), row), senders + jnp.minimum(row, 1)
            return descend(depth + 1, mean, code * radix + option.digit, *used, best)

        affordable = (cheapest < layout.shape[1] - spent).sum(dtype=jnp.int32)
        if turns is not None:
            affordable = jnp.where(senders < turns, affordable, 1)
        return lax.fori_loop(jnp.int32(0), affordable, consider, best)

    nothing = jnp.zeros(layout.size, jnp.int32).reshape(layout.shape[0] * layout.shape[1], -1)
    start = Minimum(jnp.full_like(means, jnp.inf), nothing.ravel() if track else None)
    return descend(0, means, nothing, jnp.int32(0), jnp.int32(0), start)
