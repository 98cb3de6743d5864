"""Scoring a study's runs. For one seed and system, every policy meets the same arrivals."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from esjax.arrays import devices, memory, random_words
from esjax.arrays.checks import InputError
from esjax.exact.policy_evaluation import cost_bounds
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator
from esjax.policies.base import Policy
from esjax.policies.padded import for_members
from esjax.policies.table import CombinedPolicy, TablePolicy, TimedTable
from esjax.policies.user import as_policy, stack
from esjax.runs.batching import Run
from esjax.runs.report.statistics import quotient
from esjax.runs.store import Record
from esjax.scenario.jobs import Job, RunSettings
from esjax.simulate import stationarity
from esjax.simulate.delays import DELAYS, delay_histogram
from esjax.simulate.episodes import measure_totals
from esjax.simulate.evaluation import metrics_bytes
from esjax.simulate.groups import RunGroups
from esjax.simulate.schedule import BLOCK, LEFT_OUT
from esjax.simulate.settling import measure

_LEAST_CURVE_STEPS = 2500
_CHEAP_STATES = 50_000  # an exact cost then takes a second or two at most
_CHEAP_HORIZON = 20_000_000  # states times slots
_RTOL = 1e-5  # of an exact cost


def root_keys(run: RunSettings) -> jax.Array:
    """A study's two random keys: that of all training, and that of all scoring."""
    root = random_words.as_key(np.array([0, run.seed], np.uint32))
    return devices.to_host(random_words.split(root))


def run_bytes(job: Job, run: RunSettings) -> int:
    """The memory that scoring one run takes, apart from its policy."""
    return memory.size_of(job.system.scoring) + metrics_bytes(job.system.scoring, run.eval_envs)


def joined(batch: Sequence[Run], policies: Sequence[Policy]) -> Policy:
    """The policy of each run as one batch that is ready to score, or the one that all share."""
    envs = [job.system.scoring for job, _ in batch]
    if len(policies) < len(batch):
        return as_policy(policies[0], envs[0])
    return as_policy(stack(map(for_members, policies, envs)), stack(envs))


def scores(
    batch: Sequence[Run], policies: Policy, run: RunSettings, for_curve: bool = False
) -> list[Record]:
    """The simulated metrics of each run. `policies` has one for each, or is one for all.

    A point of a learning curve takes no delays, and a tenth of the slots unless a trace needs all.
    """
    envs, slots = [job.system.scoring for job, _ in batch], run.eval_steps
    if for_curve and not envs[0].trace_length:
        slots = min(slots, max(slots // 10, _LEAST_CURVE_STEPS))
    seeds = np.array([seed for _, seed in batch], np.uint32)
    _, scoring_key = root_keys(run)
    keys = devices.to_host(random_words.fold_in(scoring_key, seeds))
    stacked_envs, policies = jax.device_get((stack(envs), policies))
    groups = RunGroups.of(stacked_envs, policies, keys, run.eval_envs, key_shape=(len(batch),))
    if not run.objective.is_mean:
        totals = measure_totals(groups, run.objective, slots)
        return [_means(env, x) | {"warmup": 0} for env, x in zip(envs, _by_run(totals))]

    measured = measure(groups, run.warmup, slots, envs[0].trace_length)
    schedule, records = measured.schedule, []
    first_counted, _ = schedule.counted_slots()  # after a prelude of `repeats` blocks
    warmups = schedule.repeats.astype(np.int64) * BLOCK + first_counted
    by_run = _by_run((measured.metrics, measured.periods, measured.settling))
    for env, warmup, (metrics, parts, settling) in zip(envs, warmups.tolist(), by_run):
        record = _means(env, metrics) | {"warmup": warmup}
        if settling is None:  # the user chose the warm-up
            record["drift"] = np.array(stationarity.measure(env, parts)).tolist()
        elif not settling.is_settled:
            record["unsettled"] = settling.cause(env)
        if env.trace_length:  # the sums of each period of the trace, without the warm-up
            record["parts"] = {x: y.mean(0)[LEFT_OUT:].tolist() for x, y in parts.items()}
        records.append(record)
    if run.percentiles and not for_curve:
        histograms = devices.to_host(delay_histogram(groups, schedule))
        for record, counts in zip(records, histograms.counts.astype(np.int64)):
            occurred = counts.any(0)  # only the delays that occurred are stored
            record["delays"] = {
                "slots": DELAYS[occurred].tolist(),
                "counts": counts[:, occurred].tolist(),
            }
    return records


def _by_run(tree: Any) -> list[Any]:
    """Splits a tree of arrays along their first axis, into a tree on the host for each run."""
    tree = devices.to_host(tree)
    count = len(jax.tree.leaves(tree)[0])
    return [jax.tree.map(operator.itemgetter(run), tree) for run in range(count)]


def _means(env: Simulator, metrics: Any) -> Record:
    """A run's metrics as means over its environments, in total and by node, and their spread."""
    totals, by_node = env.gauge.samples(metrics)
    record = pooled_means(env, totals) | {"nodes": pooled_means(env, by_node)}
    record["cost_variance"] = float(totals["cost"].var(dtype=np.float64))
    if ranged_names := env.gauge.ranged():
        record["ranges"] = {name: float(np.ptp(totals[name])) for name in ranged_names}
    return record


def pooled_means(env: Simulator, samples: Record) -> Record:
    """The mean of each metric over its first axis.

    A ratio is pooled before it is divided, since the denominator of a single run may be 0.
    """
    arrays = {x: np.asarray(samples[x], np.float64) for x in env.gauge.columns() if x in samples}
    means = {}
    for name in arrays:
        tops, bottoms = np.broadcast_arrays(*env.gauge.as_ratio(name, arrays))
        means[name] = np.vectorize(quotient, [float])(tops.mean(0), bottoms.mean(0)).tolist()
    return means


def has_cheap_exact_costs(env: Simulator, objective: Objective) -> bool:
    """Whether a system is small enough for a study to find its policies' exact costs."""
    if env.trace_length or env.num_states > _CHEAP_STATES:
        return False
    return env.num_states * (objective.horizon or 1) <= _CHEAP_HORIZON


def exact_bounds(job: Job, policy: Policy, objective: Objective) -> list[float] | None:
    """Bounds on a policy's objective, or None if it is random, has memory or takes too long.

    Only what can hide a deadlock gets them: a table, or any policy with a user's code or model.
    Built-in rules get None, which spares compiling for each system.
    """
    if not (job.code or isinstance(policy, TablePolicy | CombinedPolicy | TimedTable)):
        return None
    try:
        return list(cost_bounds(job.system.scoring, policy, _RTOL, quick=True, objective=objective))
    except InputError:
        return None
