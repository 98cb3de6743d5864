"""Array access in the forms that XLA turns into tight loops."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# Up to this many nodes, code is written out for each one: XLA then vectorises across
# environments, which is twice as fast as across a short node axis. Beyond it, compiling is slow.
FEW_NODES = 8


def lookup(table: Any, index: Array) -> Array:
    """`table.ravel()[index]`, for an index known to be in range."""
    flat = jnp.asarray(table).ravel()
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def ravel(digits: Iterable[Any], sizes: Iterable[int]) -> Array:
    """The position of an element in a row-major array."""
    index = jnp.int32(0)
    for digit, size in zip(digits, sizes, strict=True):
        index = index * size + digit
    return index


def each_node(function: Callable[..., Any], *arrays: Any) -> Any:
    """Applies an elementwise function to arrays of shape (nodes,)."""
    if len(arrays[0]) > FEW_NODES:
        return function(*arrays)
    results = [function(*row) for row in zip(*arrays, strict=True)]
    return jax.tree.map(lambda *column: jnp.stack(column), *results)


def node_ids(nodes: int) -> Array:
    """0, 1, ..., for use with `each_node`."""
    return jnp.arange(nodes, dtype=jnp.int32)


def total(values: Array | Sequence[Array]) -> Array:
    """The sum over nodes, in the dtype of the values."""
    if len(values) > FEW_NODES:
        values = jnp.asarray(values)
        return jnp.sum(values, dtype=values.dtype)
    return functools.reduce(jnp.add, values)
