"""The checkpoints of earlier formats. Each passes through `upgraded`, once, on its way in."""

import collections
import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from esjax.arrays.files import DAMAGE, leaves_by_path
from esjax.arrays.identity import is_users
from esjax.arrays.stacking import signature
from esjax.exact.optimum import Solver
from esjax.learn.actor_critic import ActorCritic
from esjax.learn.cross_entropy.search import CrossEntropy
from esjax.learn.trainer import checkpoint_of, state_shapes
from esjax.scenario.jobs import Job, Scenario

Arrays = dict[str, Any]


def as_released(job: Job) -> Job:
    """A job with the defaults of releases up to 0.3.0, which did not follow the system."""
    if job.plan is None or is_users(job.method):
        return job
    method, plan = job.method, job.plan
    _, written = job.written or (None, {})  # the settings that its table gives
    if "steps" not in written and plan.steps == method.steps_for(job.system.training):
        plan = plan._replace(steps=method.default_steps)
    if isinstance(method, CrossEntropy):
        old_defaults: dict[str, Any] = {"population": 1000, "horizon": 400, "warmup": 100}
        method = dataclasses.replace(
            method, **{name: x for name, x in old_defaults.items() if getattr(method, name) is None}
        )
    if isinstance(method, ActorCritic) and "horizon" not in written and method.horizon == 64:
        method = dataclasses.replace(method, horizon=16)  # in place of today's default
    return job._replace(method=method, plan=plan)


def upgraded(job: Job, arrays: Arrays) -> Arrays:
    """One run's checkpoint as it is now, from that of format 3.

    A learner's has the leaves of its state by path, and "scored_at", "costs" and "done". A solve's
    has "values" and "sweeps".
    """
    arrays = dict(arrays)
    for path in [x for x in arrays if x.endswith(".tables.runner_up")]:
        # Q-learning with one environment had padded rows, two caches, and a generator for each word
        # of a whole update.
        learner, shapes = path.removesuffix(".tables.runner_up"), _shapes(job)
        del arrays[path], arrays[f"{learner}.tables.best"]
        states, actions = shapes[f"{learner}.tables.q"]
        for name in (f"{learner}.tables.q", f"{learner}.tables.tries"):
            arrays[name] = arrays[name].reshape(states, -1)[:, :actions]
        for name in (f"{learner}.stream.{word}" for word in "abcd"):
            arrays[name] = arrays[name][: shapes[name][0]]
    for path in [x for x in arrays if x.endswith(".tables.choice")]:
        # With many environments, each had a generator for each word of a round.
        for name in (path.replace("tables.choice", f"stream.{word}") for word in "abcd"):
            arrays[name] = arrays[name][0, 0]
    for path in [x for x in arrays if x.endswith(".inner")]:
        # The actor-critic's networks had fewer inputs. The new ones start with no effect.
        new_inputs = _shapes(job)[path][0] - len(arrays[path])
        arrays[path] = np.pad(arrays[path], [(0, new_inputs), (0, 0)])
    for path in [x for x in arrays if ".runners.policy_stream." in x]:
        # The actor-critic had a generator for each level of each node, and now has one for a node.
        arrays[path] = arrays[path][:, : _shapes(job)[path][1]]
    return arrays


def _shapes(job: Job) -> dict[str, tuple[int, ...]]:
    """The shape that each leaf of the learner's state has now, by path."""
    state = state_shapes(job.system.training, job.method)
    return {path: leaf.shape for path, leaf in leaves_by_path(state).items()}


def _paths_in_format_3(job: Job) -> list[str]:
    """The paths of a learner's state, in the order by which formats 1 and 2 knew its leaves."""
    paths = []
    for path in _shapes(job):
        if path.endswith(".tables.visits"):  # Q-learning had two caches before it
            paths += [path.replace("visits", cache) for cache in ("best", "runner_up")]
        paths.append(path)
    return paths


def of_format_3(file: Path) -> Arrays | None:
    """The arrays in a checkpoint of format 3, or None if it is damaged or has been upgraded."""
    with contextlib.suppress(OSError, *DAMAGE), np.load(file, allow_pickle=False) as stored:
        if stored["format"] == 3:
            return {name: stored[name] for name in stored if name != "format"}
    return None


def of_formats_1_and_2(
    path: Path, scenario: Scenario, is_format_1: bool
) -> Iterator[tuple[Job, str, Arrays]]:
    """Each run's job, name and arrays as in format 3. An old file held a batch of runs."""
    batches: dict[Any, list[Job]] = collections.defaultdict(list)
    # The batches are rebuilt as those formats made them. A repeated job counts at its first point.
    for job in {(x.policy, x.keys): x for x in reversed(scenario.jobs)}.values():
        if job.plan or isinstance(job.method, Solver):
            # Format 1 also kept learners apart whose updates differed in size.
            form = job.plan and (signature(job.method), is_format_1 and job.method.slots_per_update)
            batches[job.policy, signature(job.system.envs), job.plan, form].insert(0, job)
    for jobs in batches.values():
        runs = [(job, seed) for job in jobs for seed in range(scenario.run.seeds)]
        for start, (job, seed) in enumerate(runs):
            # A file is named for the first run of its batch, so most runs have none.
            file = path / "checkpoints" / f"{job.policy}_{job.point}_{seed}.npz"
            with contextlib.suppress(OSError, StopIteration, *DAMAGE), np.load(file) as stored:
                arrays = [stored[f"arr_{i}"] for i in range(int(stored["count"]))]
                if job.plan:
                    yield from _split(arrays, runs[start:], jobs, halfway=not is_format_1)
                else:
                    point, values, sweeps = arrays
                    job = next(x for x in jobs if x.point == point)
                    yield job, job.name(None), {"values": values, "sweeps": sweeps}


def _split(arrays: list[Any], runs: list[tuple[Job, int]], jobs: list[Job], halfway: bool) -> Any:
    """Splits an old checkpoint of a batch into one for each run.

    Its arrays are the leaves of the state and the history, then the costs so far, the times, and
    the number of updates made.
    """
    *leaves, costs, _, done = arrays
    plan: Any = jobs[0].plan
    # Progress, and the marks at which runs were scored, counted the longest learner's updates.
    longest = max(plan.updates(job.method) for job in jobs)
    marks = sorted(
        {*plan.curve(longest), *([longest // 2, longest] if halfway and longest > 1 else [])}
    )
    for row, (job, seed) in enumerate(runs[: len(costs)]):
        # The same counts in this run's own updates, rounded up.
        updates = [-(-plan.updates(job.method) * int(x) // longest) for x in (*marks, done)]
        cost_at = {x: cost for x, cost in zip(updates, costs[row]) if not np.isnan(cost)}
        state = {name: leaf[row] for name, leaf in zip(_paths_in_format_3(job), leaves)}
        yield job, job.name(seed), checkpoint_of(state, cost_at, updates[-1])
