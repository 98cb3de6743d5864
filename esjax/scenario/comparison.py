"""A scenario from Python objects: environments, and a dict of methods."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from esjax.arrays import checks, placement
from esjax.arrays.fingerprint import fingerprint
from esjax.arrays.stacking import index_batch
from esjax.learn.learner import Learner
from esjax.model.environment import check_env, check_single
from esjax.policies.user import wrap
from esjax.scenario import kinds, methods, schema, sweeping
from esjax.scenario.jobs import Job, RunSettings, Scenario, System, with_seeds
from esjax.scenario.trace_files import TraceFiles
from esjax.scenario.units.scale import Scale
from esjax.simulate.evaluation import check_metrics

SYSTEM = "system"  # the column of the environments' labels

# One dimension of the sweep's grid. Each entry is a pair: its values in the result columns, and the
# system, method or setting that it stands for.
Axis = list[tuple[dict[str, Any], Any]]


def build(env: Any, given: Any, sweep: Any, steps: Any, settings: dict[str, Any]) -> Scenario:
    """Checks the arguments of `esjax.compare`, and makes its jobs."""
    if not (isinstance(given, Mapping) and given):
        raise checks.refuse("methods", 'a dict by name, such as {"rule": esjax.Greedy()}', given)
    names = list(given)
    for name in names:
        kinds.name_of("methods", name)
    kinds.check_keys("", settings, [x.name for x in dataclasses.fields(RunSettings)])
    run = RunSettings(**{key: x for key, x in settings.items() if x is not None})
    given = {name: _as_method(name, method) for name, method in given.items()}
    steps = _steps_by_name(steps, given)
    # A batch's own axis comes after the system's, and is followed by those of `sweep`.
    members = {name: _members(name, method) for name, method in given.items()}
    swept = _swept_settings(sweep, names)
    axes = [_systems(env, run), *members.values(), *swept.values()]
    keys = [key for axis in axes for key in axis[0][0]]
    for key in (key for key in keys if keys.count(key) > 1):
        raise checks.InputError(
            f"sweep.{key}: is swept by the method's own list too; leave one out"
        )
    schema.check_size(math.prod(map(len, axes)), 1, len(names) * run.seeds)

    points, jobs = [], []
    notes: dict[str, str] = {}
    built: dict[Any, Job] = {}
    for point, picks in enumerate(itertools.product(*axes)):
        points.append(tuple(value for columns, _ in picks for value in columns.values()))
        system, *chosen = (pick for _, pick in picks)
        for number, (name, method) in enumerate(zip(names, chosen)):
            own = {key: x for (owner, key), x in zip(swept, chosen[len(names) :]) if owner == name}
            if (known := (system.key, name, id(method), *map(id, own.values()))) not in built:
                table = ({"steps": steps[name]} if name in steps else {}) | own
                job = built[known] = _job(name, method, table, system, run)
                table = method | table if isinstance(method, dict) else table
                notes |= methods.surprises(name, table, job.method, job.plan)
            jobs.append(built[known]._replace(policy=number, point=point))
    run = with_seeds(run, settings.get("seeds") is not None, jobs, names)
    lines = [f"{field}: {note}" for field, note in notes.items()]
    scales = [Scale()] * len(points)
    return Scenario({}, run, names, keys, points, jobs, TraceFiles(Path()), lines, scales)


def _as_method(name: str, method: Any) -> Any:
    """A learner, a `Policy`, or a `[[policy]]` table."""
    if isinstance(method, str | Mapping):
        return {"kind": method} if isinstance(method, str) else dict(method)
    if isinstance(method, Learner):
        return method
    if not callable(method) or isinstance(method, type):
        wanted = 'a policy, a learner or a kind, such as esjax.QLearning() or "optimal"'
        raise checks.refuse(name, wanted, method if isinstance(method, type) else type(method))
    return wrap(method)


def _steps_by_name(steps: Any, given: dict[str, Any]) -> dict[str, Any]:
    if isinstance(steps, Mapping):
        kinds.check_keys("steps", list(map(str, steps)), given)
        return dict(steps)
    return {name: steps for name, x in given.items() if steps is not None and methods.learns(x)}


def _systems(env: Any, run: RunSettings) -> Axis:
    if isinstance(env, list | tuple):
        env = dict(enumerate(env))
    if not isinstance(env, Mapping):
        check_env(env)
        env = {i: env[i] for i in range(env.batch_shape[0])} if env.batch_shape else {None: env}
    if not env:
        raise checks.refuse("env", "an environment, or a dict of them by label", env)
    axis: Axis = []
    for label, each in env.items():
        # A pair is an environment to train on and one to score on, as from a split trace.
        pair = each if isinstance(each, tuple) and len(each) == 2 else (each, each)
        for part in pair:
            check_single(part)
            checks.untraced("env", part)
        check_metrics("eval_envs", pair[1], run.eval_envs * placement.device_count())
        columns = {} if label is None else {SYSTEM: _plain(label)}
        axis.append((columns, System(*pair, fingerprint([fingerprint(x) for x in pair]))))
    return axis


def _members(name: str, method: Any) -> Axis:
    """A batch of methods that differ in their settings, as an axis of the sweep.

    Any other method, such as a batch of seeds, gives an axis with one entry.
    """
    shape = () if isinstance(method, dict) else method.batch_shape
    marker = getattr(method, "_batch", None)
    if not shape or (marker is not None and np.all(marker)):
        return [({}, method)]
    varying = {
        _setting_name(path): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(method)
        if np.any(np.asarray(leaf) != np.asarray(leaf)[(0,) * len(shape)])
    }
    if not isinstance(method, Learner) and any(x.shape != shape for x in varying.values()):
        return [({}, method)]  # tables or networks, one for each seed
    prefix = f"policy.{name}" if name in ("policy", SYSTEM) else name
    return [
        (
            {f"{prefix}.{key}": _plain(x[index]) for key, x in varying.items()},
            index_batch(method, shape, index) if isinstance(method, Learner) else method[index],
        )
        for index in np.ndindex(shape)
    ]


def _setting_name(path: Any) -> str:
    """The name of a leaf's column: its field, followed by its path within the field if any."""
    parts = (getattr(x, "name", getattr(x, "key", getattr(x, "idx", ""))) for x in path)
    return "_".join(str(x) for x in parts if x != "numbers").replace(".", "_")


def _swept_settings(sweep: Any, names: list[str]) -> dict[tuple[str, str], Axis]:
    """An axis for each swept setting, by its method and its name."""
    if not isinstance(sweep, Mapping | None):
        raise checks.refuse("sweep", 'a dict such as {"name.setting": [1, 2]}', sweep)
    axes = {}
    for key, values in sweeping.flatten(as_lists(sweep or {})):
        if (name := sweeping.owner(key, names)) not in names:
            raise checks.InputError(
                f'sweep.{key}: must be a method\'s name and a setting, as in "{names[0]}.setting"; '
                "to sweep the system, pass a dict of environments"
            )
        axes[name, key.rpartition(".")[2]] = [({key: _plain(x)}, x) for x in values]
    return axes


def _job(name: str, method: Any, settings: dict[str, Any], system: System, run: RunSettings) -> Job:
    if isinstance(method, dict):
        return methods.from_table(name, method | settings, system, run, Path())
    settings = dict(settings)
    steps = settings.pop("steps", None) if isinstance(method, Learner) else None
    # A preset fills in the other settings when the learner is made, so it cannot be replaced.
    fields = [x.name for x in dataclasses.fields(method) if x.name[0] != "_" and x.name != "preset"]
    kinds.check_keys(name, settings, fields)
    with checks.inside(name):
        if settings:
            if method.batch_shape:
                raise checks.InputError(f"{min(settings)}: cannot be swept in a batch of seeds")
            method = dataclasses.replace(method, **methods.typed_settings(type(method), settings))
        return methods.from_object(method, steps, system, run)


def as_lists(value: Any) -> Any:
    """Settings as TOML would give them: arrays, tuples and ranges as lists, and paths as text."""
    if isinstance(value, Mapping):
        return {str(key): as_lists(x) for key, x in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return list(map(as_lists, value))
    return str(value) if isinstance(value, Path) else value


def _plain(value: Any) -> Any:
    """A label or a swept value for a table. A float32 is cut to its seven significant digits."""
    if isinstance(value, np.ndarray | np.generic | jax.Array) and np.ndim(value) == 0:
        return float(f"{value:.7g}") if value.dtype.kind == "f" else value.item()
    value = as_lists(value)
    return value if isinstance(value, str | int | float | list | dict) else repr(value)
