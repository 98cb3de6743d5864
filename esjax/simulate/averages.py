"""Long-run averages of a batch of runs: all metrics of one policy, or the costs of many."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from esjax.model.environment import Env, State
from esjax.policies.base import Policy
from esjax.simulate import metrics
from esjax.simulate.metrics import Metrics, Sums
from esjax.simulate.observers import MeanCost, Totals
from esjax.simulate.rollout import BatchAxes, RolloutState, rollout, start
from esjax.simulate.schedule import BLOCK, LEFT_OUT, PARTS, Schedule


class WideSum(NamedTuple):
    """An array of 64-bit sums held in 32-bit halves, so that a long run does not need x64 mode."""

    high: Array
    low: Array

    @classmethod
    def zeros_like(cls, terms: Array) -> "WideSum":
        """Zeros in the shape of `terms`."""
        return cls(*[jnp.zeros(terms.shape, jnp.uint32)] * 2)

    def add(self, terms: Array) -> "WideSum":
        """Adds non-negative 32-bit terms."""
        low = self.low + terms.astype(jnp.uint32)
        return WideSum(self.high + jnp.uint32(low < self.low), low)

    def join(self, other: "WideSum") -> "WideSum":
        """Adds another array of such sums."""
        high, low = self.add(other.low)
        return WideSum(high + other.high, low)

    def value(self) -> Array:
        """The sums, rounded to float32."""
        return self.high.astype(jnp.float32) * 2.0**32 + self.low.astype(jnp.float32)


def period_sums(env: Env, periods: Any) -> Sums:
    """Names the columns of the second result of `mean_metrics`: (..., runs, periods) each.

    They are the sums of the metrics over all nodes in each period of the schedule, and then
    "charge" and "held", which are the energy and the data stored at the end of the period.
    """
    return {name: periods[..., i] for i, name in enumerate([*_summed(env), "charge", "held"])}


def _summed(env: Env) -> list[str]:
    kept = metrics.METRICS.items()
    return [name for name, x in kept if x.applies(env) and not (x.ratio or x.difference)]


def mean_metrics(
    env: Env, policy: Policy, keys: Array, schedule: Schedule
) -> tuple[Metrics, Array]:
    """Simulates one run for each key, and gives its metrics and its table for `period_sums`."""
    # The loop counts whole units, so the gradient in the cost weights comes from `summarize` alone.
    weighted, (env, policy) = env, lax.stop_gradient((env, policy))
    runs, policy = start(env, policy, keys), policy.prepared()
    blocks, rests = jnp.asarray(schedule.blocks), jnp.asarray(schedule.rest)

    # All sums are packed in one array of shape (sums, runs), so that one operation adds a block.
    origin = jax.tree.map(lambda x: x[..., 0], runs.state)
    blank = metrics.complete(Totals().init(env), origin, origin, jnp.int32(0))
    packed, unpack = ravel_pytree(jax.tree.map(jnp.float32, blank))
    zero = WideSum.zeros_like(jnp.zeros((len(packed), len(keys)), jnp.uint32))
    names = _summed(env)

    def pool(packed: Array) -> Array:
        sums = metrics.pooled(env, unpack(packed))
        return jnp.stack([sums[name] for name in names])

    def period(number: Array, carry: tuple[RolloutState, WideSum, Array]) -> Any:
        runs, counted, table = carry
        row = jnp.where(number < LEFT_OUT, number, LEFT_OUT + (number - LEFT_OUT) % PARTS)

        def block(i: Array, carry: tuple[RolloutState, WideSum]) -> tuple[RolloutState, WideSum]:
            before, sums = carry
            slots = jnp.where(i < blocks[row], BLOCK, rests[row])
            after, totals = rollout(env, policy, before, slots, Totals(), BatchAxes())
            totals = metrics.complete(totals, before.state, after.state, slots)
            return after, sums.add(jnp.vstack(jax.tree.leaves(totals)))

        runs, sums = lax.fori_loop(0, blocks[row] + 1, block, (runs, zero))
        held = runs.state.queues[~env.is_age].sum(0, dtype=jnp.int32)
        stored = jnp.float32(jnp.stack([runs.state.energy, held]))
        added = table[row, : len(names)] + jax.vmap(pool, -1, -1)(sums.value())
        table = lax.dynamic_update_index_in_dim(table, jnp.concatenate([added, stored]), row, 0)
        sums = jax.tree.map(lambda x: x * jnp.uint32(number >= LEFT_OUT), sums)
        return runs, counted.join(sums), table

    table = jnp.zeros((LEFT_OUT + PARTS, len(names) + 2, len(keys)), jnp.float32)
    count = LEFT_OUT + PARTS * schedule.passes
    _, counted, table = lax.fori_loop(0, count, period, (runs, zero, table))
    means = jax.vmap(lambda x: metrics.summarize(weighted, unpack(x)), -1)(counted.value())
    return means, table.transpose(2, 0, 1)


def mean_costs(
    env: Env,
    policies: Policy,
    keys: Array,
    warmup: int,
    counted: int,
    shared_fields: dict[str, Array] | None = None,
) -> Array:
    """The mean cost of each policy of a population, in one run each.

    Args:
      env: the environment.
      policies: a batch of policies.
      keys: a key for each policy, or one for all. With one, the random words and the arrivals are
        computed once for the whole population.
      warmup: the slots that are left out.
      counted: the slots that count after those.
      shared_fields: values for the fields that are None in `policies`. All policies read one copy.
    """
    random = -1 if keys.ndim else None
    run_axes: Any = RolloutState(State(-1, -1, random), random, random, -1)  # type: ignore[arg-type]
    runs = jax.vmap(start, (None, 0, 0 if keys.ndim else None), run_axes)(env, policies, keys)
    policies = jax.vmap(lambda policy: policy.prepared(), out_axes=-1)(policies)
    axes = BatchAxes(policy=jax.tree.map(lambda _: -1, policies), runs=run_axes)
    policies = dataclasses.replace(policies, **shared_fields) if shared_fields else policies
    return rollout(env, policies, runs, warmup + counted, MeanCost(warmup, counted), axes)[1]
