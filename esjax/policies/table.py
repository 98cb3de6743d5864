"""Policies that read their action from a table over states."""

import dataclasses
import functools
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import registry
from esjax.arrays import checks
from esjax.arrays.indexing import lookup, ravel
from esjax.arrays.pytree import static
from esjax.arrays.random_words import uniform
from esjax.arrays.rows import each, table_row, total
from esjax.model.environment import Env, State
from esjax.policies import multinomial
from esjax.policies.base import LearnedPolicy, Policy, Shapes, SystemSizes
from esjax.policies.greedy import or_greedy

UNVISITED = -1
_MOST_PACKED = 2**20  # entries of a table. To pack more would take longer than a short rollout.


def entry_dtype(largest: int) -> Any:
    """The narrowest type that holds entries up to `largest`, and UNVISITED."""
    return np.min_scalar_type(-largest - 1)


def state_shape(system: SystemSizes) -> tuple[int, ...]:
    """The axes of a table over states: context, each queue, battery."""
    return (system.contexts, *(size + 1 for size in system.buffers), system.energy_buffer + 1)


def state_index(system: SystemSizes, env: Env, state: State) -> Array:
    """The flat index of a state in a table of `state_shape`."""
    return ravel([system.context(env, state), *state.queues, state.energy], state_shape(system))


def combined_shape(system: SystemSizes) -> tuple[int, ...]:
    """The axes of a table over combined states: context, sum of the queues, battery."""
    return system.contexts, sum(system.buffers) + 1, system.energy_buffer + 1


def combined_index(system: SystemSizes, env: Env, state: State) -> Array:
    """The flat index of a state in a table of `combined_shape`."""
    digits = system.context(env, state), total(state.queues), state.energy
    return ravel(digits, combined_shape(system))


@registry.builtin("table", in_scenarios=False)
class TablePolicy(LearnedPolicy):
    """The energy for each node in each state. Where it holds -1, greedy by queue acts."""

    actions: Array  # (contexts, queue 1, ..., queue n, battery, nodes)
    complete: bool = static(default=False)  # no entry is -1, which spares computing greedy

    holds_integers: ClassVar[bool] = True

    def shapes(self) -> Shapes:
        return {"actions": (*state_shape(self.system), self.system.nodes)}

    def num_words(self, env: Env) -> int:
        return 0 if self.complete else multinomial.split_words(env)

    def prepared(self) -> Policy:
        width = (self.system.energy_buffer + 2).bit_length()
        if width * self.system.nodes > 32 or self.actions.size > _MOST_PACKED:
            return self
        # A clipped entry is still above the battery's size, so the slot treats it the same.
        fields = jnp.clip(jnp.int32(self.actions) - UNVISITED, 0, 2**width - 1).astype(jnp.uint32)
        packed: Any = sum(fields[..., node] << node * width for node in range(self.system.nodes))
        return _PackedTable(self.system, packed, self.complete, width=width)

    def act(self, env: Env, state: State, words: Array) -> Array:
        action = self._row(state_index(self.system, env, state))
        return action if self.complete else or_greedy(action[0] >= 0, action, env, state, words)

    def _row(self, index: Array) -> Array:
        return table_row(self.actions, index, self.system.nodes)


class _PackedTable(TablePolicy):
    """A table with each state's action in the bit fields of one word, so a slot reads it once."""

    width: int = static(default=0)  # of a field, in bits

    def shapes(self) -> Shapes:
        return {"actions": state_shape(self.system)}

    def prepared(self) -> Policy:
        return self

    def _row(self, index: Array) -> Array:
        word = lookup(self.actions, index)
        fields = (word >> node * self.width for node in range(self.system.nodes))
        return jnp.stack([jnp.int32(x & 2**self.width - 1) + UNVISITED for x in fields])


@registry.builtin("randomized_table", in_scenarios=False, since=3)
class RandomizedTablePolicy(TablePolicy):
    """In each slot it follows the table `alternative` with probability `chance`, or else `actions`.

    This is the form of a constrained optimum. Both tables are complete.
    """

    alternative: Array = dataclasses.field(kw_only=True)  # in the shape of `actions`
    chance: Array = dataclasses.field(kw_only=True)  # () float32

    def num_words(self, env: Env) -> int:
        return 1

    def prepared(self) -> Policy:
        return self

    def act(self, env: Env, state: State, words: Array) -> Array:
        index, switches = state_index(self.system, env, state), uniform(words[0]) < self.chance
        rows = (table_row(x, index, env.num_nodes) for x in (self.alternative, self.actions))
        return each(functools.partial(jnp.where, switches), *rows)

    def check_contents(self) -> None:
        for name in ("actions", "alternative"):
            TablePolicy(self.system, table := getattr(self, name)).check_contents()
            if table.shape != self.actions.shape or np.min(table) < 0:
                raise checks.InputError(f"{name}: must have an action for every state")
        if np.shape(checks.reals("chance", self.chance, high=1.0)) != self.batch_shape:
            raise checks.refuse("chance", f"of shape {self.batch_shape}", np.shape(self.chance))


@registry.builtin("combined", in_scenarios=False)
class CombinedPolicy(LearnedPolicy):
    """The total to spend for each (sum of the queues, battery), split at random by queue."""

    totals: Array  # (contexts, sum of the queues, battery); -1 stands for greedy

    holds_integers: ClassVar[bool] = True

    def shapes(self) -> Shapes:
        return {"totals": combined_shape(self.system)}

    def num_words(self, env: Env) -> int:
        return multinomial.split_words(env)

    def act(self, env: Env, state: State, words: Array) -> Array:
        spend = lookup(self.totals, combined_index(self.system, env, state)).astype(jnp.int32)
        senders = multinomial.senders_only(env, state)
        action = multinomial.share(env, senders, words, jnp.maximum(spend, 0), senders.queues)
        return or_greedy(spend >= 0, action, env, state, words)
