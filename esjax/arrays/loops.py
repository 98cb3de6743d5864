"""Loops whose form depends on the hardware: fused on a CPU, and unrolled on an accelerator."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from esjax.arrays.devices import vectorized
from esjax.arrays.fusion import fused_loop, materialize
from esjax.arrays.rows import by_rows, is_short

_BLOCK = 64  # iterations between two checks of a traced loop condition on an accelerator
# The most equations that an accelerator's loop is unrolled to. Unrolling saves kernel launches, but
# the time to compile grows faster than the program.
_UNROLLED_EQUATIONS = 3000
_UNROLLED_SLOTS = 4  # the most slots of a loop that keeps an output for each


def repeat(body: Callable[[Array, Any], Any], carry: Any, count: int | Array) -> Any:
    """`fori_loop` for the main loop of a program: `carry = body(i, carry)` for i below `count`.

    On an accelerator, the host must read back the condition of a loop whose length is traced. There
    the loop runs in blocks of a fixed length, and the iterations past the end are masked.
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


def batched_scan(
    body: Callable[[Any, Any, Any], tuple[Any, Any]],
    carry: Any,
    constants: Any,
    xs: Any,
    *,
    axes: tuple[Any, Any] = (-1, None),
    fusable: bool = True,
    has_outputs: bool = True,
) -> tuple[Any, Any]:
    """Scans `carry, output = body(carry, constants, x)` for a whole batch at once.

    The batch is the last axis of every array, since that is the axis that XLA vectorises.

    Args:
      body: one iteration for one element of the batch. It must get every array as an argument.
      carry: what changes from one iteration to the next.
      constants: what does not change.
      xs: arrays whose first axis is the iteration; or the number of iterations, in which case `x`
        counts from 0. That number may be traced if there are no outputs.
      axes: prefix trees for `carry` and `constants`, with -1 for an array that has the batch axis,
        and None for one that the whole batch shares.
      fusable: whether `fused_loop` can compile the body.
      has_outputs: whether the body's outputs are stacked and returned. If not, they are None.
    """
    prefixes, structure = jax.tree.flatten(axes[0], is_leaf=lambda axis: axis is None)
    parts = zip(prefixes, structure.flatten_up_to(carry))  # type: ignore[attr-defined]
    leaf_axes = [axis for axis, part in parts for _ in jax.tree.leaves(part)]
    length = xs if isinstance(xs, int) else None
    in_axes = leaf_axes, axes[1], -1 if has_outputs and length is None else None

    def loop(carry: Any, constants: Any, xs: Any) -> Any:
        split, join = by_rows(carry, [1 + (axis is not None) for axis in leaf_axes])

        # The carry is joined and split inside the vmap, where XLA sees that the two cancel.
        def single(rows: Any, constants: Any, x: Any) -> Any:
            carry, output = body(join(rows), constants, x)
            return split(carry), materialize(output)

        def step(rows: Any, x: Any) -> Any:
            return jax.vmap(single, in_axes, (leaf_axes, -1))(rows, constants, x)

        if not has_outputs:
            count = xs if length is None else length
            return join(repeat(lambda i, rows: step(rows, i)[0], split(carry), count)), None
        xs = xs if length is None else jnp.arange(length, dtype=jnp.int32)
        unroll = min(_unrolling(step, split(carry), xs), _UNROLLED_SLOTS)
        rows, outputs = lax.scan(step, split(carry), xs, unroll=unroll)
        return join(rows), outputs

    return (fused_loop(loop) if fusable else loop)(carry, constants, xs if length is None else None)


def scan(
    body: Callable[[Any, Any], Any],
    carry: Any,
    xs: Any,
    *,
    reverse: bool = False,
    rows: bool = False,
) -> Any:
    """`lax.scan` for a short loop inside the body of a main loop.

    An accelerator would launch kernels for each iteration, so there the loop is unrolled as far
    as the size of its body allows. Set `rows` if the body applies `rows.each` to the arrays in its
    carry.
    """
    length = len(jax.tree.leaves(xs)[0])
    unroll = _unrolling(body, carry, xs)
    if vectorized() and 0 < length <= unroll:
        return _written_out(body, carry, xs, reverse)
    split, join = by_rows(carry, itertools.repeat(1 if rows else -1))

    def step(parts: Any, x: Any) -> Any:
        carry, y = body(join(parts), x)
        return split(carry), y

    parts, ys = lax.scan(step, split(carry), xs, reverse=reverse, unroll=unroll)
    return join(parts), ys


def scan_row(body: Callable[[Any, Any], Any], carry: Any, xs: Any, *, reverse: bool = False) -> Any:
    """`scan` over the entries of rows, such as the nodes. It is unrolled if the rows are short."""
    if is_short(len(jax.tree.leaves(xs)[0])):
        return _written_out(body, carry, xs, reverse)
    return scan(body, carry, xs, reverse=reverse)


def mapped(function: Callable[..., Any], *items: Any) -> Any:
    """`vmap` for a function with a while loop. A CPU maps sequentially, so each can stop early."""
    return jax.vmap(function)(*items) if vectorized() else lax.map(lambda x: function(*x), items)


def min_with_label(values: Any, labels: Any) -> tuple[Array, Array]:
    """The minimum along the first axis, and the label of the first entry that attains it."""

    def lesser(best: tuple[Array, Array], other: tuple[Array, Any]) -> tuple[Any, None]:
        better = other[0] < best[0]
        return (jnp.where(better, other[0], best[0]), jnp.where(better, other[1], best[1])), None

    first = values[0], jnp.broadcast_to(labels[0], jnp.shape(values[0]))
    if isinstance(values, list):
        return functools.reduce(lambda *pair: lesser(*pair)[0], zip(values[1:], labels[1:]), first)
    if vectorized():
        return values.min(0), jnp.take_along_axis(
            jnp.broadcast_to(labels, values.shape), values.argmin(0)[None], 0
        )[0]
    return scan(lesser, first, (values, labels))[0]  # XLA does not vectorise an argmin


def _unrolling(body: Callable[[Any, Any], Any], carry: Any, xs: Any) -> int:
    """How many iterations of a scan to write out: 1 on a CPU, and otherwise as many as fit."""

    def size(jaxpr: Any) -> int:
        return sum(sum(map(size, jaxprs_in_params(x.params))) or 1 for x in jaxpr.eqns)

    if not vectorized():
        return 1
    first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), xs)
    return max(1, _UNROLLED_EQUATIONS // max(size(jax.make_jaxpr(body)(carry, first).jaxpr), 1))


def _written_out(body: Callable[[Any, Any], Any], carry: Any, xs: Any, reverse: bool) -> Any:
    length = len(jax.tree.leaves(xs)[0])
    ys = [None] * length
    for i in range(length)[:: -1 if reverse else 1]:
        carry, ys[i] = body(carry, jax.tree.map(operator.itemgetter(i), xs))
    return carry, jax.tree.map(lambda *column: jnp.stack(column), *ys)
