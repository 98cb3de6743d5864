"""The job of one method on one system, from a `[[policy]]` table or from a Python object."""

import dataclasses
import secrets
from pathlib import Path
from typing import Any

import jax
import numpy as np

from esjax import registry
from esjax.arrays import checks, multihost
from esjax.arrays.identity import Identity, is_users, joined
from esjax.exact import optimum
from esjax.interface.model import Model
from esjax.learn.identity import identify_learner
from esjax.learn.learner import Learner
from esjax.learn.trainer import TrainingPlan
from esjax.model.environment import Env
from esjax.policies import any_model  # noqa: F401  (it registers its kind)
from esjax.policies.base import Policy
from esjax.policies.greedy import Greedy
from esjax.policies.io import load_policy
from esjax.policies.max_weight import MeanHarvest
from esjax.policies.user import TracedPolicy
from esjax.scenario import description, kinds, sweeping
from esjax.scenario.jobs import Job, RunSettings, System, job_key
from esjax.scenario.kinds import Optimal, Saved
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


def job_of(path: str, table: dict[str, Any], system: System, run: RunSettings, folder: Path) -> Job:
    """The job of a `[[policy]]` table. From Python, its kind may be a learner or a `Policy`."""
    if not isinstance(method := table.get("kind"), Learner | Policy):
        return _from_table(path, table, system, run, folder)
    settings = {key: x for key, x in table.items() if key != "kind"}
    steps = settings.pop("steps", None) if isinstance(method, Learner) else None
    # A preset fills in the other settings when the learner is made, so it cannot be replaced.
    kinds.check_keys(path, settings, [x for x in sweeping.settings_of(method) if x != "preset"])
    with checks.inside(path):
        if settings and method.batch_shape:
            raise checks.InputError(f"{min(settings)}: cannot be swept in a batch of seeds")
        if settings:
            method = dataclasses.replace(method, **typed_settings(type(method), settings))
        return _from_object(method, steps, system, run)


def _from_table(
    path: str, table: dict[str, Any], system: System, run: RunSettings, folder: Path
) -> Job:
    kind, env = kinds.method_kind(path, table), system.training
    settings = {key: x for key, x in table.items() if key != "kind"}
    written = kind.name, {key: x for key, x in settings.items() if key != "name"}
    make = kind.cls
    if make is MeanHarvest:
        settings.setdefault("budget", MeanHarvest.of(env).budget)
    with checks.inside(path):
        settings = typed_settings(make, settings)
    method = kinds.call(path, make, settings, also=KEYS if issubclass(make, Learner) else ["name"])
    with checks.inside(path):
        if isinstance(method, Optimal):
            solver, keys = _solver(method, system, run), (job_key(system, written, run),)
            return Job(0, 0, system, solver, None, keys, system.code, written)
        if isinstance(method, Saved):
            policy, file = _load(method.file, folder)
            return _from_object(policy, None, system, run)._replace(file=file)
        if method.batch_shape:
            lists = (x for x in settings if np.shape(getattr(method, x, ())) == method.batch_shape)
            key = next(lists, "kind")
            raise checks.InputError(f"{key}: must be one number; put several under [sweep]")
        return _from_object(method, table.get("steps"), system, run, written)


def _from_object(
    method: Any, steps: Any, system: System, run: RunSettings, written: Any = None
) -> Job:
    """The job of a learner, of a policy, or of a batch of policies with one for each seed."""
    if isinstance(method, Learner):
        method = method.with_objective(run.objective)
    method.check(system.training)
    if isinstance(method, Learner):
        plan = TrainingPlan.of(method, steps, run.curve_points, run.objective, system.training)
        code = identify_learner(method, system.training)
        described = description.of_method(method, code, written)
        if is_users(method):  # its class says how long it trains
            described = described, plan.steps, int(method.slots_per_update)
        elif not written:
            described = described, None if steps is None else plan.steps
        key = _key(system, described, code, run)
        return Job(0, 0, system, method, plan, (key,), joined(code, system.code), written)
    if len(method.batch_shape) > 1:
        raise checks.InputError(
            f"policy: is a batch of shape {method.batch_shape}, and needs a single axis of seeds; "
            "pick one, as in policy[0]"
        )
    method = jax.device_get(method)
    members = [method[i] for i in range(*method.batch_shape)] if method.batch_shape else [method]
    code = None
    if method.foreign or not registry.kind_of(method):
        traced = TracedPolicy.of(members[0], system.scoring)
        _check_one_slot(traced, system.scoring)
        code = traced.code.identity
    described = [description.of_method(x, code, written) for x in members]
    if waits_for_packets(method, system):
        described = [(x, "waits") for x in described]
    keys = tuple(_key(system, x, code, run) for x in described)
    return Job(0, 0, system, method, None, keys, joined(code, system.code), written)


def waits_for_packets(method: Any, system: System) -> bool:
    """Whether this is greedy where it waits for a packet's price, and so is not the paper's."""
    return isinstance(method, Greedy) and system.scoring.link.in_packets


def _key(system: System, described: Any, code: Identity | None, run: RunSettings) -> str:
    if code and code.hidden:  # nothing shows whether it has changed, so it matches no stored run
        described = described, multihost.from_first(secrets.token_hex)
    return job_key(system, described, run)


def learns(table: dict[str, Any]) -> bool:
    """Whether a table's kind is a learner."""
    if isinstance(table.get("kind"), Learner | Policy):
        return isinstance(table["kind"], Learner)
    return issubclass(kinds.method_kind("methods", table).cls, Learner)


def _check_one_slot(policy: Policy, env: Env) -> None:
    """Traces one slot, so that a mistake in a user's policy shows before any long work."""
    jax.eval_shape(lambda key: rollout.start(env, policy, key).step(env, policy), jax.random.key(0))


def typed_settings(cls: type, settings: dict[str, Any]) -> dict[str, Any]:
    """Checks the settings of a user's class or a model against its annotations."""
    if cls.__module__.startswith("esjax.") and not issubclass(cls, Model):
        return settings  # these check their own
    fields = (x for x in dataclasses.fields(cls) if x.name in settings)
    return settings | {x.name: _typed(x, settings[x.name], issubclass(cls, Model)) for x in fields}


def _typed(field: dataclasses.Field[Any], value: Any, is_of_model: bool) -> Any:
    """A field's value. A list of numbers becomes an array, unless the field is a tuple."""
    name, declared = field.name, getattr(field.type, "__name__", field.type)
    if declared == "float":
        if isinstance(value, bool) or not isinstance(value, int | float | np.number):
            hint = "; several go in a sweep" if isinstance(value, list) else ""
            raise checks.refuse(name, f"one number{hint}", value)
        return float(value)
    if declared == "int":
        return checks.count(name, value, -(2**31), 2**31 - 1)
    if declared == "bool":
        return checks.flag(name, value)
    if declared == "str" and not isinstance(value, str):
        raise checks.refuse(name, "text", value)
    if not isinstance(value, list):
        if declared == "tuple" and is_of_model:
            raise checks.refuse(name, "a list", value)
        return value
    if declared == "tuple" or field.metadata.get("static"):
        return tuple(value)
    if not all(isinstance(x, int | float) for x in jax.tree.leaves(value)):
        return value
    try:
        return np.array(value)
    except ValueError:
        raise checks.refuse(name, "lists of equal length", value) from None


def _load(file: Any, folder: Path) -> tuple[Policy, Path]:
    if not isinstance(file, str):
        raise checks.refuse("file", "a path", file)
    path = folder / file.replace("\\", "/")
    try:
        return load_policy(path), path
    except checks.InputError as error:
        raise checks.InputError(f"file: {error}") from None


def surprises(path: str, table: dict[str, Any], job: Job) -> dict[str, str]:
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
    if slots > 1.05 * table.get("steps", slots):
        notes[f"{path}.steps"] = f"{table['steps']:g} is rounded up to whole updates, {slots} slots"
    return notes


def _solver(method: Optimal, system: System, run: RunSettings) -> optimum.Solver:
    try:
        optimum.check(system.training)
    except checks.InputError as error:
        raise checks.InputError(f"kind: optimal cannot be had for this {error}") from None
    return optimum.Solver.of(system.training, run.objective, *dataclasses.astuple(method))
