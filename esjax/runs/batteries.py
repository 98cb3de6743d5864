"""One compiled program for all the sizes of battery on which a study runs a method."""

from esjax.arrays.checks import InputError
from esjax.arrays.identity import is_users
from esjax.arrays.stacking import signature
from esjax.learn.identity import identify_learner
from esjax.model.environment import alike
from esjax.policies.user import as_policy
from esjax.scenario.jobs import Job


def sharing_programs(jobs: list[Job]) -> list[Job]:
    """One method's jobs, on systems that stack whatever their batteries. No result changes.

    A method that needs the battery's size when it is traced, as a table does, keeps its systems.
    """
    first = jobs[0]
    training, scoring = (alike(envs) for envs in zip(*(job.system.envs for job in jobs)))
    joined = [(x, env) for x, env in zip(jobs, scoring) if env is not x.system.scoring]
    if not joined or first.is_solve or (first.plan and is_users(first.method)):
        return jobs
    try:
        for job, env in {signature(x.member(0)): (x, env) for x, env in joined}.values():
            if job.plan:
                job.method.check(env)
                identify_learner(job.method, env)  # traces any policy of the user's
            else:
                as_policy(job.member(0), env)
    except (InputError, TypeError):  # JAX's errors on a traced size are TypeErrors
        return jobs
    systems = (x.system._replace(training=y, scoring=z) for x, y, z in zip(jobs, training, scoring))
    return [job._replace(system=system) for job, system in zip(jobs, systems)]
