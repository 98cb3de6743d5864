"""A checked scenario: its settings, and a job for each method at each point of its sweep."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from esjax.arrays import checks
from esjax.arrays.identity import Identity
from esjax.interface.objective import Objective
from esjax.interface.simulator import AnySystem, Simulator
from esjax.learn.trainer import TrainingPlan
from esjax.scenario.trace_files import TraceFiles
from esjax.scenario.units.scale import Scale
from esjax.simulate import stationarity
from esjax.simulate.delays import check_percentiles
from esjax.simulate.episodes import check_objective
from esjax.simulate.evaluation import MAX_STEPS

SYSTEM = "system"  # the column of the labels of `compare`'s environments
Written = tuple[str, dict[str, Any]]  # the kind and the settings in a method's table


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
        pass of a trace, and grows until the runs have settled.
      curve_points: the points of a learning curve, over its last three decades. Each is scored on
        the first tenth of the table's arrivals, or on a trace on all of them. The last point is
        the cost in the table.
      checkpoint_seconds: the time between checkpoints. It may be changed when resuming.
      percentiles: percentiles of the delay: `[90, 99]` adds the columns `delay_p90` and
        `delay_p99`. The summary and `nodes.csv` pool the packets of all seeds. Adding them later
        scores the runs again, and trains nothing.
      discount: with this or a `horizon`, the study solves, learns and scores the total from the
        first state, in which slot t counts `discount ** t`. Each environment then runs as many
        episodes as fill `eval_steps`, with no warm-up.
      horizon: the slots that the total covers.
    """

    seed: int = 0
    seeds: int = 8
    eval_steps: int = 100_000
    eval_envs: int = 16
    warmup: int | None = None
    curve_points: int = 10
    checkpoint_seconds: float = 60.0
    percentiles: tuple[float, ...] = ()
    discount: float | None = None
    horizon: int | None = None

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
        vars(self).update(Objective.of(self.discount, self.horizon)._asdict())

    @property
    def objective(self) -> Objective:
        """How the costs of the slots add up."""
        return Objective(self.discount, self.horizon)

    def check(self, env: Simulator) -> None:
        """Refuses a system that cannot be scored under these settings."""
        check_percentiles(self.percentiles, env)
        check_objective(env, self.objective, warmup=self.warmup, percentiles=self.percentiles)

    def shows_drift(self, scores: Sequence[Mapping[str, Any]], env: Simulator) -> bool:
        """Whether a job's runs were tested for drift, as after a user's warm-up, and had some."""
        if not (moments := [score["drift"] for score in scores if "drift" in score]):
            return False
        groups = stationarity.Drift(*np.swapaxes(moments, 0, 1))  # each field over the seeds
        return bool(stationarity.is_drifting(env, groups, self.eval_envs, self.eval_steps))

    @property
    def in_key(self) -> dict[str, Any]:
        """The settings that a run depends on. Defaults are left out, so a release can add one."""
        exempt, default = ("seeds", "checkpoint_seconds", "percentiles"), vars(RunSettings())
        return {
            name: x for name, x in vars(self).items() if name not in exempt and x != default[name]
        }


class System(NamedTuple):
    """One system. The two environments differ only in their traces."""

    training: AnySystem
    scoring: AnySystem
    key: str = ""  # a digest of its settings and its traces, for the result store
    code: Identity | None = None  # of a model
    written: tuple[Any, ...] | None = None  # its table and its traces, if it has a table

    @property
    def envs(self) -> tuple[AnySystem, AnySystem]:
        """The two environments."""
        return self.training, self.scoring


class Job(NamedTuple):
    """One method at one point of the sweep. With a seed, it makes a run."""

    system: System
    method: Any  # a Policy, a Learner, or the Solver of a solve
    plan: TrainingPlan | None  # for a learner
    keys: tuple[str, ...]  # one key in the store, or one for each member of a batch
    code: Identity | None = None  # of any user's code that it runs
    written: Written | None = None
    file: Path | None = None  # that the policy was read from
    policy: int = 0  # its place among the [[policy]] tables
    point: int = 0

    def name(self, seed: int | None) -> str:
        """The name of a run's result in the store, or of the result that all seeds share."""
        # The remainder picks a member's own key in a batch, and otherwise the only one.
        return self.keys[0] if seed is None else f"{self.keys[seed % len(self.keys)]}-{seed}"

    @property
    def is_solve(self) -> bool:
        """Whether the method is the exact optimum."""
        return self.written is not None and self.written[0] == "optimal"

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
    labelled: str | None = None  # the key whose values the labels of the systems are, if any

    @property
    def results(self) -> dict[str, int]:
        """Each key in the store, and the number of seeds that it has results for."""
        counts: dict[str, int] = {}
        for job in self.jobs:
            for seed, key in enumerate(job.keys[: self.run.seeds]):
                # A batch's member has its own key and only its own seed, so the count ends there.
                count = seed + 1 if job.is_batch else self.run.seeds
                counts[key] = max(counts.get(key, 0), count)
        return counts

    @property
    def systems(self) -> list[System]:
        """Each system once."""
        return list({job.system.key: job.system for job in self.jobs}.values())

    @property
    def single_use(self) -> list[str]:
        """The keys of the methods that call back into Python, where no change could be seen."""
        return sorted({key for x in self.jobs if x.code and x.code.hidden for key in x.keys})

    @property
    def inputs(self) -> set[Path]:
        """The policy files that it reads."""
        return {job.file for job in self.jobs if job.file}
