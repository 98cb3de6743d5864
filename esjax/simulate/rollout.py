"""The inner loop: many environments stepped side by side under one policy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import loops
from esjax.arrays.rows import by_rows, each, is_short
from esjax.arrays.words import Stream
from esjax.model.environment import Env, Info, State
from esjax.policies.policy import Policy
from esjax.simulate.metrics import Flows, Metrics, Totals, WideSum, summarize

BLOCK = 1024  # slots whose totals are sure to fit in int32


class Runner(NamedTuple):
    """One environment under way.

    Arrivals have generators of their own, so all policies see the same ones under one key.
    """

    state: State
    env_stream: Stream  # (env.num_words,)
    policy_stream: Stream  # (policy.num_words,)

    @classmethod
    def start(cls, env: Env, policy_words: int, key: Array) -> "Runner":
        """The empty system, with its generators seeded."""
        reset_key, env_key, policy_key = jax.random.split(key, 3)
        env_stream = Stream.seed(env_key, (env.num_words,))
        return cls(env.reset(reset_key), env_stream, Stream.seed(policy_key, (policy_words,)))

    def step(
        self, env: Env, act: Callable[[Env, State, Array], Array]
    ) -> tuple["Runner", Array, Info]:
        """One slot: the runner after it, the action asked for, and what happened."""
        policy_stream, words = _next(self.policy_stream)
        action = act(env, self.state, words)
        env_stream, words = _next(self.env_stream)
        state, info = env.advance(self.state, action, words)
        return Runner(state, env_stream, policy_stream), action, info


def _next(stream: Stream) -> tuple[Stream, Array]:
    return each(lambda *row: Stream(*row).next(), *stream)


class Span(NamedTuple):
    """A number of slots as whole blocks and a rest. It is traced, and may pass 2^31."""

    blocks: Any
    rest: Any

    @classmethod
    def of(cls, slots: int) -> "Span":
        """`slots` = blocks * BLOCK + rest."""
        return cls(np.int32(slots // BLOCK), np.int32(slots % BLOCK))


def rollout(
    env: Env, policy: Policy, keys: Array, warmup: Span, counted: Span, *, own_policy: bool = False
) -> Metrics:
    """Runs an environment for each key. With `own_policy`, the policy has a leading axis too."""
    words = policy.num_words(env)
    # Lanes go on the last axis, where XLA's vector instructions are.
    runners = jax.vmap(lambda key: Runner.start(env, words, key), out_axes=-1)(keys)
    if own_policy:
        policy = jax.vmap(lambda member: member.prepared(), out_axes=-1)(policy)
    else:
        policy = policy.prepared()

    def block(runners: Runner, env: Env, policy: Policy, slots: Array) -> tuple[Runner, Flows]:
        return _run_block(env, policy, runners, slots, -1 if own_policy else None)

    if policy.fusable and is_short(env.num_nodes):
        block = loops.one_kernel(block)
    zeros = _no_totals(env, runners)

    def add_block(i: Array, carry: tuple[Runner, WideSum]) -> tuple[Runner, WideSum]:
        runners, sums = carry
        is_counted = i > warmup.blocks
        slots = jnp.where(i == warmup.blocks, warmup.rest, BLOCK)
        slots = jnp.where(i == warmup.blocks + 1, counted.rest, slots)
        runners, flows = block(runners, env, policy, slots)
        return runners, sums.add(jax.tree.map(lambda leaf: leaf * is_counted, flows))

    start = runners, WideSum.zeros_like(Flows.of(zeros, runners.state, runners.state))
    _, sums = lax.fori_loop(0, warmup.blocks + counted.blocks + 2, add_block, start)
    slots = jnp.float32(counted.blocks) * BLOCK + jnp.float32(counted.rest)
    return jax.vmap(lambda sums: summarize(env, sums, slots), -1)(sums.value())


def _no_totals(env: Env, runners: Runner) -> Totals:
    return jax.vmap(lambda _: Totals.zeros(env.num_nodes), out_axes=-1)(runners.state.energy)


def _run_block(
    env: Env, policy: Policy, runners: Runner, slots: Array, policy_axis: int | None
) -> tuple[Runner, Flows]:
    start = runners, _no_totals(env, runners)
    split, join = by_rows(start, ndim=2)

    # Joined and split within the vmap, where XLA sees that the two cancel.
    def slot(policy: Policy, rows: Any) -> Any:
        runner, totals = join(rows)
        after, _, info = runner.step(env, policy.act)
        return split((after, jax.tree.map(_add, totals, Totals.of_slot(runner.state, info))))

    def body(_: Array, rows: Any) -> Any:
        return jax.vmap(slot, (policy_axis, -1), -1)(policy, rows)

    after, totals = join(loops.repeat(body, split(start), slots))
    return after, Flows.of(totals, runners.state, after.state)


def _add(total: Array, term: Array) -> Array:
    return each(jnp.add, total, term) if total.ndim else total + term
