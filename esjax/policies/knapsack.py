"""The exact best split of a small system: the cheapest way to spend each total, node by node."""

import collections
import functools
import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import kernels
from esjax.arrays.indexing import read
from esjax.arrays.rows import is_short

_MOST_WAYS = 200  # they are all written out

_Split = tuple[Array, Array]  # its cost, and a digit for the level of each node


@functools.cache
def is_small(levels: tuple[int, ...], nodes: int, battery: int) -> bool:
    """Whether `best_split` can take the system."""
    totals, ways = {0}, 0
    for _ in range(nodes):
        sums = [x + level for x in totals for level in levels if x + level <= battery]
        totals, ways = set(sums), ways + len(sums)
        if ways > _MOST_WAYS:
            return False
    return is_short(nodes)


def best_split(
    levels: np.ndarray, battery: int, costs: list[Array], spending_cost: Callable[[Array], Array]
) -> Array:
    """The amounts with the least `sum of costs[level][node] + spending_cost(total)`.

    Of equal ones it takes the one that spends least.
    """
    nodes, best = len(costs[0]), {0: (jnp.float32(0), jnp.int32(0))}
    for node in range(nodes):
        ways = collections.defaultdict(list)
        for (spent, (cost, digits)), (digit, level) in itertools.product(
            best.items(), enumerate(levels.tolist())
        ):
            if spent + level <= battery:
                ways[spent + level].append(
                    (cost + costs[digit][node], digits * len(levels) + digit)
                )
        best = {spent: functools.reduce(_lesser, ways[spent]) for spent in sorted(ways)}
    finals = ((x + spending_cost(jnp.int32(spent)), digits) for spent, (x, digits) in best.items())
    # Without `once`, XLA copies all of the above into each use of an amount. With few lanes that
    # makes one block of code so long that LLVM's scheduler takes all memory.
    digits = kernels.once(functools.reduce(_lesser, finals)[1])
    powers = [len(levels) ** power for power in reversed(range(nodes))]
    return jnp.stack([read(levels, digits // power % len(levels)) for power in powers])


def _lesser(first: _Split, second: _Split) -> _Split:
    better = second[0] < first[0]
    return jnp.where(better, second[0], first[0]), jnp.where(better, second[1], first[1])
