"""Policies that read their action from a table over states, for the paper's system and any model.

The *context* of a state is one index for the modes of its arrivals and the states of its channels.
`tabulate` writes any deterministic policy out as such a table.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax import registry
from esjax.arrays import checks, random_words
from esjax.arrays.indexing import lookup, ravel
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import is_traced, static
from esjax.arrays.random_words import uniform
from esjax.interface.model import Model
from esjax.interface.simulator import AnyState, AnySystem, Simulator
from esjax.model.arrivals.process import Process
from esjax.model.environment import Env, State, check_single
from esjax.policies import multinomial
from esjax.policies.base import (
    BuiltinPolicy,
    Decision,
    LearnedPolicy,
    Policy,
    PolicyFunction,
    Shapes,
    SystemSizes,
    check_same,
    check_single_policy,
)
from esjax.policies.rules import or_greedy
from esjax.policies.user import as_policy

UNVISITED = -1  # a table's entry for a state in which greedy acts
_MOST_STATES = 2**25
_BATCH = 2**14  # states that are worked on at a time
# A policy counts as deterministic if it gives the same actions in so many passes over the states,
# each with other random draws, and in so many decisions in all.
_PASSES, _DECISIONS = 4, 2**18


def entry_dtype(largest: int) -> np.dtype:
    """The narrowest type that holds entries up to `largest`, and UNVISITED."""
    return np.min_scalar_type(-largest - 1)  # a signed type holds n if it holds -n - 1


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
    digits = system.context(env, state), state.queues.sum(dtype=jnp.int32), state.energy
    return ravel(digits, combined_shape(system))


@registry.builtin("table", in_scenarios=False)
class TablePolicy(LearnedPolicy):
    """The energy for each node in each state. Where it holds -1, greedy by queue acts."""

    actions: Array  # (contexts, queue 1, ..., queue n, battery, nodes)
    complete: bool = static(default=False)  # no entry is -1, which spares computing greedy

    holds_integers: ClassVar[bool] = True
    battery_axes: ClassVar = {"actions": -2}

    def shapes(self) -> Shapes:
        return {"actions": (*state_shape(self.system), self.system.nodes)}

    def num_words(self, env: Env) -> int:
        return 0 if self.complete else multinomial.split_words(env)

    def act(self, env: Env, state: State, words: Array) -> Array:
        action = self._entry(self.actions, env, state)
        return action if self.complete else or_greedy(action[0] >= 0, action, env, state, words)

    def _entry(self, table: Array, env: Env, state: State) -> Array:
        """The action that a table in the shape of `actions` holds for a state."""
        index = state_index(self.system, env, state)
        return lookup(table.reshape(-1, table.shape[-1]), index).astype(jnp.int32)


@registry.builtin("randomized_table", in_scenarios=False)
class RandomizedTablePolicy(TablePolicy):
    """In each slot it follows the table `alternative` with probability `chance`, or else `actions`.

    This is the form of a constrained optimum. Both tables are complete.
    """

    alternative: Array = dataclasses.field(kw_only=True)  # in the shape of `actions`
    chance: Array = dataclasses.field(kw_only=True)  # () float32

    battery_axes: ClassVar = {"actions": -2, "alternative": -2}

    def num_words(self, env: Env) -> int:
        return 1

    def act(self, env: Env, state: State, words: Array) -> Array:
        first, second = (self._entry(x, env, state) for x in (self.actions, self.alternative))
        return jnp.where(uniform(words[0]) < self.chance, second, first)

    def check_contents(self) -> None:
        for name in ("actions", "alternative"):
            table = getattr(self, name)
            TablePolicy(self.system, table).check_contents()
            if table.shape != self.actions.shape or np.min(table) < 0:
                raise checks.InputError(f"{name}: must have an action for every state")
        if np.shape(checks.reals("chance", self.chance, high=1.0)) != self.batch_shape:
            raise checks.refuse("chance", f"of shape {self.batch_shape}", np.shape(self.chance))


@registry.builtin("combined", in_scenarios=False)
class CombinedPolicy(LearnedPolicy):
    """The total to spend for each (sum of the queues, battery), split at random by queue."""

    totals: Array  # (contexts, sum of the queues, battery); -1 stands for greedy

    holds_integers: ClassVar[bool] = True
    battery_axes: ClassVar = {"totals": -1}

    def shapes(self) -> Shapes:
        return {"totals": combined_shape(self.system)}

    def num_words(self, env: Env) -> int:
        return multinomial.split_words(env)

    def act(self, env: Env, state: State, words: Array) -> Array:
        index = combined_index(self.system, env, state)
        spend = lookup(self.totals.ravel(), index).astype(jnp.int32)
        senders = multinomial.senders_only(env, state)
        action = multinomial.share(env, senders, words, jnp.maximum(spend, 0), senders.queues)
        return or_greedy(spend >= 0, action, env, state, words)


class _FlatTable(BuiltinPolicy):
    """Actions whose last axes are the flat state and the entries of one action."""

    actions: Array
    states: str = static()  # the axes of the states, in words

    holds_integers: ClassVar[bool] = True

    def check(self, env: Simulator) -> None:
        check_same("the states", f"({self.states})", f"({_describe(env)})")
        shape = env.num_states, len(env.idle_action)
        if self.actions.shape[-2:] != shape:
            raise checks.refuse("policy", f"a table of shape {shape}", self.actions.shape)


@registry.builtin("model_table", in_scenarios=False)
class ModelTable(_FlatTable):
    """The action in each state of a model, in the order of its `index`."""

    @classmethod
    def of(cls, model: Model, numbers: ArrayLike) -> "ModelTable":
        """The table that takes the row `numbers[index]` of the model's actions."""
        rows = model.action_rows.astype(entry_dtype(int(np.abs(model.action_rows).max())))
        actions = lookup(rows, numbers) if is_traced(numbers) else rows[np.asarray(numbers)]
        return cls(jnp.asarray(actions), _describe(model))

    def shapes(self) -> Shapes:
        return {"actions": ("states", "entries")}

    def act(self, env: Model, state: AnyState, words: Array) -> Array:
        return lookup(self.actions, env.index(state)).astype(jnp.int32)


@registry.builtin("timed_table", in_scenarios=False)
class TimedTable(_FlatTable):
    """A table of actions for each slot up to a horizon, after which it begins again."""

    @classmethod
    def of(cls, system: Simulator, actions: ArrayLike) -> "TimedTable":
        """The policy whose table in slot t has the `actions[t]` of a stationary one."""
        actions = jnp.asarray(actions)
        return cls(actions.reshape(len(actions), -1, actions.shape[-1]), _describe(system))

    def shapes(self) -> Shapes:
        return {"actions": ("slots", "states", "entries")}

    def in_slot(self, system: Simulator, slot: int) -> ModelTable | TablePolicy:
        """The stationary table that it follows in a slot."""
        return stationary(system, np.asarray(self.actions)[slot % len(self.actions)])

    def act(self, env: AnySystem, state: AnyState, words: Array) -> Array:
        raise checks.InputError(
            "policy: depends on the slot; run it with esjax.evaluate, or use policy.in_slot(env, t)"
        )

    def initial_carry(self, env: Simulator, key: Array) -> Array:
        return jnp.int32(0)

    def decide(self, carry: Array, env: AnySystem, state: AnyState, words: Array) -> Decision:
        """The carry is the number of the slot, modulo the horizon."""
        if isinstance(env, Model):
            index = env.index(state)
        else:
            index = state_index(SystemSizes.of(env, memory=True), env, state)
        next_slot = jnp.where(carry + 1 < len(self.actions), carry + 1, 0)
        return next_slot, lookup(self.actions, carry, index).astype(jnp.int32)


def stationary(system: Simulator, actions: ArrayLike) -> ModelTable | TablePolicy:
    """A system's own kind of table, from an action for each state of `system.finite()`."""
    if not isinstance(system, Env):
        return ModelTable(jnp.asarray(actions), _describe(system))
    sizes = SystemSizes.of(system, memory=True)
    return TablePolicy(sizes, jnp.reshape(actions, (*state_shape(sizes), -1)), complete=True)


def _describe(system: Simulator) -> str:
    """The name and size of each axis of a system's states, as in "queue: 5, energy: 9"."""
    if isinstance(system, Env):
        names = "context", *(f"queue {node}" for node in range(system.num_nodes)), "energy"
        sizes = dict(zip(names, state_shape(SystemSizes.of(system, memory=True))))
    else:
        sizes = system.finite().state_sizes
    return ", ".join(f"{name}: {size}" for name, size in sizes.items())


def tabulate(policy: Policy | PolicyFunction, env: Env, remedy: str) -> TablePolicy:
    """The table of the energy that a policy really spends in each state of a system.

    It refuses a policy that is random or has memory, and a system that is too large, with
    `remedy` as the advice.
    """
    policy = as_policy(policy, env)
    check_single(env)
    check_single_policy(policy)
    check_memoryless(policy, env, remedy)
    system = SystemSizes.of(env, memory=True)
    shape = state_shape(system)
    size = math.prod(shape)
    if size > _MOST_STATES:
        count = checks.magnitude(size)
        raise checks.InputError(f"system: its {count} states are too many for a table; {remedy}")
    check_fits("system", "the policy's table", 8 * size * env.num_nodes, remedy)

    memories = [_memories_by_context(process) for process in env.chains]
    table = np.zeros((size, env.num_nodes), entry_dtype(env.energy_buffer))
    if not fill_table(table, functools.partial(_energy_used, policy, env, memories)):
        cause = "is random, or reads the place in a trace" if env.trace_length else "is random"
        raise checks.InputError(f"policy: {cause}, so it is no table over states; {remedy}")
    return TablePolicy(system, jnp.asarray(table.reshape(*shape, -1)), complete=True)


def check_memoryless(policy: Policy, env: Simulator, remedy: str) -> None:
    """Refuses a policy that carries anything from slot to slot."""
    if jax.eval_shape(policy.initial_carry, env, jax.random.key(0)) is not None:
        raise checks.InputError(f"policy: has memory, so it is no table over states; {remedy}")


def fill_table(table: np.ndarray, entries: Callable[[ArrayLike, ArrayLike], Array]) -> bool:
    """Fills a flat table, and says whether several passes over its states gave the same entries.

    `entries(states, passes)` takes a batch of flat indices, and the number of the pass of each.
    """
    size = len(table)
    num_passes = max(_PASSES, math.ceil(_DECISIONS / size))
    for first in range(0, size * num_passes, _BATCH):  # the passes, laid end to end
        passes, states = np.divmod(np.arange(first, first + _BATCH), size)
        batch_entries = np.asarray(entries(np.int32(states), np.int32(passes)))
        table[states[passes == 0]] = batch_entries[passes == 0]
        if (table[states] != batch_entries).any():
            return False
    return True


def _memories_by_context(process: Process) -> np.ndarray:
    """For each context of an arrival process, a few of the memories in it: (contexts, passes, ...).

    The *context* is what a table may see of the memory, such as the time of day of a position in a
    trace. Trying several memories, evenly spaced, shows whether a policy reads more than that.
    """
    memories = process.memories
    contexts = np.asarray(jax.vmap(process.context)(jnp.asarray(memories))) % process.num_contexts
    # In this order, the memories of context c take the places from `first[c]` up to `end[c]`.
    order, each = np.argsort(contexts, kind="stable"), np.arange(process.num_contexts)
    first, end = (np.searchsorted(contexts[order], each, side) for side in ("left", "right"))
    places = first[:, None] + (end - first)[:, None] * np.arange(_PASSES) // _PASSES
    return memories[order[places.clip(max=len(order) - 1)]].astype(np.int32)


@jax.jit
def _energy_used(policy: Policy, env: Env, memories: list, states: Array, passes: Array) -> Array:
    """What a policy spends in some flat states, each with the draws and memories of its pass."""
    _, *queues_and_battery = state_shape(SystemSizes.of(env))
    shape = *map(len, memories), *queues_and_battery  # the context is split, an axis for each chain

    def used(index: Array, pass_number: Array) -> Array:
        *digits, energy = jnp.unravel_index(index, shape)  # each context, and then each queue
        memory = tuple(
            rows[context, pass_number % _PASSES] for rows, context in zip(memories, digits)
        )
        state = State(jnp.stack(digits[len(memories) :]), energy, memory)
        key = random_words.as_key(jnp.stack([index, pass_number]).astype(jnp.uint32))
        action = policy.act(env, state, random_words.draw(key, policy.num_words(env)))
        _, info = env.step(state, action, key)
        return info.used

    return jax.vmap(used)(states, passes)
