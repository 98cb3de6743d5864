"""The split of a large system: energy goes to the purchases of the highest marginal gain.

Arrays here have the node as their first axis, of length 1 in what is common to all nodes.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import loops
from esjax.arrays.batch_last import accumulate, fold, lanes_last
from esjax.arrays.fusion import materialize
from esjax.arrays.rows import places

_TOP_UPS = 2  # purchases from what is left when the last at the margin does not fit
_HALVINGS = 12  # of a range of prices that spans a factor of 2^20
_ROUGH_HALVINGS = 8


class Market(NamedTuple):
    """What each node may buy. The levels are a list, or an axis before the node's."""

    levels: Any  # the amounts
    costs: Any  # what each changes the node's cost by
    budget: Array
    spending_cost: Callable[[Array], Array]  # a pytree

    def each_level(self, function: Callable[[Array, Array], Array]) -> Any:
        if isinstance(self.costs, list):
            return list(map(function, self.levels, self.costs))
        return jax.vmap(function)(self.levels, self.costs)

    def cheapest(self, function: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """The least of `function(level, cost)` and its level. It is taken to be 0 at level 0."""
        if isinstance(self.costs, list):
            values = self.each_level(function)
            return loops.least([jnp.zeros_like(values[0]), *values], [np.int32(0), *self.levels])
        least, level = loops.least(self.each_level(function), self.levels)
        return jnp.minimum(least, 0), jnp.where(least < 0, level, 0)

    def last_price(self, spent: Array) -> Array:
        return self.spending_cost(spent) - self.spending_cost(spent - 1)

    def is_within(self, spent: Array, price: Array) -> Array:
        return (spent <= self.budget) & (self.last_price(spent) <= price)


def by_marginal_gain(market: Market, *, rough: bool) -> Array:
    """The amounts, for a convex `spending_cost`. A rough split may miss the last purchase."""
    if len(market.costs) > 1:
        market = market._replace(levels=market.levels[1:], costs=market.costs[1:])
    return lanes_last(functools.partial(_split, rough=rough))(jax.tree.map(jnp.atleast_1d, market))


def _split(market: Market, rough: bool) -> Array:
    """Finds the lowest price at which demand is met, then serves those at the margin in turn."""
    costs = market.each_level(lambda x, cost: jnp.where(x <= market.budget, cost, jnp.inf))
    market = market._replace(costs=materialize(costs))
    gains = _sum(market.each_level(lambda _, cost: jnp.maximum(-cost, 0)))
    top = materialize(fold(jnp.maximum, gains) + 1e-9)
    ratio: Any = jnp.float32(2.0**-20)  # of the lowest price that is left to the highest
    if rough:
        ratio = jnp.clip(market.last_price(jnp.zeros_like(market.budget)) / top, ratio, 1)

    def demand(price: Array) -> Array:
        return market.cheapest(lambda level, cost: cost + price * level.astype(np.float32))[1]

    def halve(prices: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        high, ratio = prices[0], jnp.sqrt(prices[1])
        middle = high * ratio
        met = market.is_within(fold(jnp.add, materialize(demand(middle))), middle)
        return (jnp.where(met, middle, high), ratio), None

    lanes = jnp.broadcast_shapes(top.shape, *(x.shape for x in jax.tree.leaves(market[2:])))
    halvings = places(_ROUGH_HALVINGS if rough else _HALVINGS)
    high, ratio = loops.scan(halve, (jnp.broadcast_to(top, lanes), ratio), halvings)[0]
    sure, wanted = materialize((demand(high), demand(high * ratio)))
    spent = materialize(fold(jnp.add, sure)) + accumulate(jnp.add, wanted - sure)
    units = jnp.where(market.is_within(spent, high), wanted, sure)
    if rough:
        return units
    return loops.scan(lambda units, _: (_top_up(market, units), None), units, places(_TOP_UPS))[0]


def _top_up(market: Market, units: Array) -> Array:
    """Makes the one further purchase that gains most, among those that still fit."""
    spent = materialize(fold(jnp.add, units))
    price = materialize(market.last_price(spent))
    now = _sum(market.each_level(lambda level, cost: jnp.where(units == level, cost, 0)))
    most = market.budget - spent + units

    def loss(level: Array, cost: Array) -> Array:
        fits = (units < level) & (level <= most)
        return jnp.where(fits, price * (level - units).astype(np.float32) - (now - cost), 0)

    losses, targets = materialize(market.cheapest(loss))
    least = materialize(fold(jnp.minimum, losses))
    ids = jax.lax.broadcasted_iota(jnp.int32, units.shape, 0)
    chosen = materialize(fold(jnp.minimum, jnp.where(losses == least, ids, len(units))))
    more = jnp.where((ids == chosen) & (losses < 0), targets - units, 0)
    extra = materialize(fold(jnp.add, more))
    gain = price * extra.astype(np.float32) - least
    pays = gain > market.spending_cost(spent + extra) - market.spending_cost(spent)
    return units + jnp.where(materialize(pays), more, 0)


def _sum(values: Any) -> Array:
    if isinstance(values, list):
        return functools.reduce(jnp.add, values)
    return loops.scan(lambda total, x: (total + x, None), jnp.zeros_like(values[0]), values)[0]
