"""The multiple-choice knapsack problem of a small system, solved exactly by dynamic programming.

With best_i(s) the least cost at which the first i nodes spend exactly s,

    best_i(s) = min over amounts T of  best_{i-1}(s - T) + cost_i(T).

Under a cap on senders, s also counts the nodes that send.
"""

import functools
from collections.abc import Callable, Sized
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from esjax.arrays.indexing import lookup
from esjax.model.environment import Env

_MOST_NODES = 8
_MOST_WAYS = 200  # the most pairs (total, amount) in the recursion, which is fully unrolled

_Used = tuple[int, int]  # units of energy, and turns if they are capped


class _Split(NamedTuple):
    cost: Array
    choices: Array  # each node's place in its menu, as the digits of one integer


def totals(env: Env) -> list[int]:
    """Every total that a split can spend, rising. It is empty if the system is too large."""
    menus, found, ways = env.link.menus, {(0, 0)}, 0
    if env.num_nodes > _MOST_NODES or sum(map(_bits, menus)) >= 32:
        return []
    for menu in menus:
        reached = [after for used in found for after in _moves(env, used, menu.tolist()).values()]
        found, ways = set(reached), ways + len(reached)
        if ways > _MOST_WAYS:
            return []
    return sorted({spent for spent, _ in found})


def kind(env: Env) -> tuple[bytes, ...] | None:
    """The menus of a small system, which `best_split` unrolls, or None for a large one."""
    return tuple(menu.tobytes() for menu in env.link.menus) if totals(env) else None


def _moves(env: Env, used: _Used, menu: list[int]) -> dict[int, _Used]:
    """What is used after each place in one more node's menu that is within the limits."""
    moves = {}
    for place, amount in enumerate(menu):
        spent, turns = used[0] + amount, used[1] + (1 if amount and env.max_senders else 0)
        if spent <= env.link.battery and turns <= (env.max_senders or 0):
            moves[place] = spent, turns
    return moves


def best_split(env: Env, costs: list[Array], spending_cost: Callable[[Array], Array]) -> Array:
    """The amounts with the least `sum of costs[node][place in its menu] + spending_cost(total)`.

    Ties go to the split that spends least.
    """
    best = {(0, 0): _Split(jnp.float32(0), jnp.int32(0))}
    for menu, own in zip(env.link.menus, costs):
        before, best = best, {}
        for used, (cost, choices) in sorted(before.items()):
            for place, after in _moves(env, used, menu.tolist()).items():
                split = _Split(cost + own[place], (choices << _bits(menu)) + place)
                best[after] = _cheaper(best[after], split) if after in best else split
    finals = [
        _Split(cost + spending_cost(jnp.int32(spent)), choices)
        for (spent, _), (cost, choices) in sorted(best.items())
    ]
    digits = functools.reduce(_cheaper, finals).choices
    amounts = []
    for menu in reversed(env.link.menus):
        amounts.append(lookup(menu, digits & ((1 << _bits(menu)) - 1)))
        digits >>= _bits(menu)
    return jnp.stack(amounts[::-1])


def _bits(menu: Sized) -> int:
    """The width of a digit that holds a place in the menu."""
    return (len(menu) - 1).bit_length()


def _cheaper(first: _Split, second: _Split) -> _Split:
    return _Split(*(jnp.where(second.cost < first.cost, y, x) for x, y in zip(first, second)))
