"""A scenario from Python objects: environments, and a dict of methods."""

import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from esjax.arrays import checks
from esjax.arrays.identity import fingerprint
from esjax.arrays.stacking import index_batch
from esjax.interface.model import Model
from esjax.interface.simulator import Simulator, check_simulator
from esjax.learn.learner import Learner
from esjax.model.building import make_env
from esjax.model.conversion import Log
from esjax.model.environment import Env, check_single
from esjax.policies.base import Policy
from esjax.policies.user import wrap
from esjax.scenario import description, grid, kinds, methods, sweeping
from esjax.scenario.grid import Choice
from esjax.scenario.jobs import SYSTEM, RunSettings, Scenario, System
from esjax.scenario.kinds import Table
from esjax.scenario.trace_files import TraceFiles
from esjax.scenario.units.scale import Scale


def build(env: Any, given: Any, sweep: Any, steps: Any, settings: Table) -> Scenario:
    """Checks the arguments of `esjax.compare`, and makes its jobs. `given` is its `methods`."""
    if not (isinstance(given, Mapping) and given):
        raise checks.refuse("methods", 'a dict by name, such as {"rule": esjax.Greedy()}', given)
    if not isinstance(sweep, Mapping | None):
        raise checks.refuse("sweep", 'a dict such as {"name.setting": [1, 2]}', sweep)
    names = [kinds.name_of("methods", name) for name in given]
    kinds.check_keys("", settings, sweeping.settings_of(RunSettings()))
    settings = {key: x for key, x in settings.items() if x is not None}
    tables = {name: _table(name, method) for name, method in given.items()}
    if not isinstance(steps, Mapping):  # one budget, for every learner without its own
        learners = [name for name, x in tables.items() if "steps" not in x and _learns(x)]
        steps = {} if steps is None else dict.fromkeys(learners, steps)
    kinds.check_keys("steps", list(map(str, steps)), names)
    tables |= {name: tables[name] | {"steps": count} for name, count in steps.items()}
    envs, systems = _by_label(env), []
    for label, pair in envs.items():
        columns = {} if label is None else {SYSTEM: label}
        make_system = functools.partial(_system, pair, names)
        systems.append(Choice(owner=None, value=make_system, columns=columns))
    axes = [systems, *(_members(name, table) for name, table in tables.items())]
    sweep_values = sweeping.checked(sweeping.as_lists(sweep or {}), names)
    scenario = grid.scenario_of({}, TraceFiles(Path()), axes, sweep_values, RunSettings(**settings))
    if len({system.scoring.objective for system in scenario.systems}) > 1:
        raise checks.InputError("env: mixes models of a cost and of a reward; compare them apart")
    return grid.with_seeds(scenario, "seeds" in settings)._replace(labelled=_labelled(envs))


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


def _learns(table: Table) -> bool:
    """Whether a table's kind is a learner."""
    if isinstance(table.get("kind"), Learner | Policy):
        return isinstance(table["kind"], Learner)
    return issubclass(methods.kind_of("methods", table).cls, Learner)


def _by_label(env: Any) -> dict[Any, tuple[Simulator, Simulator]]:
    """By label, the environments to train and to score on. A lone pair has the label None."""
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
    """The system of the environments to train and to score on, with these swept keys set."""
    are_models = all(isinstance(env, Model) for env in pair)
    change = sweeping.changed if are_models else _changed_env
    # Keyed by `id`, an environment that is used for both stays one object.
    changed_envs: dict[int, Any] = {id(env): change(env, changes, names) for env in pair}
    training, scoring = (changed_envs[id(env)] for env in pair)
    if are_models:
        return description.system_of_models(training, scoring), Scale()
    key = fingerprint([description.of_system(training), description.of_system(scoring)])
    return System(training, scoring, key), Scale()


def _changed_env(env: Env, changes: Table, names: list[str]) -> Env:
    """The paper's system, made anew from its arguments if any are swept."""
    check_single(env)
    if changes and env.arguments is None:
        raise checks.InputError(
            f"sweep.{min(changes)}: needs an environment straight from make_env, and this one "
            "has been stacked or transformed; pass those that it was made from"
        )
    return make_env(**sweeping.changed(_arguments(env), changes, names)) if changes else env


def _arguments(env: Any) -> Table:
    """What an environment was made from, with the default conversion there to be swept."""
    if isinstance(env, Model):
        return sweeping.settings_of(env)
    arguments = env.arguments or {}
    return arguments if arguments.get("conversion") else arguments | {"conversion": Log()}


def _labelled(envs: dict[Any, tuple[Simulator, Simulator]]) -> str | None:
    """The key, such as "energy.mean", whose value in every system is its label, or None."""

    def keys(node: object, label: object, path: str) -> Iterator[str]:
        """The paths, from this one on, at which a number equals the label."""
        if isinstance(node, int | float) and node == label:
            yield path.removeprefix(".")
        parts = node if isinstance(node, dict) else sweeping.settings_of(node)
        children = enumerate(node) if isinstance(node, list | tuple) else parts.items()
        for part, child in children:
            yield from keys(child, label, f"{path}.{part}")

    matches = [list(keys(_arguments(env), label, "")) for label, (_, env) in envs.items()]
    return next((key for key in matches[0] if all(key in each for each in matches)), None)


def _members(name: str, table: Table) -> list[Choice]:
    """A batch of methods that differ in their settings, as an axis of the sweep.

    Any other method, such as a batch of seeds, gives an axis with one entry.
    """
    method = table.get("kind")
    if not (isinstance(method, Policy | Learner) and (shape := method.batch_shape)):
        return [Choice(name, table)]
    # These are the leaves in which some member differs from the first.
    varying_leaves = {
        _setting_name(path): np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(method)
        if np.any(np.asarray(leaf) != np.asarray(leaf)[(0,) * len(shape)])
    }
    if isinstance(method, Policy):
        is_of_seeds = method._batch is not None and np.all(method._batch)  # 1 marks a seed
        differs_in_arrays = any(x.shape != shape for x in varying_leaves.values())  # as tables do
        if is_of_seeds or differs_in_arrays:
            return [Choice(name, table)]
    # A column such as "system.x" or "policy.x" would be read as another kind of key.
    prefix = f"policy.{name}" if name in ("policy", SYSTEM) else name
    axis = []
    for index in np.ndindex(shape):
        member = method[index] if isinstance(method, Policy) else index_batch(method, shape, index)
        columns = {f"{prefix}.{key}": x[index] for key, x in varying_leaves.items()}
        axis.append(Choice(name, table | {"kind": member}, columns))
    return axis


def _setting_name(path: jax.tree_util.KeyPath) -> str:
    """The name of a leaf's column: its field, followed by its path within the field if any."""
    parts = (jax.tree_util.keystr((part,), simple=True) for part in path)
    # "numbers" is the field of a `Partitioned` wrapper, which the user never wrote.
    return "_".join(part for part in parts if part != "numbers").replace(".", "_")
