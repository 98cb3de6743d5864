"""Loops and barriers, in the form that suits the hardware."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from esjax.arrays.devices import vectorized
from esjax.arrays.rows import by_rows

_BLOCK = 64  # rounds between two looks of the host
_UNROLLED = 128  # rounds that are written out; more take too long to compile


def once(values: Any) -> Any:
    """The same values, worked out once. On a CPU, XLA would do so again for each of their uses."""
    return values if vectorized() else lax.optimization_barrier(values)


def repeat(body: Callable[[Array, Any], Any], carry: Any, count: int | Array) -> Any:
    """The long loop of a program: `carry = body(i, carry)` for each i below `count`.

    An accelerator's host must read back the condition of a loop whose length is traced. There,
    such a loop runs over blocks of a fixed length, and the rounds past the end change nothing.
    """
    if isinstance(count, int) or not vectorized():
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, carry)

    def block(number: Array, carry: Any) -> Any:
        def masked(i: Array, carry: Any) -> Any:
            i += number * _BLOCK
            return jax.tree.map(functools.partial(jnp.where, i < count), body(i, carry), carry)

        return repeat(masked, carry, _BLOCK)

    return lax.fori_loop(jnp.int32(0), -(-jnp.int32(count) // _BLOCK), block, carry)


def scan(body: Callable[[Any, Any], Any], carry: Any, xs: Any, *, reverse: bool = False) -> Any:
    """`lax.scan`, for a loop within a round of `repeat`.

    An accelerator would launch kernels in each of its rounds, so there it is written out.
    """
    split, join = by_rows(carry)

    def step(rows: Any, x: Any) -> Any:
        carry, y = body(join(rows), x)
        return split(carry), y

    rows, ys = lax.scan(
        step, split(carry), xs, reverse=reverse, unroll=_UNROLLED * vectorized() or 1
    )
    return join(rows), ys


def one_kernel(loop: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, compiles `loop(carry, *others)` to one function, not to a call for each operation.

    That is several times faster for a loop over small arrays. XLA does it unasked only for tiny
    loops, and cannot do it for scatters, sorts or callbacks, so `loop` must have none. It must
    take every array as an argument, and use all of `carry`. Under `vmap` it runs once for each
    element.
    """
    if vectorized():
        return loop

    @jax.custom_batching.sequential_vmap
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        carried = sum(leaf.size > 0 for leaf in jax.tree.leaves(args[0]))

        def kernel(flat: list[Array]) -> Any:
            given = iter(flat)
            every = [next(given).reshape(x.shape) if x.size else jnp.zeros_like(x) for x in leaves]
            # XLA 0.10 aborts on such a function if an argument goes unread, so each is read.
            return loop(*jax.tree.unflatten(structure, every)), [x[0] == 0 for x in flat[carried:]]

        # Tables go in flat, or each read would divide its index back into coordinates.
        # The barrier keeps constants from being folded in, which would leave them unread too.
        flat = lax.optimization_barrier([leaf.ravel() for leaf in leaves if leaf.size])
        results = jax.jit(kernel)(flat)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")[0]

    return call
