"""Running a study's jobs, a batch at a time, from wherever the last try stopped."""

import collections
import itertools
import math
import time
from collections.abc import Callable, Iterator

import jax
import numpy as np

from esjax.arrays import checks, devices, memory, multihost, placement, random_words
from esjax.arrays.identity import running
from esjax.arrays.programs import compiler_thread
from esjax.arrays.random_words import as_key
from esjax.arrays.stacking import signature
from esjax.exact.mdp import Checkpoint
from esjax.exact.solution import ConstrainedSolution
from esjax.learn.learner import Learner
from esjax.learn.trainer import Trainer, TrainingState, padding, policy_shapes, state_bytes
from esjax.policies.base import Policy
from esjax.policies.user import stack
from esjax.progress import Progress
from esjax.runs.batteries import sharing_programs
from esjax.runs.policy_files import policy_of
from esjax.runs.scoring import Run, Scorer, exact_bounds, has_cheap_exact_costs, joined_policies
from esjax.runs.store import Record, Store
from esjax.scenario.jobs import Job, Scenario

_WARM_START_STATES = 2_000_000

Records = dict[tuple[int, int], list[Record]]  # by policy and point, and then by seed


class Runner:
    """Fills a store with the record of every run.

    A run depends on its job and its seed alone, so it does not matter how runs are batched. The
    batches of one method have one shape, so they compile once. A record holds what training
    showed, and under "score" the metrics.
    """

    def __init__(self, scenario: Scenario, store: Store, progress: Progress) -> None:
        self.scenario, self.store, self.progress = scenario, store, progress
        self.seeds = range(scenario.run.seeds)
        root = as_key(np.array([0, scenario.run.seed], np.uint32))
        self.train_key, score_key = devices.to_host(random_words.split(root))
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
        for name in {scenario.names[x.policy] for x in self.jobs if x.code and x.code.hidden}:
            note = f"{name}: calls back into Python, so it is run anew each time"
            progress.note(note, is_minor=True)
        self.total = sum(map(self._work_left, self.jobs)) or 1.0
        self.done, self.until, self.saved_at = 0.0, 0.0, time.monotonic()

    def run(self) -> Records:
        """Does what is left, and gives each run's record with its metrics."""
        values, groups = None, list(self._programs())
        originals = {job.keys: job for job in self.jobs}
        with compiler_thread() as compile_ahead:
            for jobs, following in itertools.zip_longest(groups, groups[1:]):
                job, self.done = jobs[0], self.until
                self.until += sum(map(self._work_left, jobs))
                if job.plan:
                    compile_ahead(self._compiler(jobs, is_next=False))
                if following:
                    compile_ahead(self._compiler(following, is_next=True))
                if job.is_solve:
                    values = self._solve(job, values)
                elif job.plan:
                    self._train(jobs)
                self._score(jobs)
                for job in jobs:
                    self._add_exact_costs(originals[job.keys])
        jobs = self.scenario.jobs
        return {(x.policy, x.point): [self._scored(x, seed) for seed in self.seeds] for x in jobs}

    def _programs(self) -> Iterator[list[Job]]:
        """The jobs of each method, in groups that share their compiled programs."""
        for number in sorted({job.policy for job in self.jobs}):
            groups = collections.defaultdict(list)
            for job in sharing_programs([job for job in self.jobs if job.policy == number]):
                method = job.keys if job.is_solve else signature(job.member(0))
                groups[signature(job.system.envs), method, job.plan].append(job)
            yield from groups.values()

    def _scored(self, job: Job, seed: int) -> Record:
        solved, record = self.records.get(job.name(None), {}), self.records[job.name(seed)]
        return {"converged": True} | solved | record | record["score"]

    def _is_scored(self, job: Job, seed: int) -> bool:
        score = self.records.get(job.name(seed), {}).get("score", {})
        return bool(score) and ("delays" in score or not self.scenario.run.percentiles)

    def _update(self, name: str, record: Record) -> None:
        self.records[name] = self.records.get(name, {}) | record
        self.store.finish(name, self.records[name])

    def _work_left(self, job: Job) -> float:
        """A guess at the time that a job still needs, in units of about a slot of training."""
        left = sum(job.name(seed) not in self.records for seed in self.seeds)
        work = left * (self._scoring_work(job) + (job.plan.steps if job.plan else 0))
        if job.is_solve and job.name(None) not in self.records:
            work += 20 * job.system.training.num_states
        return work

    def _scoring_work(self, job: Job) -> float:
        return 1e6 + self.scorer.slots(job.system.scoring) / 4

    def _report(self, job: Job, doing: str, work: float = 0) -> None:
        share = min(self.done + work, self.until) / self.total
        doing = f"{self.scenario.names[job.policy]}: {doing}"
        self.progress.advance(share, doing, self.until / self.total)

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

    def _compiler(self, jobs: list[Job], is_next: bool) -> Callable[[], None]:
        """A task to compile the next jobs' first program, or the scoring of those in training."""
        job, runs = jobs[0], self._new_runs(jobs)
        if not runs or job.is_solve or job.code:  # a user's code need not be safe in a thread
            return lambda: None
        lanes = job.method.capabilities.parallel_envs if job.plan else self.scenario.run.eval_envs

        def task() -> None:
            with placement.for_lanes(len(runs) * lanes, "", lambda _: None):
                if not job.plan:
                    batch, _ = next(self._batches(runs, self.scorer.size(job.system.scoring)))
                    return self.scorer.compile(batch, stack([x.member(y) for x, y in batch]))
                trainer, batch, _ = next(self._trainers(runs, jobs))
                if is_next:
                    return trainer.compile()
                one = policy_shapes(job.system.training, job.method)
                shapes = jax.tree.map(lambda x: x.update(shape=(len(batch), *x.shape)), one)
                return self.scorer.compile(batch, shapes)

        return task

    def _train(self, jobs: list[Job]) -> None:
        if not (runs := self._new_runs(jobs)):
            return
        job, learners = jobs[0], stack([x.method for x in jobs])
        assert job.plan
        fitted = learners.fitted(stack([x.system.training for x in jobs]), job.plan.steps)
        lanes = len(runs) * fitted.capabilities.parallel_envs
        place = placement.for_lanes(lanes, self.scenario.names[job.policy], self.progress.note)
        with place, running(job.code):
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
        searches = trainer.searches(end)
        for row, name in enumerate(names[:count]):
            costs, total, size = end.costs[row], int(trainer.updates[row]), int(trainer.sizes[row])
            points = [x for x in sorted(set(trainer.plan.curve(total))) if x in costs]
            record: Record = {"has_policy": True, "steps": total * size, "slots_per_update": size}
            record["curve_steps"] = [x * size for x in points]
            record["curve_cost"] = [costs[x] for x in points]
            if total // 2 in costs:
                record["second_half"] = [costs[total // 2], costs[total]]
            record |= searches[row]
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
        name, env = job.name(None), job.system.training
        if name in self.records:
            return None

        def report(sweeps: int, low: float, high: float, checkpoint: Checkpoint | None) -> None:
            low = low if env.foreign else max(low, 0)
            self._report(job, f"sweep {sweeps}, {env.objective} in [{low:.4g}, {high:.4g}]")
            if checkpoint and self._checkpoint_is_due():
                self.store.save_checkpoint(name, checkpoint._asdict())

        kept = self.store.checkpoint(name, {"values": (env.num_states,), "sweeps": ()})
        if kept:
            self.progress.note("continuing a solve from a checkpoint")
        self._report(job, "solving")
        with checks.inside(f"policy.{job.policy}"):
            solution = job.method.solve(env, report, Checkpoint(**kept) if kept else last_values)
        self.store.save_policy(name, solution.policy)
        bounds = {"lower": solution.lower, "upper": solution.upper}
        if isinstance(solution, ConstrainedSolution):
            bounds["multiplier"] = solution.multiplier
        self._update(name, bounds | {"converged": bool(solution.converged), "has_policy": True})
        self.store.drop_checkpoint(name)
        self.done += 20 * env.num_states
        return solution.values if env.num_states > _WARM_START_STATES else None

    def _score(self, jobs: list[Job]) -> None:
        """Scores the runs that have no metrics yet. The jobs must share a program."""
        alike = collections.defaultdict(list)
        for job, seed in itertools.product(jobs, self.seeds):
            if not self._is_scored(job, seed):
                # A seed that an earlier release trained may have another class of policy.
                alike[job.plan and type(policy_of(self.store, job, seed))].append((job, seed))
        for runs in alike.values():
            self._score_alike(runs)

    def _score_alike(self, runs: list[Run]) -> None:
        job, first = runs[0][0], policy_of(self.store, *runs[0])
        # The seeds of a solve share its one policy.
        size = self.scorer.size(job.system.scoring) + (0 if job.is_solve else memory.size_of(first))
        lanes = len(runs) * self.scenario.run.eval_envs
        with placement.for_lanes(lanes, "scoring", self.progress.note):
            for batch, count in self._batches(runs, size):
                self._report(job, "scoring")
                each = [first] if job.is_solve else [policy_of(self.store, *run) for run in batch]
                found = self.scorer.records(batch, joined_policies(batch, each))
                for (own, seed), score in zip(batch[:count], found):
                    self._update(own.name(seed), {"score": score})
                self.done += count * self._scoring_work(job)

    def _add_exact_costs(self, job: Job) -> None:
        """Adds bounds on the exact cost of each seed's policy, where those are cheap."""
        env, objective = job.system.scoring, self.scenario.run.objective
        if job.is_solve or not has_cheap_exact_costs(env, objective):
            return
        bounds = None
        for seed in (x for x in self.seeds if "exact" not in self.records[job.name(x)]):
            if bounds is None or job.plan or job.is_batch:  # otherwise the seeds share a policy
                self._report(job, "finding exact costs")
                bounds = exact_bounds(job, policy_of(self.store, job, seed), objective)
            if bounds is None:
                return
            self._update(job.name(seed), {"exact": bounds})
