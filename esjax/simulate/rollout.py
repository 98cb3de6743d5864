"""The rollout loop: a policy acts, the environment steps, and an observer keeps what is wanted."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays import devices, fusion, loops, table_writes, vectorizer
from esjax.arrays.random_words import Stream, own_key
from esjax.model.environment import Env, State, Transition
from esjax.policies.base import Policy
from esjax.simulate.observers import Observer


class RolloutState(NamedTuple):
    """All that a run carries from one slot to the next.

    The environment and the policy have separate random generators. Under one key, every policy
    therefore meets the same arrivals (common random numbers).
    """

    state: State
    env_stream: Stream  # (env.num_words,)
    policy_stream: Stream  # (policy.num_words,)
    carry: Any = None  # what a recurrent policy remembers

    @classmethod
    def start(cls, env: Env, policy_words: int, key: Array) -> "RolloutState":
        """A new run, for a policy with no carry that takes `policy_words` random words a slot."""
        reset_key, env_key, policy_key = jax.random.split(own_key(key), 3)
        # Each group has its own seed, so adding a channel or a leak does not alter the arrivals.
        groups = [
            Stream.seed(jax.random.fold_in(env_key, group) if group else env_key, (count,))
            for group, count in enumerate(env.word_counts)
            if count
        ]
        env_stream = Stream(*map(jnp.concatenate, zip(*groups)))
        return cls(env.reset(reset_key), env_stream, Stream.seed(policy_key, (policy_words,)))

    def step(
        self, env: Env, policy: Policy, decide: Any = None
    ) -> tuple["RolloutState", Transition]:
        """Runs one slot, and returns the run after it and what happened in it."""
        policy_stream, words = self.policy_stream.next()
        carry, action = (decide or _decide)(
            policy, self.carry, env, self.state, fusion.kernel_boundary(words)
        )
        env_stream, words = self.env_stream.next()
        words = fusion.materialize(fusion.kernel_boundary(words))
        state, info = env.advance(self.state, fusion.kernel_boundary(action), words)
        after = RolloutState(state, env_stream, policy_stream, policy.observe(carry, info))
        return after, Transition(self.state, jnp.asarray(action), info, state)


class BatchAxes(NamedTuple):
    """Which arguments of `rollout` differ between the runs of a batch, like `vmap`'s `in_axes`.

    Each field is a prefix tree, with -1 for an array whose last axis is the batch, and None for
    one that all runs share.
    """

    env: Any = None
    policy: Any = None
    runs: Any = -1


def start(env: Env, policy: Policy, keys: Array) -> RolloutState:
    """A new run of `policy` for one key, or a batch of runs (batch axis last) for several."""
    if keys.ndim:
        return jax.vmap(functools.partial(start, env, policy), out_axes=-1)(keys)
    run = RolloutState.start(env, policy.num_words(env), keys)
    # `RolloutState.start` splits the key in three, which uses up the numbers 0 to 2.
    return run._replace(carry=policy.initial_carry(env, jax.random.fold_in(own_key(keys), 3)))


def rollout(
    env: Env,
    policy: Policy,
    runs: RolloutState,
    slots: int | Array,
    observer: Observer,
    axes: BatchAxes | None = None,
) -> tuple[RolloutState, Any]:
    """Advances one run, or a batch of runs, by a number of slots.

    Args:
      env: the environment.
      policy: the policy that acts.
      runs: where the runs stand, from `start` or from an earlier call.
      slots: how many slots to run. For a batch it may be traced, unless the observer keeps an
        output for each slot.
      observer: what to keep.
      axes: None for a single run, and otherwise which arrays have the batch axis.

    Returns:
      The runs after the last slot, and the observer's result. For a batch, the last axis of every
      array in the result is the batch.
    """

    def slot(carry: Any, constants: Any, t: Array) -> tuple[Any, Any]:
        (run, summary), (env, policy) = carry, constants
        run, transition = run.step(env, policy, decide)
        return (run, observer.update(summary, env, transition, t)), observer.output(env, transition)

    is_plain = axes == BatchAxes() and _is_plain(env, policy, runs)
    decide, stream = vectorizer.vectorized(_decide) if is_plain else _decide, runs.policy_stream
    is_deterministic = is_plain and not vectorizer.reads_last(_decide, *_shapes(env, policy, runs))
    if is_deterministic:  # stepping generators that it never reads would take a tenth of the time
        decide = functools.partial(_with_zero_words, decide, len(stream.a))
        runs = runs._replace(policy_stream=jax.tree.map(lambda x: x[:0], stream))
    summary, constants = observer.init(env), (env, policy)
    if axes is None:
        # A plain scan, which unlike the fused loop below can be differentiated and vectorised.
        (runs, summary), outputs = table_writes.long_scan(slot, (runs, summary), constants, slots)
    else:
        summary = jax.vmap(lambda _: summary, out_axes=-1)(runs.state.energy)
        (runs, summary), outputs = loops.batched_scan(
            slot,
            (runs, summary),
            constants,
            slots,
            axes=((axes.runs, -1), (axes.env, axes.policy)),
            fusable=is_plain or policy.fusable,
            has_outputs=observer.has_outputs,
        )
    runs = runs._replace(policy_stream=stream) if is_deterministic else runs
    return runs, observer.result(summary, outputs)


def _decide(policy: Policy, carry: Any, env: Env, state: State, words: Array) -> tuple[Any, Array]:
    return policy.decide(carry, env, state, words)


def _with_zero_words(decide: Any, count: int, *arguments: Any) -> tuple[Any, Array]:
    return decide(*arguments[:-1], jnp.zeros(count, jnp.uint32))


def _shapes(env: Env, policy: Policy, runs: RolloutState) -> tuple[Any, ...]:
    """The arguments of `_decide` for one run of a batch, with shapes in place of its arrays."""
    run = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), runs)
    return policy, run.carry, env, run.state, run.policy_stream.a


def _is_plain(env: Env, policy: Policy, runs: RolloutState) -> bool:
    """Whether the policy is a user's that `vectorizer` can compile into the CPU's fused loop."""
    if not policy.foreign or devices.vectorized():
        return False
    return vectorizer.is_plain(_decide, *_shapes(env, policy, runs))


def run_bytes(env: Env, policy: Policy) -> int:
    """About how much memory one run of a batch takes."""
    return 256 * (8 + env.num_words + policy.num_words(env)) + policy.work_bytes(env)
