"""Splitting energy when each node's cost depends on its own share alone."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from esjax.arrays import fusion, loops
from esjax.arrays.batch_last import pinned
from esjax.arrays.indexing import entry
from esjax.model.environment import Env, State
from esjax.policies.allocation import knapsack
from esjax.policies.allocation.marginal_gain import Market, by_marginal_gain

_WRITTEN_LEVELS = 16  # with more, they are an axis of an array, or compiling takes minutes


def allocate(
    env: Env,
    state: State,
    budget: Array,
    backlog_cost: Callable[[Any, Array], Array],
    own: tuple[Array, ...],
    pricing: Callable[[Array, tuple[Array, ...]], Partial],
    method: Literal["best", "rough", "in_turn"] = "best",
) -> Array:
    """The action with the least `sum of backlog_cost(own, backlog) + spending_cost(total)`.

    It spends at most `budget`. `own` holds rows, of which `backlog_cost` gets a node's entries.
    `pricing(queues, own)` gives `spending_cost`, and so can share table reads with the split.
    A small case is solved exactly. Otherwise energy goes to the purchases of the highest marginal
    gain, which takes `spending_cost` to be convex. Two faster methods suit a policy that can keep
    what is left: "rough" may miss a purchase at the margin, and with "in_turn" each node just buys
    what pays after those before it.
    """
    link, kinds = env.link, env.kinds(state)

    def option(bits: np.ndarray, kind: Any, queue: Array, *own: Array) -> Array:
        """What a node's cost changes by if it buys these mean bits, which are given by kind."""
        whole, part = np.divmod(bits, 1)
        is_random = np.any(part)
        whole, part = entry(whole.astype(np.int32), kind), entry(part.astype(np.float32), kind)
        if bits.ndim > 1:
            whole, part = (x.T.reshape(bits.shape[1], -1) for x in (whole, part))

        def cost(bits: Any) -> Array:
            return backlog_cost(own, jnp.maximum(queue - bits, 0))

        mean = cost(whole) + part * (cost(whole + 1) - cost(whole)) if is_random else cost(whole)
        return mean - backlog_cost(own, queue)

    menus = tuple(tuple(menu.tolist()) for menu in link.menus)
    if method == "best" and knapsack.is_small(menus, env.energy_buffer):

        def bits_for(node: int, amount: int) -> np.ndarray:
            return link.mean_bits[link.kinds_of(node), amount]

        spending_cost = pricing(state.queues, own)
        rows = zip(env.channel(state), state.queues, *own)
        options = [
            [option(bits_for(node, amount), *row) for amount in menus[node]]
            for node, row in enumerate(rows)
        ]
        return knapsack.best_split(
            menus,
            env.energy_buffer,
            options,
            lambda spent: jnp.where(spent <= budget, spending_cost(spent), jnp.inf),
        )

    levels: Any  # (levels, nodes), as a list or an array; so is `costs`
    queues, own = pinned(state.queues), tuple(map(pinned, own))
    kinds = kinds if isinstance(kinds, np.ndarray) else pinned(kinds)
    spending_cost = pricing(queues, own)
    if link.levels.shape[1] <= _WRITTEN_LEVELS:
        levels = [entry(column, kinds) for column in link.levels.T]
        costs = [option(bits, kinds, queues, *own) for bits in link.level_bits.T]
    else:
        levels = entry(link.levels, kinds).T.reshape(link.levels.shape[1], -1)
        costs = fusion.materialize(option(link.level_bits, kinds, queues, *own))

    if method == "in_turn":
        return _in_turn(
            link.nodes, levels, costs, lambda x: jnp.where(x <= budget, spending_cost(x), jnp.inf)
        )

    return by_marginal_gain(Market(levels, costs, budget, spending_cost), rough=method == "rough")


def quadratic(first: Array, more: Array) -> Partial:
    """The `spending_cost` of `first * units + more * units^2`."""
    return Partial(_quadratic, first, more)


def _quadratic(first: Array, more: Array, spent: Array) -> Array:
    units = spent.astype(jnp.float32)
    return units * (first + more * units)


def _in_turn(
    nodes: np.ndarray, levels: Any, costs: Any, spending_cost: Callable[[Array], Array]
) -> Array:
    def buy(spent: Array, own: Any) -> tuple[Array, Array]:
        totals = jax.tree.map(lambda level, cost: cost + spending_cost(spent + level), *own)
        amount = fusion.materialize(loops.least(totals, own[0])[1])
        return spent + amount, amount

    rows = jax.tree.map(lambda x: (x + 0 * nodes[(None,) * (np.ndim(x) - 1)]).T, levels)
    return loops.along(buy, jnp.int32(0), (rows, jax.tree.map(jnp.transpose, costs)))[1]
