"""Splitting energy when each node's cost depends on its own share alone."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.model.actions import count_splits, splits
from esjax.model.environment import Env, State
from esjax.model.indexing import FEW_NODES, each_node, lookup, near_least, node_ids, padded

_FEW_SPLITS = 512  # up to here, every split is tried
_HALVINGS = 12  # of a range of prices that spans a factor of 2^20


def allocate(
    env: Env,
    state: State,
    budget: Array,
    backlog_cost: Callable[[Array, Array], Array],
    leftover_cost: Callable[[Array], Array],
) -> Array:
    """The action that makes `sum of backlog_cost(node, backlog) + leftover_cost(energy left)` least.

    It spends at most `budget`. Few splits are all tried. With many, energy goes to the purchases
    of the highest marginal gain, which takes `leftover_cost` to be convex.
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

    costs = each_node(options, node_ids(nodes), state.queues)
    if nodes <= FEW_NODES and count_splits(levels, nodes, env.energy_buffer) <= _FEW_SPLITS:
        return _try_all(env, costs, budget, lambda spent: leftover_cost(state.energy - spent))

    def is_within(spent: Array, price: Array) -> Array:
        left = state.energy - spent
        return (spent <= budget) & (leftover_cost(left) - leftover_cost(left + 1) <= price)

    return _by_marginal_gain(levels, costs, budget, is_within)


def _try_all(
    env: Env, costs: list[Array], budget: Array, spending_cost: Callable[[Array], Array]
) -> Array:
    rows = splits(env.link.levels, env.num_nodes, env.energy_buffer)
    rows = np.pad(rows, [(0, padded(len(rows)) - len(rows)), (0, 0)])
    actions = env.link.levels[rows].astype(np.int32)
    spent = actions.sum(1, dtype=np.int32)
    totals = spending_cost(jnp.minimum(spent, budget)) - spending_cost(jnp.int32(0))
    for level, cost in enumerate(costs[1:], 1):
        for node in range(env.num_nodes):
            totals += cost[node] * (rows[:, node] == level).astype(np.float32)
    # A trace of a price breaks ties toward less energy.
    totals += jnp.abs(totals) * (spent * np.float32(1e-3 / env.energy_buffer))
    best = near_least(jnp.where(spent <= budget, totals, jnp.inf))
    return each_node(
        lambda node: lookup(actions, best * env.num_nodes + node), node_ids(len(rows.T))
    )


def _by_marginal_gain(
    levels: np.ndarray,
    costs: list[Array],
    budget: Array,
    is_within: Callable[[Array, Array], Array],
) -> Array:
    """Finds the lowest price at which demand is met, then serves the nodes at the margin in turn."""

    def demand(price: Array) -> Array:
        least, units = costs[0], jnp.zeros(len(costs[0]), jnp.int32)
        for level, cost in zip(levels[1:], costs[1:]):
            cost += price * np.float32(level)
            better = (cost < least) & (level <= budget)
            least, units = jnp.where(better, cost, least), jnp.where(better, level, units)
        return units

    def halve(_: Array, prices: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = prices
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        met = is_within(demand(middle).sum(dtype=jnp.int32), middle)
        return jnp.where(met, low, middle), jnp.where(met, middle, high)

    gains = sum((jnp.maximum(-cost, 0) for cost in costs[1:]), costs[0])
    top = gains.max() + 1e-9
    low, high = lax.fori_loop(0, _HALVINGS, halve, (top * 2.0**-20, top))
    sure, wanted = demand(high), demand(low)
    spent = sure.sum(dtype=jnp.int32) + jnp.cumsum(wanted - sure, dtype=jnp.int32)
    return jnp.where(is_within(spent, high), wanted, sure)
