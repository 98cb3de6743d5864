"""Running a study's jobs, a batch at a time, from wherever the last try stopped."""

import collections
import dataclasses
import functools
import itertools
import math
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from esjax.arrays import checks, devices, memory, multihost, placement
from esjax.arrays.checks import ConvergenceWarning
from esjax.arrays.programs import compiler_thread
from esjax.arrays.random_words import as_key
from esjax.arrays.stacking import signature
from esjax.arrays.user_code import recompile_if_changed
from esjax.exact import optimum
from esjax.exact.factored_mdp import Layout
from esjax.exact.optimum import StoppingRule
from esjax.exact.solution import ConstrainedSolution
from esjax.learn.learned_policy import DeferredPolicy
from esjax.learn.learner import Learner, users_code
from esjax.learn.trainer import Trainer, TrainingState, padding, policy_shapes, state_bytes
from esjax.policies.base import Policy
from esjax.policies.user import stack
from esjax.progress import Progress
from esjax.runs.scoring import Run, Scorer, exact_bounds
from esjax.runs.store import Record, Store
from esjax.scenario.jobs import Job, Scenario

_WARM_START_STATES = 2_000_000

Records = dict[tuple[int, int, int], Record]  # by policy, point and seed


class Runner:
    """Fills a store with the record of every run.

    A run depends on its job and its seed alone, so it does not matter how runs are batched. The
    batches of one method have one shape, so they compile once. A record holds what training
    showed, and under "scores" the metrics after each warm-up that has been tried.
    """

    def __init__(self, scenario: Scenario, store: Store, progress: Progress) -> None:
        self.scenario, self.store, self.progress = scenario, store, progress
        self.seeds = range(scenario.run.seeds)
        root = as_key(np.array([0, scenario.run.seed], np.uint32))
        self.train_key, score_key = devices.to_host(jax.random.split(root))
        self.scorer = Scorer(scenario.run, score_key)
        # A method whose settings a sweep leaves alone has the same keys at several points.
        self.jobs = list({job.keys: job for job in scenario.jobs}.values())
        names = [job.name(seed) for job in self.jobs for seed in (None, *self.seeds)]
        self.records: dict[str, Record] = multihost.from_first(
            lambda: {name: record for name in names if (record := store.record(name))}
        )
        if self.records:
            runs = [job.name(seed) in self.records for job in self.jobs for seed in self.seeds]
            progress.note(f"{sum(runs)} of {len(runs)} runs are in the folder", is_minor=True)
        self.total = sum(map(self._work_left, self.jobs)) or 1.0
        self.done, self.until, self.saved_at = 0.0, 0.0, time.monotonic()

    def run(self) -> Records:
        """Does what is left, and gives each run's record with the metrics of its final warm-up."""
        batches, systems = collections.defaultdict(list), collections.defaultdict(list)
        for job in sorted(self.jobs, key=lambda job: job.policy):
            method = job.keys if isinstance(job.method, StoppingRule) else signature(job.member(0))
            curve_steps = job.plan and self.scorer.curve_steps(job.system.scoring)
            batches[job.policy, signature(job.system.envs), method, job.plan, curve_steps].append(
                job
            )
            systems[job.system.key].append(job)
        values, groups = None, list(batches.values())
        with compiler_thread() as compile_ahead:
            for jobs, following in itertools.zip_longest(groups, groups[1:]):
                job, self.done = jobs[0], self.until
                self.until += sum(map(self._work_left, jobs))
                if job.plan:
                    compile_ahead(
                        functools.partial(self._compile, self._new_runs(jobs), jobs, False)
                    )
                if following:
                    runs = self._new_runs(following)
                    compile_ahead(functools.partial(self._compile, runs, following, True))
                if isinstance(job.method, StoppingRule):
                    values = self._solve(job, values)
                elif job.plan:
                    self._train(jobs)
                self._score(jobs, self.scorer.first_warmup(job.system.scoring))
                for job in jobs:
                    self._add_exact_costs(job)
        warmups = {
            job.keys: x for jobs in systems.values() for x in [self._settle(jobs)] for job in jobs
        }
        return {
            (job.policy, job.point, seed): record
            for job in self.scenario.jobs
            for seed, record in enumerate(self._scored(job, warmups[job.keys]))
        }

    def policy(self, job: Job, seed: int) -> Policy:
        """The policy that a finished run is scored with."""
        if not (job.plan or isinstance(job.method, StoppingRule)):
            return job.member(seed)
        like = functools.partial(policy_shapes, job.system.training, job.method)
        policy = self.store.load_policy(job.name(seed if job.plan else None), like)
        if isinstance(policy, DeferredPolicy):  # the stored env and learner were padded to a batch
            policy = dataclasses.replace(policy, env=job.system.training, learner=job.method)
        return policy

    def _scored(self, job: Job, warmup: int) -> list[Record]:
        solved = self.records.get(job.name(None), {})
        runs = (self.records[job.name(seed)] for seed in self.seeds)
        return [solved | record | record["scores"][str(warmup)] for record in runs]

    def _update(self, name: str, record: Record) -> None:
        self.records[name] = self.records.get(name, {"scores": {}}) | record
        self.store.finish(name, self.records[name])

    def _work_left(self, job: Job) -> float:
        """A guess at the time that a job still needs, in units of about a slot of training."""
        left = sum(job.name(seed) not in self.records for seed in self.seeds)
        work = left * (self._scoring_work(job) + (job.plan.steps if job.plan else 0))
        if isinstance(job.method, StoppingRule) and job.name(None) not in self.records:
            work += 20 * Layout.of(job.system.training).size
        return work

    def _scoring_work(self, job: Job) -> float:
        return 1e6 + self.scorer.slots(job.system.scoring) / 4

    def _report(self, job: Job, doing: str, work: float = 0) -> None:
        share, name = (
            min(self.done + work, self.until) / self.total,
            self.scenario.names[job.policy],
        )
        self.progress.advance(share, f"{name}: {doing}", self.until / self.total)

    def _checkpoint_is_due(self) -> bool:
        if is_due := time.monotonic() - self.saved_at >= self.scenario.run.checkpoint_seconds:
            self.saved_at = time.monotonic()
        return is_due

    def _batches(
        self, runs: list[Run], size: int, learner: Learner | None = None
    ) -> Iterator[tuple[list[Run], int]]:
        """Cuts runs of `size` bytes each into batches of one width, so that they compile once.

        It yields each batch with its number of real runs. The rest are repeats that pad it.
        """
        most = max(1, memory.room(sharded=True) // (3 * size)) * jax.process_count()
        # An accelerator takes all that fit. CPU devices take one each, so that a stop loses little.
        wanted = len(runs) if devices.vectorized() else min(len(runs), placement.device_count())
        width = multihost.from_first(lambda: min(wanted, most))
        width = math.ceil(len(runs) / math.ceil(len(runs) / width))
        width += padding(learner, width) if learner else 0
        for start in range(0, len(runs), width):
            batch = runs[start : start + width]
            yield batch + batch[-1:] * (width - len(batch)), len(batch)

    def _new_runs(self, jobs: list[Job]) -> list[Run]:
        return [(x, seed) for x in jobs for seed in self.seeds if x.name(seed) not in self.records]

    def _trainers(
        self, runs: list[Run], jobs: list[Job]
    ) -> Iterator[tuple[Trainer, list[Run], int]]:
        """A trainer for each of the `_batches` of these runs of like jobs."""
        job, places = jobs[0], {job.keys: place for place, job in enumerate(jobs)}
        envs, learners = stack([x.system.training for x in jobs]), stack([x.method for x in jobs])
        size = self.scorer.size(job.system.scoring) + state_bytes(job.system.training, job.method)
        assert job.plan
        plan = job.plan._replace(halfway=True)
        for batch, count in self._batches(runs, size, learners):
            members, seeds = np.array([(places[x.keys], seed) for x, seed in batch], np.int32).T
            yield Trainer(envs, learners, self.train_key, members, seeds, plan), batch, count

    def _compile(self, runs: list[Run], jobs: list[Job], is_next: bool) -> None:
        """Compiles the first program that the next jobs need, or the scoring of those in training.

        It runs in a second thread, in which a user's code need not be safe.
        """
        job = jobs[0]
        if not runs or isinstance(job.method, StoppingRule):
            return
        if users_code(job.method) if job.plan else job.member(0).code:
            return
        lanes = job.method.capabilities.parallel_envs if job.plan else self.scenario.run.eval_envs
        with placement.for_lanes(len(runs) * lanes, "", lambda _: None):
            if not job.plan:
                batch, _ = next(self._batches(runs, self.scorer.size(job.system.scoring)))
                self.scorer.compile(batch, stack([own.member(seed) for own, seed in batch]))
                return
            trainer, batch, _ = next(self._trainers(runs, jobs))
            if is_next:
                trainer.compile()
                return
            one = policy_shapes(job.system.training, job.method)
            shapes = jax.tree.map(lambda x: x.update(shape=(len(batch), *x.shape)), one)
            self.scorer.compile(batch, shapes)

    def _train(self, jobs: list[Job]) -> None:
        if not (runs := self._new_runs(jobs)):
            return
        job, learners = jobs[0], stack([x.method for x in jobs])
        lanes = len(runs) * learners.capabilities.parallel_envs
        place = placement.for_lanes(lanes, self.scenario.names[job.policy], self.progress.note)
        with place, recompile_if_changed(users_code(learners)):
            self._note_idle(job, learners, lanes)
            for trainer, batch, count in self._trainers(runs, jobs):
                self._report(job, "training")
                self._train_batch(trainer, batch, count)
                self.done += count * trainer.plan.steps

    def _train_batch(self, trainer: Trainer, batch: list[Run], count: int) -> None:
        job, names = batch[0][0], [job.name(seed) for job, seed in batch]

        def report(now: TrainingState) -> None:
            share = now.done.sum() / trainer.updates.sum()
            self._report(job, "training", share * count * trainer.plan.steps)
            if share < 1 and multihost.from_first(self._checkpoint_is_due):
                for name, arrays in zip(names[:count], trainer.checkpoints(now)):
                    self.store.save_checkpoint(name, arrays)

        def judge(policies: Policy) -> list[float]:
            steps = self.scorer.curve_steps(job.system.scoring)
            scores = self.scorer.records(batch, devices.to_host(policies), steps=steps)
            return [score["cost"] for score in scores]

        def start() -> TrainingState:
            kept = [self.store.checkpoint(name, trainer.checkpoint_shapes) for name in names]
            if any(kept):
                self.progress.note("continuing training from a checkpoint")
            return trainer.resume(kept) if any(kept) else trainer.start()

        end = trainer.run(start(), report, judge)
        policies, visits = devices.to_host((trainer.policy(end), trainer.visits(end)))
        for row, name in enumerate(names[:count]):
            costs, total, size = end.costs[row], int(trainer.updates[row]), int(trainer.sizes[row])
            points = [x for x in sorted(set(trainer.plan.curve(total))) if x in costs]
            record: Record = {"has_policy": True, "steps": total * size}
            record["curve_steps"] = [x * size for x in points]
            record["curve_cost"] = [costs[x] for x in points]
            if total // 2 in costs:
                record["second_half"] = [costs[total // 2], costs[total]]
            if visits:
                record["unseen"] = [np.flatnonzero(x[row] == 0).tolist() for x in visits]
            self.store.save_policy(name, policies[row] if policies.batch_shape else policies)
            self._update(name, record)
            self.store.drop_checkpoint(name)

    def _note_idle(self, job: Job, learners: Learner, lanes: int) -> None:
        if devices.vectorized() and lanes < placement.BUSY_LANES:
            has_envs = hasattr(learners, "num_envs")
            remedy = "set num_envs = 4096 or more" if has_envs else "give it more seeds"
            self.progress.note(
                f"{self.scenario.names[job.policy]} steps only {lanes} environments side by side, "
                f"which leaves an accelerator mostly idle; {remedy}, or use --device cpu"
            )

    def _solve(self, job: Job, last_values: np.ndarray | None) -> np.ndarray | None:
        """Solves a job, and returns its relative values if they should warm-start the next solve.

        A warm start makes a result depend, within the tolerance, on the other points of the sweep.
        So only a large system gets one.
        """
        name, layout = job.name(None), Layout.of(job.system.training)
        if name in self.records:
            return None

        def report(sweeps: int, low: float, high: float, checkpoint: Any) -> None:
            self._report(job, f"sweep {sweeps}, cost in [{max(low, 0):.4g}, {high:.4g}]")
            if checkpoint and self._checkpoint_is_due():
                self.store.save_checkpoint(name, checkpoint._asdict())

        def start() -> optimum.SolverCheckpoint:
            if kept := self.store.checkpoint(name, {"values": (layout.size,), "sweeps": ()}):
                self.progress.note("continuing a solve from a checkpoint")
                return optimum.SolverCheckpoint(**kept)
            return optimum.first_snapshot(layout, last_values)

        self._report(job, "solving")
        quiet = warnings.catch_warnings(action="ignore", category=ConvergenceWarning)
        with quiet, checks.inside(f"policy.{job.policy}"):
            solution = optimum.solve_from(job.system.training, job.method, start(), report)
        self.store.save_policy(name, solution.policy)
        bounds = {"lower": solution.lower, "upper": solution.upper}
        if isinstance(solution, ConstrainedSolution):
            bounds["multiplier"] = solution.multiplier
        self._update(name, bounds | {"converged": bool(solution.converged), "has_policy": True})
        self.store.drop_checkpoint(name)
        self.done += 20 * layout.size
        return solution.values if layout.size > _WARM_START_STATES else None

    def _score(self, jobs: list[Job], warmup: int) -> None:
        """Scores the runs that have no score for this warm-up. The jobs must share a program."""

        def scores(job: Job, seed: int) -> Record:
            return self.records.get(job.name(seed), {}).get("scores", {})

        every = itertools.product(jobs, self.seeds)
        runs = [x for x in every if not self.scorer.is_complete(scores(*x).get(str(warmup)))]
        if not runs:
            return
        job, first = jobs[0], self.policy(*runs[0])
        is_shared = isinstance(job.method, StoppingRule)
        size = self.scorer.size(job.system.scoring) + memory.size_of(first) * (not is_shared)
        is_again = warmup > self.scorer.first_warmup(job.system.scoring)
        lanes = len(runs) * self.scenario.run.eval_envs
        with placement.for_lanes(lanes, "scoring", self.progress.note):
            for batch, count in self._batches(runs, size):
                self._report(job, "scoring" + f" after a warm-up of {warmup} slots" * is_again)
                policies = first if is_shared else stack([self.policy(*run) for run in batch])
                with recompile_if_changed(policies.code):
                    found = self.scorer.records(batch, policies, warmup)
                for (own, seed), score in zip(batch[:count], found):
                    self._update(
                        own.name(seed), {"scores": scores(own, seed) | {str(warmup): score}}
                    )
                self.done += count * self._scoring_work(job)

    def _add_exact_costs(self, job: Job) -> None:
        """Adds bounds on the exact cost of each seed's table, where those are cheap."""
        if isinstance(job.method, StoppingRule):
            return
        bounds = None
        for seed in self.seeds:
            if "exact" not in self.records[job.name(seed)]:
                if bounds is None or job.plan or job.is_batch:
                    bounds = exact_bounds(
                        job.system.scoring, functools.partial(self.policy, job, seed)
                    )
                if bounds is None:
                    return
                self._report(job, "finding exact costs")
                self._update(job.name(seed), {"exact": bounds})

    def _settle(self, jobs: list[Job]) -> int:
        """The warm-up for the jobs of one system. It grows for as long as any of them drifts."""
        env = jobs[0].system.scoring
        warmup = self.scorer.first_warmup(env)
        while longer := self.scorer.longer_warmup(
            env, warmup, [self._scored(x, warmup) for x in jobs]
        ):
            warmup = longer
            for job in jobs:
                self._score([job], warmup)
        return warmup
