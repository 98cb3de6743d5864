"""Action sets: the splits of the battery among the nodes that a controller can choose from."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax import numpy as jnp

from esjax.arrays import checks
from esjax.arrays.indexing import entry
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import Pytree
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.budget import Budget
from esjax.model.environment import Env, State, channel_states, check_env

Menus = Sequence[np.ndarray]  # for each node, the amounts that it may get, rising from 0


def count_splits(menus: Menus, budget: int, max_senders: int | None = None) -> int:
    """The number of rows that `splits` would give. A very large count is approximate."""
    ways = np.ones((1, 1))  # by the number of senders, if that is capped, and by the total spent
    for done, menu in enumerate(menus):
        sending = np.bincount(menu, menu > 0)
        if done and ways.size * len(sending) > 1e9:  # too long to work out, and too many to list
            return int(ways.sum()) * len(menu)
        more = np.stack([np.convolve(row, sending) for row in ways])
        shift = int(max_senders is not None)
        ways = np.pad(ways, [(0, shift), (0, len(sending) - 1)])
        ways[shift:] += more
        ways = ways[: (max_senders or 0) + 1, : budget + 1]
        if ways.sum() > 1e30:
            break
    return int(ways.sum())


def splits(menus: Menus, budget: int, max_senders: int | None = None) -> np.ndarray:
    """Every choice of one amount from each menu that fits the budget and the cap, cheapest first.

    The result is (splits, nodes), and holds indices into the menus.
    """
    rows, spent = np.zeros((1, 0), np.int32), np.zeros(1, np.int64)
    for menu in menus:
        options = np.searchsorted(menu, budget - spent, side="right")
        if max_senders is not None:
            options[np.count_nonzero(rows, 1) == max_senders] = 1
        row = np.repeat(np.arange(len(rows)), options)
        level = np.arange(len(row)) - np.repeat(np.cumsum(options) - options, options)
        rows, spent = np.column_stack([rows[row], level]), spent[row] + menu[level]
    return rows[np.argsort(spent, kind="stable")].astype(np.int32)


def energy_menus(env: Env, pruned: bool) -> Menus:
    """For each node, its levels if `pruned`, and otherwise every amount up to its peak."""
    return env.link.menus if pruned else [np.arange(peak + 1) for peak in env.link.peaks]


def present_levels(env: Env, state: State) -> tuple[Array, Array]:
    """Each node's levels in its present channel state, and their `Link.least_queues`.

    Both are (nodes, levels).
    """
    curves, shape = env.curve_indices(state), (env.num_nodes, env.link.levels.shape[1])
    levels, least = (entry(table, curves) for table in (env.link.levels, env.link.least_queues))
    return jnp.broadcast_to(levels, shape), jnp.broadcast_to(least, shape)


def allowed_levels(env: Env, state: State, budget: Budget) -> Array:
    """A mask of the `present_levels` that waste no energy and fit the budget.

    The budget is one for all nodes, or has an entry for each.
    """
    levels, least = present_levels(env, state)
    return (jnp.reshape(budget.most, (-1, 1)) >= levels) & (state.queues[:, None] >= least)


class ActionSet(Pytree):
    """A numbered list of actions, as built by `action_set`.

    Attributes:
      actions: (actions, nodes) int32, the energy that each action gives each node. The cheapest
        comes first.
    """

    actions: Array
    least_queues: Array  # (actions, nodes) int32; with channels, (their states, actions, nodes)

    def __len__(self) -> int:
        return self.actions.shape[-2]

    def mask(self, state: State) -> Array:
        """(actions,) bool: those within the budget that, in a pruned set, waste no energy."""
        least = self.least_queues
        if least.ndim > self.actions.ndim:
            least = jnp.take_along_axis(least, channel_states(state)[None, None], 0)[0]
        affordable = Budget(state.energy).covers(self.actions)
        return affordable & jnp.all(state.queues[None] >= least, -1)


def action_set(env: Env, *, pruned: bool = True) -> ActionSet:
    """Lists the splits of a full battery that keep to each node's peak and to `max_senders`.

    The pruned set gives a node only the least energy that buys each number of bits. Its mask also
    rules out buying more bits than a queue holds, and amounts that suit another state of the
    channel. It always contains an optimal action, but it takes knowledge of g to build.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> splits = esjax.action_set(env)
      >>> len(splits), splits.actions[splits.mask(env.reset(jax.random.key(0)))].tolist()
      (4, [[0, 0]])
    """
    check_env(env)
    menus, link = energy_menus(env, checks.flag("pruned", pruned)), env.link
    count = count_splits(menus, env.energy_buffer, env.max_senders)
    states = link.states.max() if pruned else 1
    what, size = f"a list of {checks.magnitude(count)} actions", 32 * count * env.num_nodes
    members = max(len(link.members), 1)
    check_fits("data", what, size * int(states) * members, "choose each node's energy apart")
    places = splits(menus, env.energy_buffer, env.max_senders)
    actions = np.column_stack([menu[column] for menu, column in zip(menus, places.T)])
    least: Any = np.zeros((members, states, *actions.shape), np.int32)
    for node, amounts in enumerate(actions.T if pruned else ()):
        for offset, curve in enumerate(range(len(link.curves))[link.curves_of(node)]):
            member, state = divmod(offset, link.states[node])
            level = np.searchsorted(link.levels[curve], amounts).clip(max=link.levels.shape[1] - 1)
            is_level = link.levels[curve, level] == amounts
            least[member, state, :, node] = np.where(
                is_level, link.least_queues[curve, level], MAX_UNITS + 1
            )
    least = least[:, 0] if states == 1 else least
    if env.member is not None and env.batch_shape:
        raise checks.InputError("env: is a stack of other gains; list its actions under jax.vmap")
    least = least[0] if env.member is None else jnp.asarray(least)[env.member]
    return ActionSet(jnp.asarray(actions, jnp.int32), jnp.asarray(least))
