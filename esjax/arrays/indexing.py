"""Table reads and writes, in the forms that XLA compiles to tight loops."""

import functools
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_FEW_STEPS = 12  # a step function with at most this many steps is faster to compare than to look up
_FEW_IN_ALL = 48  # the same limit, for the number of rows plus all their steps
VECTOR = 16  # the SIMD width, in 32-bit entries, to which rows are padded


def lookup(table: Any, index: Array) -> Array:
    """`table.ravel()[index]`, for an index known to be in range."""
    flat = jnp.asarray(table).ravel()
    # XLA clamps every index, but an unsigned index needs clamping on one side only.
    return flat.at[jnp.asarray(index).astype(jnp.uint32)].get(mode="promise_in_bounds")


def read(table: np.ndarray, index: Array) -> Array:
    """`table[index]` in a constant integer table. One with few steps becomes a few comparisons."""
    (steps,) = np.nonzero(rises := np.diff(table, prepend=table[:1]))
    if len(steps) > _FEW_STEPS:
        return lookup(table.astype(np.int32), index)
    gains = (jnp.int32(index >= int(at)) * np.int32(rises[at]) for at in steps)
    return sum(gains, jnp.full_like(index, table[0]))


def read_row(table: np.ndarray, row: Any, index: Array) -> Array:
    """`table[row, index]` in a constant table. If the row is static, only it is compiled in.

    A table with few rows and steps becomes comparisons, since one gather in a loop over the batch
    can cost more than all the rest of a slot.
    """
    if len(table) == 1 or isinstance(row, int | np.integer):
        line = table[row if len(table) > 1 else 0]
        return lookup(line, index) if line.dtype.kind == "f" else read(line, index)
    if table.dtype.kind == "f" or len(table) + np.count_nonzero(np.diff(table)) > _FEW_IN_ALL:
        return lookup(table, row * table.shape[1] + index)
    found = read(table[0], index)
    for number, line in enumerate(table[1:], 1):
        found = jnp.where(row == number, read(line, index), found)
    return found


def entry(table: np.ndarray, row: Any) -> Any:
    """`table[row]` in a constant table. It is a constant if the row is static or all are equal."""
    if np.all(table == table[0]):
        return table[0]
    if not isinstance(row, Array):
        return table[row]
    return read(table, row) if table.dtype.kind == "i" and table.ndim == 1 else _take(table, row)


def _take(table: np.ndarray, row: Array) -> Array:
    return jnp.asarray(table).at[row.astype(jnp.uint32)].get(mode="promise_in_bounds")


def ravel(digits: Iterable[Any], sizes: Iterable[int]) -> Array:
    """`ravel_multi_index`: the flat position of an element in a row-major array."""
    index = jnp.int32(0)
    for digit, size in zip(digits, sizes, strict=True):
        index = index * size + digit
    return index


def digits(index: np.ndarray, sizes: Iterable[int]) -> np.ndarray:
    """`unravel_index` for any number of trailing axes, stacked along a new first axis."""
    found = []
    for size in reversed(list(sizes)):
        index, digit = np.divmod(index, size)
        found.append(digit)
    return np.stack(found[::-1])


def window(flat: Array, start: Array, length: int) -> Array:
    """`flat[start : start + length]`, for a start that is not negative."""
    return lax.dynamic_slice(flat, [start], [length], allow_negative_indices=False)


def overwrite(flat: Array, start: Array, values: Array) -> Array:
    """`flat` with one value, or several, written from `start`."""
    return lax.dynamic_update_slice(flat, jnp.ravel(values), [start], allow_negative_indices=False)


def padded(count: int) -> int:
    """Rounds a length up to a whole number of SIMD vectors, as `near_least` needs."""
    return -(-count // VECTOR) * VECTOR


def near_least(row: Array) -> Array:
    """An approximate `argmin` of a padded float32 row with no NaN, in one vectorised pass.

    The index overwrites the low bits of each entry, so entries whose relative difference is below
    `len(row) / 2^22` may count as tied. Subtract a value near the minimum first.
    """
    low = (1 << (len(row) - 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(row, jnp.int32)
    keys = bits ^ ((bits >> 31) & 0x7FFFFFFF)  # integers that sort as the floats do
    keys = (keys & ~low) | jnp.arange(len(row), dtype=jnp.int32)
    if len(row) <= 32 * VECTOR:
        keys = functools.reduce(jnp.minimum, jnp.split(keys, len(row) // VECTOR))
    return keys.min() & low
