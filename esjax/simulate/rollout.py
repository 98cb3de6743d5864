"""The inner loop: many environments stepped side by side under one policy."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from esjax.arrays import fusion, loops
from esjax.arrays.random_words import Stream, own_key
from esjax.model.environment import Env, Info, State
from esjax.policies.base import Policy
from esjax.simulate.metrics import Flows, Metrics, Parts, Totals, WideSum, or_zero, summarize
from esjax.simulate.schedule import BLOCK, LEFT_OUT, PARTS, Schedule


class RolloutState(NamedTuple):
    """One environment under way.

    Arrivals have generators of their own, so all policies see the same ones under one key.
    """

    state: State
    env_stream: Stream  # (env.num_words,)
    policy_stream: Stream  # (policy.num_words,)

    @classmethod
    def start(cls, env: Env, policy_words: int, key: Array) -> "RolloutState":
        """The system at its start, with its generators seeded."""
        reset_key, env_key, policy_key = jax.random.split(own_key(key), 3)
        # Each group is seeded apart, so that a channel or a leak leaves the arrivals as they were.
        groups = [
            Stream.seed(jax.random.fold_in(env_key, group) if group else env_key, (count,))
            for group, count in enumerate(env.word_counts)
            if count
        ]
        env_stream = Stream(*map(jnp.concatenate, zip(*groups)))
        return cls(env.reset(reset_key), env_stream, Stream.seed(policy_key, (policy_words,)))

    def step(
        self, env: Env, act: Callable[[Env, State, Array], Array]
    ) -> tuple["RolloutState", Array, Info]:
        """One slot: the runner after it, the action asked for, and what happened."""
        policy_stream, words = self.policy_stream.next()
        action = act(env, self.state, fusion.own_kernel(words))
        env_stream, words = self.env_stream.next()
        state, info = env.advance(self.state, fusion.own_kernel(action), fusion.own_kernel(words))
        return RolloutState(state, env_stream, policy_stream), action, info


def rollout(env: Env, policy: Policy, keys: Array, schedule: Schedule) -> tuple[Metrics, Parts]:
    """The metrics of a run for each key, and its parts: (runs, stretches)."""
    # The loop counts whole units, so a gradient by the cost weights comes from the summary alone.
    weighted, env = env, lax.stop_gradient(env)
    runners, policy = start(env, policy.num_words(env), keys), policy.prepared()
    zeros = jax.vmap(lambda _: Totals.zeros(env), out_axes=-1)(runners.state.energy)
    # All flows go in one array, which is summed in one step.
    first = Flows.of(zeros, runners.state, runners.state, jnp.int32(0))
    shapes = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[:-1], jnp.float32), first)
    nothing, unpack = WideSum.zeros_like(_packed(first)), ravel_pytree(shapes)[1]
    blocks, rests = jnp.asarray(schedule.blocks), jnp.asarray(schedule.rest)

    def slot(carry: tuple[RolloutState, Totals], given: tuple[Env, Policy], _: Array) -> Any:
        (runner, totals), (env, policy) = carry, given
        after, _, info = runner.step(env, policy.act)
        return after, totals.add(env, runner.state, info)

    def stretch(number: Array, carry: tuple[RolloutState, WideSum, Array]) -> Any:
        runners, sums, parts = carry
        place = jnp.where(number < LEFT_OUT, number, LEFT_OUT + (number - LEFT_OUT) % PARTS)

        def block(i: Array, carry: tuple[RolloutState, WideSum]) -> tuple[RolloutState, WideSum]:
            runners, sums = carry
            slots = jnp.where(i < blocks[place], BLOCK, rests[place])
            after, totals = loops.in_lanes(
                slot, (runners, zeros), (env, policy), slots, fusable=policy.fusable
            )
            return after, sums.add(_packed(Flows.of(totals, runners.state, after.state, slots)))

        runners, own = lax.fori_loop(0, blocks[place] + 1, block, (runners, nothing))
        added = jax.vmap(lambda sums: _in_all(env, unpack(sums)), -1, -1)(own.value())
        levels = jnp.float32(jnp.stack([runners.state.energy, runners.state.queues.sum(0)]))
        part = jnp.concatenate([parts[place, :-2] + added, levels])
        parts = lax.dynamic_update_index_in_dim(parts, part, place, 0)
        counted = jax.tree.map(lambda x: x * jnp.uint32(number >= LEFT_OUT), own)
        return runners, sums.join(counted), parts

    parts = jnp.zeros((LEFT_OUT + PARTS, len(Parts._fields), len(keys)), jnp.float32)
    count = LEFT_OUT + PARTS * schedule.passes
    _, sums, parts = lax.fori_loop(0, count, stretch, (runners, nothing, parts))
    metrics = jax.vmap(lambda sums: summarize(weighted, unpack(sums)), -1)(sums.value())
    return metrics, Parts(*parts.transpose(1, 2, 0))


def _packed(flows: Flows) -> Array:
    return jnp.concatenate([jnp.atleast_2d(leaf) for leaf in jax.tree.leaves(flows)])


def _in_all(env: Env, flows: Flows) -> Array:
    """The sums of `Parts`, in its order."""
    cost = env.total_cost(flows.backlog, flows.totals.used, flows.totals.dropped)
    sums, _, sent, _, slots = jax.tree.map(jnp.sum, flows)
    losses = map(or_zero, (sums.outage, sums.wasted))
    rest = sums.dropped, sums.used, sums.spilled, sums.infeasible, *losses
    return jnp.stack([slots, cost, sums.queue, sums.arrived, sent, *rest])


def mean_costs(
    env: Env,
    policies: Policy,
    keys: Array,
    warmup: int,
    counted: int,
    fields: dict[str, Array] | None = None,
) -> Array:
    """The cost of each of a batch of policies, with a key for each or one for all.

    Under one key, the random words and the arrivals are worked out once for all lanes. They
    also share one copy of `fields`, which complete the policies.
    """
    lanes = policies.batch_shape[0]
    runners = start(env, policies.num_words(env), keys)
    own = -1 if keys.ndim else None
    queues = jnp.zeros((env.num_nodes, lanes), jnp.int32)
    energy = jnp.full(lanes, env.battery.initial_energy)
    runners = runners._replace(state=State(queues, energy, runners.state.memory))
    policies = jax.vmap(lambda policy: policy.prepared(), out_axes=-1)(policies)

    def slot(
        carry: tuple[RolloutState, Array, Array], given: tuple[Env, Any, Policy], t: Array
    ) -> Any:
        (runner, cost, lost), (env, fields, policy) = carry, given
        policy = dataclasses.replace(policy, **fields) if fields else policy
        runner, _, info = runner.step(env, policy.act)
        # Kahan's sum, since a plain one in float32 stalls in a long run.
        term = fusion.materialize(jnp.where(t >= warmup, info.cost, 0) + lost)
        return runner, cost + term, term - (cost + term - cost)

    zeros = jnp.zeros(lanes, jnp.float32)
    _, costs, _ = loops.in_lanes(
        slot,
        (runners, zeros, zeros),
        (env, fields, policies),
        warmup + counted,
        axes=((RolloutState(State(-1, -1, own), own, own), -1, -1), (None, None, -1)),  # type: ignore[arg-type]
        fusable=policies.fusable,
    )
    return costs / counted


def start(env: Env, policy_words: int, keys: Array) -> RolloutState:
    """A runner for one key, or one in a lane for each key."""
    begin = functools.partial(RolloutState.start, env, policy_words)
    return jax.vmap(begin, out_axes=-1)(keys) if keys.ndim else begin(keys)


def lane_bytes(env: Env, policy: Policy) -> int:
    """About how much memory one lane of a rollout takes."""
    return 256 * (8 + env.num_words + policy.num_words(env)) + policy.work_bytes(env)
