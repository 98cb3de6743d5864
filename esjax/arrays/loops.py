"""Loops, in the form that suits the hardware."""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from esjax.arrays.devices import vectorized
from esjax.arrays.fusion import materialize, one_kernel
from esjax.arrays.rows import by_rows, is_short

_BLOCK = 64  # rounds between two looks of the host
_UNROLLED, _UNROLLED_LONG = 128, 4  # short and long rounds written out; more compile too slowly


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
      fusable: whether `one_kernel` can compile the body.
      has_outputs: whether the body's outputs are stacked and returned. If not, they are None.
    """
    expanded = jax.tree.map(
        lambda axis, part: [axis] * len(jax.tree.leaves(part)), axes[0], carry, is_leaf=_is_none
    )
    lists = jax.tree.leaves(expanded, is_leaf=lambda x: isinstance(x, list))
    leaf_axes = list(itertools.chain(*lists))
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
        unroll = _UNROLLED_LONG if vectorized() else 1
        rows, outputs = lax.scan(step, split(carry), xs, unroll=unroll)
        return join(rows), outputs

    return (one_kernel(loop) if fusable else loop)(carry, constants, xs if length is None else None)


def _is_none(value: Any) -> bool:
    return value is None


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


def mapped(function: Callable[..., Any], *items: Any) -> Any:
    """`vmap`, for work with a loop in it. A CPU takes one item at a time, and stops each early."""
    return jax.vmap(function)(*items) if vectorized() else lax.map(lambda x: function(*x), items)


def least(values: Any, labels: Any) -> tuple[Array, Array]:
    """The minimum along the first axis, and the label of its first place. A list is written out."""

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


def _written_out(body: Callable[[Any, Any], Any], carry: Any, xs: Any, reverse: bool) -> Any:
    length = len(jax.tree.leaves(xs)[0])
    ys = [None] * length
    for i in range(length)[:: -1 if reverse else 1]:
        carry, ys[i] = body(carry, jax.tree.map(operator.itemgetter(i), xs))
    return carry, jax.tree.map(lambda *column: jnp.stack(column), *ys)
