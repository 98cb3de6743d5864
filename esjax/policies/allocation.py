"""Separable resource allocation: the split that minimises a sum of costs, one for each node.

    minimise  sum_i backlog_cost_i(max(q_i - G_i(T_i), 0)) + spending_cost(sum_i T_i)

over the amounts of energy T, within a budget. MaxWeight and the priced policies solve this
multiple-choice knapsack problem in each slot. A small system is solved exactly by dynamic
programming, and a large one by Lagrangian relaxation, which is allocation by marginal gain.

A *level* is an amount that sends more bits than any smaller one. A node's *menu* lists the amounts
that are a level in any state of its channel, and its *curve* is its row in the tables of bits.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import devices, selection
from esjax.arrays.indexing import lookup, places
from esjax.model.environment import Env, State

Method = Literal["best", "rough", "in_turn"]
Cost = Callable[[Array], Array]
_Used = tuple[int, int]  # the energy spent, and the number of senders if that is capped

_MOST_NODES, _MOST_MOVES = 8, 200  # of a small system, whose dynamic program is fully unrolled
_TOP_UPS = 2  # greedy steps, for the energy that the bisection leaves unspent
_HALVINGS, _ROUGH_HALVINGS = 12, 8  # steps of the bisection, over prices that span a factor of 2^20
_SELECTION_HALVINGS = 6  # for the price at which the senders are chosen


def allocate(
    env: Env,
    state: State,
    budget: Array,
    backlog_cost: Callable[[tuple[Array, ...], Array], Array],
    parameters: tuple[Array, ...],
    spending_cost: Cost,
    method: Method = "best",
) -> Array:
    """The energy for each node that gives the least cost of backlogs and spending: (nodes,) int32.

    Args:
      env: the system.
      state: its state.
      budget: the energy that may be spent.
      backlog_cost: one node's cost of each of several backlogs, given its own `parameters`.
      parameters: arrays with an entry for each node.
      spending_cost: the cost of the total energy, which must be convex.
      method: "best" is exact for a small system, and otherwise allocates by marginal gain. "rough"
        is faster, and may miss the last increment. "in_turn" serves one node at a time.
    """

    def cost_changes(
        bits: np.ndarray, curve: Array, queue: Array, node_parameters: tuple[Array, ...]
    ) -> Array:
        """How one node's expected cost changes if it sends each of the mean `bits[curve]`."""
        whole_bits = lookup(bits.astype(np.int32), curve)
        cost = backlog_cost(node_parameters, jnp.maximum(queue - whole_bits, 0))
        if env.link.is_random:  # the fraction is the chance of one more bit
            cost_above = backlog_cost(node_parameters, jnp.maximum(queue - whole_bits - 1, 0))
            cost += lookup((bits % 1).astype(np.float32), curve) * (cost_above - cost)
        return cost - backlog_cost(node_parameters, queue)

    def cost_within_budget(spent: Array) -> Array:
        return jnp.where(spent <= budget, spending_cost(spent), jnp.inf)

    def split(env: Env) -> Array:
        """The amounts: by the exact knapsack if the system is small, or else by a `_Market`."""
        link, queues = env.link, state.queues
        if method == "best" and knapsack_totals(env):
            offsets, by_node = env.curve_offsets(state), []
            for node, menu in enumerate(link.menus):
                bits = link.mean_bits[link.curves_of(node)][:, menu]
                node_parameters = tuple(row[node] for row in parameters)
                by_node.append(cost_changes(bits, offsets[node], queues[node], node_parameters))
            return _solve_knapsack(env, by_node, cost_within_budget)

        if link.levels.shape[1] == 1:  # the only level is 0, which the market's tables leave out
            return jnp.zeros(env.num_nodes, jnp.int32)
        curves = jnp.asarray(env.curve_indices(state))
        each_node = jax.vmap(cost_changes, in_axes=(None, 0, 0, 0))
        costs = each_node(link.level_bits[:, 1:], curves, queues, parameters)
        if env.member is not None:  # a stack pads its rows of levels, which must not move the price
            num_options = env.per_member(lambda member: member.link.levels.shape[1] - 1)
            costs = jnp.where(places(costs.shape[1])[None] < num_options, costs, jnp.inf)
        market = _Market(lookup(link.levels[:, 1:], curves), costs, budget, spending_cost)
        if env.max_senders is not None:
            market = market.with_senders_only(env.max_senders)
        if method == "in_turn":
            return market._replace(spending_cost=cost_within_budget).serve_in_turn()
        return market.affordable().serve_by_marginal_gain(rough=method == "rough")

    def menus_if_small(env: Env) -> tuple[bytes, ...] | None:
        return tuple(menu.tobytes() for menu in env.link.menus) if knapsack_totals(env) else None

    # Each member of a stack is served by the method that it would get alone.
    return env.by_kind(menus_if_small, split)


def quadratic(slope: Array, curvature: Array) -> Cost:
    """The `spending_cost` of `slope * units + curvature * units^2`."""
    return lambda units: jnp.float32(units) * (slope + curvature * jnp.float32(units))


def knapsack_totals(env: Env) -> list[int]:
    """Every total that a split can spend, rising. It is empty if the system is not small."""
    stages = _knapsack_stages(env)
    return sorted({spent for _, _, (spent, _) in stages[-1]}) if stages else []


def _knapsack_stages(env: Env) -> list[list[tuple[_Used, int, _Used]]]:
    """The moves of the dynamic program for each node, or nothing if there are too many.

    A move is (what the earlier nodes have used, a place in this node's menu, what is then used).
    """
    # The choices of all nodes must fit in the one int32 of a `_Split`.
    if env.num_nodes > _MOST_NODES or sum(map(_place_bits, env.link.menus)) >= 32:
        return []
    reachable, stages = [(0, 0)], []
    for menu in env.link.menus:
        moves = []
        for spent, senders in reachable:
            for place, amount in enumerate(menu.tolist()):
                # Without a cap the senders are not counted, so they stay at 0.
                senders_after = senders + 1 if amount and env.max_senders else senders
                if spent + amount <= env.link.battery and senders_after <= (env.max_senders or 0):
                    moves.append(((spent, senders), place, (spent + amount, senders_after)))
        stages.append(moves)
        if sum(map(len, stages)) > _MOST_MOVES:
            return []
        reachable = sorted({after for _, _, after in moves})
    return stages


def _place_bits(menu: np.ndarray) -> int:
    """How many bits it takes to write a place in the menu."""
    return (len(menu) - 1).bit_length()


class _Split(NamedTuple):
    """A choice for each of the first few nodes, and its cost."""

    cost: Array
    choices: Array  # int32: each node's place in its menu, shifted in from the right

    def or_cheaper(self, other: "_Split") -> "_Split":
        """This split, or the other one if that costs strictly less."""
        return jax.tree.map(functools.partial(jnp.where, other.cost < self.cost), other, self)


def _solve_knapsack(env: Env, costs: list[Array], spending_cost: Cost) -> Array:
    """The amounts with the least `sum of costs[node][place in its menu] + spending_cost(total)`.

    With best_i(s) the least cost at which the first i nodes use exactly s,

        best_i(s) = min over amounts T of  best_{i-1}(s - T) + cost_i(T).

    Ties go to the split that spends least.
    """
    best = {(0, 0): _Split(jnp.float32(0), jnp.int32(0))}
    for menu, own_costs, moves in zip(env.link.menus, costs, _knapsack_stages(env)):
        earlier, best = best, {}
        for before, place, after in moves:
            cost, choices = earlier[before]
            split = _Split(cost + own_costs[place], (choices << _place_bits(menu)) + place)
            best[after] = best[after].or_cheaper(split) if after in best else split
    finals = [
        _Split(cost + spending_cost(jnp.int32(spent)), choices)
        for (spent, _), (cost, choices) in sorted(best.items())
    ]
    choices, amounts = functools.reduce(_Split.or_cheaper, finals).choices, []
    for menu in reversed(env.link.menus):  # the last node's place is in the lowest bits
        amounts.append(lookup(menu, choices & (2 ** _place_bits(menu) - 1)))
        choices >>= _place_bits(menu)
    return jnp.stack(amounts[::-1])


class _Market(NamedTuple):
    """Nodes that buy energy. At a price p, each demands the level T of least `cost(T) + p * T`.

    The market *clears* at a price if the total demand is within the budget, and the marginal
    spending cost is at most that price. Each node may also buy nothing, which costs nothing.
    """

    levels: Array  # (nodes, options) int32, rising
    costs: Array  # (nodes, options) the change in the node's cost; infinite if ruled out
    budget: Array
    spending_cost: Cost

    def serve_in_turn(self) -> Array:
        """The amounts if each node takes its best level, given what those before it have spent."""

        def buy(spent: Array, options: tuple[Array, Array]) -> tuple[Array, Array]:
            levels, costs = (jnp.pad(row, (1, 0)) for row in options)  # the option to buy nothing
            amount = lookup(levels, jnp.argmin(costs + self.spending_cost(spent + levels)))
            return spent + amount, amount

        return lax.scan(buy, jnp.int32(0), (self.levels, self.costs), unroll=devices.unroll())[1]

    def serve_by_marginal_gain(self, rough: bool) -> Array:
        """The amounts at the clearing price. `rough` bisects less, and skips the greedy steps."""
        price, ratio = self.bisect(_ROUGH_HALVINGS if rough else _HALVINGS, rough=rough)
        # The nodes that want more at the next lower price get it in order, while the market clears.
        at_price, below_price = self.demand(price)[0], self.demand(price * ratio)[0]
        spent = at_price.sum(dtype=jnp.int32) + lax.cumsum(below_price - at_price)
        amounts = jnp.where(self.clears(spent, price), below_price, at_price)
        if rough:
            return amounts
        unroll = devices.unroll()
        return lax.fori_loop(0, _TOP_UPS, lambda _, x: self.top_up(x), amounts, unroll=unroll)

    def affordable(self) -> Self:
        """The market without the levels that pass the budget by themselves."""
        return self._replace(costs=jnp.where(self.levels <= self.budget, self.costs, jnp.inf))

    def with_senders_only(self, count: int) -> Self:
        """The market in which only `count` nodes can buy: those that gain most at its price.

        Selecting them at each step of the bisection would be slow. So the price is estimated
        first, as if a random `count` of the nodes that want energy were served.
        """
        market = self.affordable()
        price, _ = market.bisect(_SELECTION_HALVINGS, senders=count)
        net_costs = market.costs + price * market.levels.astype(jnp.float32)
        surplus = -jnp.where(market.levels > 0, net_costs, jnp.inf).min(1)
        is_open = selection.top(surplus, count)[:, None] | (self.levels == 0)
        return self._replace(costs=jnp.where(is_open, self.costs, jnp.inf))

    def demand(self, price: Array) -> tuple[Array, Array]:
        """Each node's best level at this price, and its net cost there. Both are (nodes,)."""

        def consider(best: tuple[Array, Array], option: tuple[Array, Array]) -> tuple[tuple, None]:
            (chosen, least), (level, cost) = best, option
            net = cost + price * level.astype(jnp.float32)
            return (jnp.where(net < least, level, chosen), jnp.where(net < least, net, least)), None

        idle = jnp.zeros(len(self.costs), jnp.int32), jnp.zeros(len(self.costs), jnp.float32)
        return lax.scan(consider, idle, (self.levels.T, self.costs.T), unroll=devices.unroll())[0]

    def marginal_cost(self, spent: Array) -> Array:
        """The spending cost of the last of these units."""
        return self.spending_cost(spent) - self.spending_cost(spent - 1)

    def clears(self, spent: Array, price: Array) -> Array:
        """Whether this total is affordable, and its last unit costs at most `price`."""
        return (spent <= self.budget) & (self.marginal_cost(spent) <= price)

    def bisect(self, halvings: int, rough: bool = False, senders: int = 0) -> tuple[Array, Array]:
        """Brackets the lowest price at which the market clears, by bisection on a log scale.

        It returns the upper end, which clears, and the ratio of the lower end to it. With
        `senders`, demand is scaled down as if only so many of the buyers were served.
        """
        highest = jnp.maximum(-self.costs, 0).sum(1).max() + 1e-9  # no node buys at this price
        ratio = jnp.float32(2.0**-20)
        if rough:  # no price below the marginal cost at 0 clears, so the bracket can start there
            ratio = jnp.clip(self.marginal_cost(jnp.int32(0)) / highest, ratio, 1)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            high, ratio = bracket
            ratio = jnp.sqrt(ratio)
            middle = high * ratio
            amounts, _ = self.demand(middle)
            spent = amounts.sum(dtype=jnp.int32)
            if senders:
                buyers = jnp.maximum(jnp.sum(amounts > 0), senders)
                spent = jnp.int32(jnp.float32(spent) * senders / jnp.float32(buyers) + 0.5)
            return jnp.where(self.clears(spent, middle), middle, high), ratio

        return lax.fori_loop(0, halvings, halve, (highest, ratio), unroll=devices.unroll())

    def top_up(self, amounts: Array) -> Array:
        """Raises the amount of the one node that gains most by it, if that fits and pays."""
        spent, rises = amounts.sum(dtype=jnp.int32), self.levels - amounts[:, None]
        price = self.marginal_cost(spent)
        # A second market offers each node the rises from its present level to the higher ones.
        cost_now = jnp.where(rises == 0, self.costs, 0).sum(1, keepdims=True)
        fits = (rises > 0) & (rises <= self.budget - spent)
        upgrades = self._replace(
            levels=rises, costs=jnp.where(fits, self.costs - cost_now, jnp.inf)
        )
        best_rises, net_costs = upgrades.demand(price)
        best_node = lax.argmin(net_costs, 0, jnp.int32)
        added = jnp.where(places(len(amounts)) == best_node, best_rises, 0)
        added_units = added.sum(dtype=jnp.int32)
        # The net cost took the energy at a flat price. Take that out, and compare the true cost.
        gain = price * added_units.astype(jnp.float32) - net_costs.min()
        pays = gain > self.spending_cost(spent + added_units) - self.spending_cost(spent)
        return amounts + jnp.where(pays, added, 0)
