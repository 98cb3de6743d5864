"""Digests of data, and of what a user's code does now, by the program that it traces to.

`jit` knows a function by its address, and so misses a helper that has been redefined or a file of
weights that has changed. The traced program and its constants show every such change.
"""

import contextlib
import gc
import hashlib
import itertools
import re
import sys
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from esjax.arrays import devices
from esjax.kernels.tracing import Tracer, is_outermost

_LENGTH = 20  # hexadecimal digits of a digest
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
_MOST_TRACES = 1024  # before JAX's caches are emptied, since each leaves its parts there
_MOST_REMEMBERED = 16  # pieces of users' code. The programs of each take several megabytes.

_version = jax.make_user_context(None)  # part of the key of all of JAX's caches
_traces = itertools.count(1)
_remembered: set[str] = set()  # the digests of the code that our compiled programs may hold


def fingerprint(data: object) -> str:
    """A digest of arrays, numbers and text in lists, tuples and dicts, the same in every process.

    Any other value, such as a path or a range, counts by its `repr`.
    """
    digest, stack = hashlib.sha256(), [data]
    while stack:
        value = stack.pop()
        if isinstance(value, np.ndarray) and value.dtype == object:
            stack.append(value.tolist())
        elif isinstance(value, jax.Array | np.ndarray | np.generic):
            array = devices.to_host(value)
            digest.update(f"{array.dtype.name}{array.shape}".encode() + array.tobytes())
        elif isinstance(value, list | tuple):
            stack += [*value, len(value)]  # the length tells [[1], 2] from [[1, 2]]
        elif isinstance(value, Mapping):
            stack.append(sorted(value.items(), key=lambda item: repr(item[0])))
        else:
            digest.update(f"{value!r};".encode(errors="backslashreplace"))
    return digest.hexdigest()[:_LENGTH]


class Identity(NamedTuple):
    """Equal for two pieces of code only if they do the same.

    Attributes:
      digest: of the program and its constants. It is the same in every process.
      hidden: what the program uses that a trace cannot look into, such as a Python callback.
    """

    digest: str
    hidden: tuple[Hashable, ...] = ()


def running(identity: Identity | None) -> contextlib.AbstractContextManager[Any]:
    """Within this, JAX reuses only what it traced and compiled for code of the same identity."""
    if identity is None:
        return contextlib.nullcontext()
    _remember(identity)
    return _version(identity)


def _remember(identity: Identity) -> None:
    """Records the code's digest. Once there are too many, it drops esjax's compiled programs."""
    is_new = identity.digest not in _remembered
    if is_new and len(_remembered) >= _MOST_REMEMBERED and is_outermost():
        _remembered.clear()
        _clear_esjax_programs()
    _remembered.add(identity.digest)


def _clear_esjax_programs() -> None:
    """Empties the caches of esjax's functions under `jit`, and leaves those of the user's own."""
    modules = [module for name, module in sys.modules.copy().items() if name.startswith("esjax.")]
    for function in (x for module in modules for x in vars(module).values()):
        if isinstance(function, jax.stages.Wrapped) and function.__module__.startswith("esjax."):
            function.clear_cache()  # type: ignore[attr-defined]


def joined(*parts: Identity | None) -> Identity | None:
    """The identity of several pieces of code together. None stands for no code."""
    identities = [x for x in parts if x is not None]
    if len(identities) < 2:
        return identities[0] if identities else None
    hidden = tuple(x for part in identities for x in part.hidden)
    return Identity(fingerprint(sorted({x.digest for x in identities})), hidden)


def is_users(value: object) -> bool:
    """Whether the value's class was written outside esjax."""
    return type(value).__module__.partition(".")[0] != "esjax"


def member_shapes(tree: Any, batch: tuple[int, ...]) -> Any:
    """One member of a batch, with shapes in place of its arrays."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        like = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(like.shape[len(batch) :], like.dtype, weak_type=like.weak_type)

    return jax.tree.map(shape, tree)


def identify(function: Callable[..., Any], *shapes: Any) -> Identity:
    """The identity of the function as it is now, from a trace on arguments of these shapes."""
    reading = _Reading(function, shapes)
    # A 32-bit copy would hide a change to its 64-bit array, so a stale one is dropped first.
    if reading.has_copies and _any_copy_is_stale():
        jax.clear_caches()
        gc.collect()
        reading = _Reading(function, shapes)
    _remember(reading.identity)
    return reading.identity


class _Reading:
    """One trace of a function, and what it shows.

    Attributes:
      has_copies: whether a constant is JAX's 32-bit copy of a 64-bit NumPy array.
    """

    def __init__(self, function: Callable[..., Any], shapes: Any) -> None:
        self.has_copies = False
        self._hidden: list[Hashable] = []
        self._inner_digests: dict[int, str] = {}
        if (number := next(_traces)) % _MOST_TRACES == 0:
            jax.clear_caches()
        # Under a new version, not even a helper under `jit` or `scan` reuses an earlier trace.
        with _version(number):
            program, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
        digest = fingerprint([self._digest(program, _paths(shapes)), _paths(results)])
        self.identity = Identity(digest, tuple(self._hidden))

    def _digest(self, program: Any, paths: list[str] | None = None) -> str:
        """A digest of a jaxpr, in which each variable is named for the line that makes it.

        Inputs are named by their `paths` if given, so a field that is never read does not count.
        """
        jaxpr = getattr(program, "jaxpr", program)  # it may or may not be a closed one
        names: dict[int, object] = dict(zip(map(id, jaxpr.invars), paths or itertools.count()))
        names |= {id(x): f"constant {number}" for number, x in enumerate(jaxpr.constvars)}
        constants = [self._constant(x) for x in getattr(program, "consts", ())]

        def read(operand: Any) -> tuple[object, str]:
            """A variable's name, or a literal's value, with its type."""
            name = names[id(operand)] if id(operand) in names else self._constant(operand.val)
            return name, operand.aval.str_short()

        operations = []
        for line, equation in enumerate(jaxpr.eqns):
            names |= {id(x): f"{line}.{number}" for number, x in enumerate(equation.outvars)}
            operation, settings = equation.primitive.name, dict(equation.params)
            if operation == "jit":
                del settings["name"]  # renaming a helper changes nothing that it does
            if "callback" in settings:
                callback = settings.pop("callback")
                # A new `object()` equals nothing, so such code never matches an earlier trace.
                self._hidden.append(callback if _is_hashable(callback) else object())
            settings = {name: self._setting(x) for name, x in settings.items()}
            operations.append((operation, settings, [read(x) for x in equation.invars]))
        return fingerprint([constants, operations, [read(x) for x in jaxpr.outvars]])

    def _setting(self, value: Any) -> object:
        """A parameter of an operation as plain data. A loop's body, say, becomes its digest."""
        if hasattr(value, "eqns"):  # a jaxpr
            if id(value) not in self._inner_digests:
                self._inner_digests[id(value)] = self._digest(value)
            return self._inner_digests[id(value)]
        if isinstance(value, list | tuple):
            return [self._setting(x) for x in value]
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        if isinstance(value, np.ndarray | jax.Array):
            return self._constant(value)
        # A function here is a rule for `grad` or `vmap`. Any use of it is in the trace.
        return None if callable(value) else _ADDRESS.sub("", repr(value))

    def _constant(self, value: object) -> object:
        """A constant as an array, or None if it cannot be read, which then counts as hidden."""
        is_numeric = isinstance(value, np.ndarray | np.generic | jax.Array | int | float | complex)
        if not is_numeric or isinstance(value, Tracer):
            self._hidden.append(object())
            return None
        if isinstance(value, np.ndarray) and weakref.getweakrefcount(value):
            # JAX refers weakly to a NumPy array and to the constant made from it. So if nothing
            # refers weakly to the constant's base, that is a copy and not the user's array.
            self.has_copies |= not weakref.getweakrefcount(value.base)
        return value if isinstance(value, jax.Array) else np.asarray(value)


def _any_copy_is_stale() -> bool:
    """Whether a 64-bit NumPy array has been changed in place since JAX made its 32-bit copy.

    JAX goes on using that copy for as long as any cached program holds it. It keeps a weak
    reference to the original, which is the only way to find that.
    """
    referents = [x() for x in gc.get_objects() if type(x) is weakref.ref]
    for array in referents:
        if type(array) is np.ndarray and array.dtype in (np.float64, np.int64, np.uint64):
            # The constant of this trace is JAX's cached copy, if it has one.
            program = jax.make_jaxpr(lambda array=array: jnp.asarray(array))()
            for copy in program.consts:
                if np.asarray(copy).tobytes() != array.astype(copy.dtype).tobytes():
                    return True
    return False


def _paths(tree: Any) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
