"""The multiple-choice knapsack problem of a small system, solved exactly by dynamic programming.

With best_i(s) the least cost at which the first i nodes spend exactly s,

    best_i(s) = min over amounts T of  best_{i-1}(s - T) + cost_i(T).
"""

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
from esjax.model.environment import Env

_MOST_WAYS = 200  # the most pairs (total, amount) in the recursion, which is fully unrolled

_Split = tuple[Array, Array]  # its cost, and the nodes' choices as the digits of one integer


def totals(env: Env) -> list[int]:
    """The totals that a split can spend, rising, or none if the system is too large to solve so."""
    menus, found, ways = [menu.tolist() for menu in env.link.menus], {0}, 0
    for menu in menus:
        sums = [x + amount for x in found for amount in menu if x + amount <= env.energy_buffer]
        found, ways = set(sums), ways + len(sums)
        if ways > _MOST_WAYS:
            return []
    return sorted(found) if is_short(len(menus)) and math.prod(map(len, menus)) < 2**31 else []


def best_split(
    env: Env, costs: list[list[Array]], spending_cost: Callable[[Array], Array]
) -> Array:
    """The amounts with the least `sum of costs[node][place in its menu] + spending_cost(total)`.

    Ties go to the split that spends least.
    """
    menus, battery = [menu.tolist() for menu in env.link.menus], env.energy_buffer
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
    # Materialise the result, or XLA copies the whole recursion into each use of an amount. With a
    # small batch, LLVM's scheduler then runs out of memory.
    digits = fusion.materialize(functools.reduce(_lesser, finals)[1])
    powers = [math.prod(map(len, menus[node + 1 :])) for node in range(len(menus))]
    return jnp.stack([read(np.array(x), digits // p % len(x)) for x, p in zip(menus, powers)])


def _lesser(first: _Split, second: _Split) -> _Split:
    better = second[0] < first[0]
    return jnp.where(better, second[0], first[0]), jnp.where(better, second[1], first[1])
