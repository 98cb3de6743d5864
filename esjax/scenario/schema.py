"""Scenario files: from text to checked systems and policies at each point of a sweep."""

import importlib.resources
import itertools
import os
import re
import tomllib
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

from esjax import quantities
from esjax.arrays import checks
from esjax.arrays.files import check_version
from esjax.arrays.identity import fingerprint
from esjax.model.arrivals.replay import Replay
from esjax.model.building import make_env
from esjax.model.environment import Env
from esjax.scenario import catalog, description, grid, kinds, methods, sweeping
from esjax.scenario.jobs import RunSettings, Scenario, System
from esjax.scenario.kinds import Table
from esjax.scenario.trace_files import TraceEntry, TraceFiles
from esjax.scenario.units import physical
from esjax.scenario.units.scale import Scale
from esjax.traces.text import decode, read_bytes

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


def read(path: str | os.PathLike[str]) -> Table:
    """The tables of a scenario file."""
    with checks.prefixed(f"{path}: "):
        text, guess = decode(read_bytes(Path(path), MAX_BYTES))
    source = parse(text, f"{path} (not UTF-8, so read as {guess})" if guess else str(path))
    # A guessed encoding may garble names, so the first text that is not ASCII is shown.
    if guess and (non_ascii := re.findall(r"'[^']*[^\x00-\x7f][^']*'", repr(source))):
        doubt = f"{path}: is not UTF-8, and in {guess} it has {non_ascii[0][:100]}"
        warnings.warn(f"{doubt}; if that is wrong, save it as UTF-8", stacklevel=2)
    return source


def parse(text: str, name: str) -> Table:
    """The tables of a scenario's text."""
    too_deep = checks.InputError(f"{name}: is nested too deeply; the limit is {MAX_DEPTH} levels")
    key_part = r"""\.[ \t]*([\w-]+|"[^"\n]*"|'[^'\n]*')[ \t]*"""  # a dot, and a bare or quoted name
    if re.search(f"({key_part}){{{8 * MAX_DEPTH}}}", text):  # far too many parts in a row
        raise too_deep  # the parser's time and memory grow with the square of a dotted key
    try:
        source = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        # The line is quoted, since the cause may be unseen there, as a no-break space is.
        numbers = re.findall(r"at line (\d+)", str(error))
        line = " in " + repr(text.split("\n")[int(numbers[-1]) - 1][:80]) if numbers else ""
        raise checks.InputError(f"{name}: is not valid TOML: {error}{line}") from None
    level: list[Any] = [source]  # the tables and lists at one depth
    for _ in range(MAX_DEPTH):
        nested = (x.values() if isinstance(x, dict) else x for x in level)
        level = [x for x in itertools.chain(*nested) if isinstance(x, dict | list)]
    if level:
        raise too_deep
    return source


def check(source: Table, folder: Path | TraceFiles) -> Scenario:
    """Builds everything that the scenario names. Its files are found from `folder`."""
    check_tables(source)
    if "size" in source and not source.get("policy"):
        raise checks.InputError("policy: is missing; a file with [size] is for `esjax size`")
    for key, form in (("system", "[system]"), ("policy", "[[policy]]")):
        if not source.get(key):
            raise checks.InputError(f"{key}: is missing; add a {form} table, as in `esjax example`")
    base = kinds.table("system", catalog.expanded(source["system"]))
    base = sweeping.with_list_defaults(base) if "kind" in base else base
    policies = source["policy"] if isinstance(source["policy"], list) else [source["policy"]]
    policy_tables = _by_name(policies)
    sweep = sweeping.checked(kinds.table("sweep", source.get("sweep", {})), list(policy_tables))
    run = run_settings(source, base, list(sweep))
    files = folder if isinstance(folder, TraceFiles) else TraceFiles(folder)

    def system_at(changes: Table) -> tuple[System, Scale]:
        table = sweeping.changed(base, changes, list(policy_tables))
        if "kind" not in table:
            return build_system(table, files)
        model = kinds.model_of(table)
        return description.system_of_models(model, model), Scale()

    system_axis = [grid.Choice(owner=None, value=system_at)]
    bases = [system_axis, *([grid.Choice(name, table)] for name, table in policy_tables.items())]
    scenario = grid.scenario_of(source, files, bases, sweep, run)
    return grid.with_seeds(scenario, "seeds" in source.get("run", {}))


def check_tables(source: Table) -> None:
    """Refuses a later release's format, and a table that is not known."""
    version = checks.count("format", source.get("format", 1))
    check_version(Path("format"), "scenario", version, FORMAT)
    kinds.check_keys("", source, TABLES)


def run_settings(source: Table, system: Table, sweep: list[str]) -> RunSettings:
    """The `[run]` table, with its durations in the system's slots."""
    run = kinds.table("run", source.get("run", {}))
    for key in (x for x in ("eval_steps", "warmup") if quantities.is_quantity(run.get(x))):
        if {"slot", "system.slot"} & set(sweep):
            raise checks.refuse(f"run.{key}", "a number of slots if slot is swept", run[key])
        run[key] = Scale.of_slot(system).convert(f"run.{key}", run[key], quantities.TIME)
    return kinds.call("run", RunSettings, run)


def _by_name(policies: list[Any]) -> dict[str, Table]:
    """The `[[policy]]` tables by name. Unnamed ones take their kind, numbered if it comes again."""
    if len(policies) > MAX_POLICIES:
        raise checks.refuse("policy", f"at most {MAX_POLICIES} tables", len(policies))
    tables = kinds.listed("policy", policies)
    given_names = [kinds.table(path, table).get("name") for path, table in tables]
    by_name: dict[str, Table] = {}
    for name, (path, table) in zip(given_names, tables):
        kind = methods.kind_of(path, table).name
        if name is None:
            options = (f"{kind}_{n}".removesuffix("_1") for n in itertools.count(1))
            name = next(option for option in options if option not in [*by_name, *given_names])
        by_name[_new_name(f"{path}.name", name, by_name)] = table
    return by_name


def _new_name(path: str, name: object, taken: Collection[str]) -> str:
    """The checked name of a policy or a node, which no other has."""
    if kinds.name_of(path, name) in taken:
        raise checks.InputError(f"{path}: {name!r} is used twice; rename one")
    return str(name)


def build_system(table: Table, files: TraceFiles) -> tuple[System, Scale]:
    """The system of a `[system]` table, and what its slot and its unit of energy stand for."""
    kinds.check_arguments("system", make_env, table, also=physical.KEYS)
    scale = physical.scale_of(table)
    training, scoring = _envs(physical.arguments(table, scale, files), files, scale)
    if "names" in table:
        names, nodes = table["names"], scoring.num_nodes
        if not isinstance(names, list) or len(names) != nodes:
            raise checks.refuse("system.names", f"a list of {nodes}, one for each node", names)
        for path, name in kinds.listed("system.names", names):
            scale.names += (_new_name(path, name, scale.names),)
    # The key covers each trace's values and the length of its day, which the table lacks.
    written = table, [(x.amounts, x.cycle()) for x in scoring.processes if isinstance(x, Replay)]
    return System(training, scoring, fingerprint(written), written=written), scale


def _envs(arguments: Table, files: TraceFiles, scale: Scale) -> tuple[Env, Env]:
    """The environments to train and to score on, each with its own part of any traces."""
    entries = dict(kinds.listed("system.data", arguments["data"]))
    entries["system.energy"] = arguments["energy"]
    trace_entries = {path: x for path, x in entries.items() if isinstance(x, TraceEntry)}
    if not trace_entries:
        env = kinds.call("system", make_env, arguments)
        return env, env
    utc_offset, scale.clock = files.common_clock(trace_entries)
    pairs = {path: (x, x) for path, x in entries.items()}  # for training and for scoring
    for path, entry in trace_entries.items():
        with checks.inside(path):
            pairs[path] = entry.arrivals(files, utc_offset)
    training, scoring = (
        kinds.call("system", make_env, arguments | {"data": data, "energy": energy})
        for *data, energy in zip(*pairs.values())  # the harvest is the last entry
    )
    files.check_slots(trace_entries)
    return training, scoring
