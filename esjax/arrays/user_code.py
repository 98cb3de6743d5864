"""Detecting that the values which a user's function reads have changed since it was compiled.

`jit` caches a function by its identity, with whatever it read when it was traced. It would miss the
weights of a network that has since been updated in place, or a variable that has been reassigned.
"""

import collections
import contextlib
import gc
import hashlib
import sys
import sysconfig
import types
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_MOST_OBJECTS = 200_000  # beyond this, recompiling is as fast as inspecting
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))

_version = jax.make_user_context(None)  # part of jit's cache key
_wide_arrays: dict[int, bytes] = {}  # the last digest of each 64-bit array, by its id
_begun_as: collections.OrderedDict[Any, Any] = collections.OrderedDict()


@contextlib.contextmanager
def recompile_if_changed(code: Any) -> Iterator[None]:
    """Within this, programs are compiled again if anything that `code` can read has changed."""
    if code is None:
        yield
        return
    before = _contents(code)
    version = _begun_as.get(before, before)
    with _version(version):
        yield
    # A side effect of tracing, such as a call counter, must not force the next call to recompile.
    if (after := _contents(code)) != before:
        _begun_as[after] = version
        if len(_begun_as) > 64:
            _begun_as.popitem(last=False)


class _Same:
    """Compares by identity, and keeps the object alive so that its id cannot be reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def _contents(root: Any) -> Any:
    """A hashable snapshot of all the values that can be reached from an object."""
    found: list[Any] = []
    seen, todo = {}, [root]
    while todo:
        value = todo.pop()
        if isinstance(value, str | bytes | int | float | complex | np.generic | None):
            found.append(repr(value))
        elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
            found.append((value.shape, value.dtype, _digest(value)))
        elif isinstance(value, jax.core.Tracer):
            found.append(id(value))
        elif _is_closed(value):
            found.append(_Same(value))
        elif id(value) not in seen:
            seen[id(value)] = value
            found.append(type(value))
            todo += _reads(value)
        if len(found) > _MOST_OBJECTS:
            return object()
    return tuple(found)


def _digest(array: np.ndarray) -> bytes:
    digest = hashlib.sha1(array.tobytes()).digest()
    if array.dtype.itemsize == 8:
        if id(array) not in _wide_arrays:
            weakref.finalize(array, _wide_arrays.pop, id(array))
        elif _wide_arrays[id(array)] != digest:
            jax.clear_caches()  # JAX caches its 32-bit copy of an array across programs
        _wide_arrays[id(array)] = digest
    return digest


def _is_closed(value: Any) -> bool:
    """Whether the value need not be inspected: it is immutable, or it is library code."""
    if isinstance(value, types.FunctionType | type | types.ModuleType):
        return is_library(value) and not getattr(value, "__closure__", None)
    return isinstance(value, jax.Array | jax.stages.Wrapped | types.BuiltinFunctionType)


def is_library(code: Any) -> bool:
    """Whether a function, class or module belongs to Python, esjax or an installed package."""
    if isinstance(code, types.FunctionType):
        name, file = code.__globals__.get("__name__", ""), code.__code__.co_filename
    else:
        name = code.__module__ if isinstance(code, type) else code.__name__
        file = getattr(sys.modules.get(name), "__file__", None) or ""
    package = name.partition(".")[0]
    is_installed = file.startswith(_LIBRARIES) and package != "__main__"
    return is_installed or package in (*sys.stdlib_module_names, "esjax", "jaxlib")


def _reads(value: Any) -> list[Any]:
    """The objects that `value` refers to, including the globals that a function names."""
    if isinstance(value, dict):
        return [part for pair in value.items() for part in pair]
    if isinstance(value, type | types.ModuleType):
        named = (x for name, x in vars(value).items() if name == "__call__" or name[:2] != "__")
        return [*named, *getattr(value, "__bases__", ())]
    if not isinstance(value, types.FunctionType):
        # Reading `__dict__` changes what `get_referents` returns, so it is always read first.
        return [getattr(value, "__dict__", None), *gc.get_referents(value)]
    own = value.__closure__, value.__defaults__, value.__kwdefaults__
    return [*own, *(value.__globals__[name] for name in global_names(value))]


def global_names(function: types.FunctionType) -> list[str]:
    """The global variables that a user's function may read."""

    def names(code: types.CodeType) -> set[str]:
        inner = (names(x) for x in code.co_consts if isinstance(x, types.CodeType))
        return set(code.co_names).union(*inner)

    found = set() if is_library(function) else names(function.__code__)
    return sorted(found & function.__globals__.keys())
