"""Splitting energy when each node's cost depends on its own share alone."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import kernels, loops
from esjax.arrays.indexing import entry
from esjax.arrays.rows import each, places
from esjax.model.environment import Env, State
from esjax.policies import knapsack

_WRITTEN_LEVELS = 16  # with more, they are an axis of an array, or compiling takes minutes
_TOP_UPS = 2  # purchases from what is left when the last at the margin does not fit
_HALVINGS = 12  # of a range of prices that spans a factor of 2^20
_ROUGH_HALVINGS = 8


def allocate(
    env: Env,
    state: State,
    budget: Array,
    backlog_cost: Callable[[Any, Array], Array],
    own: tuple[Array, ...],
    spending_cost: Callable[[Array], Array],
    method: Literal["best", "rough", "in_turn"] = "best",
) -> Array:
    """The action with the least `sum of backlog_cost(own, backlog) + spending_cost(total)`.

    It spends at most `budget`. `own` holds rows, of which `backlog_cost` gets a node's entries.
    A small case is solved exactly. Otherwise energy goes to the purchases of the highest marginal
    gain, which takes `spending_cost` to be convex. Two faster methods suit a policy that can keep
    what is left: "rough" may miss a purchase at the margin, and with "in_turn" each node just buys
    what pays after those before it.
    """
    link, nodes, kinds = env.link, env.num_nodes, env.kinds(state)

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
        return mean - cost(0)

    menus = tuple(tuple(menu.tolist()) for menu in link.menus)
    if method == "best" and knapsack.is_small(menus, env.energy_buffer):

        def bits_for(node: int, amount: int) -> np.ndarray:
            return link.mean_bits[link.kinds_of(node), amount]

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
    if link.levels.shape[1] <= _WRITTEN_LEVELS:
        levels = [entry(column, kinds) for column in link.levels.T]
        costs = each(
            lambda *row: [option(x, *row) for x in link.level_bits.T], kinds, state.queues, *own
        )
    else:
        levels = entry(link.levels, kinds).T.reshape(link.levels.shape[1], -1)
        costs = kernels.once(option(link.level_bits, kinds, state.queues, *own))

    if method == "in_turn":
        return _in_turn(
            link.nodes, levels, costs, lambda x: jnp.where(x <= budget, spending_cost(x), jnp.inf)
        )

    def last_price(spent: Array) -> Array:
        return spending_cost(spent) - spending_cost(spent - 1)

    def is_within(spent: Array, price: Array) -> Array:
        return (spent <= budget) & (last_price(spent) <= price)

    def top_up(units: Array, _: Array) -> tuple[Array, None]:
        """Makes the one further purchase that gains most, among those that still fit."""
        spent = units.sum(dtype=jnp.int32)
        price = last_price(spent)
        now = _sum(
            _each_level(lambda level, cost: jnp.where(units == level, cost, 0), levels, costs)
        )

        def loss(level: Any, cost: Array) -> Array:
            fits = (units < level) & (spent + level - units <= budget)
            return jnp.where(fits, price * (level - units).astype(np.float32) - (now - cost), 0)

        losses, targets = loops.least(_each_level(loss, levels, costs), levels)
        gains, targets = -losses, jnp.where(losses < 0, targets, units)
        ids = places(nodes)
        chosen = jnp.where(gains == gains.max(), ids, nodes).min()  # argmax is not vectorised
        more = jnp.where(ids == chosen, targets - units, 0)
        extra = more.sum(dtype=jnp.int32)
        gain = gains.max() + price * extra.astype(np.float32)
        pays = gain > spending_cost(spent + extra) - spending_cost(spent)
        return units + jnp.where(pays, more, 0), None

    if method == "rough":
        first = last_price(jnp.int32(0))
        return _by_marginal_gain(levels, costs, budget, is_within, _ROUGH_HALVINGS, first)
    units = _by_marginal_gain(levels, costs, budget, is_within, _HALVINGS)
    return loops.scan(top_up, units, places(_TOP_UPS))[0]


def _each_level(function: Callable[[Any, Array], Array], levels: Any, costs: Any) -> Any:
    return (
        list(map(function, levels, costs)) if isinstance(costs, list) else function(levels, costs)
    )


def _sum(values: Any) -> Array:
    if isinstance(values, list):
        return functools.reduce(jnp.add, values)
    return loops.scan(lambda total, value: (total + value, None), 0 * values[0], values)[0]


def _in_turn(
    nodes: np.ndarray, levels: Any, costs: Any, spending_cost: Callable[[Array], Array]
) -> Array:
    def buy(spent: Array, own: Any) -> tuple[Array, Array]:
        totals = _each_level(lambda level, cost: cost + spending_cost(spent + level), *own)
        amount = kernels.once(loops.least(totals, own[0])[1])
        return spent + amount, amount

    rows = jax.tree.map(lambda x: (x + 0 * nodes[(None,) * (np.ndim(x) - 1)]).T, levels)
    return loops.along(buy, jnp.int32(0), (rows, jax.tree.map(jnp.transpose, costs)))[1]


def _by_marginal_gain(
    levels: Any,
    costs: Any,
    budget: Array,
    is_within: Callable[[Array, Array], Array],
    halvings: int,
    lowest: Any = 0.0,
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
    low, high = loops.scan(halve, (jnp.clip(lowest, top * 2.0**-20, top), top), places(halvings))[0]
    sure, wanted = demand(high), demand(low)
    spent = sure.sum(dtype=jnp.int32) + jnp.cumsum(wanted - sure, dtype=jnp.int32)
    return jnp.where(is_within(spent, high), wanted, sure)
