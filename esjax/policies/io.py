"""Policies as `.npz` files: plain arrays and a JSON header, with a format version.

The header names a kind of the registry, and the fields of its class are the rest of the format.
"""

import contextlib
import dataclasses
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np

from esjax import registry
from esjax.arrays import checks
from esjax.arrays.files import DAMAGE, atomic, check_version
from esjax.arrays.memory import check_fits
from esjax.model.arrivals.process import MAX_UNITS
from esjax.model.battery import MAX_CHARGE
from esjax.model.building import MAX_NODES
from esjax.model.environment import Env, check_env
from esjax.policies import user_fields
from esjax.policies.base import Policy, SystemSizes

FORMAT = 3


def save_policy(policy: Policy, path: str | os.PathLike[str]) -> None:
    """Writes a policy of a built-in or a registered class, or a batch of them.

    Example:
      >>> esjax.save_policy(esjax.MaxWeight(battery_weight=2.0), "policy.npz")
      >>> float(esjax.load_policy("policy.npz").battery_weight)
      2.0
    """
    if not callable(policy):
        raise checks.refuse("policy", "a policy, such as a result's .policy", type(policy))
    header, version, arrays = _contents(policy)
    with atomic(Path(path)) as file:
        np.savez_compressed(file, format=version, header=header, **jax.device_get(arrays))


def _contents(policy: Policy) -> tuple[str, int, dict[str, Any]]:
    """The header, the format and the arrays of a policy's file."""
    if (kind := registry.kind_of(policy)) is None or (kind.is_builtin and policy.foreign):
        raise checks.InputError(
            "policy: holds a Python function or is not built in, so cannot be saved; make it a "
            "subclass of esjax.Policy, and register that with esjax.register"
        )
    if not kind.is_builtin:
        fields, numbers = user_fields.encode(policy)
        return json.dumps({"kind": kind.name, "fields": fields}), kind.since, numbers
    settings: dict[str, Any] = {}
    arrays: dict[str, Any] = {}
    for field in _fields(policy):
        value = getattr(policy, field.name)
        if field.metadata.get("static"):
            settings[field.name] = value
        elif hasattr(value, "_asdict"):
            arrays |= {f"{field.name}.{name}": part for name, part in value._asdict().items()}
        else:
            arrays[field.name] = value
    header = json.dumps({"kind": kind.name, "settings": settings})
    # The oldest format that can hold it, so that earlier releases read it too. Format 1 took every
    # system to have equal nodes.
    version = max(kind.since, 2 * ("system" in settings and not settings["system"].need))
    return header, version, arrays


def can_save(policy: Policy) -> bool:
    """Whether `save_policy` would accept this policy."""
    with contextlib.suppress(checks.InputError):
        return bool(_contents(policy))
    return False


def is_policy_file(source: Any) -> bool:
    """Whether an archive of arrays has the header of a policy."""
    with np.load(source, allow_pickle=False) as stored:
        return "header" in stored


def load_policy(path: str | os.PathLike[str], env: Env | None = None) -> Any:
    """Reads a policy. Given an environment, it refuses a policy made for other sizes."""
    policy = read_policy(Path(path), lambda: open(path, "rb"))  # noqa: SIM115
    if env is not None:
        check_env(env)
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
            if "fields" in header and header["kind"] not in registry.KINDS:
                raise checks.InputError(
                    f"{path}: holds a policy of the kind {str(header['kind'])[:60]!r}, which is "
                    "not registered; import the code that defines it, or pass that with --plugin"
                )
            try:
                return _build(header, stored)
            except checks.InputError as error:
                changed = ", or its class has changed" * ("fields" in header)
                raise checks.InputError(
                    f"{path}: is damaged or was edited{changed}: {error}"
                ) from None
    except checks.InputError:
        raise
    except OSError as error:
        raise checks.InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except DAMAGE:
        raise checks.InputError(f"{path}: is damaged, or is not a policy saved by esjax") from None


def _fields(policy: Any) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(policy) if field.name != "_batch"]


def _build(header: dict[str, Any], stored: Any) -> Policy:
    kind, values = registry.KINDS[header["kind"]], {}
    if not issubclass(cls := kind.cls, Policy):
        raise checks.refuse("kind", "that of a policy", kind.name)
    if not kind.is_builtin:
        return user_fields.decode(cls, header["fields"], stored)
    for field in _fields(cls):
        declared: Any = field.type
        if field.metadata.get("static"):
            values[field.name] = _setting(field, header["settings"][field.name])
        elif hasattr(declared, "_fields"):
            parts = (jnp.asarray(stored[f"{field.name}.{name}"]) for name in declared._fields)
            values[field.name] = declared(*parts)
        else:
            values[field.name] = jnp.asarray(stored[field.name])
    policy = cls(**values)
    policy.check_contents()
    return policy


def _setting(field: dataclasses.Field[Any], value: Any) -> Any:
    """A static field of a built-in policy from its JSON, checked against its declared type."""

    def counts(value: Any, low: int = 0) -> Any:
        if isinstance(value, list):
            return tuple(checks.count(field.name, x, low, MAX_CHARGE) for x in value)
        return checks.count(field.name, value, low, MAX_CHARGE)

    if field.type is SystemSizes:
        nodes, buffer, energy, contexts, need = value
        nodes, energy, contexts = counts([nodes, energy, contexts], 1)
        sizes = SystemSizes(nodes, counts(buffer, 1), energy, contexts, counts(list(need)))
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
