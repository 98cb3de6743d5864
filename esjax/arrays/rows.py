"""Arrays with one entry for each of a few things, or of many.

A short row is written out entry by entry. XLA then vectorises across the batch, which is twice as
fast on a CPU as across the row, and fuses it all on a GPU. A long row would compile too slowly so.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from esjax.arrays.indexing import lookup

FEW = 8


def each(function: Callable[..., Any], *arrays: Any) -> Any:
    """Applies an elementwise function to arrays of shape (nodes,)."""
    if len(arrays[0]) > FEW:
        return function(*arrays)
    results = [function(*row) for row in zip(*arrays, strict=True)]
    return jax.tree.map(lambda *column: jnp.stack(column), *results)


def places(nodes: int) -> Array:
    """0, 1, ..., for use with `each`."""
    return jnp.arange(nodes, dtype=jnp.int32)


def table_row(table: Any, row: Array, nodes: int) -> Array:
    """One row of a table whose last axis is the node, as int32."""
    return each(lambda i: lookup(table, row * nodes + i).astype(jnp.int32), places(nodes))


def total(values: Array | Sequence[Array]) -> Array:
    """The sum over nodes, in the dtype of the values."""
    if len(values) > FEW:
        values = jnp.asarray(values)
        return jnp.sum(values, dtype=values.dtype)
    return functools.reduce(jnp.add, values)


def by_rows(carry: Any, ndim: int) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """Functions that split each short array of `ndim` axes into its rows, and join them again.

    A loop that carries the rows does not restack them in every round.
    """
    leaves, structure = jax.tree.flatten(carry)
    short = [leaf.ndim == ndim and 0 < len(leaf) <= FEW for leaf in leaves]

    def split(tree: Any) -> list[Any]:
        return [list(x) if cut else x for x, cut in zip(jax.tree.leaves(tree), short)]

    def join(rows: list[Any]) -> Any:
        return jax.tree.unflatten(
            structure, [jnp.stack(x) if cut else x for x, cut in zip(rows, short)]
        )

    return split, join
