"""Splitting energy when each node's cost depends on its own share alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import kernels, loops
from esjax.arrays.rows import each, places
from esjax.model.environment import Env, State
from esjax.policies import knapsack

_WRITTEN_LEVELS = 16  # with more, they are an axis of an array, or compiling takes minutes
_TOP_UPS = 2  # purchases from what is left when the last at the margin does not fit
_HALVINGS = 12  # of a range of prices that spans a factor of 2^20


def allocate(
    env: Env,
    state: State,
    budget: Array,
    backlog_cost: Callable[[Array, Array], Array],
    leftover_cost: Callable[[Array], Array],
) -> Array:
    """The action with the least `sum of backlog_cost(node, backlog) + leftover_cost(left)`.

    It spends at most `budget`. A small case is solved exactly. Otherwise energy goes to the
    purchases of the highest marginal gain, which takes `leftover_cost` to be convex.
    """
    levels, nodes = env.link.levels.astype(np.int32), env.num_nodes
    whole, part = np.divmod(env.link.mean_bits[levels], 1)
    whole, part = whole.astype(np.int32), part.astype(np.float32)

    def option(node: Array, queue: Array, whole: Any, part: Any) -> Array:
        """What a level changes a node's cost by."""

        def cost(bits: Any) -> Array:
            return backlog_cost(node, jnp.maximum(queue - bits, 0))

        mean = cost(whole) + part * (cost(whole + 1) - cost(whole)) if np.any(part) else cost(whole)
        return mean - cost(0)

    small = knapsack.is_small(tuple(levels.tolist()), nodes, env.energy_buffer)
    costs: Any  # (levels, nodes), as a list or an array
    if small or len(levels) <= _WRITTEN_LEVELS:
        costs = each(
            lambda node, queue: [option(node, queue, x, y) for x, y in zip(whole, part)],
            places(nodes),
            state.queues,
        )
    else:
        costs = kernels.once(option(places(nodes), state.queues, whole[:, None], part[:, None]))
    if small:

        def spending_cost(spent: Array) -> Array:
            return jnp.where(spent <= budget, leftover_cost(state.energy - spent), jnp.inf)

        return knapsack.best_split(levels, env.energy_buffer, costs, spending_cost)

    def is_within(spent: Array, price: Array) -> Array:
        left = state.energy - spent
        return (spent <= budget) & (leftover_cost(left) - leftover_cost(left + 1) <= price)

    def top_up(units: Array, _: Array) -> tuple[Array, None]:
        """Makes the one further purchase that gains most, among those that still fit."""
        spent = units.sum(dtype=jnp.int32)
        left = state.energy - spent
        price = leftover_cost(left) - leftover_cost(left + 1)
        now = _sum(
            _each_level(lambda level, cost: jnp.where(units == level, cost, 0), levels, costs)
        )

        def loss(level: Any, cost: Array) -> Array:
            fits = (units < level) & (spent + level - units <= budget)
            return jnp.where(fits, price * (level - units) - (now - cost), 0)

        losses, targets = loops.least(_each_level(loss, levels, costs), levels)
        gains, targets = -losses, jnp.where(losses < 0, targets, units)
        ids = places(nodes)
        chosen = jnp.where(gains == gains.max(), ids, nodes).min()  # argmax is not vectorised
        more = jnp.where(ids == chosen, targets - units, 0)
        extra = more.sum(dtype=jnp.int32)
        pays = gains.max() + price * extra > leftover_cost(left - extra) - leftover_cost(left)
        return units + more * pays, None

    return loops.scan(
        top_up, _by_marginal_gain(levels, costs, budget, is_within), places(_TOP_UPS)
    )[0]


def _each_level(function: Callable[[Any, Array], Array], levels: np.ndarray, costs: Any) -> Any:
    return (
        list(map(function, levels, costs))
        if isinstance(costs, list)
        else function(levels[:, None], costs)
    )


def _sum(values: Any) -> Array:
    if isinstance(values, list):
        return functools.reduce(jnp.add, values)
    return loops.scan(lambda total, value: (total + value, None), 0 * values[0], values)[0]


def _by_marginal_gain(
    levels: np.ndarray,
    costs: Any,
    budget: Array,
    is_within: Callable[[Array, Array], Array],
) -> Array:
    """Finds the lowest price at which demand is met, then serves those at the margin in turn."""

    def demand(price: Array) -> Array:
        def priced(level: Any, cost: Array) -> Array:
            return jnp.where(level <= budget, cost + price * level.astype(np.float32), jnp.inf)

        return loops.least(_each_level(priced, levels, costs), levels)[1]

    def halve(prices: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        low, high = prices
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        met = is_within(demand(middle).sum(dtype=jnp.int32), middle)
        return (jnp.where(met, low, middle), jnp.where(met, middle, high)), None

    gains = _sum(_each_level(lambda _, cost: jnp.maximum(-cost, 0), levels, costs))
    top = gains.max() + 1e-9
    low, high = loops.scan(halve, (top * 2.0**-20, top), places(_HALVINGS))[0]
    sure, wanted = demand(high), demand(low)
    spent = sure.sum(dtype=jnp.int32) + jnp.cumsum(wanted - sure, dtype=jnp.int32)
    return jnp.where(is_within(spent, high), wanted, sure)
