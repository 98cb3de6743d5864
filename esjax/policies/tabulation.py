"""Writing a deterministic policy out as a table over all states."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import checks, random_words
from esjax.arrays.memory import check_fits
from esjax.arrays.user_code import recompile_if_changed
from esjax.model.arrivals.process import Process
from esjax.model.environment import Env, State, check_single
from esjax.policies.base import Policy, SystemSizes, check_single_policy
from esjax.policies.table import TablePolicy, entry_dtype, state_shape
from esjax.policies.user import as_policy

_MOST_STATES = 2**25
_BATCH = 2**14  # states that are worked on at a time
# A policy counts as deterministic if it gives the same actions in so many passes over the states,
# each with other random draws, and in so many decisions in all.
_PASSES, _DECISIONS = 4, 2**18


def tabulate(policy: Any, env: Env, remedy: str) -> TablePolicy:
    """The table of the energy that a policy really spends in each state of a system.

    It refuses a policy that is random or has memory, and a system that is too large, with
    `remedy` as the advice.
    """
    policy = as_policy(policy, env)
    check_single(env)
    check_single_policy(policy)
    if jax.eval_shape(policy.initial_carry, env, jax.random.key(0)) is not None:
        raise checks.InputError(f"policy: has memory, so it is no table over states; {remedy}")
    system = SystemSizes.of(env, memory=True)
    size = math.prod(shape := state_shape(system))
    if size > _MOST_STATES:
        count = checks.magnitude(size)
        raise checks.InputError(f"system: its {count} states are too many for a table; {remedy}")
    check_fits("system", "the policy's table", 8 * size * env.num_nodes, remedy)

    passes = max(_PASSES, -(-_DECISIONS // size))
    pools = [_memories_by_context(process) for process in env.chains]
    table = np.zeros((size, env.num_nodes), entry_dtype(env.energy_buffer))
    for first in range(0, size * passes, _BATCH):
        repeats, states = np.divmod(np.arange(first, first + _BATCH), size)
        with recompile_if_changed(policy.code):
            used = np.asarray(_energy_used(policy, env, pools, np.int32(states), np.int32(repeats)))
        table[states[repeats == 0]] = used[repeats == 0]
        if (table[states] != used).any():
            cause = "is random" + ", or reads the place in a trace" * bool(env.trace_length)
            raise checks.InputError(f"policy: {cause}, so it is no table over states; {remedy}")
    return TablePolicy(system, jnp.asarray(table.reshape(*shape, -1)), complete=True)


def _memories_by_context(process: Process) -> np.ndarray:
    """A few sample memories for each context: (contexts, passes, ...).

    A trace has many positions with the same context. Trying several shows whether a policy reads
    more than the context.
    """
    memories = process.memories
    contexts = np.asarray(jax.vmap(process.context)(jnp.asarray(memories))) % process.num_contexts
    order, wanted = np.argsort(contexts, kind="stable"), np.arange(process.num_contexts)
    first, end = (np.searchsorted(contexts[order], wanted, side) for side in ("left", "right"))
    places = first[:, None] + (end - first)[:, None] * np.arange(_PASSES) // _PASSES
    return memories[order[places.clip(max=len(order) - 1)]].astype(np.int32)


@jax.jit
def _energy_used(policy: Policy, env: Env, pools: Any, states: Array, repeats: Array) -> Array:
    shape = *map(len, pools), *state_shape(SystemSizes.of(env))[1:]

    def used(policy: Policy, number: Array, repeat: Array) -> Array:
        *digits, energy = jnp.unravel_index(number, shape)
        memory = tuple(pool[digit, repeat % _PASSES] for pool, digit in zip(pools, digits))
        state = State(jnp.stack(digits[len(pools) :]), energy, memory)
        key = random_words.as_key(jnp.stack([number, repeat]).astype(jnp.uint32))
        action = policy.act(env, state, random_words.draw(key, num_words))
        return env.step(state, action, key)[1].used

    num_words = policy.num_words(env)  # a prepared policy need not know it
    return jax.vmap(functools.partial(used, policy.prepared()))(states, repeats)
