"""Scenario files: from text to checked systems and policies at each point of a sweep."""

import copy
import importlib.resources
import inspect
import itertools
import math
import os
import re
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from esjax.arrays import checks, placement
from esjax.arrays.files import check_version
from esjax.arrays.fingerprint import fingerprint
from esjax.arrays.memory import check_fits
from esjax.model.arrivals.replay import Replay
from esjax.model.building import MAX_NODES, make_env
from esjax.model.environment import Env
from esjax.scenario import catalog, kinds, methods, sweeping
from esjax.scenario.jobs import Job, RunSettings, Scenario, System, with_seeds
from esjax.scenario.trace_files import TraceEntry, TraceFiles
from esjax.scenario.units import packets, physical, scale
from esjax.scenario.units.scale import Scale
from esjax.simulate import evaluation
from esjax.traces.text import WESTERN, decode, is_western
from esjax.traces.unpacking import read_bytes

FORMAT = 1
# The top-level keys, with the descriptions that the reference shows.
TABLES = {
    "system": (
        'the nodes and the battery, or the name of a benchmark task, as in `system = "Bursts-v0"`.'
    ),
    "run": "how many seeds to run, and how to score them.",
    "sweep": (
        "a list of values for each swept key. Several keys make a grid. A key is a path into "
        '`[system]` that counts from 0, as in "data.0.mean", or "policy.NAME.SETTING", where a '
        "policy's number may stand for its name."
    ),
    "policy": "a `[[policy]]` table for each method to compare.",
    "size": "what `esjax size` is to find.",
    "targets": "limits that `esjax run` judges as pass or fail.",
    "format": "the version of the file format, 1 by default.",
}
MAX_BYTES = 2**20
MAX_DEPTH = 16
MAX_POINTS = 2000
MAX_POLICIES = 100
MAX_RUNS = 1_000_000
_MAX_LAWS = 100_000  # over all points, since each is tabulated before the run starts


def example(package: str = __package__) -> str:
    """The text of a built-in scenario."""
    return importlib.resources.files(package).joinpath("example.toml").read_text("utf-8")


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The tables of a scenario file."""
    try:
        text, guess = decode(read_bytes(Path(path), MAX_BYTES))
    except checks.InputError as error:
        raise checks.InputError(f"{path}: {error}") from None
    source = parse(text, f"{path} (not UTF-8, so read as {guess})" if guess else str(path))
    # Names go into every result, and a few words are too little for a detector to be sure of.
    for whose, name in _names_in(source) if guess else ():
        if not name.isascii():
            doubt = f"{path}: is not UTF-8, and in {guess} a {whose}'s name is {name[:100]!r}"
            if guess != WESTERN or not is_western(name):
                raise checks.InputError(f"{doubt}; its encoding is a guess, so save it as UTF-8")
            warnings.warn(f"{doubt}; if that is wrong, save it as UTF-8", stacklevel=2)
    return source


def _names_in(source: dict[str, Any]) -> list[tuple[str, str]]:
    """The names in a scenario that is not yet checked, as pairs such as ("node", name)."""

    def listed(table: Any, key: str) -> list[Any]:
        value = table.get(key, []) if isinstance(table, dict) else []
        return value if isinstance(value, list) else [value]

    named = [("policy", x) for x in listed(source, "policy")]
    named += [(role, x) for role in ("panel", "battery") for x in listed(source.get("size"), role)]
    names = [(whose, str(x.get("name"))) for whose, x in named if isinstance(x, dict)]
    return names + [("node", str(name)) for name in listed(source.get("system"), "names")]


def parse(text: str, name: str) -> dict[str, Any]:
    """The tables of a scenario's text."""
    too_deep = checks.InputError(f"{name}: is nested too deeply; the limit is {MAX_DEPTH} levels")
    if re.search(rf"""(\.[ \t]*([\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*){{{8 * MAX_DEPTH}}}""", text):
        raise too_deep  # the parser's time and memory grow with the square of a dotted key
    try:
        source = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise checks.InputError(f"{name}: is not valid TOML: {error}") from None
    level: list[Any] = [source]
    for _ in range(MAX_DEPTH):
        nested = (x.values() if isinstance(x, dict) else x for x in level)
        level = [x for x in itertools.chain(*nested) if isinstance(x, dict | list)]
    if level:
        raise too_deep
    return source


def check(
    source: dict[str, Any],
    folder: Path,
    *,
    released: dict[str, Any] | None = None,
    defaults: Callable[[Any, dict[str, Any], Env], Any] | None = None,
) -> Scenario:
    """Builds everything that the scenario names. Trace files are found from `folder`.

    The last two arguments are for a result folder of format 1. `released` is what it stored of its
    traces, and `defaults(cls, settings, env)` fills in that release's settings and gives its class.
    """
    check_tables(source)
    if "size" in source and not source.get("policy"):
        raise checks.InputError("policy: is missing; a file with [size] is for `esjax size`")
    for key, form in (("system", "[system]"), ("policy", "[[policy]]")):
        if not source.get(key):
            raise checks.InputError(f"{key}: is missing; add a {form} table, as in `esjax example`")
    policies = source["policy"] if isinstance(source["policy"], list) else [source["policy"]]
    base: dict[str, Any] = {
        "system": kinds.table("system", catalog.expanded(source["system"])),
        "policy": [kinds.table(f"policy.{i}", entry) for i, entry in enumerate(policies)],
    }
    names = _names(base["policy"])
    swept = sweeping.flatten(kinds.table("sweep", source.get("sweep", {})))
    sweeping.check_overlap([key for key, _ in swept], names)
    sweep = dict(swept)
    run = run_settings(source, base["system"], list(sweep))
    data = base["system"].get("data")
    nodes = min(len(data), MAX_NODES) if isinstance(data, list) else 1
    check_size(math.prod(map(len, sweep.values())), nodes, len(names) * run.seeds)
    points = list(itertools.product(*sweep.values()))

    files, jobs = TraceFiles(folder, released), []
    notes: dict[str, str] = {}
    systems: dict[str, System] = {}
    measures: dict[str, Scale] = {}
    scales = []
    built: dict[tuple[str, str], Job] = {}
    for point, values in enumerate(points):
        tables = copy.deepcopy(base)
        for key, value in zip(sweep, values):
            sweeping.assign(tables, names, key, value)
        if (text := repr(tables["system"])) not in systems:
            systems[text], measures[text] = build_system(tables["system"], files)
            size = sum(leaf.nbytes for leaf in jax.tree.leaves(systems[text].envs)) * len(points)
            evaluation.check_metrics(
                "run.eval_envs", systems[text].scoring, run.eval_envs * placement.device_count()
            )
            check_fits("sweep", f"{len(points)} systems", size, "sweep fewer points at a time")
            # A file's values and the length of its day are not in the table.
            traces = [x for x in systems[text].scoring.processes if isinstance(x, Replay)]
            replayed = [(x.amounts, x.cycle()) for x in traces]
            key = fingerprint((tables["system"], replayed, released is not None))
            systems[text] = systems[text]._replace(key=key)
        scales.append(measures[text])
        for number, settings in enumerate(tables["policy"]):
            settings = scale.policy_in_units(f"policy.{number}", settings, measures[text])
            if (pair := (text, repr(settings))) not in built:
                path = f"policy.{number}"
                job = built[pair] = methods.from_table(
                    path, settings, systems[text], run, folder, defaults
                )
                notes = methods.surprises(path, settings, job.method, job.plan) | notes
            jobs.append(built[pair]._replace(policy=number, point=point))
    notes |= scale.notes(scales)
    run = with_seeds(run, "seeds" in source.get("run", {}), jobs, names)
    lines = files.notes() + [f"{field}: {note}" for field, note in sorted(notes.items())]
    return Scenario(source, run, names, list(sweep), points, jobs, files, lines, scales)


def check_tables(source: dict[str, Any]) -> None:
    """Refuses a later release's format, and a table that is not known."""
    version = checks.count("format", source.get("format", 1))
    check_version(Path("format"), "scenario", version, FORMAT)
    kinds.check_keys("", source, TABLES)


def run_settings(source: dict[str, Any], system: dict[str, Any], sweep: list[str]) -> RunSettings:
    """The `[run]` table, with its durations in the system's slots."""
    timed = kinds.table("run", source.get("run", {}))
    return kinds.call("run", RunSettings, scale.run_in_slots(timed, system, sweep))


def check_size(points: int, nodes: int, runs_per_point: int) -> None:
    """Refuses a sweep that is too large."""
    for what, count, limit in (
        ("points", points, MAX_POINTS),
        ("points times nodes", points * nodes, _MAX_LAWS),
        ("runs", points * runs_per_point, MAX_RUNS),
    ):
        if count > limit:
            raise checks.InputError(
                f"sweep: makes {checks.magnitude(count)} {what}, and the limit is {limit}; "
                "split it into several scenarios"
            )


def _names(policies: list[dict[str, Any]]) -> list[str]:
    """Each policy's name. Unnamed ones take their kind, numbered if it comes again."""
    if len(policies) > MAX_POLICIES:
        raise checks.InputError(
            f"policy: there are {len(policies)}, and the limit is {MAX_POLICIES}"
        )
    given = [settings.get("name") for settings in policies]
    names: list[str] = []
    for number, (name, settings) in enumerate(zip(given, policies)):
        kind = kinds.pop_method_kind(f"policy.{number}", dict(settings))
        if name is None:
            options = (f"{kind}_{n}".removesuffix("_1") for n in itertools.count(1))
            name = next(option for option in options if option not in names + given)
        if kinds.name_of(f"policy.{number}.name", name) in names:
            raise checks.InputError(f"policy.{number}.name: {name!r} is used twice; rename one")
        names.append(name)
    return names


def build_system(table: dict[str, Any], files: TraceFiles) -> tuple[System, Scale]:
    """The system of a `[system]` table, and what its slot and its unit of energy stand for."""
    kinds.check_keys("system", table, [*inspect.signature(make_env).parameters, *physical.KEYS])
    plain, measures = physical.in_units(table, files)
    system = _system(plain, files, measures)
    if "names" in table:
        measures.names = kinds.node_names(table["names"], system.scoring.num_nodes)
    return system, measures


def _system(table: dict[str, Any], files: TraceFiles, measures: Scale) -> System:
    settings = dict(table)
    if "data" in settings:
        settings["data"] = kinds.build_each("system.data", settings["data"], kinds.ARRIVALS)
    if "energy" in settings:
        settings["energy"] = kinds.build("system.energy", settings["energy"], kinds.ARRIVALS)
    for key, build in (("conversion", kinds.conversion_of), ("channel", kinds.channel_of)):
        if isinstance(given := settings.get(key), list):
            settings[key] = [build(f"system.{key}.{i}", x) for i, x in enumerate(given)]
        elif given is not None:
            settings[key] = build(f"system.{key}", given)
    settings["peak_energy"] = packets.peaks(settings)
    entries = {f"system.data.{i}": x for i, x in enumerate(settings.get("data", []))}
    entries["system.energy"] = settings.get("energy")
    measured = {path: x for path, x in entries.items() if isinstance(x, TraceEntry)}
    if not measured:
        env = kinds.call("system", make_env, settings)
        return System(env, env)
    offset, measures.clock = files.common_clock(measured)

    def env_of(part: int) -> Env:
        def arrivals(path: str, entry: Any) -> Any:
            with checks.inside(path):
                return (
                    entry.arrivals(files, offset)[part] if isinstance(entry, TraceEntry) else entry
                )

        parts = dict(settings)
        if "data" in parts:
            parts["data"] = [arrivals(f"system.data.{i}", x) for i, x in enumerate(parts["data"])]
        if "energy" in parts:
            parts["energy"] = arrivals("system.energy", parts["energy"])
        return kinds.call("system", make_env, parts)

    system = System(env_of(0), env_of(1))
    files.check_slots(measured)
    return system
