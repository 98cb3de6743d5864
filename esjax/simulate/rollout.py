"""The rollout loop: a policy acts, the environment steps, and the caller keeps what it wants."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax import kernels
from esjax.arrays import devices
from esjax.arrays.random_words import Stream, fold_in
from esjax.interface.simulator import AnyState, AnySystem, Simulator, Transition
from esjax.policies.base import Policy

T = TypeVar("T")


class RolloutState(NamedTuple):
    """All that a run carries from one slot to the next.

    The environment and the policy have separate random generators. Under one key, every policy
    therefore meets the same arrivals (common random numbers).
    """

    state: AnyState
    env_stream: Stream  # (env.num_words,)
    policy_stream: Stream  # (policy.num_words,)
    carry: Any = None  # what a recurrent policy remembers

    @classmethod
    def start(cls, env: Simulator, policy_words: int, key: Array) -> "RolloutState":
        """A new run, for a policy with no carry that takes `policy_words` random words a slot."""
        reset_key, env_key, policy_key = (fold_in(key, np.int32(x)) for x in range(3))
        # A `Stream` has 4 words of state for each word that it gives in a slot. Each group of words
        # has its own key, so adding a channel does not alter the arrivals.
        groups = [
            _words(fold_in(env_key, np.int32(group)) if group else env_key, 4 * count)
            for group, count in enumerate(env.word_counts)
            if count
        ]
        env_stream = Stream(*jnp.concatenate([words.reshape(4, -1) for words in groups], 1))
        # A policy's generators take 4 adjacent words each, so if a stack adds more, these stay.
        policy_stream = Stream(*_words(policy_key, 4 * policy_words).reshape(-1, 4).T)
        return cls(env.reset(reset_key), env_stream, policy_stream)

    def step(self, env: Simulator, policy: Policy) -> tuple["RolloutState", Transition]:
        """Runs one slot, and returns the run after it and what happened in it."""
        policy_stream, words = self.policy_stream.next()
        carry, action = policy.decide(self.carry, env, self.state, words)
        env_stream, words = self.env_stream.next()
        state, info = env.advance(self.state, action, words)
        after = RolloutState(state, env_stream, policy_stream, policy.observe(carry, info))
        return after, Transition(self.state, jnp.asarray(action), info, state)


@jax.jit  # a measurement traces it twice: for its shapes, and for its program
def start(env: Simulator, policy: Policy, key: Array) -> RolloutState:
    """A new run of a policy."""
    run = RolloutState.start(env, policy.num_words(env), key)
    # `RolloutState.start` uses up the numbers 0 to 2.
    return run._replace(carry=policy.initial_carry(env, fold_in(key, np.int32(3))))


def first_run(
    env: Simulator, policy: Policy, key: Array, number: Array, early: Array | int = 0
) -> RolloutState:
    """The start of run `number`, `early` slots before its warm-up, with long-run modes drawn."""
    run = start(env, policy, fold_in(key, number))
    return run._replace(state=env.gauge.long_run_start(run.state, key, number, jnp.int32(early)))


def _words(key: Array, count: int) -> Array:
    """The words of `random_words.draw`, hashed in a loop. That saves a sixth of the compiling."""

    def word(number: Array) -> Array:
        return jnp.bitwise_xor(*jax.random.key_data(fold_in(key, number)))

    return devices.mapped(word, np.arange(count, dtype=np.int32)) if count else jnp.uint32([])


def accumulate(
    env: Simulator,
    policy: Policy,
    run: RolloutState,
    slots: int | Array,
    add: Callable[[T, Transition, Array], T],
    summary: T,
) -> tuple[RolloutState, T]:
    """Advances one run, with `summary = add(summary, transition, t)` in slots t = 0, 1, ...

    It belongs inside a kernel. The number of slots may be traced.
    """

    def slot(carry: tuple[Array, RolloutState, T]) -> tuple[Array, RolloutState, T]:
        t, run, summary = carry
        run, transition = run.step(env, policy)
        return t + 1, run, add(summary, transition, t)

    first = jnp.int32(0), run, summary
    if isinstance(slots, int):
        last = lax.fori_loop(0, slots, lambda _, x: slot(x), first, unroll=devices.unroll(4))
    else:
        last = devices.repeat(slot, first, slots)
    return last[1:]  # without t


@kernels.kernel
def rollout(
    env: Simulator,
    policy: Policy,
    run: RolloutState,
    slots: int,
    keep: Callable[[AnySystem, Transition], Any] = lambda env, transition: transition,
) -> tuple[RolloutState, Any]:
    """Advances one run, and stacks `keep(env, transition)` of each slot. `vmap` makes a batch."""

    def slot(run: RolloutState, _: None) -> tuple[RolloutState, Any]:
        run, transition = run.step(env, policy)
        return run, keep(env, transition)

    return lax.scan(slot, run, length=slots)


def run_bytes(env: Simulator, policy: Policy) -> int:
    """About how much memory one run of a batch takes."""
    return 256 * (8 + env.num_words + policy.num_words(env)) + policy.work_bytes(env)
