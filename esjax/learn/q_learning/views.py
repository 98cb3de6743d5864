"""The three ways in which a Q-table sees states and actions.

Actions are numbered cheapest first, so those that the battery can pay for are a prefix.
"""

import abc
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays.indexing import digits
from esjax.arrays.pytree import Pytree, static
from esjax.arrays.rows import table_row
from esjax.model.actions import action_set
from esjax.model.environment import Env, State
from esjax.policies import aggregation, multinomial, table
from esjax.policies.aggregation import AggregatedPolicy
from esjax.policies.base import Policy, SystemSizes
from esjax.policies.table import UNVISITED, CombinedPolicy, TablePolicy, entry_dtype


class View(Pytree, abc.ABC):
    """Numbers for the states and actions of a system. The battery is the last axis of a state."""

    system: SystemSizes = static()
    affordable: Array  # (battery levels,) how many actions each can pay for

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The axes of the states."""

    @property
    @abc.abstractmethod
    def num_actions(self) -> int:
        """How many actions there are."""

    @abc.abstractmethod
    def index(self, env: Env, state: State) -> Array:
        """The number of a state."""

    @abc.abstractmethod
    def act(self, env: Env, state: State, action: Array, words: Array) -> Array:
        """The energy for each node under a numbered action."""

    @abc.abstractmethod
    def policy(self, best: Array) -> Policy:
        """The policy that takes these numbered actions, (states,), and is greedy where -1."""

    @abc.abstractmethod
    def sends(self, env: Env) -> Array:
        """(actions,) whether each action can give some node enough energy to send a bit."""

    def full_queues(self, env: Env) -> list[Array]:
        """For each axis of queues, a mask of the states in which such a queue may be full."""
        axes = jnp.indices(self.shape, jnp.int32, sparse=True)[1:-1]
        return [axis == size - 1 for axis, size in zip(axes, self.shape[1:])]

    def num_words(self, env: Env) -> int:
        """How many random words `act` takes."""
        return 0

    def level(self, state: State) -> Array:
        """The battery as an index of `affordable`."""
        return state.energy

    def mask(self) -> Array:
        """The allowed actions, to broadcast to (*shape, actions)."""
        return jnp.arange(self.num_actions)[None] < self.affordable[:, None]

    def _rows(self, rows: Array, best: Array) -> Array:
        dtype = entry_dtype(self.system.energy_buffer)
        chosen = jnp.where(best[:, None] < 0, UNVISITED, rows.astype(dtype)[best])
        return chosen.reshape(*self.shape, -1)


def _affordable(totals: Array, budgets: Array) -> Array:
    return jnp.searchsorted(totals, budgets, side="right").astype(jnp.int32)


def _least_useful(env: Env) -> np.ndarray:
    """(nodes,) the least energy that sends a bit, in the best state of each node's channel."""
    return np.array([menu[1] if len(menu) > 1 else 2**30 for menu in env.link.menus], np.int32)


class FullView(View):
    """Every state, and every split in an action set."""

    actions: Array  # (actions, nodes)
    least_queues: Array  # (contexts or 1, actions, nodes)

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
        return cls(SystemSizes.of(env, memory), affordable, listed.actions, least)

    @property
    def shape(self) -> tuple[int, ...]:
        return table.state_shape(self.system)

    @property
    def num_actions(self) -> int:
        return len(self.actions)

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
        return table_row(self.actions, action, env.num_nodes)

    def policy(self, best: Array) -> Policy:
        return TablePolicy(self.system, self._rows(self.actions, best))


class CombinedView(View):
    """The sum of the queues, and the total to spend."""

    most_spent: int = static()

    @classmethod
    def of(cls, env: Env, memory: bool) -> "CombinedView":
        """The view of `env`."""
        most = env.link.most_spent
        affordable = jnp.arange(env.energy_buffer + 1, dtype=jnp.int32).clip(max=most) + 1
        return cls(SystemSizes.of(env, memory), affordable, most)

    @property
    def shape(self) -> tuple[int, ...]:
        return table.combined_shape(self.system)

    @property
    def num_actions(self) -> int:
        return self.most_spent + 1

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
        return multinomial.share(env, state, words, action, state.queues)

    def policy(self, best: Array) -> Policy:
        dtype = entry_dtype(self.system.energy_buffer)
        return CombinedPolicy(self.system, best.astype(dtype).reshape(self.shape))


class AggregatedView(View):
    """The partition of each buffer, and an energy partition for each node."""

    data_limits: Array  # (data partitions,)
    energy_limits: Array  # (energy partitions,)
    partitions: Array  # (actions, nodes)
    spare: int = static()

    @classmethod
    def of(
        cls,
        system: SystemSizes,
        data_limits: Array | np.ndarray,
        energy_limits: Array | np.ndarray,
        partitions: Array | np.ndarray,
        spare: int,
    ) -> "AggregatedView":
        """The view with these limits and actions, which must be in order of their cost."""
        data, energy, rows = map(jnp.asarray, (data_limits, energy_limits, partitions))
        return cls(system, _affordable(energy[rows].sum(1), energy), data, energy, rows, spare)

    @property
    def shape(self) -> tuple[int, ...]:
        counts = len(self.data_limits), len(self.energy_limits)
        return aggregation.aggregate_shape(self.system, *counts)

    @property
    def num_actions(self) -> int:
        return len(self.partitions)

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
        named = table_row(self.partitions, action, env.num_nodes)
        return aggregation.spend(self.energy_limits, named, env, state, words)

    def policy(self, best: Array) -> AggregatedPolicy:
        limits = self.data_limits, self.energy_limits
        return AggregatedPolicy(self.system, *limits, self._rows(self.partitions, best), self.spare)


def num_states(view: View) -> int:
    """How many states a view tells apart."""
    return math.prod(view.shape)
