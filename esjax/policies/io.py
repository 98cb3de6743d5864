"""Policies as `.npz` files: plain arrays and a JSON header, with a format version.

The header names a kind of the registry, and the fields of its class are the rest of the format. A
built-in policy has its static fields under "settings", and an array named for each other field. A
user's has all of them under "fields", in the form that `_encoded` gives.
"""

import dataclasses
import io
import json
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from esjax import registry
from esjax.arrays import checks, devices
from esjax.arrays.files import DAMAGE, atomic, check_version
from esjax.arrays.memory import check_fits
from esjax.interface.simulator import Simulator, check_simulator
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.battery import MAX_CHARGE
from esjax.model.building import MAX_NODES
from esjax.policies.base import Policy, SystemSizes

FORMAT = 3

_Arrays = dict[str, np.ndarray]


def save_policy(policy: Policy, path: str | os.PathLike[str]) -> None:
    """Writes a policy of a built-in or a registered class, or a batch of them.

    Example:
      >>> esjax.save_policy(esjax.MaxWeight(battery_weight=2.0), "policy.npz")
      >>> float(esjax.load_policy("policy.npz").battery_weight)
      2.0
    """
    if not callable(policy):
        raise checks.refuse("policy", "a policy, such as a result's .policy", type(policy))
    content = policy_bytes(policy)
    with atomic(Path(path)) as file:
        file.write(content)


def policy_bytes(policy: Policy) -> bytes:
    """The contents of a policy's file."""
    (header, arrays), file = _contents(policy), io.BytesIO()
    np.savez_compressed(file, format=FORMAT, header=header, **jax.device_get(arrays))
    return file.getvalue()


def _contents(policy: Policy) -> tuple[str, _Arrays]:
    """The header and the arrays of a policy's file."""
    if (kind := registry.kind_of(policy)) is None or (kind.is_builtin and policy.foreign):
        raise checks.InputError(
            "policy: holds a Python function or is not built in, so cannot be saved; make it a "
            "subclass of esjax.Policy, and register that with esjax.register"
        )
    settings: dict[str, object] = {}
    arrays: _Arrays = {}
    for field in dataclasses.fields(policy):
        name, value = field.name, getattr(policy, field.name)
        if not kind.is_builtin:
            # A callable that is its field's default is not stored, as the class supplies it.
            if not (callable(value) and value == field.default):
                settings[name] = _encoded(value, f"policy.{name}", arrays)
        elif field.metadata.get("static"):
            settings[name] = value
        elif hasattr(value, "_asdict"):  # a named tuple of arrays, such as a network
            arrays |= {f"{name}.{part}": array for part, array in value._asdict().items()}
        elif name != "_batch":
            arrays[name] = value
    section = "settings" if kind.is_builtin else "fields"
    return json.dumps({"kind": kind.name, section: settings}), arrays


def _encoded(value: object, path: str, arrays: _Arrays) -> object:
    """A value in a user's policy as JSON. Its arrays are added to `arrays`, and named."""
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not devices.is_key(value):
        name, array = f"array{len(arrays)}", np.asarray(value)
        # NumPy's files cannot hold bfloat16 and its like.
        arrays[name] = array.astype(np.float32) if array.dtype.kind == "V" else array
        return {"array": name, "dtype": array.dtype.name, "shape": array.shape}
    if isinstance(value, str | int | float | None):
        return value
    if type(value) is list or type(value) is tuple:
        items = [_encoded(x, f"{path}[{i}]", arrays) for i, x in enumerate(value)]
        return {type(value).__name__: items}
    if isinstance(value, Mapping) and all(isinstance(key, str | int) for key in value):
        return {"dict": [[k, _encoded(x, f"{path}[{k!r}]", arrays)] for k, x in value.items()]}
    raise checks.InputError(
        f"{path}: is a {type(value).__name__}, which a file cannot hold; keep arrays, numbers "
        "and text in lists, tuples and dicts, and make anything else the field's default"
    )


def _decoded(value: object, arrays: _Arrays) -> object:
    """The inverse of `_encoded`."""
    match value:
        case {"array": name, "dtype": dtype, "shape": shape}:
            if arrays[name].shape != tuple(shape):
                raise checks.refuse(name, f"of shape {tuple(shape)}", arrays[name].shape)
            return jnp.asarray(arrays[name].astype(jnp.dtype(dtype)))
        case {"dict": pairs}:
            return {key: _decoded(x, arrays) for key, x in pairs}
        case {"list": items}:
            return [_decoded(x, arrays) for x in items]
        case dict():
            return tuple(_decoded(x, arrays) for x in value["tuple"])
    return value


def can_save(policy: Policy) -> bool:
    """Whether `save_policy` would accept this policy."""
    try:
        return bool(_contents(policy))
    except checks.InputError:
        return False


def is_policy_file(source: Path | IO[bytes]) -> bool:
    """Whether an archive of arrays has the header of a policy."""
    with np.load(source, allow_pickle=False) as stored:
        return "header" in stored


def load_policy(path: str | os.PathLike[str], env: Simulator | None = None) -> Any:
    """Reads a policy. Given a system, it refuses a policy made for other sizes."""
    policy = read_policy(Path(path), lambda: open(path, "rb"))  # noqa: SIM115
    if env is not None:
        check_simulator(env)
        policy.check(env)
    return policy


def read_policy(path: Path, opened: Callable[[], IO[bytes]]) -> Policy:
    """The policy in the file that `opened` gives, which errors call `path`."""
    try:
        with opened() as file, np.load(file, allow_pickle=False) as stored:
            check_version(path, "policy", int(stored["format"]), FORMAT)
            size = sum(member.file_size for member in stored.zip.infolist())
            check_fits(str(path), "the policy", size, "load it on a larger machine")
            header = json.loads(str(stored["header"]))
            is_user_defined = "fields" in header
            if is_user_defined and header["kind"] not in registry.KINDS:
                raise checks.InputError(
                    f"{path}: holds a policy of the kind {str(header['kind'])[:60]!r}, which is "
                    "not registered; import the code that defines it, or pass that with --plugin"
                )
            try:
                return _build(header, stored)
            except checks.InputError as error:
                other_cause = ", or its class has changed" if is_user_defined else ""
                raise checks.InputError(
                    f"{path}: is damaged or was edited{other_cause}: {error}"
                ) from None
    except checks.InputError:
        raise
    except OSError as error:
        raise checks.InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except DAMAGE:
        raise checks.InputError(f"{path}: is damaged, or is not a policy saved by esjax") from None


def _build(header: dict[str, Any], stored: _Arrays) -> Policy:
    """The policy that a file's header and arrays describe."""
    kind, values = registry.KINDS[header["kind"]], {}
    if not issubclass(kind.cls, Policy):
        raise checks.refuse("kind", "that of a policy", kind.name)
    if not kind.is_builtin:
        return _users_policy(kind.cls, header["fields"], stored)
    for field in dataclasses.fields(kind.cls):
        name, declared = field.name, cast(type, field.type)
        if field.metadata.get("static"):
            values[name] = _setting(field, header["settings"][name])
        elif parts := getattr(declared, "_fields", None):  # a named tuple of arrays
            values[name] = declared(*(jnp.asarray(stored[f"{name}.{part}"]) for part in parts))
        elif name != "_batch":
            values[name] = jnp.asarray(stored[name])
    policy = kind.cls(**values)
    policy.check_contents()
    return policy


def _users_policy(cls: type[Policy], fields: dict[str, Any], arrays: _Arrays) -> Policy:
    """Rebuilds a registered policy. As in JAX, none of its code runs, not even `__post_init__`."""
    values = {field.name: field.default for field in dataclasses.fields(cls)}
    if removed_fields := fields.keys() - values.keys():
        raise checks.InputError(f"{min(removed_fields)}: is no longer a field of {cls.__name__}")
    values |= {name: _decoded(x, arrays) for name, x in fields.items()}
    if absent := [name for name, x in values.items() if x is dataclasses.MISSING]:
        raise checks.InputError(f"{absent[0]}: is a field of {cls.__name__}, but not in the file")
    policy = object.__new__(cls)
    policy._set(**values)
    return policy


def _setting(field: dataclasses.Field[Any], value: Any) -> Any:
    """A static field of a built-in policy from its JSON, checked against its declared type."""

    def counts(value: Any, low: int = 0) -> Any:
        """A checked whole number of at least `low`, or a tuple of them for a list."""
        if isinstance(value, list):
            return tuple(checks.count(field.name, x, low, MAX_CHARGE) for x in value)
        return checks.count(field.name, value, low, MAX_CHARGE)

    if field.type is SystemSizes:
        nodes, buffer, energy, contexts, need = value
        nodes, energy, contexts = counts([nodes, energy, contexts], low=1)
        sizes = SystemSizes(nodes, counts(buffer, low=1), energy, contexts, counts(list(need)))
        checks.count("nodes", nodes, high=MAX_NODES)
        if len(sizes.buffers) != nodes or len(need) not in (0, max(sizes.buffers) + 1):
            raise checks.refuse(field.name, "the sizes of one system", value)
        return sizes
    if field.type is bool:
        return checks.flag(field.name, value)
    if field.type is int:
        return checks.count(field.name, value, 0, MAX_UNITS)
    if field.type in (tuple[int, ...], Sequence[int] | None) and value is not None:
        return counts(list(value))
    if field.default is None and value is not None:  # a function, which no file can hold
        raise checks.refuse(field.name, "absent", value)
    return value
