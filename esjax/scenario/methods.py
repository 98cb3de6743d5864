"""The job of one method on one system, from a `[[policy]]` table or from a Python object."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from esjax import registry
from esjax.arrays import checks
from esjax.exact import optimum
from esjax.learn.learner import Learner
from esjax.learn.trainer import TrainingPlan
from esjax.model.environment import Env
from esjax.policies.base import Policy
from esjax.policies.io import load_policy
from esjax.policies.max_weight import MeanHarvest
from esjax.scenario import kinds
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


def from_table(
    path: str,
    table: dict[str, Any],
    system: System,
    run: RunSettings,
    folder: Path,
    defaults: Callable[[Any, dict[str, Any], Env], Any] | None = None,
) -> Job:
    """The job of a `[[policy]]` table.

    A built-in method is keyed by its settings as written, so that stored results are still found
    after a release changes a default.
    """
    settings, env = dict(table), system.training
    kind = registry.KINDS[kinds.pop_method_kind(path, settings)]
    identity: Any = kind.name, {key: x for key, x in settings.items() if key != "name"}
    make = defaults(kind.cls, settings, env) if defaults else kind.cls
    if make is MeanHarvest:
        settings.setdefault("budget", MeanHarvest.of(env).budget)
    if not kind.is_builtin:
        with checks.inside(path):
            settings = typed_settings(make, settings)
    method = kinds.call(path, make, settings, also=KEYS if issubclass(make, Learner) else ["name"])
    with checks.inside(path):
        if isinstance(method, Optimal):
            _check_solvable(env)
            rule = optimum.StoppingRule.of(env, *dataclasses.astuple(method))
            return Job(0, 0, system, rule, None, (job_key(system, identity, run),))
        if isinstance(method, Saved):
            return from_object(_load(method.file, folder), None, system, run)._replace(
                is_saved=True
            )
        if method.batch_shape:
            lists = [key for key, x in table.items() if isinstance(x, list)]
            key = next(
                (x for x in lists if np.shape(getattr(method, x)) == method.batch_shape), "kind"
            )
            raise checks.InputError(f"{key}: must be one number; put several under [sweep]")
        if not kind.is_builtin:
            # Its fields may come from a default factory or a file, which the table does not show.
            identity = identity, method
        return from_object(method, table.get("steps"), system, run, identity)


def from_object(
    method: Any, steps: Any, system: System, run: RunSettings, identity: Any = None
) -> Job:
    """The job of a learner, of a policy, or of a batch of policies with one for each seed."""
    method.check(system.training)
    if isinstance(method, Learner):
        plan = TrainingPlan.of(method, steps, run.curve_points)
        return Job(0, 0, system, method, plan, (job_key(system, identity or (method, steps), run),))
    if len(method.batch_shape) > 1:
        raise checks.InputError(
            f"policy: is a batch of shape {method.batch_shape}, and needs a single axis of seeds; "
            "pick one, as in policy[0]"
        )
    method = jax.device_get(method)
    if method.foreign:
        _check_one_slot(method[0] if method.batch_shape else method, system.scoring)
    members = (
        map(method.__getitem__, range(*method.batch_shape))
        if method.batch_shape
        else [identity or method]
    )
    return Job(0, 0, system, method, None, tuple(job_key(system, x, run) for x in members))


def learns(method: Any) -> bool:
    """Whether `compare`'s common `steps` apply: the method is a learner, and sets none itself."""
    if not isinstance(method, dict):
        return isinstance(method, Learner)
    kind = kinds.pop_method_kind("methods", dict(method))
    return issubclass(registry.KINDS[kind].cls, Learner) and "steps" not in method


def _check_one_slot(policy: Policy, env: Env) -> None:
    """Traces one slot, so that a mistake in a user's policy shows before any long work."""
    jax.eval_shape(lambda key: rollout.start(env, policy, key).step(env, policy), jax.random.key(0))


def typed_settings(cls: Any, settings: dict[str, Any]) -> dict[str, Any]:
    """Checks the settings of a user's class against its annotations. Lists become arrays."""
    typed = dict(settings)
    is_builtin = cls.__module__.partition(".")[0] == "esjax"  # those check their own
    for field in (x for x in dataclasses.fields(cls) if x.name in settings and not is_builtin):
        name, value = field.name, settings[field.name]
        declared = getattr(field.type, "__name__", field.type)
        is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
        if declared == "float":
            if not is_number:
                wanted = "one number" + "; several go in a sweep" * isinstance(value, list)
                raise checks.refuse(name, wanted, value)
            typed[name] = float(value)
        elif declared == "int":
            typed[name] = checks.count(name, value, -(2**31), 2**31 - 1)
        elif declared == "bool":
            typed[name] = checks.flag(name, value)
        elif declared == "str" and not isinstance(value, str):
            raise checks.refuse(name, "text", value)
        elif isinstance(value, list) and (field.metadata.get("static") or declared == "tuple"):
            typed[name] = tuple(value)
        elif isinstance(value, list) and all(
            isinstance(x, int | float) for x in jax.tree.leaves(value)
        ):
            try:
                typed[name] = np.array(value)
            except ValueError:
                raise checks.refuse(name, "lists of equal length", value) from None
    return typed


def _load(file: Any, folder: Path) -> Any:
    if not isinstance(file, str):
        raise checks.refuse("file", "a path", file)
    try:
        return load_policy(folder / file.replace("\\", "/"))
    except checks.InputError as error:
        raise checks.InputError(f"file: {error}") from None


def surprises(
    path: str, table: dict[str, Any], method: Any, plan: TrainingPlan | None
) -> dict[str, str]:
    """A note for each setting of a learner that does not do what it seems to."""
    if plan is None:
        return {}
    notes = {
        f"{path}.{key}": f"has no effect where {cause} is {getattr(method, cause)!r}"
        for key, cause in method.capabilities.unused_settings.items()
        if key in table
    }
    slots = plan.updates(method) * method.slots_per_update
    if slots > 1.05 * table.get("steps", slots):
        notes[f"{path}.steps"] = f"{table['steps']:g} is rounded up to whole updates, {slots} slots"
    return notes


def _check_solvable(env: Env) -> None:
    try:
        optimum.check(env)
    except checks.InputError as error:
        raise checks.InputError(f"kind: optimal cannot be had for this {error}") from None
