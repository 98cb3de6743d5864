"""The splits of the battery that a controller can choose among."""

import numpy as np
from jax import Array
from jax import numpy as jnp

from esjax.arrays import checks
from esjax.arrays.indexing import lookup
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import Pytree
from esjax.model.environment import Env, State, check_env


def count_splits(levels: np.ndarray, nodes: int, budget: int) -> int:
    """How many rows `splits` has, without listing them. Very large counts are approximate."""
    ways, single = np.ones(1), np.bincount(levels).astype(np.float64)
    for done in range(nodes):
        if done and len(ways) * len(single) > 1e9:  # far past anything that could be listed
            return int(ways.sum()) * len(levels)
        ways = np.convolve(ways, single)[: budget + 1]
        if ways.sum() > 1e30:
            break
    return int(ways.sum())


def splits(levels: np.ndarray, nodes: int, budget: int) -> np.ndarray:
    """Each way to give every node one of `levels` within the budget, cheapest first.

    The result, (splits, nodes), holds positions in `levels`, which must rise from 0.
    """
    rows, spent = np.zeros((1, 0), np.int32), np.zeros(1, np.int64)
    for _ in range(nodes):
        options = np.searchsorted(levels, budget - spent, side="right")
        row = np.repeat(np.arange(len(rows)), options)
        level = np.arange(len(row)) - np.repeat(np.cumsum(options) - options, options)
        rows, spent = np.column_stack([rows[row], level]), spent[row] + levels[level]
    return rows[np.argsort(spent, kind="stable")].astype(np.int32)


def energy_levels(env: Env, pruned: bool) -> np.ndarray:
    """The amounts that one node may get."""
    return env.link.levels if pruned else np.arange(env.energy_buffer + 1)


def least_queue(env: Env, pruned: bool) -> np.ndarray:
    """For each amount of energy, the shortest queue on which none of it is wasted."""
    least = np.zeros(env.energy_buffer + 1, np.int32)
    if pruned:
        least[1:] = np.floor(env.link.mean_bits[:-1]) + 1
    return least


def allowed_levels(env: Env, queues: Array, left: Array) -> Array:
    """Which of the link's levels the energy left can pay for, and the queue does not waste."""
    levels = env.link.levels.astype(np.int32)
    return (left[..., None] >= levels) & (queues[..., None] >= least_queue(env, True)[levels])


class ActionSet(Pytree):
    """A numbered list of actions, as built by `action_set`."""

    actions: Array  # (actions, nodes) int32, the cheapest first
    least_queues: Array  # (actions, nodes) int32

    def __len__(self) -> int:
        return self.actions.shape[-2]

    def mask(self, state: State) -> Array:
        """(actions,) bool: those the battery can pay for and, if pruned, that waste nothing."""
        affordable = jnp.sum(self.actions, -1) <= state.energy
        return affordable & jnp.all(state.queues >= self.least_queues, -1)


def action_set(env: Env, *, pruned: bool = True) -> ActionSet:
    """Lists the splits of a full battery.

    The pruned set gives a node only the least energy that buys each number of bits, and its mask
    also rules out buying more bits than a queue holds. It always contains an optimal action, but
    it takes knowledge of g to build.
    """
    check_env(env)
    levels = energy_levels(env, checks.flag("pruned", pruned))
    count = count_splits(levels, env.num_nodes, env.energy_buffer)
    what = f"a list of {checks.magnitude(count)} actions"
    check_fits("data", what, 32 * count * env.num_nodes, "choose each node's energy apart")
    actions = jnp.asarray(levels[splits(levels, env.num_nodes, env.energy_buffer)], jnp.int32)
    return ActionSet(actions, lookup(least_queue(env, pruned), actions))
