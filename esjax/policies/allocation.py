"""Splitting energy when each node's cost depends on its own share alone."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import loops
from esjax.arrays.rows import each, places
from esjax.model.environment import Env, State
from esjax.policies import knapsack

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

    def options(node: Array, queue: Array) -> list[Array]:
        def cost(bits: float) -> Array:
            return backlog_cost(node, jnp.maximum(queue - int(bits), 0))

        costs = [
            cost(bits) + float(more) * (cost(bits + 1) - cost(bits)) if more else cost(bits)
            for bits, more in zip(whole, part)
        ]
        return [option - costs[0] for option in costs]

    costs = each(options, places(nodes), state.queues)
    if knapsack.is_small(tuple(levels.tolist()), nodes, env.energy_buffer):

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
        now = sum(jnp.where(units == level, cost, 0) for level, cost in zip(levels, costs))
        gains, targets = jnp.zeros(nodes, jnp.float32), units
        for level, cost in zip(levels[1:], costs[1:]):
            gain = now - cost - price * (level - units)
            better = (gain > gains) & (units < level) & (spent + level - units <= budget)
            gains, targets = jnp.where(better, gain, gains), jnp.where(better, level, targets)
        ids = places(nodes)
        chosen = jnp.where(gains == gains.max(), ids, nodes).min()  # argmax is not vectorised
        more = jnp.where(ids == chosen, targets - units, 0)
        extra = more.sum(dtype=jnp.int32)
        pays = gains.max() + price * extra > leftover_cost(left - extra) - leftover_cost(left)
        return units + more * pays, None

    return loops.scan(
        top_up, _by_marginal_gain(levels, costs, budget, is_within), places(_TOP_UPS)
    )[0]


def _by_marginal_gain(
    levels: np.ndarray,
    costs: list[Array],
    budget: Array,
    is_within: Callable[[Array, Array], Array],
) -> Array:
    """Finds the lowest price at which demand is met, then serves those at the margin in turn."""

    def demand(price: Array) -> Array:
        least, units = costs[0], jnp.zeros(len(costs[0]), jnp.int32)
        for level, cost in zip(levels[1:], costs[1:]):
            cost += price * np.float32(level)
            better = (cost < least) & (level <= budget)
            least, units = jnp.where(better, cost, least), jnp.where(better, level, units)
        return units

    def halve(prices: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        low, high = prices
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        met = is_within(demand(middle).sum(dtype=jnp.int32), middle)
        return (jnp.where(met, low, middle), jnp.where(met, middle, high)), None

    gains = sum((jnp.maximum(-cost, 0) for cost in costs[1:]), costs[0])
    top = gains.max() + 1e-9
    low, high = loops.scan(halve, (top * 2.0**-20, top), places(_HALVINGS))[0]
    sure, wanted = demand(high), demand(low)
    spent = sure.sum(dtype=jnp.int32) + jnp.cumsum(wanted - sure, dtype=jnp.int32)
    return jnp.where(is_within(spent, high), wanted, sure)
