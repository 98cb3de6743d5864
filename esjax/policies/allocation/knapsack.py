"""The exact best split of a small system: the cheapest way to spend each total, node by node."""

import collections
import functools
import itertools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import fusion
from esjax.arrays.indexing import read
from esjax.arrays.rows import is_short

_MOST_WAYS = 200  # they are all written out

_Menus = tuple[tuple[int, ...], ...]  # the amounts that each node may get
_Split = tuple[Array, Array]  # its cost, and a digit for the level of each node


@functools.cache
def is_small(menus: _Menus, battery: int) -> bool:
    """Whether `best_split` can take the system."""
    totals, ways = {0}, 0
    for menu in menus:
        sums = [x + amount for x in totals for amount in menu if x + amount <= battery]
        totals, ways = set(sums), ways + len(sums)
        if ways > _MOST_WAYS:
            return False
    return is_short(len(menus)) and math.prod(map(len, menus)) < 2**31


def best_split(
    menus: _Menus, battery: int, costs: list[list[Array]], spending_cost: Callable[[Array], Array]
) -> Array:
    """The amounts with the least `sum of costs[node][place in its menu] + spending_cost(total)`.

    Of equal ones it takes the one that spends least.
    """
    best = {0: (jnp.float32(0), jnp.int32(0))}
    for menu, own in zip(menus, costs):
        ways = collections.defaultdict(list)
        for (spent, (cost, digits)), (digit, amount) in itertools.product(
            best.items(), enumerate(menu)
        ):
            if spent + amount <= battery:
                ways[spent + amount].append((cost + own[digit], digits * len(menu) + digit))
        best = {spent: functools.reduce(_lesser, ways[spent]) for spent in sorted(ways)}
    finals = ((x + spending_cost(jnp.int32(spent)), digits) for spent, (x, digits) in best.items())
    # Unless it is materialised, XLA copies all of the above into each use of an amount. With few
    # lanes that makes one block of code so long that LLVM's scheduler takes all memory.
    digits = fusion.materialize(functools.reduce(_lesser, finals)[1])
    powers = [math.prod(map(len, menus[node + 1 :])) for node in range(len(menus))]
    return jnp.stack([read(np.array(x), digits // p % len(x)) for x, p in zip(menus, powers)])


def _lesser(first: _Split, second: _Split) -> _Split:
    better = second[0] < first[0]
    return jnp.where(better, second[0], first[0]), jnp.where(better, second[1], first[1])
