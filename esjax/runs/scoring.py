"""Scoring the runs of a scenario, and deciding how long they warm up."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from esjax.arrays import devices, memory
from esjax.arrays.checks import InputError
from esjax.arrays.random_words import fold_each
from esjax.exact.factored_mdp import Layout
from esjax.exact.policy_evaluation import cost_bounds
from esjax.model.environment import Env
from esjax.policies.base import Policy
from esjax.policies.table import CombinedPolicy, TablePolicy
from esjax.policies.user import stack
from esjax.runs.report import delays
from esjax.runs.report.statistics import quotient
from esjax.runs.store import Record
from esjax.scenario.jobs import Job, RunSettings
from esjax.simulate import stationarity
from esjax.simulate.averages import period_sums
from esjax.simulate.evaluation import delay_histogram, metrics_bytes, score
from esjax.simulate.metrics import METRICS, as_ratio, columns
from esjax.simulate.schedule import LEFT_OUT, Schedule, default_warmup

Run = tuple[Job, int]  # a job and a seed

_LEAST_CURVE_STEPS = 2500
_SLOW = 0.001  # a chain whose `Process.bias` is larger mixes too slowly for a shortened run
# The warm-up stops growing at this many slots, or at ten times the counted slots if that is more.
_PATIENCE = 1_000_000
_CHEAP_STATES = 50_000  # an exact cost then takes a second or two at most


class Scorer:
    """Simulates runs. For one seed and system, every policy meets the same arrivals."""

    def __init__(self, run: RunSettings, key: Any) -> None:
        self.run, self.key = run, key

    def size(self, env: Env) -> int:
        """The bytes that one run holds."""
        return memory.size_of(env) + metrics_bytes(env, self.run.eval_envs)

    def slots(self, env: Env) -> int:
        """About how many slots one run takes."""
        return self.run.eval_envs * (
            max(self.run.eval_steps, env.trace_length) + self.first_warmup(env)
        )

    def first_warmup(self, env: Env) -> int:
        """The warm-up to try first: the scenario's own, or else the default."""
        return default_warmup(env) if self.run.warmup is None else self.run.warmup

    def longer_warmup(self, env: Env, warmup: int, each_job: Sequence[list[Record]]) -> int | None:
        """The next warm-up to try for one system's jobs, or None if this one is to be kept."""
        steps = max(self.run.eval_steps, env.trace_length)
        if self.run.warmup is not None or warmup >= max(_PATIENCE, 10 * steps):
            return None
        strict = warmup > self.first_warmup(env)
        if not any(is_drifting(runs, env, self.run, strict=strict) for runs in each_job):
            return None
        while (warmup := 4 * warmup) < steps / 2:
            pass
        return warmup

    def curve_steps(self, env: Env) -> int:
        """The slots on which a point of a learning curve is scored.

        That is a tenth of `eval_steps`, unless a trace or a slowly mixing chain needs them all.
        """
        steps = self.run.eval_steps
        few = min(steps, max(steps // 10, _LEAST_CURVE_STEPS))
        return steps if env.trace_length or any(p.bias(few) > _SLOW for p in env.chains) else few

    def records(
        self,
        batch: Sequence[Run],
        policies: Policy,
        warmup: int | None = None,
        steps: int | None = None,
    ) -> list[Record]:
        """The metrics of each run. `policies` has one for each, or is one for all."""
        env = batch[0][0].system.scoring
        warmup = self.first_warmup(env) if warmup is None else warmup
        schedule = Schedule.of(warmup, steps or self.run.eval_steps, env.trace_length)
        arguments, sizes = self._arguments(batch, policies, schedule)
        scores, records = devices.to_host(score(*arguments, **sizes)), []
        for number in range(len(batch)):
            metrics, periods = jax.tree.map(lambda x, at=number: x[at], scores)
            parts = period_sums(env, periods)
            moments = stationarity.measure(parts, seasonal=env.has_scoring_mask)
            record = pooled_means(env, metrics._asdict())
            record |= {"nodes": pooled_means(env, metrics.nodes._asdict()), "warmup": warmup}
            record["cost_variance"] = float(metrics.cost.var(dtype=np.float64))
            record["drift"] = np.array(moments).tolist()
            if env.trace_length:
                record["parts"] = {x: y.mean(0)[LEFT_OUT:].tolist() for x, y in parts.items()}
            records.append(record)
        if self.run.percentiles and not steps:  # a point of a learning curve needs none
            histograms = devices.to_host(delay_histogram(*arguments, **sizes))
            for record, counts in zip(records, histograms.counts):
                record["delays"] = delays.stored(counts)
        return records

    def compile(self, batch: Sequence[Run], policies: Policy) -> None:
        """Compiles `records`. Shapes may stand for the arrays of the policies."""
        arguments, sizes = self._arguments(batch, policies, Schedule.of(0, 1))
        score.compile(*arguments, **sizes)

    def _arguments(self, batch: Sequence[Run], policies: Policy, schedule: Schedule) -> Any:
        """The positional and the named arguments of `score`."""
        envs = stack([job.system.scoring for job, _ in batch])
        seeds = np.array([seed for _, seed in batch], np.uint32)
        keys = devices.to_host(fold_each(self.key, seeds))
        sizes = {"num_envs": self.run.eval_envs, "key_shape": (len(batch),)}
        return (*jax.device_get((envs, policies)), keys, schedule), sizes

    def is_complete(self, record: Record | None) -> bool:
        """Whether a run's stored metrics, if it has any, hold all that the scenario asks for."""
        return record is not None and ("delays" in record or not self.run.percentiles)


def exact_bounds(env: Env, policy: Callable[[], Policy]) -> list[float] | None:
    """Bounds on the long-run cost of a table, or None for another policy or a large system."""
    if env.trace_length or Layout.of(env).size > _CHEAP_STATES:
        return None
    if not isinstance(table := policy(), TablePolicy | CombinedPolicy):
        return None
    try:
        return list(cost_bounds(env, table, rtol=1e-5, quick=True))
    except InputError:
        return None


def pooled_means(env: Env, samples: Record) -> Record:
    """The mean of each metric over its first axis.

    A ratio is pooled before it is divided, since the denominator of a single run may be 0.
    """
    arrays = {x: np.asarray(samples[x], np.float64) for x in columns([env]) if x in samples}

    def mean(name: str) -> Any:
        parts = np.broadcast_arrays(*as_ratio(name, env, arrays))
        return np.vectorize(quotient, [float])(*(x.mean(0) for x in parts)).tolist()

    return {name: mean(name) for name in arrays}


def is_drifting(
    runs: Sequence[Record], env: Env, run: RunSettings, *, strict: bool = False
) -> bool:
    """Whether a job's runs were not yet stationary. It is false for records of format 1."""
    moments = [record["drift"] for record in runs if "drift" in record]
    if not moments:
        return False
    groups, slight = (
        stationarity.Drift(*np.swapaxes(moments, 0, 1)),
        stationarity.slight(env, run.eval_steps),
    )
    return bool(stationarity.is_drifting(groups, run.eval_envs, slight, strict=strict))


def one_event(name: str, env: Env, run: RunSettings) -> float:
    """The most that the arrivals of one slot in one run can add to the mean of a metric."""
    slots = run.seeds * run.eval_envs * max(run.eval_steps, env.trace_length)
    return float(METRICS[name].largest_term(env)) / slots
