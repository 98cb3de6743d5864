"""The grid of a study: from its systems, its methods and its sweep to a job at each point."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from esjax.arrays import checks, placement
from esjax.arrays.memory import check_fits, size_of
from esjax.scenario import methods, sweeping
from esjax.scenario.jobs import Job, RunSettings, Scenario, System
from esjax.scenario.kinds import Table
from esjax.scenario.trace_files import TraceFiles
from esjax.scenario.units import scale
from esjax.simulate.evaluation import check_metrics

MAX_POINTS = 2000
MAX_RUNS = 1_000_000
_MAX_LAWS = 100_000  # over all points, since each is tabulated before the run starts


@dataclasses.dataclass(eq=False)
class Choice:
    """One entry of an axis of the grid. A point of the grid has one from each axis."""

    owner: str | None  # the name of the method that it is for, or None for the system
    value: Any  # a method's table, or a function from the swept keys to a system and its `Scale`
    columns: Table = dataclasses.field(default_factory=dict)  # what it adds to rows of results


def scenario_of(
    source: Table, files: TraceFiles, bases: list[list[Choice]], sweep: Table, run: RunSettings
) -> Scenario:
    """Builds and checks each distinct system and job once.

    Args:
      source: the scenario as written, or {} for a study of Python objects.
      files: from where the files that it names are read.
      bases: an axis of systems and then one for each method, before the sweep changes them.
      sweep: the values of each swept key.
      run: the `[run]` table.
    """
    names = [axis[0].owner for axis in bases if axis[0].owner]
    base_columns = [key for axis in bases for key in axis[0].columns]
    for key in (key for key in sweep if key in base_columns):
        raise checks.InputError(f"sweep.{key}: is swept by the method's own list; leave one out")
    swept_axes = [
        [Choice(sweeping.owner(key, names), value=None, columns={key: x}) for x in values]
        for key, values in sweep.items()
    ]
    num_points = math.prod(map(len, bases + swept_axes))
    _check_size("points", num_points, MAX_POINTS)
    _check_size("runs", num_points * len(names) * run.seeds, MAX_RUNS)
    notes: dict[str, str] = {}

    @functools.cache
    def system_of(base: Choice, *changes: Choice) -> tuple[System, scale.Scale]:
        """The checked system and its scale, with the swept keys of `changes` set."""
        system, units = base.value(_columns(changes))
        _check_system(system, run, num_points, "run." if source else "")
        return system, units

    @functools.cache
    def job_of(on_system: tuple[Choice, ...], number: int, base: Choice, *changes: Choice) -> Job:
        """The job of the method with this number, shared by all points that agree on it."""
        system, units = system_of(*on_system)
        path = f"policy.{number}" if source else names[number]
        settings = {key.rpartition(".")[2]: x for key, x in _columns(changes).items()}
        table = methods.in_units(path, base.value | settings, units)
        job = methods.job_of(path, table, system, run, files.folder)
        notes.update(methods.surprises(path, table, job) | notes)  # a field's first note stays
        return job

    points, scales, jobs = [], [], []
    for point, choices in enumerate(itertools.product(*bases, *swept_axes)):
        points.append(tuple(map(as_label, _columns(choices).values())))
        on_system = tuple(x for x in choices if x.owner is None)
        _, units = system_of(*on_system)
        scales.append(units)
        for number, name in enumerate(names):
            job = job_of(on_system, number, *(x for x in choices if x.owner == name))
            jobs.append(job._replace(policy=number, point=point))
    notes |= scale.notes(scales)
    lines = files.notes() + [f"{field}: {note}" for field, note in sorted(notes.items())]
    return Scenario(source, run, names, [*base_columns, *sweep], points, jobs, files, lines, scales)


def _columns(choices: Sequence[Choice]) -> Table:
    return {key: x for choice in choices for key, x in choice.columns.items()}


def _check_system(system: System, run: RunSettings, points: int, run_prefix: str) -> None:
    """Refuses a system that `[run]` cannot score, or of which `points` copies would not fit."""
    _check_size("points times nodes", points * system.scoring.gauge.width, _MAX_LAWS)
    with checks.prefixed(run_prefix):
        run.check(system.scoring)
        check_metrics("eval_envs", system.scoring, run.eval_envs * placement.device_count())
    size = size_of(system.envs) * points
    check_fits("sweep", f"{points} systems", size, "sweep fewer points at a time")


def _check_size(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise checks.InputError(
            f"sweep: makes {checks.magnitude(count)} {what}, and the limit is {limit}; "
            "split it into several scenarios"
        )


def with_seeds(scenario: Scenario, is_given: bool) -> Scenario:
    """The scenario with as many seeds as its smallest batch of policies has members.

    If the number of seeds `is_given`, it is kept, and refused if it is more than that.
    """
    run = scenario.run
    by_size = {len(job.keys): scenario.names[job.policy] for job in scenario.jobs if job.is_batch}
    if not by_size:
        return scenario
    fewest = min(by_size)
    if not is_given:
        return scenario._replace(run=dataclasses.replace(run, seeds=fewest))
    if run.seeds > fewest:
        raise checks.InputError(
            f"seeds: is {run.seeds}, but {by_size[fewest]} is a batch of {fewest} policies, "
            "one for each seed; lower it, or leave it out"
        )
    return scenario


def as_label(value: Any) -> Any:
    """A swept value for a table: a number, text, or as in TOML. Any other object is its repr."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return sweeping.as_lists(value)
    return value if isinstance(value, str | int | float | list | dict) else repr(value)
