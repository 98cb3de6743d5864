"""The job of one method on one system, from a `[[policy]]` table or from a Python object."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from esjax import registry
from esjax.arrays import checks
from esjax.arrays.identity import Identity, fingerprint, is_users, joined
from esjax.exact import optimum
from esjax.interface.simulator import AnySystem
from esjax.learn.learner import Learner
from esjax.learn.trainer import TrainingPlan
from esjax.learn.user_code import identify_learner
from esjax.policies import any_model  # noqa: F401  (it registers its kind)
from esjax.policies.base import Policy
from esjax.policies.io import load_policy
from esjax.policies.rules import Greedy, MeanHarvest
from esjax.policies.user import TracedPolicy
from esjax.quantities import PER_ENERGY, POWER, TIME, is_quantity
from esjax.scenario import description, kinds, sweeping
from esjax.scenario.jobs import Job, RunSettings, System, Written
from esjax.scenario.kinds import Optimal, Saved, Table
from esjax.scenario.units.scale import Scale
from esjax.simulate import rollout

# The keys of a [[policy]] table beside its kind's, with the descriptions that the reference shows.
KEYS = {
    "name": (
        "what tables, plots and sweeps call it: one line of up to 100 characters. By default it "
        "is the kind."
    ),
    "steps": (
        "for a learner, the slots that each seed trains on. They are rounded up to whole updates, "
        "with a note if that adds much."
    ),
}
_DIMENSIONS = {"budget": POWER, "max_energy": POWER, "battery_weight": PER_ENERGY}
_DIMENSIONS |= {"steps": TIME, "horizon": TIME}
_NOTABLE_ROUNDING = 1.05  # rounding `steps` up by more than this factor gets a note


def in_units(path: str, table: Table, scale: Scale) -> Table:
    """A copy of a `[[policy]]` table with its quantities converted to slots and units of energy."""
    dimensions = {x: y for x, y in _DIMENSIONS.items() if is_quantity(table.get(x))}
    return scale.converted(path, table, dimensions)


def job_of(path: str, table: Table, system: System, run: RunSettings, folder: Path) -> Job:
    """The job of a `[[policy]]` table. From Python, its kind may be a learner or a `Policy`."""
    method, written, file = table.get("kind"), None, None
    if isinstance(method, Learner | Policy):
        method = _with_settings(path, method, table)
    else:
        method, written = _of_table(path, table, system)
    with checks.inside(path):
        if isinstance(method, Optimal):
            with checks.prefixed("kind: optimal cannot be had for this "):
                optimum.check(system.training)
            solver = optimum.Solver.of(system.training, run.objective, *dataclasses.astuple(method))
            keys = (_key(system, written, run),)
            return Job(system, solver, plan=None, keys=keys, code=system.code, written=written)
        if isinstance(method, Learner):
            return _learner_job(method, table.get("steps"), system, run, written)
        if isinstance(method, Saved):
            if not isinstance(method.file, str):
                raise checks.refuse("file", "a path", method.file)
            file = folder / method.file.replace("\\", "/")
            with checks.prefixed("file: "):
                method, written = load_policy(file), None  # keyed by content, not by path
        return _policy_job(method, system, run, written)._replace(file=file)


def kind_of(path: str, table: Table) -> registry.Kind:
    """The kind that a `[[policy]]` table names."""
    return registry.KINDS[kinds.split_registered(path, table, registry.scenario_kinds())[0]]


def _with_settings(path: str, method: Learner | Policy, table: Table) -> Learner | Policy:
    """A method that was given as an object, with the settings that a sweep has put in its table."""
    non_settings = ("kind", "steps") if isinstance(method, Learner) else ("kind",)
    settings = {key: x for key, x in table.items() if key not in non_settings}
    if not settings:
        return method
    # A preset fills in the other settings when the learner is made, so it cannot be replaced.
    kinds.check_keys(path, settings, [x for x in sweeping.settings_of(method) if x != "preset"])
    with checks.inside(path):
        if method.batch_shape:
            raise checks.InputError(f"{min(settings)}: cannot be swept in a batch of seeds")
        return dataclasses.replace(method, **kinds.typed(type(method), settings))


def _of_table(path: str, table: Table, system: System) -> tuple[Any, Written]:
    """The method that a table describes, and the kind and settings that were written for it."""
    kind = kind_of(path, table)
    settings = {key: x for key, x in table.items() if key not in ("kind", "name")}
    defaults = {"budget": MeanHarvest.of(system.training).budget} if kind.cls is MeanHarvest else {}
    extra_keys = KEYS if issubclass(kind.cls, Learner) else ["name"]
    method = kinds.call(path, kind.cls, defaults | settings, extra_keys)
    if shape := getattr(method, "batch_shape", ()):
        # A list made a batch of the method. The message blames the setting of that shape.
        key = next((x for x in settings if np.shape(getattr(method, x, ())) == shape), "kind")
        raise checks.InputError(f"{path}.{key}: must be one number; put several under [sweep]")
    return method, (kind.name, settings)


def _learner_job(
    learner: Learner, steps: int | None, system: System, run: RunSettings, written: Written | None
) -> Job:
    """The job of a learner, keyed by its settings, any user's code in it, and its budget."""
    learner = learner.with_objective(run.objective)
    learner.check(system.training)
    plan = TrainingPlan.of(learner, steps, run.curve_points, run.objective, system.training)
    code = identify_learner(learner, system.training)
    contents = description.of_method(learner, code, written)
    if is_users(learner):  # its class says how long it trains
        contents = contents, plan.steps, int(learner.slots_per_update)
    elif not written:  # a written table has its `steps` among its settings already
        contents = contents, None if steps is None else plan.steps
    keys = (_key(system, contents, run, code),)
    return Job(system, learner, plan, keys, joined(code, system.code), written)


def _policy_job(policy: Policy, system: System, run: RunSettings, written: Written | None) -> Job:
    """The job of a policy, or of a batch of policies with one for each seed."""
    policy.check(system.training)
    if len(shape := policy.batch_shape) > 1:
        raise checks.InputError(
            f"policy: is a batch of shape {shape}, and needs a single axis of seeds; "
            "pick one, as in policy[0]"
        )
    policy = jax.device_get(policy)
    members = [policy[seed] for seed in range(shape[0])] if shape else [policy]
    runs_users_code = policy.foreign or not registry.kind_of(policy)
    # The members share their code, so the first stands for all.
    code = _checked_code(members[0], system.scoring) if runs_users_code else None
    descriptions = [description.of_method(x, code, written) for x in members]
    if waits_for_packets(policy, system):  # its keys must not match those of the paper's greedy
        descriptions = [(x, "waits") for x in descriptions]
    keys = tuple(_key(system, x, run, code) for x in descriptions)
    all_code = joined(code, system.code)
    return Job(system, policy, plan=None, keys=keys, code=all_code, written=written)


def _checked_code(policy: Policy, env: AnySystem) -> Identity:
    """The identity of a user's policy. It traces a slot, so a mistake shows before long work."""
    traced = TracedPolicy.of(policy, env)
    jax.eval_shape(lambda key: rollout.start(env, traced, key).step(env, traced), jax.random.key(0))
    return traced.code.identity


def waits_for_packets(method: object, system: System) -> bool:
    """Whether this is greedy on a link of packets, which saves up for one, unlike the paper's."""
    return isinstance(method, Greedy) and system.scoring.link.in_packets


def _key(system: System, method: object, run: RunSettings, code: Identity | None = None) -> str:
    """A digest of all that a job's results depend on, given a description of its method.

    The number of seeds, the job's name and its place in the study are no part of it.
    """
    if code and code.hidden:
        method = method, description.unrepeatable()
    return fingerprint((system.key, method, run.in_key))


def surprises(path: str, table: Table, job: Job) -> dict[str, str]:
    """A note for each setting of a learner that does not do what it seems to."""
    method, plan = job.method, job.plan
    if plan is None:
        return {}
    notes = {
        f"{path}.{key}": f"has no effect where {cause} is {getattr(method, cause)!r}"
        for key, cause in method.capabilities.unused_settings.items()
        if key in table
    }
    method = method.fitted(job.system.training, plan.steps)
    slots = plan.updates(method) * method.slots_per_update
    if slots > _NOTABLE_ROUNDING * table.get("steps", slots):
        notes[f"{path}.steps"] = f"{table['steps']:g} is rounded up to whole updates, {slots} slots"
    return notes
