"""Allocation by marginal gain for a large system: Lagrangian relaxation with a bisected price.

At a price p, each node demands the level T that minimises cost(T) + p * T. Bisection finds the
lowest p at which the total demand is within the budget and the marginal spending cost is at most p.
A greedy step or two then uses what is left.

The first axis of an array is the node, and has length 1 in values that all nodes share.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import loops, selection
from esjax.arrays.batch_last import accumulate, fold, lanes_last
from esjax.arrays.fusion import materialize
from esjax.arrays.rows import places

_TOP_UPS = 2  # greedy steps, for the energy that the bisection leaves unspent
_HALVINGS = 12  # steps of the bisection, over prices that span a factor of 2^20
_ROUGH_HALVINGS = 8
_SELECTION_HALVINGS = 6  # for the price at which the senders are chosen


class AllocationProblem(NamedTuple):
    """The options of each node. The levels are a list, or an array axis before the node's."""

    levels: Any  # the amounts
    costs: Any  # the change in the node's cost at each level
    budget: Array
    spending_cost: Callable[[Array], Array]  # a pytree

    def each_level(self, function: Callable[[Array, Array], Array]) -> Any:
        """`function(level, cost)` for each level."""
        if isinstance(self.costs, list):
            return list(map(function, self.levels, self.costs))
        return jax.vmap(function)(self.levels, self.costs)

    def cheapest(self, function: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """The least of `function(level, cost)` and its level. It is taken to be 0 at level 0."""
        if isinstance(self.costs, list):
            values = self.each_level(function)
            return loops.min_with_label(
                [jnp.zeros_like(values[0]), *values], [np.int32(0), *self.levels]
            )
        least, level = loops.min_with_label(self.each_level(function), self.levels)
        return jnp.minimum(least, 0), jnp.where(least < 0, level, 0)

    def affordable(self) -> "AllocationProblem":
        """The same problem, with an infinite cost for each level that alone passes the budget."""
        costs = self.each_level(lambda x, cost: jnp.where(x <= self.budget, cost, jnp.inf))
        return self._replace(costs=materialize(costs))

    def demand(self, price: Array) -> Array:
        """Each node's best level at this price."""
        return self.cheapest(lambda level, cost: cost + price * level.astype(np.float32))[1]

    def last_price(self, spent: Array) -> Array:
        """The marginal spending cost of the last of these units."""
        return self.spending_cost(spent) - self.spending_cost(spent - 1)

    def is_within(self, spent: Array, price: Array) -> Array:
        """Whether this total is affordable, and its last unit costs at most `price`."""
        return (spent <= self.budget) & (self.last_price(spent) <= price)


def by_marginal_gain(problem: AllocationProblem, *, rough: bool) -> Array:
    """The amount for each node. `rough` bisects less finely, and skips the greedy steps."""
    return _solved(functools.partial(_split, rough=rough), problem)


def with_senders_only(problem: AllocationProblem, count: int) -> AllocationProblem:
    """The problem in which only `count` nodes can send: those that gain most at the market price.

    Selecting them at each step of the bisection would be slow. So the price is estimated first, as
    if the turns went to a random few of the nodes that want one.
    """

    def surplus(problem: AllocationProblem) -> Array:
        problem = problem.affordable()
        price, _ = _bisect(problem, _SELECTION_HALVINGS, senders=count)
        net = problem.each_level(
            lambda x, cost: jnp.where(x > 0, cost + price * x.astype(np.float32), jnp.inf)
        )
        return -loops.min_with_label(net, problem.levels)[0]

    chosen = selection.top(_solved(surplus, problem), count)
    costs = problem.each_level(lambda x, cost: jnp.where(chosen | (x == 0), cost, jnp.inf))
    return problem._replace(costs=costs)


def _solved(function: Callable[[AllocationProblem], Array], problem: AllocationProblem) -> Array:
    """Calls `function` with the batch axis last, and without level 0, whose cost is always 0."""
    if len(problem.costs) > 1:
        problem = problem._replace(levels=problem.levels[1:], costs=problem.costs[1:])
    return lanes_last(function)(jax.tree.map(jnp.atleast_1d, problem))


def _bisect(
    problem: AllocationProblem, halvings: int, *, rough: bool = False, senders: int | None = None
) -> tuple[Array, Array]:
    """The lowest price found at which demand is met, and the ratio to it of the next one below."""
    gains = _sum(problem.each_level(lambda _, cost: jnp.maximum(-cost, 0)))
    top = materialize(fold(jnp.maximum, gains) + 1e-9)
    ratio: Any = jnp.float32(2.0**-20)  # the bracket's lower end over its upper end
    if rough:
        ratio = jnp.clip(problem.last_price(jnp.zeros_like(problem.budget)) / top, ratio, 1)

    def halve(prices: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], None]:
        high, ratio = prices[0], jnp.sqrt(prices[1])
        middle = high * ratio
        spent = fold(jnp.add, amounts := materialize(problem.demand(middle)))
        if senders is not None:
            wanting = jnp.maximum(fold(jnp.add, jnp.minimum(amounts, 1)), senders)
            spent = jnp.int32(jnp.float32(spent) * senders / jnp.float32(wanting) + 0.5)
        return (jnp.where(problem.is_within(spent, middle), middle, high), ratio), None

    lanes = jnp.broadcast_shapes(top.shape, *(x.shape for x in jax.tree.leaves(problem[2:])))
    return loops.scan(halve, (jnp.broadcast_to(top, lanes), ratio), places(halvings))[0]


def _split(problem: AllocationProblem, rough: bool) -> Array:
    """Bisects the price, and then serves the nodes that are indifferent at it, in order."""
    problem = problem.affordable()
    high, ratio = _bisect(problem, _ROUGH_HALVINGS if rough else _HALVINGS, rough=rough)
    sure, wanted = materialize((problem.demand(high), problem.demand(high * ratio)))
    spent = materialize(fold(jnp.add, sure)) + accumulate(jnp.add, wanted - sure)
    units = jnp.where(problem.is_within(spent, high), wanted, sure)
    if rough:
        return units
    return loops.scan(lambda units, _: (_top_up(problem, units), None), units, places(_TOP_UPS))[0]


def _top_up(problem: AllocationProblem, units: Array) -> Array:
    """Raises the level of the one node that gains most by it, if that is affordable and pays."""
    spent = materialize(fold(jnp.add, units))
    price = materialize(problem.last_price(spent))
    now = _sum(problem.each_level(lambda level, cost: jnp.where(units == level, cost, 0)))
    most = problem.budget - spent + units

    def loss(level: Array, cost: Array) -> Array:
        fits = (units < level) & (level <= most)
        return jnp.where(fits, price * (level - units).astype(np.float32) - (now - cost), 0)

    losses, targets = materialize(problem.cheapest(loss))
    least = materialize(fold(jnp.minimum, losses))
    ids = jax.lax.broadcasted_iota(jnp.int32, units.shape, 0)
    chosen = materialize(fold(jnp.minimum, jnp.where(losses == least, ids, len(units))))
    more = jnp.where((ids == chosen) & (losses < 0), targets - units, 0)
    extra = materialize(fold(jnp.add, more))
    gain = price * extra.astype(np.float32) - least
    pays = gain > problem.spending_cost(spent + extra) - problem.spending_cost(spent)
    return units + jnp.where(materialize(pays), more, 0)


def _sum(values: Any) -> Array:
    if isinstance(values, list):
        return functools.reduce(jnp.add, values)
    return loops.scan(lambda total, x: (total + x, None), jnp.zeros_like(values[0]), values)[0]
