"""Loops and barriers, in the form that suits the hardware."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from esjax.arrays.devices import vectorized
from esjax.arrays.rows import by_rows, is_short, places

_OWN_REDUCTION = 2048  # floats; XLA hands a longer reduction to a library
_BLOCK = 64  # rounds between two looks of the host
_UNROLLED, _UNROLLED_LONG = 128, 4  # short and long rounds written out; more compile too slowly


def once(values: Any) -> Any:
    """The same values, worked out once. On a CPU, XLA would do so again for each of their uses."""
    if vectorized():
        return values
    if jax.__version_info__ >= (0, 11):
        return lax.optimization_barrier(values)
    return jax.tree.map(_divided_by_one, values)


@jax.custom_jvp
def _divided_by_one(value: Array) -> Array:
    """XLA 0.10 drops barriers before it fuses, but never repeats a division. LLVM removes it."""
    bits = lax.bitcast_convert_type(value, f"int{8 * value.dtype.itemsize}")
    bits, one = lax.optimization_barrier((bits, jnp.ones((), bits.dtype)))
    return lax.bitcast_convert_type(lax.div(bits, one * one), value.dtype)


_divided_by_one.defjvp(lambda values, tangents: (*values, *tangents))


def apart(values: Any) -> Any:
    """The same values, from a kernel of their own on an accelerator.

    A loop's variable that leads to a table read in the kernel that updates it is first copied,
    which costs a launch for each such variable.
    """
    return lax.optimization_barrier(values) if vectorized() else values


def repeat(body: Callable[[Array, Any], Any], carry: Any, count: int | Array) -> Any:
    """The long loop of a program: `carry = body(i, carry)` for each i below `count`.

    An accelerator's host must read back the condition of a loop whose length is traced. There,
    such a loop runs over blocks of a fixed length, and the rounds past the end change nothing.
    """
    if isinstance(count, int):
        return lax.scan(
            lambda x, _: ((x[0] + 1, body(*x)), None), (jnp.int32(0), carry), length=count
        )[0][1]
    if not vectorized():
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, carry)

    def block(number: Array, carry: Any) -> Any:
        def masked(i: Array, carry: Any) -> Any:
            i += number * _BLOCK
            return jax.tree.map(functools.partial(jnp.where, i < count), body(i, carry), carry)

        return repeat(masked, carry, _BLOCK)

    return lax.fori_loop(jnp.int32(0), -(-jnp.int32(count) // _BLOCK), block, carry)


def in_lanes(
    body: Callable[[Any, Any, Array], Any],
    carry: Any,
    given: Any,
    count: int | Array,
    *,
    axes: tuple[Any, Any] = (-1, None),
    fusable: bool = True,
) -> Any:
    """Repeats `carry = body(carry, given, i)` in many lanes at once.

    Args:
      body: one round in one lane. It must get every array through its arguments.
      carry: what changes.
      given: what does not.
      count: the rounds.
      axes: for `carry` and `given`, prefix trees with -1 where the last axis is the lane, which
        is where XLA's vector instructions are, and None where all lanes share the arrays.
      fusable: whether `one_kernel` can compile the body.
    """
    each_part = jax.tree.map(
        lambda axis, part: [axis] * len(jax.tree.leaves(part)), axes[0], carry, is_leaf=_is_none
    )
    lists = jax.tree.leaves(each_part, is_leaf=lambda x: isinstance(x, list))
    own = list(itertools.chain(*lists))

    def loop(carry: Any, given: Any, traced: Array | None) -> Any:
        split, join = by_rows(carry, [1 + (axis is not None) for axis in own])

        # Joined and split within the vmap, where XLA sees that the two cancel.
        def lane(rows: Any, given: Any, i: Array) -> Any:
            return split(body(join(rows), given, i))

        def step(i: Array, rows: Any) -> Any:
            return jax.vmap(lane, (own, axes[1], None), own)(rows, given, i)

        return join(repeat(step, split(carry), count if traced is None else traced))

    traced = None if isinstance(count, int) else count
    return (one_kernel(loop) if fusable else loop)(carry, given, traced)


def _is_none(value: Any) -> bool:
    return value is None


def recorded(body: Callable[[Any, Any, Any], Any], carry: Any, given: Any, xs: Any) -> Any:
    """A short `scan` of `carry, y = body(carry, given, x)`, in lanes that share `given`."""

    def loop(carry: Any, given: Any, xs: Any) -> Any:
        split, join = by_rows(carry, itertools.repeat(2))

        def lane(rows: Any, x: Any) -> Any:
            carry, y = body(join(rows), given, x)
            return split(carry), once(y)

        unroll = _UNROLLED_LONG if vectorized() else 1
        rows, ys = lax.scan(jax.vmap(lane, -1, -1), split(carry), xs, unroll=unroll)
        return join(rows), ys

    return one_kernel(loop)(carry, given, xs)


def scan(
    body: Callable[[Any, Any], Any],
    carry: Any,
    xs: Any,
    *,
    reverse: bool = False,
    rows: bool = False,
) -> Any:
    """`lax.scan`, for a loop within a round of `repeat`.

    An accelerator would launch kernels in each of its rounds, so there it is written out. `rows`
    says that the body works on the rows in its carry with `each`.
    """
    length = len(jax.tree.leaves(xs)[0])
    if vectorized() and 0 < length <= _UNROLLED:
        return _written_out(body, carry, xs, reverse)
    split, join = by_rows(carry, itertools.repeat(1 if rows else -1))

    def step(parts: Any, x: Any) -> Any:
        carry, y = body(join(parts), x)
        return split(carry), y

    unroll = _UNROLLED // 4 if vectorized() else 1
    parts, ys = lax.scan(step, split(carry), xs, reverse=reverse, unroll=unroll)
    return join(parts), ys


def along(body: Callable[[Any, Any], Any], carry: Any, xs: Any, *, reverse: bool = False) -> Any:
    """`scan` over the entries of rows, written out if they are short."""
    if is_short(len(jax.tree.leaves(xs)[0])):
        return _written_out(body, carry, xs, reverse)
    return scan(body, carry, xs, reverse=reverse)


def least(values: Any, labels: np.ndarray) -> tuple[Array, Array]:
    """The minimum along the first axis, and the label of its first place. A list is written out."""

    def lesser(best: tuple[Array, Array], other: tuple[Array, Any]) -> tuple[Any, None]:
        better = other[0] < best[0]
        return (jnp.where(better, other[0], best[0]), jnp.where(better, other[1], best[1])), None

    first = values[0], jnp.full(jnp.shape(values[0]), labels[0])
    if isinstance(values, list):
        return functools.reduce(lambda *pair: lesser(*pair)[0], zip(values[1:], labels[1:]), first)
    if vectorized():
        return values.min(0), jnp.asarray(labels)[values.argmin(0)]
    return scan(lesser, first, (values, labels))[0]  # XLA does not vectorise an argmin


def _written_out(body: Callable[[Any, Any], Any], carry: Any, xs: Any, reverse: bool) -> Any:
    length = len(jax.tree.leaves(xs)[0])
    ys = [None] * length
    for i in range(length)[:: -1 if reverse else 1]:
        carry, ys[i] = body(carry, jax.tree.map(operator.itemgetter(i), xs))
    return carry, jax.tree.map(lambda *column: jnp.stack(column), *ys)


def in_place(loop: Callable[..., Any]) -> Callable[..., Any]:
    """`one_kernel` for `tables, result = loop(tables, member, carry, given)`, with large tables.

    Under `vmap` on a CPU, taking each member's tables out and putting them back would cost more
    than the loop. So it gets those of all members, flat and end to end, and its member's number.
    """

    @jax.custom_batching.custom_vmap
    def members(tables: Any, own: Any) -> Any:
        """Every array has the member as its first axis."""
        count = len(jax.tree.leaves(tables)[0])

        def one(flat: Any, given: Any) -> Any:
            return one_kernel(loop)(flat, *given)

        flat, results = lax.scan(one, jax.tree.map(jnp.ravel, tables), (places(count), *own))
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
