"""Separable resource allocation: the split that minimises a sum of costs, one for each node.

    minimise  sum_i backlog_cost_i(max(q_i - G_i(T_i), 0)) + spending_cost(sum_i T_i)
    subject to T within the budget.

This is a multiple-choice knapsack problem. MaxWeight and the priced policies solve it in each slot.
"""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from esjax.arrays import fusion, loops
from esjax.arrays.batch_last import materialize_row
from esjax.arrays.indexing import entry
from esjax.model.budget import Budget
from esjax.model.environment import Env, State
from esjax.policies.allocation import knapsack
from esjax.policies.allocation.marginal_gain import (
    AllocationProblem,
    by_marginal_gain,
    with_senders_only,
)

_WRITTEN_LEVELS = 16  # more levels than this become an array axis, or compiling takes minutes


def allocate(
    env: Env,
    state: State,
    budget: Budget,
    backlog_cost: Callable[[Any, Array], Array],
    own: tuple[Array, ...],
    pricing: Callable[[Array, tuple[Array, ...]], Partial],
    method: Literal["best", "rough", "in_turn"] = "best",
) -> Array:
    """The action with the least `sum of backlog_cost(own, backlog) + spending_cost(total)`.

    Args:
      env: the system.
      state: its state.
      budget: the energy that may be spent. All of the slot's turns must be left in it.
      backlog_cost: a node's cost of a backlog, given that node's entries of `own`.
      own: rows with a parameter for each node.
      pricing: `pricing(queues, own)` returns `spending_cost`, which must be convex. It is a
        callback so that it can share table reads with the allocation.
      method: "best" is exact for a small system, and otherwise allocates by marginal gain. "rough"
        is faster, and may miss the last increment. With "in_turn", each node takes its best level
        given what the nodes before it have spent.
    """
    link, curves = env.link, env.curve_indices(state)

    def option(bits: np.ndarray, curve: Any, queue: Array, *own: Array) -> Array:
        """The expected change in a node's cost if it sends these mean bits, given by curve."""
        whole, part = np.divmod(bits, 1)
        is_random = np.any(part)
        whole, part = entry(whole.astype(np.int32), curve), entry(part.astype(np.float32), curve)
        if bits.ndim > 1:
            whole, part = (x.T.reshape(bits.shape[1], -1) for x in (whole, part))

        def cost(bits: Any) -> Array:
            return backlog_cost(own, jnp.maximum(queue - bits, 0))

        mean = cost(whole) + part * (cost(whole + 1) - cost(whole)) if is_random else cost(whole)
        return mean - backlog_cost(own, queue)

    def within_budget(spent: Array) -> Array:
        return jnp.where(spent <= budget.energy, spending_cost(spent), jnp.inf)

    if method == "best" and knapsack.totals(env):

        def bits_for(node: int, amount: int) -> np.ndarray:
            return link.mean_bits[link.curves_of(node), amount]

        spending_cost = pricing(state.queues, own)
        rows = zip(env.curve_offsets(state), state.queues, *own)
        options = [
            [option(bits_for(node, amount), *row) for amount in link.menus[node].tolist()]
            for node, row in enumerate(rows)
        ]
        return knapsack.best_split(env, options, within_budget)

    levels: Any  # (levels, nodes), as a list or an array; so is `costs`
    queues, own = materialize_row(state.queues), tuple(map(materialize_row, own))
    curves = curves if isinstance(curves, np.ndarray) else materialize_row(curves)
    spending_cost = pricing(queues, own)
    if link.levels.shape[1] <= _WRITTEN_LEVELS:
        levels = [entry(column, curves) for column in link.levels.T]
        costs = [option(bits, curves, queues, *own) for bits in link.level_bits.T]
    else:
        levels = entry(link.levels, curves).T.reshape(link.levels.shape[1], -1)
        per_node = (row[None] for row in (queues, *own))
        costs = fusion.materialize(option(link.level_bits, curves, *per_node))

    problem = AllocationProblem(levels, costs, budget.energy, spending_cost)
    if env.max_senders is not None:
        problem = with_senders_only(problem, env.max_senders)
    if method == "in_turn":
        return _in_turn(link.nodes, levels, problem.costs, within_budget)
    return by_marginal_gain(problem, rough=method == "rough")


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
        amount = fusion.materialize(loops.min_with_label(totals, own[0])[1])
        return spent + amount, amount

    rows = jax.tree.map(lambda x: (x + 0 * nodes[(None,) * (np.ndim(x) - 1)]).T, levels)
    return loops.scan_row(buy, jnp.int32(0), (rows, jax.tree.map(jnp.transpose, costs)))[1]
