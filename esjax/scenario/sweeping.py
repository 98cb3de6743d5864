"""The keys of a sweep, and where each one leads, in tables and in Python objects alike."""

import dataclasses
import inspect
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from esjax.arrays import checks
from esjax.model.building import make_env
from esjax.scenario import kinds
from esjax.scenario.units import physical

MAX_KEYS = 100
# The keys of [system] that may have a value for each node, with their defaults.
PER_NODE: dict[str, Any] = {
    "data_buffer": None,
    "conversion": "log",
    "backlog_weight": 1.0,
    "drop_weight": 0.0,
    "peak_energy": None,
    "channel": {},
}


def checked(sweep: Mapping[str, Any], names: Sequence[str]) -> dict[str, list[Any]]:
    """The values of each swept key. It refuses a key that would undo an earlier one."""
    key_values = _flattened(sweep, "")
    if len(key_values) > MAX_KEYS:
        raise checks.InputError(f"sweep: has {len(key_values)} keys, and the limit is {MAX_KEYS}")
    paths = [(key, _path(key, names)) for key, _ in key_values]
    for (key, path), (later_key, later_path) in itertools.combinations(paths, 2):
        if path[: len(later_path)] == later_path:  # it replaces the earlier key, or its parent
            raise checks.InputError(f"sweep.{later_key}: also sets {key}; leave one out")
    return dict(key_values)


def _flattened(sweep: Mapping[str, Any], prefix: str) -> list[tuple[str, list[Any]]]:
    """Each dotted key with its values. TOML nests a key whose dots are outside quotes."""
    keys = []
    for key, values in sweep.items():
        if isinstance(values, dict):
            keys += _flattened(values, f"{prefix}{key}.")
        elif not (isinstance(values, list) and values):
            raise checks.refuse(f"sweep.{prefix}{key}", "a list of one or more values", values)
        elif len(set(map(repr, values))) < len(values):
            raise checks.refuse(f"sweep.{prefix}{key}", "a list without repeats", values)
        else:
            keys.append((prefix + key, values))
    return keys


def owner(key: str, names: Sequence[str]) -> str | None:
    """The name of the policy that a swept key belongs to, or None if it belongs to the system.

    A policy's key is "NAME.SETTING", "policy.NAME.SETTING" or "policy.NUMBER.SETTING".
    """
    before_setting = key.rpartition(".")[0]
    if key.partition(".")[0] == "policy":
        name = before_setting.partition(".")[2]  # a name may have dots of its own
        by_number = {str(number): each for number, each in enumerate(names)}
        return name if name in names else by_number.get(name, name)
    return before_setting if before_setting in names and not key.startswith("system.") else None


def _path(key: str, names: Sequence[str]) -> list[str]:
    """Where a swept key leads: into the system, or to a setting of a policy."""
    parts = key.removeprefix("system.").split(".")
    if (name := owner(key, names)) is None:
        return ["system", *parts]
    if name not in names:
        raise checks.InputError(f"sweep.{key}: names no policy; {checks.suggest(name, names)}")
    if parts[-1] in ("name", "kind"):
        raise checks.InputError(f"sweep.{key}: cannot be swept; add another [[policy]] table")
    return ["policy", name, parts[-1]]


def changed(system: Any, changes: Mapping[str, Any], names: Sequence[str] = ()) -> Any:
    """A `[system]` table, `make_env`'s arguments or a model, with these swept keys set.

    The `names` of the methods only help to explain a key that is not known.
    """
    for key, value in changes.items():
        parts = key.removeprefix("system.").split(".")
        constructor: Any = type(system)
        if isinstance(system, dict):
            constructor = kinds.model_class(system) if "kind" in system else make_env
        known_keys = [
            *inspect.signature(constructor).parameters,
            *(physical.KEYS if constructor is make_env else ()),
        ]
        if parts[0] not in known_keys:
            hint = checks.suggest(parts[0], [*known_keys, *names, "policy"])
            raise checks.InputError(f"sweep.{parts[0][:80]}: is not a known key; {hint}")
        system = _spelled_out(system, parts) if constructor is make_env else system
        with checks.inside("sweep"):
            system = _with(system, parts, value, key)
    return system


def with_list_defaults(table: dict[str, Any]) -> dict[str, Any]:
    """A model's table with the lists that it leaves out, so that a sweep can name their entries."""
    fields = dataclasses.fields(kinds.model_class(table))
    return {x.name: as_lists(x.default) for x in fields if isinstance(x.default, tuple)} | table


def as_lists(value: Any) -> Any:
    """Settings as TOML would give them: arrays, tuples and ranges as lists, and paths as text."""
    if isinstance(value, Mapping):
        return {str(key): as_lists(x) for key, x in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return np.asarray(checks.as_typed(value)).tolist()
    if isinstance(value, list | tuple | range):
        return list(map(as_lists, value))
    return str(value) if isinstance(value, Path) else value


def _with(node: Any, parts: list[str], value: object, key: str) -> Any:
    """A copy of a table, list or dataclass, with `value` at `parts`, the rest of the swept key."""
    if not parts:
        return value
    part, *rest = parts
    if _is_list(node):
        entries = list(node) if isinstance(node, list | tuple) else np.asarray(node).tolist()
        if part not in map(str, range(len(entries))):
            list_name = key.split(".")[-len(parts) - 1]
            raise checks.InputError(
                f"{key}: {list_name} is a list, so a position from 0 to "
                f"{len(entries) - 1} must follow it, not {part!r}"
            )
        entries[int(part)] = _with(entries[int(part)], rest, value, key)
        return tuple(entries) if isinstance(node, tuple) else entries
    if isinstance(node, dict) and (part in node or not rest):  # only the last part may be new
        return node | {part: _with(node.get(part), rest, value, key)}
    settings = node if isinstance(node, dict) else settings_of(node)
    if part not in settings:
        hint = checks.suggest(part, settings) if settings else "shorten the key"
        raise checks.InputError(f"{key}: the system has no {part!r} there; {hint}")
    return dataclasses.replace(node, **{part: _with(settings[part], rest, value, key)})


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or bool(getattr(value, "shape", None))


def settings_of(item: object) -> dict[str, Any]:
    """What a user can give a law, a model or a method, by name. Anything else has no settings."""
    fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
    return {x.name: getattr(item, x.name) for x in fields if x.init and x.name[0] != "_"}


def _spelled_out(system: dict[str, Any], parts: list[str]) -> dict[str, Any]:
    """The system with any short form expanded that the path of a swept key leads into.

    So "drop_weight.1" can be set where one value, or none, was written for all nodes.
    """
    key, data = parts[0], system.get("data")
    data_entries = data if isinstance(data, list | tuple) else [data]
    picks_entry = len(parts) > 1 and parts[1].isdigit()
    if key == "data" and picks_entry:
        return system | {key: data_entries}
    if key not in PER_NODE:
        return system
    value = system.get(key, PER_NODE[key])
    value = kinds.spelled_out(value) if key == "conversion" else value
    if picks_entry and not _is_list(value):
        value = [value] * sum(map(kinds.width, data_entries))
    return system | {key: value}
