"""Running a study's jobs, a batch at a time, from wherever the last try stopped.

A *job* is one method on one system, and a *run* is a job with a seed. A run's *record* holds what
training showed, its metrics under "score", and bounds on its exact cost under "exact". A job has
a *plan* if it is a learner's. `job.name(seed)` names a run's record, and `job.name(None)` the
record of a solve, which all seeds share.
"""

import collections
import itertools
import time

import numpy as np

from esjax.arrays import checks, devices, memory, multihost, placement
from esjax.arrays.identity import running
from esjax.exact.constrained import ConstrainedSolution
from esjax.exact.mdp import Checkpoint
from esjax.learn.trainer import Trainer, TrainingState, state_bytes
from esjax.policies.base import Policy
from esjax.policies.user import stack
from esjax.progress import Progress
from esjax.runs import batching, scoring
from esjax.runs.batching import Run
from esjax.runs.policy_files import policy_of
from esjax.runs.store import Record, Records, Store
from esjax.scenario.jobs import Job, Scenario

_WARM_START_STATES = 2_000_000


class Runner:
    """Fills a store with every run's record, which does not depend on how runs are batched."""

    def __init__(self, scenario: Scenario, store: Store, progress: Progress) -> None:
        self.scenario, self.store, self.progress = scenario, store, progress
        self.seeds = range(scenario.run.seeds)
        # A method whose settings a sweep leaves alone has the same keys at several points.
        self.jobs = list({job.keys: job for job in scenario.jobs}.values())
        names = [job.name(seed) for job in self.jobs for seed in (None, *self.seeds)]
        self.records: dict[str, Record] = multihost.from_first(
            lambda: {name: record for name in names if (record := store.record(name))}
        )
        self.stage = (0.0, 1.0)  # the shares of the study at which the present work begins and ends
        self.saved_at = time.monotonic()
        self.last_values: np.ndarray | None = None  # from which the next solve may start

    def run(self) -> Records:
        """Does what is left, and gives each run's record with its metrics."""
        if self.records:
            is_stored = [job.name(seed) in self.records for job in self.jobs for seed in self.seeds]
            note = f"{sum(is_stored)} of {len(is_stored)} runs are in the folder"
            self.progress.note(note, is_minor=True)
        for name in {self.scenario.names[x.policy] for x in self.jobs if x.code and x.code.hidden}:
            note = f"{name}: calls back into Python, so it is run anew each time"
            self.progress.note(note, is_minor=True)
        groups = list(batching.groups(self.jobs))
        for number, jobs in enumerate(groups):
            self.stage = (number / len(groups), (number + 1) / len(groups))
            runs = list(itertools.product(jobs, self.seeds))
            if jobs[0].is_solve and jobs[0].name(None) not in self.records:
                self._solve(jobs[0])
            untrained = [(job, seed) for job, seed in runs if job.name(seed) not in self.records]
            if jobs[0].plan and untrained:
                self._train(jobs, untrained)
            self._score([run for run in runs if not self._is_scored(*run)])
        for job in self.jobs:
            self._add_exact_costs(job)
        jobs = self.scenario.jobs
        return {
            (x.policy, x.point): [self._flattened(x, seed) for seed in self.seeds] for x in jobs
        }

    def _flattened(self, job: Job, seed: int) -> Record:
        """A run's record as one flat dict, with its metrics and the bounds of any solve."""
        solved, record = self.records.get(job.name(None), {}), self.records[job.name(seed)]
        return {"converged": True} | solved | record | record["score"]

    def _is_scored(self, job: Job, seed: int) -> bool:
        """Whether a run has its metrics, with the delays if percentiles are wanted."""
        score = self.records.get(job.name(seed), {}).get("score", {})
        return bool(score) and ("delays" in score or not self.scenario.run.percentiles)

    def _update(self, name: str, record: Record) -> None:
        self.records[name] = self.records.get(name, {}) | record
        self.store.finish(name, self.records[name])

    def _report(self, job: Job, doing: str, share: float = 0) -> None:
        """Shows what is being done, and that this share of the present stage is over."""
        begin, end = self.stage
        doing = f"{self.scenario.names[job.policy]}: {doing}"
        self.progress.advance(begin + share * (end - begin), doing, end)

    def _checkpoint_is_due(self) -> bool:
        """Whether it is time to save. A yes restarts the clock."""
        is_due = time.monotonic() - self.saved_at >= self.scenario.run.checkpoint_seconds
        if is_due:
            self.saved_at = time.monotonic()
        return is_due

    def _train(self, jobs: list[Job], runs: list[Run]) -> None:
        """Trains these runs of a group of jobs, and stores their policies and records."""
        job, places = jobs[0], {job.keys: place for place, job in enumerate(jobs)}
        assert job.plan
        # The policy is scored halfway too, to show whether it was still improving.
        plan, name = job.plan._replace(halfway=True), self.scenario.names[job.policy]
        envs, learners = stack([x.system.training for x in jobs]), stack([x.method for x in jobs])
        lanes = len(runs) * learners.fitted(envs, plan.steps).capabilities.parallel_envs
        training_key, _ = scoring.root_keys(self.scenario.run)
        with placement.for_lanes(lanes, name, self.progress.note), running(job.code):
            if devices.vectorized() and lanes < placement.BUSY_LANES:
                has_envs = hasattr(learners, "num_envs")
                remedy = "set num_envs = 4096 or more" if has_envs else "give it more seeds"
                self.progress.note(
                    f"{name} steps only {lanes} environments side by side, which leaves an "
                    f"accelerator mostly idle; {remedy}, or use --device cpu"
                )
            run_bytes = state_bytes(job.system.training, job.method)
            run_bytes += scoring.run_bytes(job, self.scenario.run)
            batches = batching.batches(runs, run_bytes, learners)
            for number, batch in enumerate(batches):
                self._report(job, "training", number / len(batches))
                pairs = [(places[member.keys], seed) for member, seed in batch]
                members, seeds = np.array(pairs, np.int32).T
                trainer = Trainer(envs, learners, training_key, members, seeds, plan)
                self._train_batch(trainer, batch, number, len(batches))

    def _train_batch(self, trainer: Trainer, batch: list[Run], number: int, count: int) -> None:
        """Trains batch `number` of `count` from any checkpoints, and saves new ones as it goes."""
        names = [job.name(seed) for job, seed in batch]

        def report(state: TrainingState) -> None:
            share = state.done.sum() / trainer.updates.sum()
            self._report(batch[0][0], "training", (number + share) / count)
            if share < 1 and multihost.from_first(self._checkpoint_is_due):
                for name, arrays in dict(zip(names, trainer.checkpoints(state))).items():
                    self.store.save_checkpoint(name, arrays)

        def judge(policies: Policy) -> list[float]:
            policies = devices.to_host(policies)
            scores = scoring.scores(batch, policies, self.scenario.run, for_curve=True)
            return [score["cost"] for score in scores]

        def start() -> TrainingState:
            checkpoints = [self.store.checkpoint(name, trainer.checkpoint_shapes) for name in names]
            if any(checkpoints):
                self.progress.note("continuing training from a checkpoint")
            return trainer.resume(checkpoints) if any(checkpoints) else trainer.start()

        end = trainer.run(start(), report, judge)
        policies, visits = devices.to_host((trainer.policy(end), trainer.visits(end)))
        searches = trainer.searches(end)
        for name in dict.fromkeys(names):  # a padded batch repeats its last run
            row = names.index(name)
            costs = end.costs[row]  # by the number of updates made
            total, size = int(trainer.updates[row]), int(trainer.sizes[row])  # updates, and slots
            points = [x for x in sorted(set(trainer.plan.curve(total))) if x in costs]
            record: Record = {"has_policy": True, "steps": total * size, "slots_per_update": size}
            record["curve_steps"] = [x * size for x in points]
            record["curve_cost"] = [costs[x] for x in points]
            if total // 2 in costs:
                record["second_half"] = [costs[total // 2], costs[total]]
            if visits:  # the contexts that training never met, for each process and channel
                record["unseen"] = [np.flatnonzero(x[row] == 0).tolist() for x in visits]
            self.store.save_policy(name, policies[row] if policies.batch_shape else policies)
            self._update(name, record | searches[row])
            self.store.drop_checkpoint(name)

    def _solve(self, job: Job) -> None:
        """Finds a job's optimum, and stores the policy and the bounds that all its seeds share."""
        name, env = job.name(None), job.system.training

        def report(sweeps: int, low: float, high: float, checkpoint: Checkpoint | None) -> None:
            low = low if env.foreign else max(low, 0)  # only a model's cost can be negative
            self._report(job, f"sweep {sweeps}, {env.objective} in [{low:.4g}, {high:.4g}]")
            if checkpoint and self._checkpoint_is_due():
                self.store.save_checkpoint(name, checkpoint._asdict())

        kept = self.store.checkpoint(name, {"values": (env.num_states,), "sweeps": ()})
        if kept:
            self.progress.note("continuing a solve from a checkpoint")
        self._report(job, "solving")
        with checks.inside(f"policy.{job.policy}"):
            solved = job.method.solve(env, report, Checkpoint(**kept) if kept else self.last_values)
        self.store.save_policy(name, solved.policy)
        bounds = {"lower": solved.lower, "upper": solved.upper}
        if isinstance(solved, ConstrainedSolution):
            bounds["multiplier"] = solved.multiplier
        self._update(name, bounds | {"converged": bool(solved.converged), "has_policy": True})
        self.store.drop_checkpoint(name)
        # A warm start makes a result depend, within the tolerance, on the other points of the
        # sweep. So only a large system gets one.
        self.last_values = solved.values if env.num_states > _WARM_START_STATES else None

    def _score(self, runs: list[Run]) -> None:
        """Simulates these runs of a group of jobs, and stores their metrics."""
        by_class = collections.defaultdict(list)
        for job, seed in runs:
            # A seed that an earlier release trained may have another class of policy.
            kind = type(policy_of(self.store, job, seed)) if job.plan else None
            by_class[kind].append((job, seed))
        settings = self.scenario.run
        for same_class in by_class.values():
            job, first = same_class[0][0], policy_of(self.store, *same_class[0])
            # The seeds of a solve share its one policy.
            size = scoring.run_bytes(job, settings) + (0 if job.is_solve else memory.size_of(first))
            lanes = len(same_class) * settings.eval_envs
            with placement.for_lanes(lanes, "scoring", self.progress.note):
                batches = batching.batches(same_class, size)
                for number, batch in enumerate(batches):
                    # A learner's stage is already shown as complete, by its training.
                    self._report(job, "scoring", 1 if job.plan else number / len(batches))
                    policies = (
                        [first] if job.is_solve else [policy_of(self.store, *x) for x in batch]
                    )
                    scores = scoring.scores(batch, scoring.joined(batch, policies), settings)
                    for (run_job, seed), score in zip(batch, scores):
                        self._update(run_job.name(seed), {"score": score})

    def _add_exact_costs(self, job: Job) -> None:
        """Adds bounds on the exact cost of each seed's policy, where those are cheap."""
        objective, bounds = self.scenario.run.objective, None
        if job.is_solve or not scoring.has_cheap_exact_costs(job.system.scoring, objective):
            return
        for seed in (x for x in self.seeds if "exact" not in self.records[job.name(x)]):
            if bounds is None or job.plan or job.is_batch:  # otherwise the seeds share a policy
                self._report(job, "finding exact costs", 1)
                bounds = scoring.exact_bounds(job, policy_of(self.store, job, seed), objective)
            if bounds is None:
                return
            self._update(job.name(seed), {"exact": bounds})
