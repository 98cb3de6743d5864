"""The paper's three ways to number states and actions: in full, combined, or aggregated.

One update rule over these three views gives the three Q-learners. Actions are numbered cheapest
first, so those that the battery can pay for are a prefix.
"""

import abc
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import random_words
from esjax.arrays.indexing import digits, lookup
from esjax.arrays.pytree import static
from esjax.learn.q_learning.view import WELL_TRIED, View, best_among
from esjax.model.actions import action_set
from esjax.model.environment import Env, State
from esjax.policies import aggregation, multinomial, table
from esjax.policies.aggregation import AggregatedPolicy
from esjax.policies.base import Policy, SystemSizes
from esjax.policies.table import UNVISITED, CombinedPolicy, TablePolicy, entry_dtype


class EnvView(View):
    """A view of the paper's system. The battery is the last axis, and greedy acts where -1."""

    system: SystemSizes = static()
    affordable: Array  # (battery levels,) how many actions each level can pay for

    @abc.abstractmethod
    def sends(self, env: Env) -> Array:
        """(actions,) whether each action can give some node enough energy to send a bit."""

    def full_queues(self, env: Env) -> list[Array]:
        """For each axis of queues, a mask of the states in which such a queue may be full."""
        axes = jnp.indices(self.shape, jnp.int32, sparse=True)[1:-1]
        return [axis == size - 1 for axis, size in zip(axes, self.shape[1:])]

    def level(self, state: State) -> Array:
        """The battery as an index of `affordable`."""
        return state.energy

    def mask(self) -> Array:
        return jnp.arange(self.num_actions)[None] < self.affordable[:, None]

    def draw(self, state: State, values: Array, word: Array) -> Array:
        """Any that the battery can pay for."""
        return random_words.below(word, lookup(self.affordable, self.level(state)))

    def tries_needed(self, usual: Array) -> Array:
        """Idling on a full battery can last for ever, so it needs the most."""
        by_level = usual.reshape(-1, self.shape[-1], self.num_actions)
        return by_level.at[:, -1, 0].set(WELL_TRIED).reshape(usual.shape)

    def best(self, env: Env, q: Array, tries: Array, trusted: Array) -> Array:
        """Like `best_among`, but avoids the two ways in which a table can stop sending for ever.

        Values start at 0, so an action that was seldom tried looks better than it is. That is
        fatal for idling beside a full queue, which leads back to the same state. Such an action
        needs `WELL_TRIED` tries. With every buffer full, free energy and no better context to wait
        for, it is never taken.

        Greedy, which acts in the states that were never seen, spends amounts too small to send a
        bit, so a slow harvest may never add up to one. Where nothing can be sent, the table idles.
        """
        any_full = jnp.bool_(False)
        all_full = jnp.indices(self.shape, jnp.int32, sparse=True)[-1] == self.shape[-1] - 1
        for is_full in self.full_queues(env):
            any_full, all_full = any_full | is_full, all_full & is_full
        any_full, all_full = (jnp.broadcast_to(x, self.shape) for x in (any_full, all_full))
        waits_in_vain = all_full.reshape(-1, 1) & (env.energy_weight == 0) & (self.shape[0] == 1)
        may_idle = (~any_full.reshape(-1, 1) | (tries >= WELL_TRIED)) & ~waits_in_vain
        sends = self.sends(env)[None]
        best = best_among(q, trusted & (sends | may_idle))
        return jnp.where(jnp.any(sends & (q < jnp.inf), 1), best, 0)

    def _rows(self, rows: Array, best: Array) -> Array:
        """A table with the row of each state's best action."""
        dtype = entry_dtype(self.system.energy_buffer)
        chosen = jnp.where(best[:, None] < 0, UNVISITED, rows.astype(dtype)[best])
        return chosen.reshape(*self.shape, -1)


def _affordable(totals: Array, budgets: Array) -> Array:
    """For each budget, how many of the rising totals it covers."""
    return jnp.searchsorted(totals, budgets, side="right").astype(jnp.int32)


def _least_useful(env: Env) -> np.ndarray:
    """(nodes,) the least energy that sends a bit, in the best state of each node's channel."""
    return np.array([menu[1] if len(menu) > 1 else 2**30 for menu in env.link.menus], np.int32)


class FullView(EnvView):
    """Every state has a row, and every split of the action set has a column."""

    actions: Array  # (actions, nodes)
    least_queues: Array  # (contexts or 1, actions, nodes) the shortest that waste no energy

    @classmethod
    def of(cls, env: Env, memory: bool, pruned: bool) -> "FullView":
        """The view of `env`."""
        listed = action_set(env, pruned=pruned)
        affordable = _affordable(listed.actions.sum(1), jnp.arange(env.energy_buffer + 1))
        least = listed.least_queues
        if least.ndim == 2:
            least = least[None]
        elif memory:  # the channels are the last digits of a context
            states = digits(np.arange(env.num_contexts), env.link.states)
            least = jnp.take_along_axis(least, states.T[:, None], 0)
        else:
            least = least.min(0, keepdims=True)
        system = SystemSizes.of(env, memory)
        return cls(
            table.state_shape(system), len(listed), system, affordable, listed.actions, least
        )

    def index(self, env: Env, state: State) -> Array:
        return table.state_index(self.system, env, state)

    def sends(self, env: Env) -> Array:
        return jnp.any(self.actions >= _least_useful(env)[None], 1)

    def mask(self) -> Array:
        *queues, _ = jnp.indices(self.shape, jnp.int32, sparse=True)[1:]
        allowed = super().mask().reshape(*[1] * (len(self.shape) - 1), -1, self.num_actions)
        for queue, least in zip(queues, jnp.moveaxis(self.least_queues, -1, 0)):
            allowed &= queue[..., None] >= jnp.expand_dims(least, range(1, len(self.shape)))
        return allowed

    def act(self, env: Env, state: State, action: Array, words: Array) -> Array:
        return lookup(self.actions, action)

    def policy(self, best: Array) -> Policy:
        return TablePolicy(self.system, self._rows(self.actions, best))


class CombinedView(EnvView):
    """A state is the sum of the queues and the charge, and an action is the total to spend."""

    @classmethod
    def of(cls, env: Env, memory: bool) -> "CombinedView":
        """The view of `env`."""
        system, most = SystemSizes.of(env, memory), env.link.most_spent
        affordable = jnp.arange(env.energy_buffer + 1, dtype=jnp.int32).clip(max=most) + 1
        return cls(table.combined_shape(system), most + 1, system, affordable)

    def num_words(self, env: Env) -> int:
        return multinomial.split_words(env)

    def sends(self, env: Env) -> Array:
        return jnp.arange(self.num_actions, dtype=jnp.int32) >= _least_useful(env).min()

    def full_queues(self, env: Env) -> list[Array]:
        sums = jnp.indices(self.shape, jnp.int32, sparse=True)[1]
        return [sums >= min(env.data_buffers), sums == sum(env.data_buffers)]

    def index(self, env: Env, state: State) -> Array:
        return table.combined_index(self.system, env, state)

    def act(self, env: Env, state: State, action: Array, words: Array) -> Array:
        senders = multinomial.senders_only(env, state)
        return multinomial.share(env, senders, words, action, senders.queues)

    def policy(self, best: Array) -> Policy:
        dtype = entry_dtype(self.system.energy_buffer)
        return CombinedPolicy(self.system, best.astype(dtype).reshape(self.shape))


class AggregatedView(EnvView):
    """A state is the partition of each buffer, and an action an energy partition for each node."""

    data_limits: Array  # (data partitions,)
    energy_limits: Array  # (energy partitions,)
    partitions: Array  # (actions, nodes)
    spare: int = static()  # the most units that are left to hand out at random

    @classmethod
    def of(
        cls, system: SystemSizes, data: ArrayLike, energy: ArrayLike, rows: ArrayLike, spare: int
    ) -> Self:
        """The view with these lower limits, whose actions are the `rows`, cheapest first."""
        data, energy, rows = map(jnp.asarray, (data, energy, rows))
        shape = aggregation.aggregate_shape(system, len(data), len(energy))
        affordable = _affordable(energy[rows].sum(1), energy)
        return cls(shape, len(rows), system, affordable, data, energy, rows, spare)

    def num_words(self, env: Env) -> int:
        return self.spare

    def index(self, env: Env, state: State) -> Array:
        limits = self.data_limits, self.energy_limits
        return aggregation.aggregate_index(self.system, *limits, env, state)

    def sends(self, env: Env) -> Array:
        upper_limits = jnp.append(self.energy_limits[1:] - 1, jnp.int32(env.energy_buffer))
        return jnp.any(upper_limits[self.partitions] >= _least_useful(env)[None], 1)

    def full_queues(self, env: Env) -> list[Array]:
        axes = jnp.indices(self.shape, jnp.int32, sparse=True)[1:-1]
        tops = aggregation.partition_of(self.data_limits, jnp.asarray(env.link.buffers))
        return [axis >= top for axis, top in zip(axes, tops)]

    def level(self, state: State) -> Array:
        return aggregation.partition_of(self.energy_limits, state.energy)

    def act(self, env: Env, state: State, action: Array, words: Array) -> Array:
        named = lookup(self.partitions, action)
        return aggregation.spend(self.energy_limits, named, env, state, words)

    def policy(self, best: Array) -> AggregatedPolicy:
        limits = self.data_limits, self.energy_limits
        return AggregatedPolicy(self.system, *limits, self._rows(self.partitions, best), self.spare)
