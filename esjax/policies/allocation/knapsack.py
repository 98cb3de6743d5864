"""The multiple-choice knapsack problem of a small system, solved exactly by dynamic programming.

With best_i(s) the least cost at which the first i nodes spend exactly s,

    best_i(s) = min over amounts T of  best_{i-1}(s - T) + cost_i(T).

Under a cap on senders, s also counts the nodes that send.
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
    """Every total that a split can spend, rising. It is empty if the system is too large."""
    found, ways = {(0, 0)}, 0
    for menu in env.link.menus:
        reached = [
            x for used in found for amount in menu.tolist() if (x := _add(env, used, amount))
        ]
        found, ways = set(reached), ways + len(reached)
        if ways > _MOST_WAYS:
            return []
    is_small = is_short(env.num_nodes) and math.prod(map(len, env.link.menus)) < 2**31
    return sorted({spent for spent, _ in found}) if is_small else []


def _add(env: Env, used: tuple[int, int], amount: int) -> tuple[int, int] | None:
    """The energy and the turns that are used with one more node, or None if that is too much."""
    spent, turns = used[0] + amount, used[1] + bool(amount and env.max_senders)
    return (
        (spent, turns) if spent <= env.energy_buffer and turns <= (env.max_senders or 0) else None
    )


def best_split(
    env: Env, costs: list[list[Array]], spending_cost: Callable[[Array], Array]
) -> Array:
    """The amounts with the least `sum of costs[node][place in its menu] + spending_cost(total)`.

    Ties go to the split that spends least.
    """
    menus = [menu.tolist() for menu in env.link.menus]
    best = {(0, 0): (jnp.float32(0), jnp.int32(0))}
    for menu, own in zip(menus, costs):
        ways = collections.defaultdict(list)
        for (used, (cost, digits)), (digit, amount) in itertools.product(
            best.items(), enumerate(menu)
        ):
            if reached := _add(env, used, amount):
                ways[reached].append((cost + own[digit], digits * len(menu) + digit))
        best = {used: functools.reduce(_lesser, ways[used]) for used in sorted(ways)}
    finals = ((x + spending_cost(jnp.int32(used[0])), digits) for used, (x, digits) in best.items())
    # Materialise the result, or XLA copies the whole recursion into each use of an amount. With a
    # small batch, LLVM's scheduler then runs out of memory.
    digits = fusion.materialize(functools.reduce(_lesser, finals)[1])
    powers = [math.prod(map(len, menus[node + 1 :])) for node in range(len(menus))]
    return jnp.stack([read(np.array(x), digits // p % len(x)) for x, p in zip(menus, powers)])


def _lesser(first: _Split, second: _Split) -> _Split:
    better = second[0] < first[0]
    return jnp.where(better, second[0], first[0]), jnp.where(better, second[1], first[1])
