"""Grouping a study's runs into batches of one shape, so that each program compiles once."""

import collections
import math
from collections.abc import Iterator

import jax

from esjax.arrays import devices, memory, multihost, placement
from esjax.arrays.checks import InputError
from esjax.arrays.identity import is_users
from esjax.arrays.stacking import signature
from esjax.learn.learner import Learner
from esjax.learn.trainer import padding
from esjax.learn.user_code import identify_learner
from esjax.model.environment import alike
from esjax.policies.user import as_policy
from esjax.scenario.jobs import Job

Run = tuple[Job, int]  # a job and a seed

_LANES = 16  # the runs that a CPU device takes if they can be the lanes of one kernel
_MOST_BATCHES = 20  # about; each one has an overhead
_HEADROOM = 3  # a run is allowed this many times its own size in memory


def groups(jobs: list[Job]) -> Iterator[list[Job]]:
    """The jobs of each method, in groups that share their programs. Each solve is on its own."""
    for policy in sorted({job.policy for job in jobs}):
        by_program = collections.defaultdict(list)
        for job in _across_batteries([job for job in jobs if job.policy == policy]):
            method = job.keys if job.is_solve else signature(job.member(0))
            by_program[signature(job.system.envs), method, job.plan].append(job)
        yield from by_program.values()


def _across_batteries(jobs: list[Job]) -> list[Job]:
    """One method's jobs, with their systems made stackable even if their batteries differ.

    No result changes. The battery's size is then traced, so a method that needs it to be static, as
    a table does, gets its jobs back as they are.
    """
    first = jobs[0]
    training, scoring = (alike(envs) for envs in zip(*(job.system.envs for job in jobs)))
    changed = [(job, env) for job, env in zip(jobs, scoring) if env is not job.system.scoring]
    if not changed or first.is_solve or (first.plan and is_users(first.method)):
        return jobs
    try:  # one job of each shape of method is tried on its new system, to see if it refuses
        for job, env in {signature(x.member(0)): (x, env) for x, env in changed}.values():
            if job.plan:
                job.method.check(env)
                identify_learner(job.method, env)  # traces any policy of the user's
            else:
                as_policy(job.member(0), env)
    except (InputError, TypeError):  # JAX's errors on a traced size are TypeErrors
        return jobs
    systems = (x.system._replace(training=y, scoring=z) for x, y, z in zip(jobs, training, scoring))
    return [job._replace(system=system) for job, system in zip(jobs, systems)]


def batches(runs: list[Run], size: int, learner: Learner | None = None) -> list[list[Run]]:
    """Cuts runs of `size` bytes each into equal batches. A short one repeats its last run."""
    most_that_fit = max(1, memory.room(sharded=True) // (_HEADROOM * size)) * jax.process_count()
    # An accelerator takes all that fit. CPU devices take few, so that a stop loses little.
    per_device = _LANES if learner and learner.capabilities.is_one_loop else 1
    wanted_width = max(per_device * placement.device_count(), len(runs) // _MOST_BATCHES)
    wanted_width = len(runs) if devices.vectorized() else wanted_width
    widest = multihost.from_first(lambda: min(wanted_width, most_that_fit))  # all must agree
    count = math.ceil(len(runs) / widest)
    width = math.ceil(len(runs) / count)
    width += padding(learner, width) if learner else 0  # to divide evenly among the devices
    padded = runs + runs[-1:] * width
    return [padded[start : start + width] for start in range(0, len(runs), width)]
