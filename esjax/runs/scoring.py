"""Scoring the runs of a scenario, and deciding how long they warm up."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from esjax.arrays import devices, memory
from esjax.arrays.random_words import fold_each
from esjax.model.environment import Env
from esjax.policies.base import Policy
from esjax.policies.user import stack
from esjax.runs.report.statistics import quotient
from esjax.runs.store import Record
from esjax.scenario.schema import Job, RunSettings
from esjax.simulate import stationarity
from esjax.simulate.evaluation import metrics_bytes, score
from esjax.simulate.schedule import LEFT_OUT, Schedule, default_warmup

Run = tuple[Job, int]  # a job and a seed

_LEAST_CURVE_STEPS, _SLOW = 2500, 0.001
_PATIENCE = 1_000_000  # slots of warm-up, or ten times those counted, after which it stops growing


class Scorer:
    """For one seed and system, every policy meets the same arrivals."""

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
        """The user's, or the default."""
        return default_warmup(env) if self.run.warmup is None else self.run.warmup

    def longer_warmup(self, env: Env, warmup: int, each_job: Sequence[list[Record]]) -> int | None:
        """The next to try for the jobs of one system, or None if this one stands."""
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
        """The slots for a point of a learning curve: a tenth, where that shows the same system."""
        steps = self.run.eval_steps
        few = min(steps, max(steps // 10, _LEAST_CURVE_STEPS))
        return steps if env.trace_length or any(p.bias(few) > _SLOW for p in env.chains) else few

    def records(
        self,
        piece: Sequence[Run],
        policies: Policy,
        warmup: int | None = None,
        steps: int | None = None,
    ) -> list[Record]:
        """The metrics of each run. `policies` has one for each, or is one for all."""
        env, seeds = piece[0][0].system.scoring, np.array([seed for _, seed in piece], np.uint32)
        warmup = self.first_warmup(env) if warmup is None else warmup
        scores = score(
            *jax.device_get((stack([job.system.scoring for job, _ in piece]), policies)),
            devices.to_host(fold_each(self.key, seeds)),
            Schedule.of(warmup, steps or self.run.eval_steps, env.trace_length),
            num_envs=self.run.eval_envs,
            key_shape=(len(piece),),
        )
        scores, records = devices.to_host(scores), []
        for number in range(len(piece)):
            metrics, parts, moments = jax.tree.map(lambda x, at=number: x[at], scores)
            means = jax.tree.map(lambda x: x.mean(0, np.float64).tolist(), metrics)
            nodes = means.nodes._asdict()
            nodes["delay"] = list(map(_delay, nodes["queue"], nodes["arrived"], nodes["dropped"]))
            nodes["loss"] = list(map(quotient, nodes["dropped"], nodes["arrived"]))
            record = means._asdict() | {"nodes": nodes, "warmup": warmup}
            record["loss"] = quotient(means.dropped, means.arrived)
            record["delay"] = _delay(means.queue, means.arrived, means.dropped)
            record["cost_variance"] = float(metrics.cost.var(dtype=np.float64))
            record["drift"] = np.array(moments).tolist()
            if env.trace_length:
                record["parts"] = {x: y[LEFT_OUT:].tolist() for x, y in parts.items()}
            records.append(record)
        return records


def completed(record: Record) -> Record:
    """A record with the metrics that format 1 lacked. Its batteries lost nothing."""
    if "loss" in record:
        return record
    nodes = record["nodes"]
    nodes = nodes | {"loss": list(map(quotient, nodes["dropped"], nodes["arrived"]))}
    loss = quotient(record["dropped"], record["arrived"])
    return record | {"nodes": nodes, "loss": loss, "outage": 0.0, "wasted": 0.0}


def _delay(queue: float, arrived: float, dropped: float) -> float:
    # Pooled before dividing, since one environment may admit nothing.
    return quotient(queue, arrived - dropped)


def is_drifting(
    runs: Sequence[Record], env: Env, run: RunSettings, *, strict: bool = False
) -> bool:
    """Whether the seeds of a job had not settled. Records of format 1 cannot tell."""
    moments = [record["drift"] for record in runs if "drift" in record]
    if not moments:
        return False
    groups, slight = (
        stationarity.Drift(*np.swapaxes(moments, 0, 1)),
        stationarity.slight(env, run.eval_steps),
    )
    return bool(stationarity.is_drifting(groups, run.eval_envs, slight, strict=strict))


def one_event(env: Env, run: RunSettings) -> dict[str, float]:
    """The most that the arrivals of one slot in one run can add to the mean of each metric."""
    *data, harvest = (max(process.largest(), 1) for process in env.processes)
    cost = max(data) * float(max(env.backlog_weight.max(), env.drop_weight.max()))
    cost = max(cost, float(env.energy_weight))
    sizes = dict.fromkeys(("queue", "arrived", "sent", "dropped"), float(max(data)))
    sizes |= {"cost": cost, "normalized_cost": cost / env.data_buffer, "delay": 0, "infeasible": 1}
    sizes |= {"energy_used": harvest, "spilled": harvest}
    sizes |= dict.fromkeys(("outage", "wasted"), float(env.battery.drains))
    slots = run.seeds * run.eval_envs * max(run.eval_steps, env.trace_length)
    return {name: size / slots for name, size in sizes.items()}
