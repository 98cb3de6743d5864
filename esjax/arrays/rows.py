"""Rows: arrays with one entry for each of a few things, or of many.

A short row is written out entry by entry. XLA then vectorises across the batch, which is twice as
fast on a CPU as across the row, and fuses it all on a GPU. A long row would compile too slowly so.
Code that keeps to these functions need not know which it has.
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
    """Whether a row of this length is written out."""
    return length <= _FEW


def each(function: Callable[..., Any], *rows: Any) -> Any:
    """Applies an elementwise function to rows of one length. Scalars go with every entry."""
    length = next(len(row) for row in rows if jnp.ndim(row))
    if not (length and is_short(length)):
        return function(*rows)
    entries = zip(*(row if jnp.ndim(row) else [row] * length for row in rows), strict=True)
    return jax.tree.map(lambda *column: jnp.stack(column), *itertools.starmap(function, entries))


def places(length: int) -> Array:
    """The row 0, 1, ..."""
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
    """The sum of each entry and those before it."""
    if is_short(len(row)):
        return jnp.stack(list(itertools.accumulate(row)))
    return batch_last.lanes_last(functools.partial(batch_last.accumulate, jnp.add))(row)


def up_to(limit: Array, row: Array) -> Array:
    """Entries that are not negative, cut down so that no running total passes the limit."""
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
    """Functions that split each short row in a tree into its entries, and join them again.

    A loop that carries the entries does not restack them in every round. A leaf is a row if it
    has one axis, or as many as `ndims` says. Random words are left whole: their generators then
    step in one kernel.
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
