"""Writing a deterministic policy out as a table over all states."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from esjax.arrays import checks, random_words
from esjax.arrays.memory import check_fits
from esjax.interface.simulator import Simulator
from esjax.model.arrivals.process import Process
from esjax.model.environment import Env, State, check_single
from esjax.policies.base import Policy, PolicyFunction, SystemSizes, check_single_policy
from esjax.policies.table import TablePolicy, entry_dtype, state_shape
from esjax.policies.user import as_policy

_MOST_STATES = 2**25
_BATCH = 2**14  # states that are worked on at a time
# A policy counts as deterministic if it gives the same actions in so many passes over the states,
# each with other random draws, and in so many decisions in all.
_PASSES, _DECISIONS = 4, 2**18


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
    for first in range(0, size * max(_PASSES, math.ceil(_DECISIONS / size)), _BATCH):
        passes, states = np.divmod(np.arange(first, first + _BATCH), size)
        found = np.asarray(entries(np.int32(states), np.int32(passes)))
        table[states[passes == 0]] = found[passes == 0]
        if (table[states] != found).any():
            return False
    return True


def _memories_by_context(process: Process) -> np.ndarray:
    """For each context of an arrival process, a few of the memories in it: (contexts, passes, ...).

    The *context* is what a table may see of the memory, such as the time of day of a position in a
    trace. Trying several memories, evenly spaced, shows whether a policy reads more than that.
    """
    memories = process.memories
    contexts = np.asarray(jax.vmap(process.context)(jnp.asarray(memories))) % process.num_contexts
    order, wanted = np.argsort(contexts, kind="stable"), np.arange(process.num_contexts)
    first, end = (np.searchsorted(contexts[order], wanted, side) for side in ("left", "right"))
    places = first[:, None] + (end - first)[:, None] * np.arange(_PASSES) // _PASSES
    return memories[order[places.clip(max=len(order) - 1)]].astype(np.int32)


@jax.jit
def _energy_used(policy: Policy, env: Env, memories: list, states: Array, passes: Array) -> Array:
    """What a policy spends in some flat states, each with the draws and memories of its pass."""
    shape = *map(len, memories), *state_shape(SystemSizes.of(env))[1:]

    def used(index: Array, number: Array) -> Array:
        *digits, energy = jnp.unravel_index(index, shape)  # each context, and then each queue
        memory = tuple(own[context, number % _PASSES] for own, context in zip(memories, digits))
        state = State(jnp.stack(digits[len(memories) :]), energy, memory)
        key = random_words.as_key(jnp.stack([index, number]).astype(jnp.uint32))
        action = policy.act(env, state, random_words.draw(key, policy.num_words(env)))
        return env.step(state, action, key)[1].used

    return jax.vmap(used)(states, passes)
