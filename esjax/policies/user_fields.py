"""The fields of a user's policy as JSON and arrays. Reading them back runs no code."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from esjax.arrays import checks, devices


def encode(policy: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The policy's fields as JSON for a file's header, and the arrays that it names."""
    arrays: dict[str, Any] = {}

    def encoded(value: Any, path: str) -> Any:
        if isinstance(value, np.ndarray | np.generic | jax.Array) and not devices.is_key(value):
            stored = np.asarray(value)
            # NumPy's files cannot hold bfloat16 and its like.
            arrays[name := f"array{len(arrays)}"] = (
                stored.astype("f4") if stored.dtype.kind == "V" else stored
            )
            return {"array": name, "dtype": stored.dtype.name, "shape": stored.shape}
        if isinstance(value, str | int | float | None):
            return value
        if type(value) in (list, tuple):
            return {type(value).__name__: [encoded(x, f"{path}[{i}]") for i, x in enumerate(value)]}
        if isinstance(value, Mapping) and all(isinstance(key, str | int) for key in value):
            return {"dict": [[key, encoded(x, f"{path}[{key!r}]")] for key, x in value.items()]}
        raise checks.InputError(
            f"{path}: is a {type(value).__name__}, which a file cannot hold; keep arrays, numbers "
            "and text in lists, tuples and dicts, and make anything else the field's default"
        )

    # A function or a network's architecture that is the field's default comes with the class.
    fields = {x.name: getattr(policy, x.name) for x in dataclasses.fields(policy)}
    own = {
        x.name
        for x in dataclasses.fields(policy)
        if callable(fields[x.name]) and fields[x.name] == x.default
    }
    return {
        name: encoded(x, f"policy.{name}") for name, x in fields.items() if name not in own
    }, arrays


def decode(cls: Any, settings: dict[str, Any], arrays: Any) -> Any:
    """Rebuilds a policy from `encode`'s result. As in JAX, `__post_init__` is not run again."""

    def decoded(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if "array" in value:
            if (array := arrays[value["array"]]).shape != tuple(value["shape"]):
                raise checks.refuse(
                    value["array"], f"of shape {tuple(value['shape'])}", array.shape
                )
            return jnp.asarray(array.astype(jnp.dtype(value["dtype"])))
        if "dict" in value:
            return {key: decoded(x) for key, x in value["dict"]}
        return (
            list(map(decoded, value["list"]))
            if "list" in value
            else tuple(map(decoded, value["tuple"]))
        )

    values = {x.name: x.default for x in dataclasses.fields(cls)}
    for name in sorted(settings.keys() - values.keys()):
        raise checks.InputError(f"{name}: is no longer a field of {cls.__name__}")
    values |= {name: decoded(x) for name, x in settings.items()}
    for name in (name for name, x in values.items() if x is dataclasses.MISSING):
        raise checks.InputError(f"{name}: is a field of {cls.__name__}, but is not in the file")
    policy = object.__new__(cls)
    policy._set(**values)
    return policy
