"""A workaround for jaxlib 0.11.1, which on a CPU copies a whole table for each write in a loop.

The copy happens to fused writes inside a loop that is compiled to one function. XLA wraps even a
lone write in a fusion unless its "fusion-wrapper" pass is off, and passes can be turned off only
for a top-level program.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from esjax.arrays import devices
from esjax.arrays.indexing import overwrite
from esjax.arrays.programs import Program

_FAULTY = jaxlib.__version__ == "0.11.1"
_PIECE = 64  # iterations of a scan whose stacked outputs are still cheap to copy
_unwrapped = jax.make_user_context(False)  # part of jit's cache key


def would_copy() -> bool:
    """Whether a `fused_loop` that is traced now would copy its tables on each write."""
    return _FAULTY and not _unwrapped.value


def write(flat: Array, start: Array, value: Array) -> Array:
    """`indexing.overwrite`, with a barrier that keeps the write unfused where that is needed."""
    if _unwrapped.value:
        start, value = lax.optimization_barrier((start, jnp.ravel(value)))
    return overwrite(flat, start, value)


class WritingProgram(Program):
    """A `Program` with a `writes` flag, for calls whose loop uses `write`."""

    def __init__(self, function: Callable[..., Any], *cpu_options: Any, **jit: Any) -> None:
        super().__init__(function, *cpu_options, **jit)
        self._unwrapped = Program(function, {"xla_disable_hlo_passes": "fusion-wrapper"}, **jit)

    def __call__(self, *args: Any, writes: bool = False) -> Any:
        return self._apply(Program.__call__, args, writes)

    def compile(self, *args: Any, writes: bool = False) -> Any:
        return self._apply(Program.compile, args, writes)

    def _apply(self, method: Callable[..., Any], args: Any, writes: bool) -> Any:
        if writes and _FAULTY and not devices.vectorized():
            with _unwrapped(True):
                if not _scatters(self._plain.trace(*args).jaxpr.jaxpr):
                    return method(self._unwrapped, *args)
        return method(self, *args)


def _scatters(jaxpr: Any) -> bool:
    """Whether the jaxpr has a scatter, which XLA cannot compile without "fusion-wrapper"."""
    return any(
        equation.primitive.name.startswith("scatter")
        or any(map(_scatters, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def long_scan(body: Callable[..., Any], carry: Any, constants: Any, length: Any) -> Any:
    """Scans `carry, output = body(carry, constants, i)` for each i below `length`.

    XLA fuses a loop with a small body without being asked to. On the faulty jaxlib, each iteration
    would then copy all the outputs, so there the scan runs in short pieces.
    """

    def step(counted: Any, _: None) -> Any:
        i, carry = counted
        carry, output = body(carry, constants, i)
        return (i + 1, carry), output

    def piece(counted: Any, _: None, length: int = _PIECE) -> Any:
        return lax.scan(step, counted, length=length)

    pieces, rest = divmod(length, _PIECE) if _FAULTY and length > 2 * _PIECE else (0, length)
    counted, outputs = piece((jnp.int32(0), carry), None, rest)
    if pieces:
        counted, more = lax.scan(piece, counted, length=pieces)
        outputs = jax.tree.map(
            lambda x, y: jnp.concatenate([x, lax.collapse(y, 0, 2)]), outputs, more
        )
    return counted[1], outputs
