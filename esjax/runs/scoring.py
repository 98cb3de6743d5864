"""Scoring the runs of a scenario."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from esjax.arrays import devices, memory, random_words
from esjax.arrays.checks import InputError
from esjax.exact.policy_evaluation import cost_bounds
from esjax.interface.objective import Objective
from esjax.interface.simulator import Simulator
from esjax.policies.base import Policy
from esjax.policies.padded import for_members
from esjax.policies.table import CombinedPolicy, TablePolicy, TimedTable
from esjax.policies.user import as_policy, stack
from esjax.runs.report import delays
from esjax.runs.report.statistics import quotient
from esjax.runs.store import Record
from esjax.scenario.jobs import Job, RunSettings
from esjax.simulate import stationarity
from esjax.simulate.averages import period_sums
from esjax.simulate.episodes import measure_totals
from esjax.simulate.evaluation import compile_measure, delay_histogram, measure, metrics_bytes
from esjax.simulate.schedule import BLOCK, LEFT_OUT, default_warmup

Run = tuple[Job, int]  # a job and a seed

_LEAST_CURVE_STEPS = 2500
_CHEAP_STATES = 50_000  # an exact cost then takes a second or two at most
_CHEAP_HORIZON = 20_000_000  # states times slots


class Scorer:
    """Simulates runs. For one seed and system, every policy meets the same arrivals."""

    def __init__(self, run: RunSettings, key: Array) -> None:
        self.run, self.key = run, key

    def size(self, env: Simulator) -> int:
        """The bytes that one run holds."""
        return memory.size_of(env) + metrics_bytes(env, self.run.eval_envs)

    def slots(self, env: Simulator) -> int:
        """About how many slots one run takes."""
        warmup = default_warmup(env) if self.run.warmup is None else self.run.warmup
        return self.run.eval_envs * (max(self.run.eval_steps, env.trace_length) + warmup)

    def curve_steps(self, env: Simulator) -> int:
        """The slots on which a point of a learning curve is scored.

        That is a tenth of `eval_steps`, unless a trace needs them all.
        """
        steps = self.run.eval_steps
        return steps if env.trace_length else min(steps, max(steps // 10, _LEAST_CURVE_STEPS))

    def records(
        self, batch: Sequence[Run], policies: Policy, steps: int | None = None
    ) -> list[Record]:
        """The metrics of each run. `policies` has one for each, or is one for all."""
        envs, slots = [job.system.scoring for job, _ in batch], steps or self.run.eval_steps
        arguments, sizes = self._arguments(batch, policies)
        if not self.run.objective.is_mean:
            totals = measure_totals(*arguments, self.run.objective, slots, **sizes)
            return [_means(env, x) | {"warmup": 0} for env, x in zip(envs, _by_run(totals))]
        found = measure(*arguments, self.run.warmup, slots, envs[0].trace_length, **sizes)
        schedule, records = found.schedule, []
        warmups = schedule.prelude.astype(np.int64) * BLOCK + schedule.counted_slots()[0]
        each = _by_run((found.metrics, found.periods, found.settling))
        for env, warmup, (metrics, periods, settling) in zip(envs, warmups.tolist(), each):
            record, parts = _means(env, metrics) | {"warmup": warmup}, period_sums(env, periods)
            if settling is None:  # the user chose the warm-up
                record["drift"] = np.array(stationarity.measure(env, parts)).tolist()
            elif not settling.is_settled:
                record["unsettled"] = settling.cause(env)
            if env.trace_length:
                record["parts"] = {x: y.mean(0)[LEFT_OUT:].tolist() for x, y in parts.items()}
            records.append(record)
        if self.run.percentiles and not steps:  # a point of a learning curve needs none
            histograms = devices.to_host(delay_histogram(*arguments, schedule, **sizes))
            for record, counts in zip(records, histograms.counts):
                record["delays"] = delays.stored(counts)
        return records

    def compile(self, batch: Sequence[Run], policies: Policy) -> None:
        """Compiles `records`. Shapes may stand for the arrays of the policies."""
        arguments, sizes = self._arguments(batch, policies)
        if self.run.objective.is_mean:
            compile_measure(*arguments, **sizes)

    def _arguments(
        self, batch: Sequence[Run], policies: Policy
    ) -> tuple[tuple[Any, Policy, Array], dict[str, Any]]:
        """The first positional arguments of `measure`, and its named ones."""
        envs = stack([job.system.scoring for job, _ in batch])
        seeds = np.array([seed for _, seed in batch], np.uint32)
        keys = devices.to_host(random_words.fold_in(self.key, seeds))
        sizes = {"num_envs": self.run.eval_envs, "key_shape": (len(batch),)}
        return (*jax.device_get((envs, policies)), keys), sizes


def joined_policies(batch: Sequence[Run], policies: Sequence[Policy]) -> Policy:
    """The policy of each run as one batch that is ready to score, or the one that all share."""
    envs = [job.system.scoring for job, _ in batch]
    if len(policies) < len(batch):
        return as_policy(policies[0], envs[0])
    return as_policy(stack(map(for_members, policies, envs)), stack(envs))


def _by_run(tree: Any) -> list[Any]:
    """Each run's part of a tree of arrays, on the host."""
    tree = devices.to_host(tree)
    count = len(jax.tree.leaves(tree)[0])
    return [jax.tree.map(operator.itemgetter(run), tree) for run in range(count)]


def _means(env: Simulator, metrics: Any) -> Record:
    """What a record keeps of the metrics of one seed's runs."""
    whole, by_node = env.gauge.samples(metrics)
    record = pooled_means(env, whole) | {"nodes": pooled_means(env, by_node)}
    record["cost_variance"] = float(whole["cost"].var(dtype=np.float64))
    if ranged := env.gauge.ranged():
        record["ranges"] = {name: float(np.ptp(whole[name])) for name in ranged}
    return record


def has_cheap_exact_costs(env: Simulator, objective: Objective) -> bool:
    """Whether a system is small enough for a study to find its policies' exact costs."""
    if env.trace_length or env.num_states > _CHEAP_STATES:
        return False
    return env.num_states * (objective.horizon or 1) <= _CHEAP_HORIZON


def exact_bounds(job: Job, policy: Policy, objective: Objective) -> list[float] | None:
    """Bounds on a policy's objective, or None if it is random, has memory or takes too long.

    They are for what can hide a deadlock: a table, or any policy with a user's code or model. Our
    rules are spared the compiling that each system would take.
    """
    if not (job.code or isinstance(policy, TablePolicy | CombinedPolicy | TimedTable)):
        return None
    env = job.system.scoring
    try:
        return list(cost_bounds(env, policy, rtol=1e-5, quick=True, objective=objective))
    except InputError:
        return None


def pooled_means(env: Simulator, samples: Record) -> Record:
    """The mean of each metric over its first axis.

    A ratio is pooled before it is divided, since the denominator of a single run may be 0.
    """
    gauge = env.gauge
    arrays = {x: np.asarray(samples[x], np.float64) for x in gauge.columns() if x in samples}

    def mean(name: str) -> Any:
        parts = np.broadcast_arrays(*gauge.as_ratio(name, arrays))
        return np.vectorize(quotient, [float])(*(x.mean(0) for x in parts)).tolist()

    return {name: mean(name) for name in arrays}


def one_event(name: str, env: Simulator, run: RunSettings) -> float:
    """The most that the arrivals of one slot in one run can add to the mean of a metric."""
    slots = run.seeds * run.eval_envs * max(run.eval_steps, env.trace_length)
    return env.gauge.largest_term(name) / slots * (run.objective.weight if name == "cost" else 1)
