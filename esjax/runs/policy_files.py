"""The `policies` folder: a copy of each policy, named for its method, point and seed."""

import re
from collections.abc import Iterator

from esjax.exact.optimum import StoppingRule
from esjax.policies.io import can_save, is_policy_file, save_policy
from esjax.runs.store import Store
from esjax.scenario.jobs import Job, Scenario


def patterns(scenario: Scenario) -> Iterator[str]:
    """The patterns of the names of a study's policy files."""
    for job, stem in _stems(scenario):
        yield stem + "_seed[0-9]*" * _differs_by_seed(job) + ".npz"


def publish(scenario: Scenario, store: Store) -> dict[tuple[int, int, int], str]:
    """Writes the policy files, and returns their names by (policy, point, seed).

    The name is "" for a policy that no file can hold.
    """
    files = {}
    for job, stem in _stems(scenario):
        for seed in range(scenario.run.seeds):
            if seed == 0 or _differs_by_seed(job):
                file = stem + f"_seed{seed}" * _differs_by_seed(job) + ".npz"
                file *= _write(store, job, seed, file)
            files[job.policy, job.point, seed] = file
    return files


def _write(store: Store, job: Job, seed: int, file: str) -> bool:
    if not (job.plan or isinstance(job.method, StoppingRule)):
        if can_save(policy := job.member(seed)):
            (store.path / "policies").mkdir(exist_ok=True)
            save_policy(policy, store.path / file)
        return can_save(policy)
    source, copy = store.policy_path(job.name(seed if job.plan else None)), store.path / file
    if not is_policy_file(source):
        return False
    content = source.read_bytes()
    if not copy.exists() or copy.read_bytes() != content:
        with store.writing(file) as opened:
            opened.write(content)
    return True


def _differs_by_seed(job: Job) -> bool:
    return bool(job.plan) or job.is_batch


def _stems(scenario: Scenario) -> Iterator[tuple[Job, str]]:
    """Each job, with a file name that is valid on any operating system and unique in any case.

    A job that is the same at several points of a sweep is named for the first of them.
    """
    lowered = (re.sub(r"[^a-z0-9]+", "_", name.lower()) for name in scenario.names)
    slugs = [name.strip("_")[:60] or "policy" for name in lowered]
    slugs = [slug if slugs.count(slug) == 1 else f"{slug}-{i}" for i, slug in enumerate(slugs)]
    firsts: dict[object, int] = {}
    for job in scenario.jobs:
        point = firsts.setdefault((job.policy, job.keys), job.point)
        yield job, f"policies/{slugs[job.policy]}" + f"_point{point}" * bool(scenario.sweep)
