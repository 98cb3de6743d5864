"""Allocation by marginal gain for a large system: Lagrangian relaxation with a bisected price.

At a price p, each node demands the level T that minimises cost(T) + p * T. Bisection finds the
lowest p at which the total demand is within the budget and the marginal spending cost is at most p.
A greedy step or two then uses what is left.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from esjax.arrays import devices, selection
from esjax.arrays.indexing import places

_TOP_UPS = 2  # greedy steps, for the energy that the bisection leaves unspent
_HALVINGS = 12  # steps of the bisection, over prices that span a factor of 2^20
_ROUGH_HALVINGS = 8
_SELECTION_HALVINGS = 6  # for the price at which the senders are chosen


class AllocationProblem(NamedTuple):
    """The options of each node, besides that of spending nothing, which costs nothing."""

    levels: Array  # (nodes, options) the amounts, rising
    costs: Array  # (nodes, options) the change in the node's cost
    budget: Array
    spending_cost: Callable[[Array], Array]

    def affordable(self) -> "AllocationProblem":
        """The same problem, with an infinite cost for each level that alone passes the budget."""
        return self._replace(costs=jnp.where(self.levels <= self.budget, self.costs, jnp.inf))

    def cheapest(self, price: Array) -> tuple[Array, Array]:
        """Each node's least cost with its energy at this price, and the first level with it."""

        def lesser(best: tuple[Array, Array], option: tuple[Array, Array]) -> tuple[Any, None]:
            (least, chosen), (cost, level) = best, option
            net = cost + price * level.astype(jnp.float32)
            return (jnp.where(net < least, net, least), jnp.where(net < least, level, chosen)), None

        idle = jnp.zeros(len(self.costs), jnp.float32), jnp.zeros(len(self.costs), jnp.int32)
        return lax.scan(lesser, idle, (self.costs.T, self.levels.T), unroll=devices.unroll())[0]

    def demand(self, price: Array) -> Array:
        """Each node's best level at this price."""
        return self.cheapest(price)[1]

    def last_price(self, spent: Array) -> Array:
        """The marginal spending cost of the last of these units."""
        return self.spending_cost(spent) - self.spending_cost(spent - 1)

    def is_within(self, spent: Array, price: Array) -> Array:
        """Whether this total is affordable, and its last unit costs at most `price`."""
        return (spent <= self.budget) & (self.last_price(spent) <= price)


def by_marginal_gain(problem: AllocationProblem, *, rough: bool) -> Array:
    """The amount for each node. `rough` bisects less finely, and skips the greedy steps."""
    problem = problem.affordable()
    high, ratio = _bisect(problem, _ROUGH_HALVINGS if rough else _HALVINGS, rough=rough)
    # The nodes whose demand changes within the last bracket are served in order.
    sure, wanted = problem.demand(high), problem.demand(high * ratio)
    spent = sure.sum(dtype=jnp.int32) + lax.cumsum(wanted - sure)
    units = jnp.where(problem.is_within(spent, high), wanted, sure)
    if rough:
        return units
    return lax.fori_loop(
        0, _TOP_UPS, lambda _, x: _top_up(problem, x), units, unroll=devices.unroll()
    )


def with_senders_only(problem: AllocationProblem, count: int) -> AllocationProblem:
    """The problem in which only `count` nodes can send: those that gain most at the market price.

    Selecting them at each step of the bisection would be slow. So the price is estimated first, as
    if the turns went to a random few of the nodes that want one.
    """
    market = problem.affordable()
    price, _ = _bisect(market, _SELECTION_HALVINGS, senders=count)
    net_costs = market.costs + price * market.levels.astype(jnp.float32)
    surplus = -jnp.where(market.levels > 0, net_costs, jnp.inf).min(1)
    is_open = selection.top(surplus, count)[:, None] | (problem.levels == 0)
    return problem._replace(costs=jnp.where(is_open, problem.costs, jnp.inf))


def _bisect(
    problem: AllocationProblem, halvings: int, *, rough: bool = False, senders: int | None = None
) -> tuple[Array, Array]:
    """The lowest price found at which demand is met, and the ratio to it of the next one below."""
    top = jnp.maximum(-problem.costs, 0).sum(1).max() + 1e-9
    ratio = jnp.float32(2.0**-20)  # the bracket's lower end over its upper end
    if rough:
        ratio = jnp.clip(problem.last_price(jnp.int32(0)) / top, ratio, 1)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        high, ratio = bracket[0], jnp.sqrt(bracket[1])
        middle = high * ratio
        amounts = problem.demand(middle)
        spent = amounts.sum(dtype=jnp.int32)
        if senders is not None:
            wanting = jnp.maximum(jnp.sum(amounts > 0), senders)
            spent = jnp.int32(jnp.float32(spent) * senders / jnp.float32(wanting) + 0.5)
        return jnp.where(problem.is_within(spent, middle), middle, high), ratio

    return lax.fori_loop(0, halvings, halve, (top, ratio), unroll=devices.unroll())


def _top_up(problem: AllocationProblem, units: Array) -> Array:
    """Raises the level of the one node that gains most by it, if that is affordable and pays."""
    spent, rises = units.sum(dtype=jnp.int32), problem.levels - units[:, None]
    price = problem.last_price(spent)
    now = jnp.where(rises == 0, problem.costs, 0).sum(1, keepdims=True)
    fits = (rises > 0) & (rises <= problem.budget - spent)
    upgrades = problem._replace(levels=rises, costs=jnp.where(fits, problem.costs - now, jnp.inf))
    losses, steps = upgrades.cheapest(price)
    is_chosen = places(len(units)) == lax.argmin(losses, 0, jnp.int32)
    more = jnp.where(is_chosen, steps, 0)
    extra = more.sum(dtype=jnp.int32)
    gain = price * extra.astype(jnp.float32) - losses.min()
    pays = gain > problem.spending_cost(spent + extra) - problem.spending_cost(spent)
    return units + jnp.where(pays, more, 0)
