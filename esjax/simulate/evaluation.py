"""Scoring a policy by simulation, and recording what it does."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax import kernels
from esjax.arrays import checks, placement
from esjax.arrays.identity import running
from esjax.arrays.memory import check_fits
from esjax.arrays.pytree import is_traced
from esjax.interface.faults import check_cheaply
from esjax.interface.model import Model
from esjax.interface.objective import Objective
from esjax.interface.simulator import AnyInfo, AnyState, Simulator
from esjax.interface.tables import identify_system
from esjax.policies.base import Policy, PolicyFunction
from esjax.policies.user import as_policy
from esjax.simulate import stationarity
from esjax.simulate.delays import MetricsWithDelays, check_percentiles, delay_histogram
from esjax.simulate.episodes import check_objective, measure_totals
from esjax.simulate.groups import RunGroups
from esjax.simulate.rollout import rollout
from esjax.simulate.settling import Measurement, measure

MAX_STEPS = 1e12


class Trajectory(NamedTuple):
    """One run, slot by slot. Every array has the slot as its first axis.

    Attributes:
      state: the `State`, or a model's dict, at the start of each slot.
      action: (steps, nodes) or a model's rows, as the policy asked for it.
      info: the `Info`, or a model's dict, of each slot.
    """

    state: AnyState
    action: Array
    info: AnyInfo

    def __repr__(self) -> str:
        return f"Trajectory(state, action, info) with actions of shape {self.action.shape}"


def evaluate(
    env: Simulator,
    policy: Policy | PolicyFunction,
    key: Array,
    *,
    num_envs: int = 256,
    steps: int = 10_000,
    warmup: int | None = None,
    percentiles: float | Sequence[float] | None = None,
    discount: float | None = None,
    horizon: int | None = None,
    start: AnyState = None,
) -> Any:
    """A policy's long-run means, simulated in memory that does not grow with the steps.

    Modes and channels start from their long-run law, spread evenly over the runs. Environment i
    draws from `key` and i alone, so every policy meets the same arrivals. Where two warm up for
    different lengths, that holds from the slot in which their modes first agree.

    Args:
      env: an environment or a `Model`, or a stack of them.
      policy: a policy, a batch of them, or a function `(env, state, key) -> action`. Batch axes
        of `env` and `policy` line up from the left.
      key: a JAX random key.
      num_envs: how many independent runs to make.
      steps: the slots counted in each run. A trace from `traces.split` takes whole passes.
      warmup: the slots run before those, and left out. By default it is 1000 or a whole pass of a
        trace, and grows until runs that begin with a full battery or with full queues agree with
        the others. If they never do, the call is refused; under `jit` the metrics are then NaN.
      percentiles: percentiles of the delay to measure, such as [90, 99]. That takes a second and
        slower pass over the same runs.
      discount: with this or a `horizon`, the cost or the reward is the total from the first state,
        as in `solve`. Each run averages as many episodes as fill `steps`, and the other metrics are
        means per slot under the same weights.
      horizon: the slots that the total covers.
      start: the state in which every run or episode begins, such as
        `env.reset(key)._replace(energy=10)`, or a batch of states. Its modes and channels are kept
        as given. With `warmup=0`, the metrics are those of the `steps` slots that follow it.

    Returns:
      `Metrics` of shape (*batch, num_envs), or for a `Model` the mean of each entry of its infos.
      With `percentiles` they also have `delay_percentiles[p]`, `node_delay_percentiles[p]` and
      `delay_histogram`, which pool the packets of all runs.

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
    if warmup is not None:
        warmup = checks.count("warmup", warmup, low=0, high=MAX_STEPS)
    percentiles = check_percentiles(percentiles, env)
    objective = Objective.of(discount, horizon)
    check_objective(env, objective, warmup=warmup, percentiles=percentiles)
    with running(identity := identify_system(env)):
        all_runs = math.prod(RunGroups.of(env, policy, key, num_envs, start=start).batch) * num_envs
    check_metrics("num_envs", env, all_runs)
    with placement.for_lanes(all_runs, "evaluate"), running(identity):
        # The groups are made anew, since the work may have moved to other devices.
        runs = placement.movable(RunGroups.of(env, policy, key, num_envs, start=start))
        if objective.is_mean:
            metrics = _long_run(runs, warmup, steps, percentiles)
        else:
            metrics = measure_totals(runs, objective, steps)
        is_plain_model = isinstance(env, Model) and not is_traced((env, metrics))
        if is_plain_model and np.isnan(metrics[env.objective]).any():
            check_cheaply(runs.env)  # it names any mistake of the model's that made them NaN
        return metrics if is_traced(metrics) else jax.device_put(metrics)


def _long_run(runs: RunGroups, warmup: int | None, steps: int, percentiles: Sequence[float]) -> Any:
    """The long-run metrics, once it is checked that the runs have settled."""
    env = runs.env
    measured = measure(runs, warmup, steps, trace=env.trace_length if env.has_scoring_mask else 0)
    is_transient = runs.start is not None and warmup == 0  # the user asks for what follows a state
    if not (is_traced(measured.periods) or is_transient):
        _check_settled(env, measured, runs.num_envs, steps)
    if not percentiles:
        return measured.metrics
    histogram = delay_histogram(runs, measured.schedule)
    pooled = {p: histogram.percentile(p) for p in percentiles}
    by_node = {p: histogram.percentile(p, per_node=True) for p in percentiles}
    return MetricsWithDelays(*measured.metrics, pooled, by_node, histogram)


def _check_settled(env: Simulator, measured: Measurement, num_envs: int, steps: int) -> None:
    """Refuses runs that no warm-up settles, and warns if the user's own has not."""
    if measured.settling is None:  # the user chose the warm-up
        one_group = {name: x[..., None, :, :] for name, x in measured.periods.items()}
        drift = stationarity.measure(env, one_group)
        if stationarity.is_drifting(env, drift, num_envs, steps).any():
            warnings.warn(
                "evaluate: the runs had not settled after the warm-up, so these are not their "
                "long-run means; raise warmup, or leave it out",
                checks.ConvergenceWarning,
                stacklevel=4,  # the caller of `evaluate`
            )
    elif not measured.settling.is_settled.all():
        member = tuple(np.argwhere(~measured.settling.is_settled)[0].tolist())
        cause = jax.tree.map(lambda x: x[member], measured.settling).cause(env)
        place = f" member {list(member)} of the batch" if member else ""
        raise checks.InputError(
            f"policy:{place} {cause}. Use esjax.exact_cost, or set warmup to measure the slots "
            "that follow it"
        )


def metrics_bytes(env: Simulator, runs: int) -> int:
    """About how much memory the metrics of so many runs take."""
    return runs * (env.gauge.width + 32) * 64


def check_metrics(name: str, env: Simulator, runs: int) -> None:
    """Refuses a number of runs whose metrics would not fit in memory."""
    size = metrics_bytes(env, runs)
    check_fits(name, "the metrics", size, "use fewer environments and more steps")


def record(
    env: Simulator,
    policy: Policy | PolicyFunction,
    key: Array,
    *,
    steps: int,
    start: AnyState = None,
) -> Trajectory:
    """Every slot of one run: the first run of `evaluate` with `warmup=0`.

    Args:
      env: an environment or a `Model`.
      policy: a policy, or a function `(env, state, key) -> action`.
      key: a JAX random key.
      steps: how many slots to run.
      start: the state of the first slot, in place of the system's own.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> run = esjax.record(env, esjax.Greedy(), jax.random.key(0), steps=100)
      >>> run.state.queues.shape, run.info.cost.shape
      ((100, 2), (100,))
    """
    policy = as_policy(policy, env)
    checks.random_key(key)
    steps = checks.count("steps", steps)
    slot_bytes = 8 * (8 * env.gauge.width + 8)  # about 8 numbers for each node, and 8 more
    size = steps * slot_bytes
    check_fits("steps", "the trajectory", size, "record fewer, or use esjax.evaluate")
    with placement.for_lanes(1, "record"), running(identify_system(env)):
        runs = RunGroups.of(env, policy, key, 1, start=start)
        if runs.batch:
            raise checks.InputError("env, policy, start: must be single; record a batch under vmap")
        return _record(placement.movable(runs), steps)


@functools.partial(jax.jit, static_argnames="steps")
@kernels.kernel
def _record(runs: RunGroups, steps: int) -> Trajectory:
    _, slots = rollout(runs.env, runs.policy, runs.first(jnp.int32(0)), steps)
    return Trajectory(slots.state, slots.action, slots.info)
