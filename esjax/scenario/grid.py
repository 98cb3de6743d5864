"""The grid of a study: from its systems, its methods and its sweep to a job at each point."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from esjax.arrays import checks, placement
from esjax.arrays.memory import check_fits, size_of
from esjax.scenario import methods, sweeping
from esjax.scenario.jobs import Job, RunSettings, Scenario, System
from esjax.scenario.trace_files import TraceFiles
from esjax.scenario.units import scale
from esjax.simulate.evaluation import check_metrics

MAX_POINTS = 2000
MAX_RUNS = 1_000_000
_MAX_LAWS = 100_000  # over all points, since each is tabulated before the run starts

T = TypeVar("T")
Table = dict[str, Any]
# One dimension of the grid. Each entry has its values in the tables, and what it stands for.
Axis = Sequence[tuple[Table, T]]
SystemMaker = Callable[[Table], tuple[System, scale.Scale]]  # given the system's swept values


def scenario_of(
    source: Table,
    files: TraceFiles,
    systems: Axis[SystemMaker],
    tables: dict[str, Axis[Table]],
    sweep: dict[str, list[Any]],
    run: RunSettings,
    has_seeds: bool,
) -> Scenario:
    """Builds and checks each distinct system and job once.

    Args:
      source: the scenario as written, or {} for a study of Python objects.
      files: from where the files that it names are read.
      systems: the systems before the sweep changes them.
      tables: by name, each method's `[[policy]]` table, whose "kind" may be an object.
      sweep: the values of each swept key.
      run: the `[run]` table.
      has_seeds: whether the user gave its `seeds`.
    """
    names = list(tables)
    axes: list[Axis[Any]] = [systems, *tables.values()]
    keys = [key for axis in axes for key in axis[0][0]] + list(sweep)
    for key in (key for key in sweep if keys.count(key) > 1):
        raise checks.InputError(f"sweep.{key}: is swept by the method's own list; leave one out")
    count = math.prod(map(len, axes)) * math.prod(map(len, sweep.values()))
    _check_size("points", count, MAX_POINTS)
    _check_size("runs", count * len(names) * run.seeds, MAX_RUNS)

    points, scales, jobs, notes = [], [], [], dict[str, str]()
    built_systems: dict[object, tuple[System, scale.Scale]] = {}
    built_jobs: dict[object, Job] = {}
    for point, picks in enumerate(itertools.product(*axes, *sweep.values())):
        entries, swept = picks[: len(axes)], dict(zip(sweep, picks[len(axes) :]))
        values = [value for columns, _ in entries for value in columns.values()]
        points.append(tuple(map(as_label, [*values, *swept.values()])))
        make, *own_tables = (chosen for _, chosen in entries)
        changes = {key: x for key, x in swept.items() if sweeping.owner(key, names) is None}
        if (place := (make, repr(changes))) not in built_systems:
            built_systems[place] = make(changes)
            _check_system(built_systems[place][0], run, count, "run." if source else "")
        system, units = built_systems[place]
        scales.append(units)
        for number, (name, table) in enumerate(zip(names, own_tables)):
            own = (key for key in swept if sweeping.owner(key, names) == name)
            settings = {key.rpartition(".")[2]: swept[key] for key in own}
            if (known := (place, name, id(table), repr(settings))) not in built_jobs:
                path = f"policy.{number}" if source else name
                table = scale.policy_in_units(path, table | settings, units)
                built_jobs[known] = methods.job_of(path, table, system, run, files.folder)
                notes = methods.surprises(path, table, built_jobs[known]) | notes
            jobs.append(built_jobs[known]._replace(policy=number, point=point))

    notes |= scale.notes(scales)
    lines = files.notes() + [f"{field}: {note}" for field, note in sorted(notes.items())]
    run = _with_seeds(run, has_seeds, jobs, names)
    return Scenario(source, run, names, keys, points, jobs, files, lines, scales)


def _check_system(system: System, run: RunSettings, points: int, prefix: str) -> None:
    _check_size("points times nodes", points * system.scoring.gauge.width, _MAX_LAWS)
    try:
        run.check(system.scoring)
        check_metrics("eval_envs", system.scoring, run.eval_envs * placement.device_count())
    except checks.InputError as error:
        raise checks.InputError(f"{prefix}{error}") from None
    size = size_of(system.envs) * points
    check_fits("sweep", f"{points} systems", size, "sweep fewer points at a time")


def _check_size(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise checks.InputError(
            f"sweep: makes {checks.magnitude(count)} {what}, and the limit is {limit}; "
            "split it into several scenarios"
        )


def _with_seeds(run: RunSettings, is_given: bool, jobs: list[Job], names: list[str]) -> RunSettings:
    """The settings with as many seeds as the smallest batch of policies has, unless given."""
    sizes = {len(job.keys): names[job.policy] for job in jobs if job.is_batch}
    if sizes and not is_given:
        return dataclasses.replace(run, seeds=min(sizes))
    if sizes and run.seeds > min(sizes):
        raise checks.InputError(
            f"seeds: is {run.seeds}, but {sizes[min(sizes)]} is a batch of {min(sizes)} policies, "
            "one for each seed; lower it, or leave it out"
        )
    return run


def as_label(value: Any) -> Any:
    """A swept value for a table: a number, text, or as in TOML. Any other object is its repr."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.asarray(checks.as_typed(value)).tolist()
    return value if isinstance(value, str | int | float | list | dict) else repr(value)
