"""Operations on rows, which are one-dimensional arrays such as one value for each node.

A short row is unrolled into its entries. XLA then vectorises across the batch, which on a CPU is
twice as fast as across the row, and on a GPU fuses everything. Unrolling a long row would take too
long to compile. Code that uses only these functions is fast in both cases.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from esjax.arrays import batch_last
from esjax.arrays.devices import precise
from esjax.arrays.indexing import lookup

_FEW = 8


def is_short(length: int) -> bool:
    """Whether a row of this length is unrolled."""
    return length <= _FEW


def each(function: Callable[..., Any], *rows: Any) -> Any:
    """Applies an elementwise function to rows of one length. Scalars are broadcast."""
    length = next(len(row) for row in rows if jnp.ndim(row))
    if not (length and is_short(length)):
        return function(*rows)
    entries = zip(*(row if jnp.ndim(row) else [row] * length for row in rows), strict=True)
    return jax.tree.map(lambda *column: jnp.stack(column), *itertools.starmap(function, entries))


def masked(keep: Any, row: Array) -> Array:
    """The row, with 0 wherever `keep` is false."""
    return each(lambda flag, x: jnp.where(flag, x, 0), keep, row)


def places(length: int) -> Array:
    """The indices of a row of this length, as int32."""
    return jnp.arange(length, dtype=jnp.int32)


def prepend(first: Array, row: Array) -> Array:
    """The row with one more entry at its start."""
    return jnp.stack([first, *row]) if is_short(len(row)) else jnp.append(first, row)


def table_row(table: Any, row: Array, length: int) -> Array:
    """One row of a table, as int32."""
    return each(lambda i: lookup(table, row * length + i).astype(jnp.int32), places(length))


def total(row: Array | Sequence[Array]) -> Array:
    """The sum, in the dtype of the entries."""
    if is_short(len(row)):
        return functools.reduce(jnp.add, row)
    return _folded(jnp.add, jnp.asarray(row))


def largest(row: Array) -> Array:
    """The greatest entry."""
    return functools.reduce(jnp.maximum, row) if is_short(len(row)) else _folded(jnp.maximum, row)


def _folded(combine: Any, row: Array) -> Array:
    return batch_last.lanes_last(functools.partial(batch_last.fold, combine))(row)[0]


def running_total(row: Array) -> Array:
    """The cumulative sum."""
    if is_short(len(row)):
        return jnp.stack(list(itertools.accumulate(row)))
    return batch_last.lanes_last(functools.partial(batch_last.accumulate, jnp.add))(row)


def clip_running_total(limit: Array, row: Array) -> Array:
    """Reduces non-negative entries, last first, until their sum is at most `limit`."""
    if not is_short(len(row)):
        return batch_last.lanes_last(_up_to)(limit[None], row)
    kept = []
    for entry in row:
        kept.append(jnp.minimum(entry, limit))
        limit -= kept[-1]
    return jnp.stack(kept)


def _up_to(limit: Array, rows: Array) -> Array:
    rows = jnp.minimum(rows, limit)
    return jnp.clip(limit - batch_last.accumulate(jnp.add, rows) + rows, 0, rows)


def product(matrix: np.ndarray, row: Any, xp: Any = jnp) -> Any:
    """`matrix @ row` at full precision, in JAX or NumPy. The row may have further axes."""
    if is_short(len(row)):
        return xp.stack([sum(weight * x for weight, x in zip(line, row)) for line in matrix])
    return xp.einsum("ij,j...->i...", matrix, row, **precise(xp))


def by_rows(
    carry: Any, ndims: Iterable[int] | None = None
) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """Returns `split` and `join`, which unstack and restack each short row in a tree.

    A loop that carries the entries separately does not restack them in each iteration. A leaf
    counts as a row if it has one axis, or as many as `ndims` gives for it. Random words stay
    stacked, so that their generators step in one kernel.
    """
    leaves, structure = jax.tree.flatten(carry)
    short = [
        jnp.ndim(x) == ndim and len(x) > 0 and is_short(len(x)) and x.dtype != jnp.uint32
        for x, ndim in zip(leaves, ndims or itertools.repeat(1))
    ]

    def split(tree: Any) -> list[Any]:
        return [list(x) if cut else x for x, cut in zip(jax.tree.leaves(tree), short)]

    def join(rows: list[Any]) -> Any:
        return jax.tree.unflatten(
            structure, [jnp.stack(x) if cut else x for x, cut in zip(rows, short)]
        )

    return split, join
