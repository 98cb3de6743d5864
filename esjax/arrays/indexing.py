"""Flat indices into tables, and reads at indices that are known to be in range."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


def lookup(table: ArrayLike, *index: ArrayLike) -> Array:
    """`table[index]` in a NumPy or JAX table, without the cost of wrapping a negative index."""
    return jnp.asarray(table).at[index].get(mode="clip", wrap_negative_indices=False)


def ravel(digits: Iterable[ArrayLike], sizes: Iterable[int]) -> Array:
    """`ravel_multi_index`: the flat position of an element in a row-major array."""
    index = jnp.int32(0)
    for digit, size in zip(digits, sizes, strict=True):
        index = index * size + digit
    return index


def digits(index: np.ndarray, sizes: Iterable[int]) -> np.ndarray:
    """`unravel_index` for any number of trailing axes, stacked along a new first axis."""
    last_first = []
    for size in reversed(list(sizes)):
        index, digit = np.divmod(index, size)
        last_first.append(digit)
    return np.stack(last_first[::-1])


def window(flat: Array, start: Array, length: int) -> Array:
    """`flat[start : start + length]`, for a start that is not negative."""
    return lax.dynamic_slice(flat, [start], [length], allow_negative_indices=False)


def overwrite(flat: Array, start: Array, values: Array) -> Array:
    """`flat` with one value, or several, written from `start`."""
    return lax.dynamic_update_slice(flat, jnp.ravel(values), [start], allow_negative_indices=False)


def places(length: int) -> Array:
    """The indices of a row of this length, as int32 whether or not x64 is on."""
    return jnp.arange(length, dtype=jnp.int32)
