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
            return split(carry), materialize(y)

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
