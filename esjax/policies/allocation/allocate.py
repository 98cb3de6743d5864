"""Separable resource allocation: the split that minimises a sum of costs, one for each node.

    minimise  sum_i backlog_cost_i(max(q_i - G_i(T_i), 0)) + spending_cost(sum_i T_i)
    subject to T within the budget.

This is a multiple-choice knapsack problem. MaxWeight and the priced policies solve it in each slot.
"""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import devices
from esjax.arrays.indexing import lookup, places
from esjax.model.budget import Budget
from esjax.model.environment import Env, State
from esjax.policies.allocation import knapsack, marginal_gain

Method = Literal["best", "rough", "in_turn"]


def allocate(
    env: Env,
    state: State,
    budget: Budget,
    backlog_cost: Callable[[tuple[Array, ...], Array], Array],
    own: tuple[Array, ...],
    spending_cost: Callable[[Array], Array],
    method: Method = "best",
) -> Array:
    """The action with the least `sum of backlog_cost(own, backlog) + spending_cost(total)`.

    Args:
      env: the system.
      state: its state.
      budget: the energy that may be spent. All of the slot's turns must be left in it.
      backlog_cost: one node's cost of each of several backlogs, given its entries of `own`.
      own: rows with a parameter for each node.
      spending_cost: the cost of the total energy, which must be convex.
      method: "best" is exact for a small system, and otherwise allocates by marginal gain. "rough"
        is faster, and may miss the last increment. "in_turn" serves one node at a time.
    """

    def changes(bits: np.ndarray, curve: Array, queue: Array, own: tuple[Array, ...]) -> Array:
        """How one node's expected cost changes under each option, whose mean bits are by curve."""

        def cost(sent: Array) -> Array:
            return backlog_cost(own, jnp.maximum(queue - sent, 0))

        whole = lookup(bits.astype(np.int32), curve)
        mean = cost(whole)
        if env.link.is_random:
            mean += lookup((bits % 1).astype(np.float32), curve) * (cost(whole + 1) - mean)
        return mean - backlog_cost(own, queue)

    def within_budget(spent: Array) -> Array:
        return jnp.where(spent <= budget.energy, spending_cost(spent), jnp.inf)

    def split(env: Env) -> Array:
        link, queues = env.link, state.queues
        if method == "best" and knapsack.totals(env):
            offsets, options = env.curve_offsets(state), []
            for node, menu in enumerate(link.menus):
                bits = link.mean_bits[link.curves_of(node)][:, menu]
                parameters = tuple(row[node] for row in own)
                options.append(changes(bits, offsets[node], queues[node], parameters))
            return knapsack.best_split(env, options, within_budget)

        if link.levels.shape[1] == 1:
            return jnp.zeros(env.num_nodes, jnp.int32)
        curves = jnp.asarray(env.curve_indices(state))
        costs = jax.vmap(changes, (None, 0, 0, 0))(link.level_bits[:, 1:], curves, queues, own)
        if env.member is not None:  # a joined link pads its rows, which must not move the prices
            count = env.per_member(lambda member: member.link.levels.shape[1] - 1)
            costs = jnp.where(places(costs.shape[1])[None] < count, costs, jnp.inf)
        levels = lookup(link.levels[:, 1:], curves)
        problem = marginal_gain.AllocationProblem(levels, costs, budget.energy, spending_cost)
        if env.max_senders is not None:
            problem = marginal_gain.with_senders_only(problem, env.max_senders)
        if method == "in_turn":
            return _in_turn(problem._replace(spending_cost=within_budget))
        return marginal_gain.by_marginal_gain(problem, rough=method == "rough")

    # Each member of a stack is served by the method that it would get alone.
    return env.by_kind(knapsack.kind, split)


def quadratic(first: Array, more: Array) -> Callable[[Array], Array]:
    """The `spending_cost` of `first * units + more * units^2`."""

    def cost(spent: Array) -> Array:
        units = spent.astype(jnp.float32)
        return units * (first + more * units)

    return cost


def _in_turn(problem: marginal_gain.AllocationProblem) -> Array:
    """Each node takes its best level, given what the nodes before it have spent."""

    def buy(spent: Array, options: tuple[Array, Array]) -> tuple[Array, Array]:
        levels, costs = (jnp.pad(row, (1, 0)) for row in options)
        amount = lookup(levels, jnp.argmin(costs + problem.spending_cost(spent + levels)))
        return spent + amount, amount

    options = problem.levels, problem.costs
    return lax.scan(buy, jnp.int32(0), options, unroll=devices.unroll())[1]
