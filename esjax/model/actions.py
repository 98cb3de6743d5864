"""Action sets: the splits of the battery among the nodes that a controller can choose from."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import checks
from esjax.arrays.indexing import lookup
from esjax.arrays.pytree import Pytree
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.budget import Budget, Menus, listed_splits
from esjax.model.environment import Env, State, check_env


def energy_menus(env: Env, pruned: bool) -> Menus:
    """For each node, its levels if `pruned`, and otherwise every amount up to its peak."""
    return env.link.menus if pruned else [np.arange(peak + 1) for peak in env.link.peaks]


def present_levels(env: Env, state: State) -> tuple[Array, Array]:
    """Each node's levels in its present channel state, and their `Link.least_queues`.

    Both are (nodes, levels).
    """
    curves = env.curve_indices(state)
    return lookup(env.link.levels, curves), lookup(env.link.least_queues, curves)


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
        if least.ndim > self.actions.ndim:  # it has an axis for the state of a node's channel
            channel = state.memory[-1]
            least = jnp.take_along_axis(least, channel[None, None], 0)[0]
        is_affordable = self.actions.sum(-1) <= state.energy
        return is_affordable & jnp.all(state.queues[None] >= least, -1)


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
    members, states = len(env.members), int(link.states.max()) if pruned else 1
    actions = listed_splits(menus, env.energy_buffer, env.max_senders, members * states)
    if env.member is not None and env.batch_shape:
        raise checks.InputError("env: is a stack of other gains; list its actions under jax.vmap")
    # By curve and amount, the shortest queue that it suits. One that is no level suits no queue.
    by_amount = np.full((len(link.curves), link.peaks.max() + 1), MAX_UNITS + 1, np.int32)
    np.minimum.at(by_amount, (np.arange(len(by_amount))[:, None], link.levels), link.least_queues)
    # The curves are (members, states, nodes). A node with fewer states repeats its own.
    member, state = np.ogrid[:members, :states]
    curves = link.first + member[..., None] * link.states + state[..., None] % link.states
    least = by_amount[curves[:, :, None], actions]  # (members, states, actions, nodes)
    least = least if pruned else np.zeros_like(least)  # a full set suits any queue
    least = least[:, 0] if states == 1 else least  # `mask` then need not look at the channels
    member_least = least[0] if env.member is None else lookup(least, env.member)
    return ActionSet(jnp.asarray(actions, jnp.int32), jnp.asarray(member_least))
