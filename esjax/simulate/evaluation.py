"""Scoring a policy by simulation, and recording what it does."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import checks, devices, memory, placement
from esjax.arrays.memory import check_fits
from esjax.arrays.programs import program
from esjax.arrays.pytree import is_traced
from esjax.arrays.random_words import fold_each, own_key
from esjax.arrays.stacking import common_batch, pick
from esjax.arrays.user_code import recompile_if_changed
from esjax.model.environment import Env, Info, State
from esjax.policies.base import Policy, PolicyFunction
from esjax.policies.user import as_policy
from esjax.simulate import delays, stationarity
from esjax.simulate.averages import mean_metrics, period_sums
from esjax.simulate.metrics import Metrics
from esjax.simulate.observers import PerSlot
from esjax.simulate.rollout import rollout, run_bytes, start
from esjax.simulate.schedule import BLOCK, Schedule, default_warmup

MAX_STEPS = 1e12


class Trajectory(NamedTuple):
    """One run, slot by slot. Every array has the slot as its first axis.

    Attributes:
      state: the `State` at the start of each slot.
      action: (steps, nodes), as the policy asked for it.
      info: the `Info` of each slot.
    """

    state: State
    action: Array
    info: Info

    def __repr__(self) -> str:
        return f"Trajectory(state, action, info) with actions of shape {self.action.shape}"


class Scores(NamedTuple):
    """What `score` gives for each member of a batch."""

    metrics: Metrics  # of each run
    periods: Array  # (runs, periods, columns); see `averages.period_sums`


def evaluate(
    env: Env,
    policy: Policy | PolicyFunction,
    key: Array,
    *,
    num_envs: int = 256,
    steps: int = 10_000,
    warmup: int | None = None,
    percentiles: float | Sequence[float] | None = None,
) -> Metrics | delays.MetricsWithDelays:
    """Simulates a policy from the empty system, in memory that does not grow with the steps.

    Environment i sees arrivals that depend on `key` and i alone: not on the policy, on `num_envs`
    or on the devices.

    Args:
      env: an environment, or a stack of them.
      policy: a policy, a batch of them, or a function `(env, state, key) -> action`. Batch axes
        of `env` and `policy` line up from the left.
      key: a JAX random key.
      num_envs: how many independent runs to make.
      steps: the slots counted in each run. A trace from `traces.split` takes whole passes.
      warmup: the slots run before those, and left out: by default 1000, or a whole pass of a
        trace. If the runs still drift after it, a `ConvergenceWarning` says so, except under `jit`.
      percentiles: percentiles of the delay to measure, such as [90, 99]. That takes a second and
        slower pass over the same runs.

    Returns:
      Metrics of shape (*batch, num_envs). With `percentiles` they also have `delay_percentiles[p]`,
      `node_delay_percentiles[p]` and `delay_histogram`, which pool the packets of all runs.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> metrics = esjax.evaluate(env, esjax.Greedy(), jax.random.key(0), num_envs=16)
      >>> metrics.cost.shape, metrics.nodes.dropped.shape
      ((16,), (16, 2))
      >>> round(float(metrics.arrived.mean()), 1)
      1.0
      >>> metrics = esjax.evaluate(env, esjax.Greedy(), jax.random.key(0), percentiles=[50])
      >>> float(metrics.delay_percentiles[50]), metrics.node_delay_percentiles[50].shape
      (5.0, (2,))
    """
    policy = as_policy(policy, env)
    checks.random_key(key)
    # Only warn for a user's network: it may be a baseline inside its own loss, where a zero
    # gradient does no harm.
    checks.no_gradient("policy", policy, "actions are whole units", warn=policy.foreign)
    num_envs = checks.count("num_envs", num_envs)
    steps = checks.count("steps", steps, high=MAX_STEPS)
    warmup = default_warmup(env) if warmup is None else warmup
    warmup = checks.count("warmup", warmup, low=0, high=MAX_STEPS)
    schedule = Schedule.of(warmup, steps, env.trace_length * env.has_scoring_mask)
    batch = common_batch(env=env.batch_shape, policy=policy.batch_shape)
    check_metrics("num_envs", env, math.prod(batch) * num_envs)
    percentiles = delays.check_percentiles(percentiles)
    with (
        placement.for_lanes(math.prod(batch) * num_envs, "evaluate"),
        recompile_if_changed(policy.code),
    ):
        env, policy, key = placement.movable((env, policy, key))
        if percentiles:
            histogram = delay_histogram(env, policy, key, schedule, num_envs=num_envs)
        metrics, periods = score(env, policy, key, schedule, num_envs=num_envs)
    if not is_traced(periods):
        sums = period_sums(env, devices.to_host(periods)[..., None, :, :, :])  # as one group
        groups = stationarity.measure(sums, seasonal=env.has_scoring_mask)
        if stationarity.is_drifting(groups, num_envs, stationarity.slight(env, steps)).any():
            warnings.warn(
                f"evaluate: the runs had not settled after a warm-up of {warmup} slots, so these "
                "are not their long-run means; raise warmup",
                checks.ConvergenceWarning,
                stacklevel=2,
            )
    if not percentiles:
        return metrics
    found = ({p: histogram.percentile(p, per_node=x) for p in percentiles} for x in (False, True))
    return delays.MetricsWithDelays(*metrics, *found, histogram)


def metrics_bytes(env: Env, runs: int) -> int:
    """About how much memory the metrics of so many runs take."""
    return runs * (env.num_nodes + 16) * 64


def check_metrics(name: str, env: Env, runs: int) -> None:
    """Refuses a number of runs whose metrics would not fit in memory."""
    check_fits(
        name, "the metrics", metrics_bytes(env, runs), "use fewer environments and more steps"
    )


@program(static_argnames=("num_envs", "key_shape"))
def score(
    env: Env,
    policy: Policy,
    key: Array,
    schedule: Schedule,
    *,
    num_envs: int,
    key_shape: tuple[int, ...] = (),
) -> Scores:
    """`evaluate` without its checks. The key may be a batch too, of shape `key_shape`."""
    batch = max(env.batch_shape, policy.batch_shape, key_shape, key=len)

    def run(env: Env, policy: Policy, keys: Array, _: Array, schedule: Schedule) -> Any:
        return mean_metrics(env, policy, keys, schedule)

    def unbatch(leaf: Array) -> Array:
        by_run = lax.collapse(leaf, len(batch), len(batch) + 2)
        return lax.slice_in_dim(by_run, 0, num_envs, axis=len(batch))

    results = _map_groups(run, env, policy, key, schedule, num_envs, key_shape)
    return Scores(*jax.tree.map(unbatch, results))


def delay_histogram(
    env: Env,
    policy: Policy,
    key: Array,
    schedule: Schedule,
    *,
    num_envs: int,
    key_shape: tuple[int, ...] = (),
) -> delays.DelayHistogram:
    """The delays in the runs that `score` makes with the same arguments."""
    ends = schedule.counted_slots()
    waiting, (groups, lanes) = (
        delays.group_count(env, ends[1]),
        devices.lanes(num_envs, env.num_nodes),
    )
    members = max(map(math.prod, (env.batch_shape, policy.batch_shape, key_shape)))
    size = (
        lanes * delays.work_bytes(env, waiting)
        + members * groups * env.num_nodes * delays.DELAYS.nbytes
    )
    check_fits("percentiles", "counting the delays", size, "use fewer environments at a time")
    span = delays.Span(*(np.array(divmod(end, BLOCK), np.int32) for end in ends))
    return delays.DelayHistogram(
        _count_delays(env, policy, key, span, num_envs, key_shape, waiting)
    )


@program(static_argnums=(4, 5, 6))
def _count_delays(
    env: Env,
    policy: Policy,
    key: Array,
    span: delays.Span,
    num_envs: int,
    key_shape: tuple[int, ...],
    waiting: int,
) -> Array:
    count, size = (
        functools.partial(delays.count_delays, groups=waiting),
        delays.work_bytes(env, waiting),
    )
    return _map_groups(count, env, policy, key, span, num_envs, key_shape, size).sum(-3)


def _map_groups(
    function: Callable[[Env, Policy, Array, Array, Any], Any],
    env: Env,
    policy: Policy,
    key: Array,
    common: Any,
    num_envs: int,
    key_shape: tuple[int, ...],
    extra_bytes: int = 0,
) -> Any:
    """Cuts each batch member's runs into groups that step together, and spreads those over devices.

    It calls `function(env, policy, keys, is_real, common)` for each group, where `is_real` is false
    for runs that only pad the group. The results have the leading axes (*batch, groups).
    """
    shapes = env.batch_shape, policy.batch_shape, key_shape
    batch = max(shapes, key=len)
    groups, lanes = devices.lanes(num_envs, env.num_nodes)

    def run(item: Array, shared: Any) -> Any:
        *batched, common = shared
        member, group = jnp.divmod(item, groups)
        env, policy, key = (pick(*pair, batch, member) for pair in zip(batched, shapes))
        numbers = group * lanes + jnp.arange(lanes, dtype=jnp.int32)
        return function(env, policy, fold_each(key, numbers), numbers < num_envs, common)

    items = jnp.arange(math.prod(batch) * groups, dtype=jnp.int32)
    tables = memory.size_of((env, policy)) // math.prod(batch)
    size = lanes * (run_bytes(env, policy) + extra_bytes) + tables * bool(batch)
    results = devices.batch_map(
        run, items, (env, policy, key, common), item_bytes=size, foreign=policy.foreign
    )
    return jax.tree.map(lambda x: x.reshape(*batch, groups, *x.shape[1:]), results)


def record(env: Env, policy: Policy | PolicyFunction, key: Array, *, steps: int) -> Trajectory:
    """Every slot of one run from the empty system: the first run of `evaluate` under this key.

    Args:
      env: an environment.
      policy: a policy, or a function `(env, state, key) -> action`.
      key: a JAX random key.
      steps: how many slots to run.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> run = esjax.record(env, esjax.Greedy(), jax.random.key(0), steps=100)
      >>> run.state.queues.shape, run.info.cost.shape
      ((100, 2), (100,))
    """
    policy = as_policy(policy, env)
    checks.random_key(key)
    if env.batch_shape or policy.batch_shape:
        raise checks.InputError("env, policy: must be single; record a batch under jax.vmap")
    steps = checks.count("steps", steps)
    size = steps * 4 * (8 * env.num_nodes + 8)
    check_fits("steps", "the trajectory", size, "record fewer, or use esjax.evaluate")
    with placement.for_lanes(1, "record"), recompile_if_changed(policy.code):
        return _record(*placement.movable((env, policy, key)), steps)


@program(static_argnames="steps")
def _record(env: Env, policy: Policy, key: Array, steps: int) -> Trajectory:
    run = start(env, policy, jax.random.fold_in(own_key(key), 0))
    observer = PerSlot(lambda _, x: Trajectory(x.state, x.action, x.info))
    return rollout(env, policy, run, steps, observer)[1]
