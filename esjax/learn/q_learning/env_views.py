"""The paper's three ways to number states and actions: in full, combined, or aggregated.

One update rule over these three views gives the three Q-learners. The axes of the states are the
context, the queues and the battery. Actions are numbered cheapest first, so action 0 idles, and
those that the battery can pay for are a prefix.
"""

import abc
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import random_words
from esjax.arrays.indexing import digits, lookup, places
from esjax.learn.q_learning.view import View, best_among
from esjax.model.actions import action_set
from esjax.model.environment import Env, State
from esjax.policies import aggregation, multinomial, table
from esjax.policies.base import SystemSizes

WELL_TRIED = 1000  # tries of an action, after which its value no longer lags behind the others'
_NEVER = 2**30  # the least energy that sends, for a node that cannot send


class EnvView(View):
    """A view of the paper's system. In a state with no known action, its policy acts as greedy."""

    env: Env
    system: SystemSizes
    affordable: Array  # (battery levels,) how many actions each level can pay for

    @abc.abstractmethod
    def sends(self, least: np.ndarray) -> Array:
        """(actions,) whether each can give some node i the energy `least[i]` that sends a bit."""

    @abc.abstractmethod
    def full_queues(self, axes: list[Array]) -> list[Array]:
        """Masks of states, from their indices along the queues' axes.

        Where any mask holds, a queue may be full. Where all of them hold, every queue may be.
        """

    def level(self, state: State) -> Array:
        """The battery as an index of `affordable`."""
        return state.energy

    def mask(self) -> Array:
        return places(self.num_actions)[None] < self.affordable[:, None]

    def draw(self, state: State, values: Array, word: Array) -> Array:
        """Any action that the battery can pay for, with equal chances."""
        return random_words.below(word, lookup(self.affordable, self.level(state)))

    def tries_needed(self, usual: Array) -> Array:
        """Idling on a full battery can last for ever, so it needs the most tries."""
        full_battery, idle = -1, 0
        by_level = usual.reshape(-1, self.shape[-1], self.num_actions)
        return by_level.at[:, full_battery, idle].set(WELL_TRIED).reshape(usual.shape)

    def best(self, q: Array, tries: Array, trusted: Array) -> Array:
        """Like `best_among`, but avoids the two ways in which a table can stop sending for ever.

        Values start at 0, so an action that was seldom tried looks better than it is. That is
        fatal for idling beside a full queue, which leads back to the same state. Such an action
        needs `WELL_TRIED` tries. With every buffer full, free energy and no better context to wait
        for, it is never taken.

        Greedy, which acts in the states that were never seen, spends amounts too small to send a
        bit, so a slow harvest may never add up to one. Where nothing can be sent, the table idles.
        """
        # Each state's index along each axis, as a column. The first axis is the context.
        _, *queues, battery = (x.reshape(-1, 1) for x in jnp.indices(self.shape, jnp.int32))
        full_masks = self.full_queues(queues)
        any_full = functools.reduce(jnp.logical_or, full_masks)
        all_full = functools.reduce(jnp.logical_and, full_masks, battery == self.shape[-1] - 1)
        has_one_context = self.shape[0] == 1
        waits_in_vain = all_full & (self.env.energy_weight == 0) & has_one_context
        may_idle = (~any_full | (tries >= WELL_TRIED)) & ~waits_in_vain
        # A node's menu has 0, and then each amount that sends more bits in some channel state.
        least_energy = [menu[1] if len(menu) > 1 else _NEVER for menu in self.env.link.menus]
        sends = self.sends(np.array(least_energy, np.int32))[None]
        best = best_among(q, trusted & (sends | may_idle))
        can_send = jnp.any(sends & (q < jnp.inf), 1)  # a forbidden action's value is inf
        return jnp.where(can_send, best, 0)

    def _table_of(self, actions: Array, best: Array) -> Array:
        """A policy's table, (*shape, nodes), with the row of `actions` that each state takes."""
        rows = actions.astype(table.entry_dtype(self.system.energy_buffer))[best]
        return jnp.where(best[:, None] < 0, table.UNVISITED, rows).reshape(*self.shape, -1)


def _affordable(totals: Array, budgets: Array) -> Array:
    """For each budget, how many of the rising totals it covers."""
    return jnp.searchsorted(totals, budgets, side="right").astype(jnp.int32)


class FullView(EnvView):
    """Every state has a row, and every split of the action set has a column."""

    def __init__(self, env: Env, memory: bool, pruned: bool) -> None:
        self.system, self.memory = SystemSizes.of(env, memory), memory
        self.splits = action_set(env, pruned=pruned)
        self.affordable = _affordable(self.splits.actions.sum(1), jnp.arange(env.energy_buffer + 1))
        super().__init__(env, table.state_shape(self.system), len(self.splits))

    def index(self, state: State) -> Array:
        return table.state_index(self.system, self.env, state)

    def sends(self, least: np.ndarray) -> Array:
        return jnp.any(self.splits.actions >= least[None], 1)

    def full_queues(self, axes: list[Array]) -> list[Array]:
        return [axis == size - 1 for axis, size in zip(axes, self.shape[1:])]

    def mask(self) -> Array:
        """The splits that the battery can pay for, and that buy no more bits than a queue holds."""
        # The shortest queues on which each split wastes nothing: (channel states, actions, nodes).
        least = self.splits.least_queues.reshape(-1, *self.splits.actions.shape)
        if self.memory and len(least) > 1:  # the channels' states are the last digits of a context
            channel_states = digits(np.arange(self.shape[0]), self.env.link.states)
            least = jnp.take_along_axis(least, channel_states.T[:, None], 0)
        else:  # the table sees no channel, so it allows a split that suits any of their states
            least = least.min(0, keepdims=True)
        context, *queues, battery = jnp.indices(self.shape, jnp.int32, sparse=True)
        allowed = super().mask()[battery]
        for node, queue in enumerate(queues):  # `least` has a row for each context, or just one
            allowed &= queue[..., None] >= least[context % len(least), :, node]
        return allowed

    def act(self, state: State, action: Array, words: Array) -> Array:
        return lookup(self.splits.actions, action)

    def policy(self, best: Array) -> table.TablePolicy:
        return table.TablePolicy(self.system, self._table_of(self.splits.actions, best))


class CombinedView(EnvView):
    """A state is the sum of the queues and the charge, and an action is the total to spend."""

    def __init__(self, env: Env, memory: bool) -> None:
        self.system, most = SystemSizes.of(env, memory), env.link.most_spent
        # A charge pays for the totals from 0 up to itself, or up to the most that can be spent.
        self.affordable = places(env.energy_buffer + 1).clip(max=most) + 1
        shape = table.combined_shape(self.system)
        super().__init__(env, shape, most + 1, draws=multinomial.split_words(env))

    def index(self, state: State) -> Array:
        return table.combined_index(self.system, self.env, state)

    def sends(self, least: np.ndarray) -> Array:
        return places(self.num_actions) >= least.min()

    def full_queues(self, axes: list[Array]) -> list[Array]:
        """Whether the queues' sum could fill the smallest buffer, and whether it fills all."""
        return [axes[0] >= min(self.env.data_buffers), axes[0] == sum(self.env.data_buffers)]

    def act(self, state: State, action: Array, words: Array) -> Array:
        """Splits the total `action` at random among the nodes that may send, by their queues."""
        senders = multinomial.senders_only(self.env, state)
        return multinomial.share(self.env, senders, words, action, senders.queues)

    def policy(self, best: Array) -> table.CombinedPolicy:
        dtype = table.entry_dtype(self.system.energy_buffer)
        return table.CombinedPolicy(self.system, best.astype(dtype).reshape(self.shape))


class AggregatedView(EnvView):
    """A state is the partition of each buffer, and an action an energy partition for each node.

    `data` and `energy` are the partitions' lower limits, and `actions` is (actions, nodes). `spare`
    is the most units that can be left to hand out at random, once each node has its lower limit.
    """

    def __init__(
        self, env: Env, memory: bool, data: Array, energy: Array, actions: Array, spare: int
    ) -> None:
        self.system = SystemSizes.of(env, memory)
        self.data, self.energy, self.actions = data, energy, actions
        # Both an action's price and the charge are taken at their partitions' lower limits.
        self.affordable = _affordable(energy[actions].sum(1), energy)
        shape = aggregation.aggregate_shape(self.system, len(data), len(energy))
        super().__init__(env, shape, len(actions), draws=spare)

    def index(self, state: State) -> Array:
        return aggregation.aggregate_index(self.system, self.data, self.energy, self.env, state)

    def sends(self, least: np.ndarray) -> Array:
        upper_limits = jnp.append(self.energy[1:] - 1, jnp.int32(self.env.energy_buffer))
        return jnp.any(upper_limits[self.actions] >= least[None], 1)

    def full_queues(self, axes: list[Array]) -> list[Array]:
        full_partitions = aggregation.partition_of(self.data, jnp.asarray(self.env.link.buffers))
        return [axis >= full for axis, full in zip(axes, full_partitions)]

    def level(self, state: State) -> Array:
        return aggregation.partition_of(self.energy, state.energy)

    def act(self, state: State, action: Array, words: Array) -> Array:
        return aggregation.spend(self.energy, lookup(self.actions, action), self.env, state, words)

    def policy(self, best: Array) -> aggregation.AggregatedPolicy:
        chosen = self._table_of(self.actions, best)
        return aggregation.AggregatedPolicy(self.system, self.data, self.energy, chosen, self.draws)
