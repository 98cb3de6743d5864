"""The keys of a `[sweep]` table, and where each one leads."""

import copy
import inspect
import itertools
from typing import Any

from esjax.arrays import checks
from esjax.model.building import make_env
from esjax.scenario import kinds
from esjax.scenario.units import physical

MAX_KEYS = 100
# The keys of [system] that may have a value for each node, with their defaults.
_PER_NODE: dict[str, Any] = {
    "data_buffer": None,
    "conversion": "log",
    "backlog_weight": 1.0,
    "drop_weight": 0.0,
    "peak_energy": None,
    "channel": {},
}


def flatten(sweep: dict[str, Any], prefix: str = "") -> list[tuple[str, list[Any]]]:
    """The swept keys, whether or not their dots were written inside quotes."""
    keys = []
    for key, values in sweep.items():
        if isinstance(values, dict):
            keys += flatten(values, f"{prefix}{key}.")
        elif isinstance(values, list) and values:
            if len(set(map(repr, values))) < len(values):
                raise checks.refuse(f"sweep.{prefix}{key}", "a list without repeats", values)
            keys.append((prefix + key, values))
        else:
            raise checks.refuse(f"sweep.{prefix}{key}", "a list of one or more values", values)
    return keys


def check_overlap(keys: list[str], names: list[str]) -> None:
    """Refuses a key that would undo an earlier one."""
    if len(keys) > MAX_KEYS:
        raise checks.InputError(f"sweep: has {len(keys)} keys, and the limit is {MAX_KEYS}")
    paths = [_path(key, names) for key in keys]
    for (key, path), (later, whole) in itertools.combinations(zip(keys, paths), 2):
        if path[: len(whole)] == whole:
            raise checks.InputError(f"sweep.{later}: also sets {key}; leave one out")


def owner(key: str, names: list[str]) -> str | None:
    """The name of the policy that a swept key belongs to, or None if it belongs to the system."""
    parts = key.split(".")
    if key.startswith("system.") or (parts[0] != "policy" and ".".join(parts[:-1]) not in names):
        return None
    name = ".".join(parts[parts[0] == "policy" : -1])
    return names[int(name)] if name not in names and name in map(str, range(len(names))) else name


def _path(key: str, names: list[str]) -> list[str]:
    """Where a swept key leads: into [system], or to `policy.<name or number>.<setting>`."""
    parts = key.removeprefix("system.").split(".")
    if (name := owner(key, names)) is None:
        known = [*inspect.signature(make_env).parameters, *physical.KEYS, "policy"]
        kinds.check_keys("sweep", parts[:1], known)
        return ["system", *parts]
    if name not in names:
        raise checks.InputError(f"sweep.{key}: names no policy; {checks.suggest(name, names)}")
    if parts[-1] in ("name", "kind"):
        raise checks.InputError(f"sweep.{key}: cannot be swept; add another [[policy]] table")
    return ["policy", str(names.index(name)), parts[-1]]


def assign(tables: dict[str, Any], names: list[str], key: str, value: Any) -> None:
    """Sets a swept key."""
    where, parts = f"sweep.{key}", _path(key, names)
    if parts[:2] == ["system", "conversion"]:
        tables["system"]["conversion"] = kinds.spelled_out(
            tables["system"].get("conversion", "log")
        )
    if parts[:3] == ["system", "data", "0"] and isinstance(tables["system"].get("data"), dict):
        tables["system"]["data"] = [tables["system"]["data"]]
    if len(parts) > 2 and parts[1] in _PER_NODE and parts[2].isdigit():
        _spell_out_nodes(tables["system"], parts[1])
    node: Any = tables
    for depth, part in enumerate(parts, 1):
        place: Any = part
        if isinstance(node, list):
            if part not in map(str, range(len(node))):
                raise checks.InputError(
                    f"{where}: {parts[depth - 2]} is a list, so a position from 0 to "
                    f"{len(node) - 1} must follow it, not {part!r}"
                )
            place = int(part)
        elif not isinstance(node, dict) or (depth < len(parts) and part not in node):
            hint = checks.suggest(part, node) if isinstance(node, dict) else "shorten the key"
            raise checks.InputError(f"{where}: the system has no {part!r} there; {hint}")
        if depth == len(parts):
            node[place] = copy.deepcopy(value)
        node = node[place]


def _spell_out_nodes(system: dict[str, Any], key: str) -> None:
    """Turns one value for all nodes into a list, so that one node's can be swept."""
    value, data = system.get(key, _PER_NODE[key]), system.get("data")
    if not isinstance(value, list):
        entries = data if isinstance(data, list) else [data]
        noises = (entry.get("noise") if isinstance(entry, dict) else None for entry in entries)
        nodes = sum(len(noise) if isinstance(noise, list) else 1 for noise in noises)
        system[key] = [copy.deepcopy(value) for _ in range(nodes)]
