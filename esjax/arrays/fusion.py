"""Control over XLA's operator fusion, through optimisation barriers and fused loops.

Code outside `arrays/` marks values with `materialize` or `kernel_boundary`. Both return their
argument unchanged, and this module decides what they mean on each kind of hardware.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from esjax.arrays.devices import vectorized
from esjax.arrays.table_writes import would_copy

_OWN_REDUCTION = 2048  # XLA calls a library for a reduction over more floats than this


def materialize(values: Any) -> Any:
    """Makes a CPU compute the values once. XLA would otherwise recompute them in each consumer."""
    if vectorized():
        return values
    if jax.__version_info__ >= (0, 11):
        return lax.optimization_barrier(values)
    return jax.tree.map(_divided_by_one, values)


@jax.custom_jvp
def _divided_by_one(value: Array) -> Array:
    """A barrier for XLA 0.10, which drops real ones before fusion but never duplicates a division.

    The divisor is an opaque 1, and LLVM later removes the division.
    """
    if value.dtype == bool:
        return _divided_by_one(value.astype(jnp.int32)) > 0
    bits = lax.bitcast_convert_type(value, f"int{8 * value.dtype.itemsize}")
    bits, one = lax.optimization_barrier((bits, jnp.ones((), bits.dtype)))
    return lax.bitcast_convert_type(lax.div(bits, one * one), value.dtype)


_divided_by_one.defjvp(lambda values, tangents: (*values, *tangents))


def kernel_boundary(values: Any) -> Any:
    """Ends a kernel at these values on an accelerator. On a CPU it does nothing.

    If one kernel both updates a loop variable and reads a table through it, XLA first copies the
    variable, which costs one more kernel launch in each iteration.
    """
    return lax.optimization_barrier(values) if vectorized() else values


def fused_loop(loop: Callable[..., Any]) -> Callable[..., Any]:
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
            # XLA 0.10 aborts if such a function leaves an argument unread, so each one is read.
            return loop(*jax.tree.unflatten(structure, every)), [x[0] == 0 for x in flat[carried:]]

        # Tables are passed flat, or each read would divide its index back into coordinates. The
        # barrier stops constant folding, which would leave an argument unread.
        flat = lax.optimization_barrier([leaf.ravel() for leaf in leaves if leaf.size])
        compiled = jax.jit(kernel)
        if _calls_a_library(compiled.trace(flat).jaxpr.jaxpr):
            return compiled(flat)[0]
        results = compiled(flat)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")[0]

    return call


def _calls_a_library(jaxpr: Any) -> bool:
    """Whether the jaxpr has an operation that XLA cannot compile into a single fused function."""

    def is_long(equation: Any) -> bool:
        given = equation.invars[0].aval
        return jnp.issubdtype(given.dtype, jnp.floating) and given.size > _OWN_REDUCTION

    return any(
        (equation.primitive.name.startswith(("reduce", "cum", "dot")) and is_long(equation))
        or any(map(_calls_a_library, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def in_place(loop: Callable[..., Any]) -> Callable[..., Any]:
    """`fused_loop` for a loop that updates large tables, without copying them under `vmap`.

    The loop is called as `tables, result = loop(tables, member, carry, constants)`. On a CPU,
    slicing each batch member's tables out and writing them back would cost more than the loop. It
    therefore gets the tables of all members, flattened and concatenated, and the index of its own
    member.
    """

    @jax.custom_batching.custom_vmap
    def members(tables: Any, own: Any) -> Any:
        """Runs the loop for each member. The first axis of every array is the member."""
        count = len(jax.tree.leaves(tables)[0])

        def each(flat: Any, own: Any) -> Any:
            numbers = jnp.arange(count, dtype=jnp.int32)
            return lax.scan(lambda flat, given: loop(flat, *given), flat, (numbers, *own))

        run = each if would_copy() else fused_loop(each)
        flat, results = run(jax.tree.map(jnp.ravel, tables), own)
        return jax.tree.map(lambda x: x.reshape(count, -1), flat), results

    @members.def_vmap
    def more(size: int, batched: Any, *args: Any) -> Any:
        args = jax.tree.map(
            lambda x, has: x if has else jnp.broadcast_to(x, (size, *x.shape)), args, tuple(batched)
        )
        if any(table.size >= 2**31 for table in jax.tree.leaves(args[0])):  # past an int32 index
            results = lax.map(lambda own: members(*own), args)
        else:
            results = members(*jax.tree.map(lambda x: lax.collapse(x, 0, 2), args))
            results = jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    def call(tables: Any, *own: Any) -> Any:
        if vectorized():
            return loop(tables, 0, *own)
        results = members(*jax.tree.map(lambda x: jnp.expand_dims(x, 0), (tables, own)))
        return jax.tree.map(lambda x: jnp.squeeze(x, 0), results)

    return call
