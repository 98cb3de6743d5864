"""Scenario files: from text to checked systems and policies at each point of a sweep."""

import importlib.resources
import inspect
import itertools
import os
import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from esjax.arrays import checks
from esjax.arrays.files import check_version
from esjax.arrays.fingerprint import fingerprint
from esjax.model.arrivals.replay import Replay
from esjax.model.building import make_env
from esjax.model.environment import Env
from esjax.scenario import catalog, grid, kinds, models, sweeping
from esjax.scenario.jobs import RunSettings, Scenario, System
from esjax.scenario.trace_files import TraceEntry, TraceFiles
from esjax.scenario.units import packets, physical, scale
from esjax.scenario.units.scale import Scale
from esjax.traces.text import decode
from esjax.traces.unpacking import read_bytes

FORMAT = 1
# The top-level keys, with the descriptions that the reference shows.
TABLES = {
    "system": (
        'the nodes and the battery, or the name of a benchmark task, as in `system = "Bursts-v0"`. '
        "With a `kind`, it is a model of that kind, whose fields are its other keys."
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
MAX_POLICIES = 100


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
    # A few words are too little for any detector to be sure of, and names go into every result.
    if guess and (words := re.findall(r"'[^']*[^\x00-\x7f][^']*'", repr(source))):
        doubt = f"{path}: is not UTF-8, and in {guess} it has {words[0][:100]}"
        warnings.warn(f"{doubt}; if that is wrong, save it as UTF-8", stacklevel=2)
    return source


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


def check(source: dict[str, Any], folder: Path | TraceFiles) -> Scenario:
    """Builds everything that the scenario names. Its files are found from `folder`."""
    check_tables(source)
    if "size" in source and not source.get("policy"):
        raise checks.InputError("policy: is missing; a file with [size] is for `esjax size`")
    for key, form in (("system", "[system]"), ("policy", "[[policy]]")):
        if not source.get(key):
            raise checks.InputError(f"{key}: is missing; add a {form} table, as in `esjax example`")
    base = kinds.table("system", catalog.expanded(source["system"]))
    base = models.with_list_defaults(base) if "kind" in base else base
    policies = source["policy"] if isinstance(source["policy"], list) else [source["policy"]]
    policies = [kinds.table(f"policy.{number}", x) for number, x in enumerate(policies)]
    names = _names(policies)
    sweep = sweeping.checked(kinds.table("sweep", source.get("sweep", {})), names)
    run = run_settings(source, base, list(sweep))
    files = folder if isinstance(folder, TraceFiles) else TraceFiles(folder)

    def system_at(changes: dict[str, Any]) -> tuple[System, Scale]:
        table = sweeping.changed(base, changes, names)
        if "kind" in table:
            model = models.model_of(table)
            return models.system_of(model, model), Scale()
        system, measures = build_system(table, files)
        # A file's values and the length of its day are not in the table.
        traces = [(x.amounts, x.cycle()) for x in system.scoring.processes if isinstance(x, Replay)]
        return system._replace(key=fingerprint((table, traces)), written=(table, traces)), measures

    tables: dict[str, grid.Axis[grid.Table]] = {x: [({}, y)] for x, y in zip(names, policies)}
    has_seeds = "seeds" in source.get("run", {})
    return grid.scenario_of(source, files, [({}, system_at)], tables, sweep, run, has_seeds)


def check_tables(source: dict[str, Any]) -> None:
    """Refuses a later release's format, and a table that is not known."""
    version = checks.count("format", source.get("format", 1))
    check_version(Path("format"), "scenario", version, FORMAT)
    kinds.check_keys("", source, TABLES)


def run_settings(source: dict[str, Any], system: dict[str, Any], sweep: list[str]) -> RunSettings:
    """The `[run]` table, with its durations in the system's slots."""
    timed = kinds.table("run", source.get("run", {}))
    return kinds.call("run", RunSettings, scale.run_in_slots(timed, system, sweep))


def _names(policies: list[dict[str, Any]]) -> list[str]:
    """Each policy's name. Unnamed ones take their kind, numbered if it comes again."""
    if len(policies) > MAX_POLICIES:
        raise checks.refuse("policy", f"at most {MAX_POLICIES} tables", len(policies))
    given = [settings.get("name") for settings in policies]
    names: list[str] = []
    for number, (name, settings) in enumerate(zip(given, policies)):
        kind = kinds.method_kind(f"policy.{number}", settings).name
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
        def replayed(path: str) -> Any:
            with checks.inside(path):
                return measured[path].arrivals(files, offset)[part]

        *data, energy = (replayed(path) if path in measured else x for path, x in entries.items())
        arrivals = {"data": data, "energy": energy}
        return kinds.call("system", make_env, {x: arrivals.get(x, y) for x, y in settings.items()})

    system = System(env_of(0), env_of(1))
    files.check_slots(measured)
    return system
