"""A checked scenario: its settings, and a job for each method at each point of its sweep."""

import dataclasses
from typing import Any, NamedTuple

from esjax.arrays import checks
from esjax.arrays.fingerprint import fingerprint
from esjax.learn.trainer import TrainingPlan
from esjax.model.environment import Env
from esjax.scenario.trace_files import TraceFiles
from esjax.scenario.units.scale import Scale
from esjax.simulate.delays import check_percentiles
from esjax.simulate.evaluation import MAX_STEPS


@dataclasses.dataclass(frozen=True)
class RunSettings:
    """The `[run]` table.

    Attributes:
      seed: the same scenario and seed give the same results.
      seeds: the independent runs of each policy at each point of the sweep.
      eval_steps: the slots on which a run is scored, in each environment. On a trace they are
        rounded up to whole passes.
      eval_envs: the environments in which a run is scored.
      warmup: the slots run before those, and left out. By default it starts at 1000, or a whole
        pass of a trace, and grows while the runs drift.
      curve_points: the points of a learning curve, over its last three decades. Each is scored on
        the first tenth of the table's arrivals, after the first warm-up; on a trace or a slow
        chain, on all of them. A seed's curve is then shifted to end at its cost in the table.
      checkpoint_seconds: the time between checkpoints. It may be changed when resuming.
      percentiles: percentiles of the delay: `[90, 99]` adds the columns `delay_p90` and
        `delay_p99`. The summary and `nodes.csv` pool the packets of all seeds. Adding them later
        scores the runs again, and trains nothing.
    """

    seed: int = 0
    seeds: int = 8
    eval_steps: int = 100_000
    eval_envs: int = 16
    warmup: int | None = None
    curve_points: int = 10
    checkpoint_seconds: float = 60.0
    percentiles: Any = ()

    def __post_init__(self) -> None:
        limits = {
            "seed": (0, 2**32 - 1),
            "seeds": (1, 100_000),
            "eval_steps": (1, MAX_STEPS),
            "eval_envs": (1, 65_536),
            "warmup": (0, MAX_STEPS),
            "curve_points": (0, 1000),
        }
        for name, (low, high) in limits.items():
            if getattr(self, name) is not None:
                vars(self)[name] = checks.count(name, getattr(self, name), low, high)
        checks.reals("checkpoint_seconds", self.checkpoint_seconds, ndim=0)
        vars(self)["percentiles"] = check_percentiles(self.percentiles)


class System(NamedTuple):
    """One system. The two environments differ only in their traces."""

    training: Env
    scoring: Env
    key: str = ""  # a digest of its settings and its traces, for the result store

    @property
    def envs(self) -> tuple[Env, Env]:
        """The two environments."""
        return self.training, self.scoring


class Job(NamedTuple):
    """One method at one point of the sweep. With a seed, it makes a run."""

    policy: int  # its place among the [[policy]] tables
    point: int
    system: System
    method: Any  # a Policy, a Learner, or the StoppingRule of a solve
    plan: TrainingPlan | None  # for a learner
    keys: tuple[str, ...]  # one `job_key`, or one for each member of a batch
    is_saved: bool = False  # whether the policy was read from a file

    def name(self, seed: int | None) -> str:
        """The name of a run's result in the store, or of the result that all seeds share."""
        return self.keys[0] if seed is None else f"{self.keys[seed % len(self.keys)]}-{seed}"

    @property
    def is_batch(self) -> bool:
        """Whether the method is a batch of policies, with one for each seed."""
        return bool(getattr(self.method, "batch_shape", ()))

    def member(self, seed: int) -> Any:
        """The method of one seed."""
        return self.method[seed] if self.is_batch else self.method


class Scenario(NamedTuple):
    """A checked scenario."""

    source: dict[str, Any]  # the tables as written
    run: RunSettings
    names: list[str]
    sweep: list[str]  # the swept keys
    points: list[tuple[Any, ...]]  # their values
    jobs: list[Job]
    files: TraceFiles
    notes: list[str]  # messages for the user, such as on a setting that has no effect
    scales: list[Scale]  # what a slot and a unit of energy are, at each point

    @property
    def results(self) -> dict[str, int]:
        """Each key in the store, and the number of seeds that it has results for."""
        counts: dict[str, int] = {}
        for job in self.jobs:
            for seed, key in enumerate(job.keys[: self.run.seeds]):
                counts[key] = max(counts.get(key, 0), seed + 1 if job.is_batch else self.run.seeds)
        return counts


def with_seeds(run: RunSettings, is_given: bool, jobs: list[Job], names: list[str]) -> RunSettings:
    """The run's settings with `seeds` set to the size of the smallest batch of policies.

    If the user gave `seeds`, it is only checked against that size.
    """
    sizes = {len(job.keys): names[job.policy] for job in jobs if job.is_batch}
    if sizes and not is_given:
        return dataclasses.replace(run, seeds=min(sizes))
    if run.seeds > min(sizes, default=run.seeds):
        raise checks.InputError(
            f"seeds: is {run.seeds}, but {sizes[min(sizes)]} is a batch of {min(sizes)} policies, "
            "one for each seed; lower it, or leave it out"
        )
    return run


def job_key(system: System, method: Any, run: RunSettings) -> str:
    """A digest of all that a job's results depend on.

    The number of seeds, the job's name and its place in the study are no part of it. Nor is a
    setting at its default, so that a later release can add one.
    """
    free, default = ("seeds", "checkpoint_seconds", "percentiles"), vars(RunSettings())
    settings = {name: x for name, x in vars(run).items() if name not in free and x != default[name]}
    return fingerprint((system.key, method, settings))
