"""Where XLA's kernels begin and end."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from esjax.arrays.devices import vectorized
from esjax.arrays.table_writes import would_copy

_OWN_REDUCTION = 2048  # floats; XLA hands a longer reduction to a library


def materialize(values: Any) -> Any:
    """The same values, worked out once. On a CPU, XLA would do so again for each of their uses."""
    if vectorized():
        return values
    if jax.__version_info__ >= (0, 11):
        return lax.optimization_barrier(values)
    return jax.tree.map(_divided_by_one, values)


@jax.custom_jvp
def _divided_by_one(value: Array) -> Array:
    """XLA 0.10 drops barriers before it fuses, but never repeats a division. LLVM removes it."""
    if value.dtype == bool:
        return _divided_by_one(value.astype(jnp.int32)) > 0
    bits = lax.bitcast_convert_type(value, f"int{8 * value.dtype.itemsize}")
    bits, one = lax.optimization_barrier((bits, jnp.ones((), bits.dtype)))
    return lax.bitcast_convert_type(lax.div(bits, one * one), value.dtype)


_divided_by_one.defjvp(lambda values, tangents: (*values, *tangents))


def own_kernel(values: Any) -> Any:
    """The same values, from a kernel of their own on an accelerator.

    A loop's variable that leads to a table read in the kernel that updates it is first copied,
    which costs a launch for each such variable.
    """
    return lax.optimization_barrier(values) if vectorized() else values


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
        compiled = jax.jit(kernel)
        if _calls_a_library(compiled.trace(flat).jaxpr.jaxpr):
            return compiled(flat)[0]
        results = compiled(flat)
        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")[0]

    return call


def _calls_a_library(jaxpr: Any) -> bool:
    """Whether it has an operation that XLA refuses to compile into one function with others."""

    def is_long(equation: Any) -> bool:
        given = equation.invars[0].aval
        return jnp.issubdtype(given.dtype, jnp.floating) and given.size > _OWN_REDUCTION

    return any(
        (equation.primitive.name.startswith(("reduce", "cum", "dot")) and is_long(equation))
        or any(map(_calls_a_library, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def in_place(loop: Callable[..., Any]) -> Callable[..., Any]:
    """`one_kernel` for `tables, result = loop(tables, member, carry, given)`, with large tables.

    Under `vmap` on a CPU, taking each member's tables out and putting them back would cost more
    than the loop. So it gets those of all members, flat and end to end, and its member's number.
    """

    @jax.custom_batching.custom_vmap
    def members(tables: Any, own: Any) -> Any:
        """Every array has the member as its first axis."""
        count = len(jax.tree.leaves(tables)[0])

        def each(flat: Any, own: Any) -> Any:
            numbers = jnp.arange(count, dtype=jnp.int32)
            return lax.scan(lambda flat, given: loop(flat, *given), flat, (numbers, *own))

        run = each if would_copy() else one_kernel(each)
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
