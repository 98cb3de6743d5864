"""A scenario from Python objects: environments, and a dict of methods."""

import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from esjax.arrays import checks
from esjax.arrays.fingerprint import fingerprint
from esjax.arrays.stacking import index_batch
from esjax.interface.model import Model
from esjax.interface.simulator import Simulator, check_simulator
from esjax.learn.learner import Learner
from esjax.model.building import make_env
from esjax.model.conversion import Log
from esjax.model.environment import check_single
from esjax.policies.base import Policy
from esjax.policies.user import wrap
from esjax.scenario import grid, kinds, methods, models, sweeping
from esjax.scenario.description import of_system
from esjax.scenario.grid import Axis, Table
from esjax.scenario.jobs import SYSTEM, RunSettings, Scenario, System
from esjax.scenario.trace_files import TraceFiles
from esjax.scenario.units.scale import Scale


def build(env: Any, given: Any, sweep: Any, steps: Any, settings: Table) -> Scenario:
    """Checks the arguments of `esjax.compare`, and makes its jobs."""
    if not (isinstance(given, Mapping) and given):
        raise checks.refuse("methods", 'a dict by name, such as {"rule": esjax.Greedy()}', given)
    if not isinstance(sweep, Mapping | None):
        raise checks.refuse("sweep", 'a dict such as {"name.setting": [1, 2]}', sweep)
    names = [kinds.name_of("methods", name) for name in given]
    kinds.check_keys("", settings, sweeping.settings_of(RunSettings()))
    settings = {key: x for key, x in settings.items() if x is not None}
    tables = {name: _table(name, method) for name, method in given.items()}
    if not isinstance(steps, Mapping):
        learners = (x for x in names if "steps" not in tables[x] and methods.learns(tables[x]))
        steps = {} if steps is None else dict.fromkeys(learners, steps)
    kinds.check_keys("steps", list(map(str, steps)), names)
    tables |= {name: tables[name] | {"steps": count} for name, count in steps.items()}
    envs = _by_label(env)
    systems = [
        ({} if label is None else {SYSTEM: label}, functools.partial(_system, each, names))
        for label, each in envs.items()
    ]
    members = {name: _members(name, table) for name, table in tables.items()}
    swept, run = sweeping.checked(as_lists(sweep or {}), names), RunSettings(**settings)
    files = TraceFiles(Path())
    scenario = grid.scenario_of({}, files, systems, members, swept, run, "seeds" in settings)
    if len({system.scoring.objective for system in scenario.systems}) > 1:
        raise checks.InputError("env: mixes models of a cost and of a reward; compare them apart")
    return scenario._replace(labelled=_labelled(envs))


def _table(name: str, method: object) -> Table:
    """A `[[policy]]` table, whose kind may be a learner or a `Policy`."""
    if isinstance(method, Mapping):
        return dict(method)
    if isinstance(method, str | Learner):
        return {"kind": method}
    if not callable(method) or isinstance(method, type):
        wanted = 'a policy, a learner or a kind, such as esjax.QLearning() or "optimal"'
        raise checks.refuse(name, wanted, method if isinstance(method, type) else type(method))
    return {"kind": wrap(method)}


def _by_label(env: Any) -> dict[Any, tuple[Simulator, Simulator]]:
    """Each environment to train on, with the one to score on. A lone one has the label None."""
    if isinstance(env, list | tuple):
        env = dict(enumerate(env))
    elif not isinstance(env, Mapping):
        check_simulator(env)
        env = {i: env[i] for i in range(env.batch_shape[0])} if env.batch_shape else {None: env}
    if not env:
        raise checks.refuse("env", "an environment, or a dict of them by label", env)
    checks.untraced("env", list(env.values()))
    return {x: y if isinstance(y, tuple) and len(y) == 2 else (y, y) for x, y in env.items()}


def _system(pair: tuple[Any, Any], names: list[str], changes: Table) -> tuple[System, Scale]:
    if all(isinstance(part, Model) for part in pair):
        swept = {id(part): sweeping.changed(part, changes, names) for part in pair}
        return models.system_of(*(swept[id(part)] for part in pair)), Scale()
    for part in pair:
        check_single(part)
        if changes and part.arguments is None:
            raise checks.InputError(
                f"sweep.{min(changes)}: needs an environment straight from make_env, and this one "
                "has been stacked or transformed; pass those that it was made from"
            )
    if changes:
        swept = {id(x): make_env(**sweeping.changed(_arguments(x), changes, names)) for x in pair}
        pair = swept[id(pair[0])], swept[id(pair[1])]
    return System(*pair, fingerprint([of_system(x) for x in pair])), Scale()


def _arguments(env: Any) -> Table:
    """What an environment was made from, with the default conversion there to be swept."""
    if isinstance(env, Model):
        return sweeping.settings_of(env)
    arguments = env.arguments or {}
    return arguments if arguments.get("conversion") else arguments | {"conversion": Log()}


def _labelled(envs: dict[Any, tuple[Simulator, Simulator]]) -> str | None:
    """The key of the systems whose value each one's label is, so that an axis can be named."""

    def keys(node: Any, label: object, path: str) -> Iterator[str]:
        if isinstance(node, int | float) and node == label:
            yield path[1:]
        is_list = isinstance(node, list | tuple)
        for part, child in enumerate(node) if is_list else sweeping.settings_of(node).items():
            yield from keys(child, label, f"{path}.{part}")

    found = [
        [key for name, x in _arguments(env).items() for key in keys(x, label, f".{name}")]
        for label, (_, env) in envs.items()
    ]
    return next((key for key in found[0] if all(key in each for each in found)), None)


def _members(name: str, table: Table) -> Axis[Table]:
    """A batch of methods that differ in their settings, as an axis of the sweep.

    Any other method, such as a batch of seeds, gives an axis with one entry.
    """
    method = table.get("kind")
    if not (isinstance(method, Policy | Learner) and (shape := method.batch_shape)):
        return [({}, table)]
    varying = {
        _setting_name(path): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(method)
        if np.any(np.asarray(leaf) != np.asarray(leaf)[(0,) * len(shape)])
    }
    if isinstance(method, Policy):
        is_of_seeds = method._batch is not None and np.all(method._batch)
        if is_of_seeds or any(x.shape != shape for x in varying.values()):  # tables or networks
            return [({}, table)]
    prefix, axis = f"policy.{name}" if name in ("policy", SYSTEM) else name, []
    for index in np.ndindex(shape):
        member = method[index] if isinstance(method, Policy) else index_batch(method, shape, index)
        columns = {f"{prefix}.{key}": x[index] for key, x in varying.items()}
        axis.append((columns, table | {"kind": member}))
    return axis


def _setting_name(path: jax.tree_util.KeyPath) -> str:
    """The name of a leaf's column: its field, followed by its path within the field if any."""
    parts = (jax.tree_util.keystr((part,), simple=True) for part in path)
    return "_".join(part for part in parts if part != "numbers").replace(".", "_")


def as_lists(value: Any) -> Any:
    """Settings as TOML would give them: arrays, tuples and ranges as lists, and paths as text."""
    if isinstance(value, Mapping):
        return {str(key): as_lists(x) for key, x in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return grid.as_label(value)
    if isinstance(value, list | tuple | range):
        return list(map(as_lists, value))
    return str(value) if isinstance(value, Path) else value
