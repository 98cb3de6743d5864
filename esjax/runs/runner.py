"""Running a scenario's jobs, a piece at a time, from wherever the last try stopped."""

import collections
import functools
import math
import time
import warnings
from collections.abc import Iterator
from typing import Any, Protocol

import jax
import numpy as np

from esjax.arrays import devices, memory, multihost
from esjax.arrays.checks import ConvergenceWarning
from esjax.arrays.random_words import as_key
from esjax.arrays.stacking import signature
from esjax.exact import optimum
from esjax.exact.factored_mdp import Layout
from esjax.exact.optimum import StoppingRule
from esjax.learn.learner import Learner
from esjax.learn.trainer import Trainer, TrainingState, state_bytes
from esjax.policies.base import Policy
from esjax.policies.user import stack
from esjax.runs.scoring import Run, Scorer, completed
from esjax.runs.store import Folder, Record
from esjax.scenario.schema import Job, Scenario

_BUSY_LANES = 2048  # a hundredth of the threads of a large GPU

Records = dict[tuple[int, int, int], Record]  # by policy, point and seed


class Progress(Protocol):
    """Where a run reports to."""

    def advance(self, share: float, doing: str) -> None:
        """Says what share of the work is done."""

    def note(self, message: str) -> None:
        """Says something that the user should know."""


class Runner:
    """Fills a folder with the record of every run.

    A run depends on the scenario and its seed alone, so it does not matter how runs are cut into
    pieces. Pieces of one policy have one shape, so they compile once.
    """

    def __init__(self, scenario: Scenario, folder: Folder, progress: Progress) -> None:
        self.scenario, self.folder, self.progress = scenario, folder, progress
        self.seeds = range(scenario.run.seeds)
        root = as_key(np.array([0, scenario.run.seed], np.uint32))
        self.train_key, score_key = devices.to_host(jax.random.split(root))
        self.scorer = Scorer(scenario.run, score_key)
        self.records: Records = {}
        self.total = sum(map(self._work, scenario.jobs)) * len(self.seeds)
        self.done, self.saved_at = 0.0, time.monotonic()

    def run(self) -> Records:
        """Does what is left. A policy whose settings a sweep leaves alone is run only once."""
        self.records = multihost.from_first(self._finished)
        firsts: dict[tuple[int, int, int], Job] = {}
        groups = collections.defaultdict(list)
        for job in self.scenario.jobs:
            self.done += self._work(job) * sum(self._has(job, seed) for seed in self.seeds)
            if firsts.setdefault((job.policy, id(job.system), id(job.method)), job) is job:
                method = None if isinstance(job.method, StoppingRule) else signature(job.method)
                # A stopped folder of format 1 has checkpoints for each population size apart.
                size = self.scenario.released and job.plan and job.method.slots_per_update
                groups[job.policy, signature(job.system), method, job.plan, size].append(job)
        self.progress.advance(self.done / self.total, "starting")
        for _, jobs in sorted(groups.items(), key=lambda group: group[0][0]):
            self._solve(jobs) if isinstance(jobs[0].method, StoppingRule) else self._simulate(jobs)
        systems = collections.defaultdict(list)
        for job in firsts.values():
            systems[id(job.system)].append(job)
        for jobs in systems.values():
            self._settle(jobs)
        for job in self.scenario.jobs:
            first = firsts[job.policy, id(job.system), id(job.method)]
            for seed, record in zip(self.seeds, self._of(first)):
                if self.records.get((job.policy, job.point, seed)) != record:
                    self._finish(job, seed, record)
        return self.records

    def _finished(self) -> Records:
        runs = ((job, seed) for job in self.scenario.jobs for seed in self.seeds)
        found = {(job.policy, job.point, seed): self.folder.record(job, seed) for job, seed in runs}
        return {key: completed(record) for key, record in found.items() if record}

    def _has(self, job: Job, seed: int) -> bool:
        return (job.policy, job.point, seed) in self.records

    def _of(self, job: Job) -> list[Record]:
        return [self.records[job.policy, job.point, seed] for seed in self.seeds]

    def _work(self, job: Job) -> float:
        """A guess at the time for one run, in units of about a slot of training."""
        run, env = self.scenario.run, job.system.training
        work = 1e6 + self.scorer.slots(job.system.scoring) / 4 * (2 if job.plan else 1)
        if isinstance(job.method, StoppingRule):
            return work + 20 * Layout.of(env).size / run.seeds
        return work + (job.plan.steps if job.plan else 0)

    def _report(self, job: Job, work: float, doing: str) -> None:
        share = (self.done + work) / self.total
        self.progress.advance(share, f"{self.scenario.names[job.policy]}: {doing}")

    def _checkpoint_due(self) -> bool:
        return multihost.from_first(
            lambda: time.monotonic() - self.saved_at >= self.scenario.run.checkpoint_seconds
        )

    def _finish(self, job: Job, seed: int, record: Record) -> None:
        self.folder.finish(job, seed, record)
        self.done += self._work(job) * (not self._has(job, seed))
        self.records[job.policy, job.point, seed] = record

    def _simulate(self, jobs: list[Job]) -> None:
        job, methods = jobs[0], stack([job.method for job in jobs])
        runs = [(job, seed) for job in jobs for seed in self.seeds]
        size = self.scorer.size(job.system.scoring)
        if job.plan:
            size += state_bytes(job.system.training, job.method)
            envs = stack([job.system.training for job in jobs])
            curve_steps = max(self.scorer.curve_steps(job.system.scoring) for job in jobs)
        if job.plan and not all(self._has(*run) for run in runs):
            self._note_idle(job, methods, len(runs))
        places = {job.point: place for place, job in enumerate(jobs)}
        for piece in self._pieces(runs, size):
            self._report(job, 0, "training" if job.plan else "scoring")
            members = np.array([places[job.point] for job, _ in piece], np.int32)
            extras: list[Record] = [{} for _ in piece]
            if job.plan:
                seeds = np.array([seed for _, seed in piece], np.int32)
                # A checkpoint of format 1 has no place for the cost at halfway.
                plan = job.plan._replace(halfway=not self.scenario.released)
                trainer = Trainer(envs, methods, self.train_key, members, seeds, plan)
                policies = self._train(piece, trainer, extras, curve_steps)
            else:
                policies = stack([job.method for job, _ in piece])
                for (own, _), extra in zip(piece, extras):
                    extra["file"] = self.folder.policy_name(own, None)
                    self.folder.save_policy(extra["file"], own.method)
            self._score(piece, policies, extras)
            for run in piece:
                self.folder.drop_checkpoint(_checkpoint_name(*run))

    def _note_idle(self, job: Job, learners: Learner, runs: int) -> None:
        lanes = -(-runs * learners.capabilities.parallel_envs // jax.device_count())
        if devices.vectorized() and lanes < _BUSY_LANES:
            has_envs = hasattr(learners, "num_envs")
            remedy = "set num_envs = 4096 or more" if has_envs else "give it more seeds"
            self.progress.note(
                f"{self.scenario.names[job.policy]} steps only {lanes} environments side by side, "
                f"which leaves an accelerator mostly idle; {remedy}, or use JAX_PLATFORMS=cpu"
            )

    def _pieces(self, runs: list[Run], size: int, again: bool = False) -> Iterator[list[Run]]:
        """The pieces that have work left, or all `again`. The last is filled up with repeats."""
        most = max(1, memory.room() // (3 * size)) * jax.process_count()
        # An accelerator takes all that fit. CPU devices take one each, so that a stop loses little.
        wanted = len(runs) if devices.vectorized() else min(len(runs), jax.device_count())
        width = multihost.from_first(lambda: min(wanted, most))
        width = math.ceil(len(runs) / math.ceil(len(runs) / width))
        for start in range(0, len(runs), width):
            piece = runs[start : start + width]
            if again or not all(self._has(*run) for run in piece):
                yield piece + piece[-1:] * (width - len(piece))

    def _train(
        self, piece: list[Run], trainer: Trainer, extras: list[Record], curve_steps: int
    ) -> Policy:
        job, name = piece[0][0], _checkpoint_name(*piece[0])

        def report(snapshot: TrainingState) -> None:
            self._report(
                job, len(piece) * self._work(job) * snapshot.done / trainer.updates, "training"
            )
            if snapshot.done < trainer.updates and self._checkpoint_due():
                self.folder.save_checkpoint(name, jax.tree.leaves(devices.to_host(snapshot)))
                self.saved_at = time.monotonic()

        def judge(policies: Policy) -> list[float]:
            records = self.scorer.records(piece, devices.to_host(policies), steps=curve_steps)
            return [record["cost"] for record in records]

        snapshot = trainer.run(self._resumed(name, trainer.start()), report, judge)
        shown, slots = np.isin(trainer.marks, trainer.points), trainer.slots_seen(trainer.points)
        policies, totals = (
            devices.to_host(trainer.policy(snapshot)),
            trainer.slots_seen([trainer.updates]),
        )
        visits = devices.to_host(trainer.visits(snapshot))
        for number, ((job, seed), extra) in enumerate(zip(piece, extras)):
            extra["file"], extra["steps"] = (
                self.folder.policy_name(job, seed),
                totals[number].item(),
            )
            steps, points = np.unique(slots[number], return_index=True)
            extra["curve_steps"] = steps.tolist()
            extra["curve_cost"] = snapshot.costs[number, shown][points].tolist()
            if trainer.halfway:
                ends = [trainer.marks.index(trainer.halfway), -1]
                extra["second_half"] = snapshot.costs[number, ends].tolist()
            if visits:
                extra["unseen"] = [np.flatnonzero(x[number] == 0).tolist() for x in visits]
            if not self._has(job, seed):
                self.folder.save_policy(extra["file"], policies[number])
        return policies

    def _resumed(self, name: str, start: TrainingState) -> TrainingState:
        typed, structure = jax.tree.flatten(start)
        leaves = [jax.random.key_data(x) if devices.is_key(x) else x for x in typed]

        def fits(arrays: list[np.ndarray]) -> bool:
            return [array.shape for array in arrays] == [np.shape(leaf) for leaf in leaves]

        arrays = multihost.from_first(lambda: self.folder.checkpoint(name, fits))
        if arrays is None:
            return start
        self.progress.note("continuing training from a checkpoint")
        # Placed as the fresh arrays are, they need no compilation of their own.
        placed = [
            jax.make_array_from_callback(x.shape, leaf.sharding, x.__getitem__)
            if isinstance(leaf, jax.Array)
            else x
            for x, leaf in zip(arrays, leaves)
        ]
        placed = [
            jax.random.wrap_key_data(x, impl=jax.random.key_impl(y)) if devices.is_key(y) else x
            for x, y in zip(placed, typed)
        ]
        return jax.tree.unflatten(structure, placed)

    def _score(self, piece: list[Run], policies: Policy, extras: list[Record]) -> None:
        for run, record, extra in zip(piece, self.scorer.records(piece, policies), extras):
            if not self._has(*run):
                self._finish(*run, record | extra)

    def _settle(self, jobs: list[Job]) -> None:
        """Scores the jobs of one system again, after longer warm-ups, for as long as any drifts."""
        env = jobs[0].system.scoring
        first = self.scorer.first_warmup(env)
        # Format 1 scored a trace on its held-out weeks joined, or on a chain: those are done again.
        unknown = -1 if env.trace_length else first
        warmup = max(first, *(x.get("warmup", 0) for job in jobs for x in self._of(job)))
        while warmup is not None:
            for job in jobs:
                if any(x.get("warmup", unknown) != warmup for x in self._of(job)):
                    self._score_again(job, warmup)
            warmup = self.scorer.longer_warmup(env, warmup, [self._of(job) for job in jobs])

    def _score_again(self, job: Job, warmup: int) -> None:
        old, load = self._of(job), functools.cache(self.folder.load_policy)
        size = self.scorer.size(job.system.scoring)
        size += memory.size_of(load(old[0]["file"])) if job.plan else 0
        for piece in self._pieces([(job, seed) for seed in self.seeds], size, again=True):
            self._report(job, 0, f"scoring after a warm-up of {warmup} slots")
            if job.plan:
                policies = stack([self.folder.load_policy(old[seed]["file"]) for _, seed in piece])
            else:
                policies = load(old[0]["file"]) if old[0]["file"] else job.method
            for (_, seed), record in zip(piece, self.scorer.records(piece, policies, warmup)):
                self._finish(job, seed, old[seed] | record)

    def _solve(self, jobs: list[Job]) -> None:
        """Solves each point from the last one's values, which the checkpoint carries over."""
        name, layout = _checkpoint_name(jobs[0], 0), Layout.of(jobs[0].system.training)
        left = [job for job in jobs if not all(self._has(job, seed) for seed in self.seeds)]
        if not left:
            return

        def fits(arrays: list[np.ndarray]) -> bool:
            return [array.shape for array in arrays] == [(), (layout.size,), ()]

        kept = multihost.from_first(lambda: self.folder.checkpoint(name, fits))
        points = [job.point for job in jobs]
        jobs = jobs[: points.index(left[-1].point) + 1]
        first, snapshot = 0, optimum.first_snapshot(layout, None)
        if kept and int(kept[0]) in points[: points.index(left[0].point) + 1]:
            first, snapshot = points.index(int(kept[0])), optimum.SolverCheckpoint(*kept[1:])
            self.progress.note("continuing a solve from a checkpoint")
        del kept
        for job, following in zip(jobs[first:], [*jobs[first + 1 :], None]):
            solution = self._solve_one(job, snapshot, name)
            file = self.folder.policy_name(job, None)
            self.folder.save_policy(file, solution.policy)
            extra = {"file": file, "lower": solution.lower, "upper": solution.upper}
            extra["converged"] = bool(solution.converged)
            for piece in self._pieces(
                [(job, seed) for seed in self.seeds], self.scorer.size(job.system.scoring)
            ):
                self._score(piece, solution.policy, [extra] * len(piece))
            snapshot = optimum.first_snapshot(layout, solution.values)
            del solution
            if following:
                self.folder.save_checkpoint(name, [following.point, *snapshot])
        self.folder.drop_checkpoint(name)

    def _solve_one(self, job: Job, start: optimum.SolverCheckpoint, name: str) -> optimum.Solution:
        def report(sweeps: int, low: float, high: float, snapshot: Any) -> None:
            self._report(job, 0, f"sweep {sweeps}, cost in [{max(low, 0):.4g}, {high:.4g}]")
            due = time.monotonic() - self.saved_at >= self.scenario.run.checkpoint_seconds
            if snapshot and due:
                self.folder.save_checkpoint(name, [job.point, *snapshot])
                self.saved_at = time.monotonic()

        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return optimum.solve_from(job.system.training, job.method, start, report)


def _checkpoint_name(job: Job, seed: int) -> str:
    return f"{job.policy}_{job.point}_{seed}"
