"""Digests of values and code that are the same in every process, to key stored results by."""

import dataclasses
import functools
import hashlib
import sys
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np

from esjax.arrays import devices
from esjax.arrays.pytree import Pytree
from esjax.arrays.user_code import global_names, is_library

_LENGTH = 20  # hexadecimal digits
_MOST_VISITS = 1000  # to one list or dict, after which it is taken to contain itself
_TRUSTED = {*sys.stdlib_module_names, "esjax", "jax", "jaxlib", "numpy", "scipy", "optax", "flax"}


def fingerprint(root: Any) -> str:
    """A digest of everything that can be reached from a value.

    A user's function or class counts by its bytecode and by the variables that it reads. That of an
    installed package counts by the package's source. That of esjax and of the libraries that it
    builds on counts by its name alone, so that an upgrade keeps stored results.
    """
    digest, todo = hashlib.sha256(), [root]
    seen: dict[int, tuple[int, Any]] = {}
    visits: dict[int, list[Any]] = {}
    while todo:
        value = todo.pop()
        if isinstance(value, list | dict):
            entry = visits.setdefault(id(value), [0, value])
            entry[0] += 1
            if entry[0] > _MOST_VISITS:
                continue
        if isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype != object:
            array = devices.to_host(value)
            digest.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
        elif isinstance(value, str | bytes | int | float | complex | None):
            digest.update(f"{value!r};".encode(errors="backslashreplace"))
        elif isinstance(value, tuple) and id(value) not in seen and not is_library(type(value)):
            seen[id(value)] = len(seen), value
            todo += [*value, type(value)]  # a user's named tuple may have methods
        elif isinstance(value, list | tuple):
            todo += [*value, len(value)]
        elif isinstance(value, dict | types.MappingProxyType):
            todo.append(sorted(value.items(), key=lambda item: repr(item[0])))
        elif isinstance(value, set | frozenset):
            todo.append(sorted(map(fingerprint, value)))
        elif id(value) in seen:
            todo.append(seen[id(value)][0])
        else:
            seen[id(value)] = len(seen), value  # kept alive, so that its address is not reused
            todo.append(_parts(value))
    return digest.hexdigest()[:_LENGTH]


def _parts(value: Any) -> Any:
    """The values on which an object's behaviour depends, and which are digested in its place."""
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, types.FunctionType):
        if is_library(value):  # it may wrap a user's function
            return value.__qualname__, _source_of(value.__module__), value.__closure__
        read = {name: value.__globals__[name] for name in global_names(value)}
        return value.__code__, value.__closure__, value.__defaults__, value.__kwdefaults__, read
    if isinstance(value, type | types.ModuleType):
        if is_library(value):
            return value.__name__, _source_of(getattr(value, "__module__", value.__name__))
        members = {name: x for name, x in vars(value).items() if name[:2] != "__" or _is_own(x)}
        return value.__name__, members, getattr(value, "__bases__", ())
    if isinstance(value, types.CellType):
        return value.cell_contents if value != types.CellType() else None
    if isinstance(value, property | functools.cached_property):
        return value.fget if isinstance(value, property) else value.func
    if isinstance(value, staticmethod | classmethod | jax.stages.Wrapped):
        return getattr(value, "__wrapped__", None)
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, Pytree) or (dataclasses.is_dataclass(value) and is_library(type(value))):
        # A field that a later release adds is None where it is not used.
        fields = {x.name: getattr(value, x.name, None) for x in dataclasses.fields(value)}
        return type(value), {name: x for name, x in fields.items() if x is not None}
    try:
        reduced = value.__reduce_ex__(4)
    except (TypeError, ValueError, RuntimeError):  # a file, a lock or the like holds no setting
        return type(value)
    if isinstance(reduced, str):  # only a name, as for a function under `functools.cache`
        inner = getattr(value, "__wrapped__", None)
        is_users = isinstance(inner, types.FunctionType) and not is_library(inner)
        return inner if is_users else reduced
    make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    if isinstance(state, dict):
        members = vars(type(value))
        cached = {name for name, x in members.items() if isinstance(x, functools.cached_property)}
        state = {name: x for name, x in state.items() if name not in cached}
    return make, arguments, state, list(items or ()), list(pairs or ())


def _is_own(member: Any) -> bool:
    """Whether a special method was written by the user, and not generated by `dataclasses`."""
    function = getattr(member, "__wrapped__", member)
    if not isinstance(function, types.FunctionType):
        return False
    return function.__code__.co_filename != "<string>" or "__create_fn__" not in (
        function.__code__.co_qualname
    )


@functools.cache
def _source_of(module: str | None) -> str | None:
    """A digest of the Python files of the installed package that a module is in."""
    name = (module or "").partition(".")[0]
    if name in _TRUSTED or name not in sys.modules:
        return None
    folders = map(Path, getattr(sys.modules[name], "__path__", ()))
    files = [x for folder in folders for x in sorted(folder.rglob("*.py"))]
    files = files or [Path(sys.modules[name].__file__ or "")]
    return hashlib.sha256(b"".join(x.read_bytes() for x in files if x.is_file())).hexdigest()
