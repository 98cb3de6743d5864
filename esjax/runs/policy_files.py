"""The policy of each run, and a copy of it under the name of its method, point and seed.

One that a policy file can hold goes to `policies/`. Of any other that was learned, such as a search
over a user's function, the arrays go to `weights/`.
"""

import dataclasses
import functools
import io
import re
from collections.abc import Iterator

from esjax.arrays.files import is_among
from esjax.arrays.identity import running
from esjax.learn.trainer import policy_shapes
from esjax.learn.user_code import DeferredPolicy
from esjax.policies.base import Policy
from esjax.policies.io import can_save, is_policy_file, load_policy, policy_bytes, read_policy
from esjax.runs.store import Records, Store
from esjax.scenario.jobs import Job, Scenario

_LONGEST_SLUG = 60  # characters of a method's name in a file name


def policy_of(store: Store, job: Job, seed: int) -> Policy:
    """The policy that a finished run is scored with."""
    if not (job.plan or job.is_solve):  # it is given, and neither learned nor solved for
        return job.member(seed)
    template = functools.partial(policy_shapes, job.system.training, job.method)
    with running(job.code):
        policy = store.load_policy(job.name(seed if job.plan else None), template)
    if isinstance(policy, DeferredPolicy):  # the stored env and learner were padded to a batch
        return dataclasses.replace(policy, env=job.system.training, learner=job.method)
    return policy


def planned(scenario: Scenario, store: Store) -> Iterator[str]:
    """The files that `publish` may write.

    A file that the scenario reads is left out if it already holds the right policy. Otherwise it
    stays in, for the store to refuse.
    """
    inputs = scenario.inputs
    run_by_name = {name: (job, seed) for job, seed, name in _names(scenario)}
    for name, (job, seed) in run_by_name.items():
        if job.plan and job.code:  # a learner with a user's code
            yield f"weights/{name}"
        path = store.path / "policies" / name
        if is_among(path, inputs) and (content := _content(store, job, seed)):
            # Both are written anew, since another release may have written one of them.
            wanted = read_policy(path, functools.partial(io.BytesIO, content))
            if policy_bytes(load_policy(path)) == policy_bytes(wanted):
                continue
        if job.plan or job.is_solve or can_save(job.member(seed)):
            yield f"policies/{name}"


def publish(scenario: Scenario, store: Store, records: Records) -> None:
    """Writes each policy file once, and puts its path under "file" in the records of its runs."""
    inputs, file_by_name = scenario.inputs, {}
    for job, seed, name in _names(scenario):
        if name not in file_by_name and (content := _content(store, job, seed)):
            folder = "policies" if is_policy_file(io.BytesIO(content)) else "weights"
            file = file_by_name[name] = f"{folder}/{name}"
            if is_among(store.path / file, inputs):
                store.outputs.fresh.add(file)  # it holds this policy already; see `planned`
            else:
                store.write(file, content)
        records[job.policy, job.point][seed]["file"] = file_by_name.get(name, "")


def _content(store: Store, job: Job, seed: int) -> bytes | None:
    """The bytes of a run's policy, or None if it is not learned yet or cannot be saved."""
    if job.plan or job.is_solve:
        source = store.policy_path(job.name(seed if job.plan else None))
        return source.read_bytes() if source.exists() else None
    return policy_bytes(job.member(seed)) if can_save(job.member(seed)) else None


def _names(scenario: Scenario) -> Iterator[tuple[Job, int, str]]:
    """Each run, with a file name that no other method has, even where case is ignored.

    A job that is the same at several points of a sweep is named for the first of them.
    """
    lowered = (re.sub(r"[^a-z0-9]+", "_", name.lower()) for name in scenario.names)
    slugs = [name.strip("_")[:_LONGEST_SLUG] or "policy" for name in lowered]
    # A name may clash with another's suffix too, as "q seed1" does with the second seed of "q".
    roots = [re.sub(r"(_seed\d+)+$", "", slug) for slug in slugs]
    first_points: dict[object, int] = {}
    for job in scenario.jobs:
        stem = slugs[job.policy]
        if roots.count(roots[job.policy]) > 1:
            stem += f"-{job.policy}"
        if scenario.sweep:
            stem += f"_point{first_points.setdefault((job.policy, job.keys), job.point)}"
        for seed in range(scenario.run.seeds):
            yield job, seed, f"{stem}_seed{seed}.npz" if job.plan or job.is_batch else f"{stem}.npz"
