"""Reductions, scans and gathers over a row, for a batch of rows with the batch axis last.

`vmap` puts the batch axis first, and XLA's CPU code for a sum along each row is then not
vectorised. With the batch axis last, that sum is a few additions of whole slices. A *lane* is one
element of the batch.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import indexing
from esjax.arrays.devices import vectorized
from esjax.arrays.fusion import materialize

_FAN = 8  # slices that are combined in one pass
_REDUCTIONS: dict[Any, Any] = {jnp.add: jnp.sum, jnp.maximum: jnp.max, jnp.minimum: jnp.min}
_ACCUMULATIONS: dict[Any, Any] = {jnp.add: lax.cumsum, jnp.maximum: lax.cummax}

_Combine = Callable[[Array, Array], Array]


def lanes_last(function: Callable[..., Array]) -> Callable[..., Array]:
    """Under `vmap` on a CPU, calls `function` once, with one more axis at the end of every array.

    That axis has length 1 where the lanes share the array. `function` must take every array as
    an argument.
    """
    if vectorized():
        return function
    whole = jax.custom_batching.custom_vmap(lambda *args: materialize(function(*args)))

    @whole.def_vmap
    def _(size: int, batched: Any, *args: Any) -> tuple[Array, bool]:
        def turned(x: Array, has: bool) -> Array:
            return jnp.moveaxis(x, 0, -1) if has else jnp.expand_dims(x, -1)

        result = whole(*jax.tree.map(turned, args, tuple(batched)))
        return jnp.moveaxis(jnp.broadcast_to(result, (*result.shape[:-1], size)), -1, 0), True

    smooth = jax.custom_jvp(lambda *args: whole(*args))  # `custom_vmap` has no reverse mode
    smooth.defjvp(lambda values, tangents: jax.jvp(function, values, tangents))
    return smooth


def lookup(table: Array, index: Array) -> Array:
    """`indexing.lookup` without a gradient. A batch of rows is read with the batch axis last."""
    return adjacent(table, index, 1)[0]


def adjacent(table: Array, index: Array, count: int) -> list[Array]:
    """The `count` consecutive entries of the flattened table that start at `index`."""
    flat = lax.stop_gradient(table).ravel()
    if vectorized() or jnp.ndim(index) == 0:
        return [indexing.lookup(flat, index + i) for i in range(count)]
    return _lookups([flat[i:] for i in range(count)], index)


@jax.custom_batching.custom_vmap
def _lookups(tables: list[Array], index: Array) -> list[Array]:
    # A gather is scalar code. Fused with the operations around it, it would keep them from being
    # vectorised, so its input and its output are materialised.
    index = materialize(index.astype(jnp.uint32))
    return materialize([indexing.lookup(table, index) for table in tables])


@_lookups.def_vmap
def _(size: int, batched: Any, tables: list[Array], index: Array) -> tuple[list[Array], list[bool]]:
    if batched[0][0]:
        read = jax.vmap(indexing.lookup, (0, 0 if batched[1] else None))
        found = [read(table, index) for table in tables]
    else:
        found = [jnp.moveaxis(x, -1, 0) for x in _lookups(tables, jnp.moveaxis(index, 0, -1))]
    return found, [True] * len(found)


def materialize_row(row: Array) -> Array:
    """`materialize` for a row, which under `vmap` is stored with the batch axis last."""
    if vectorized() or jnp.ndim(row) == 0:
        return materialize(row)
    # Restack a short row from its entries here, or XLA would stack them with the batch axis first.
    if 0 < len(row) <= _FAN:
        return lanes_last(lambda *entries: jnp.stack(jnp.broadcast_arrays(*entries)))(*row)
    return lanes_last(lambda x: x)(row)


def fold(combine: _Combine, rows: Array) -> Array:
    """Reduces over the first axis, which is kept with length 1."""
    if len(rows) <= _FAN:
        return functools.reduce(combine, (rows[i : i + 1] for i in range(len(rows))))
    if vectorized():
        return jnp.expand_dims(_REDUCTIONS[combine](rows, 0).astype(rows.dtype), 0)
    size = len(rows) // _FAN
    slices = (rows[i * size : (i + 1) * size] for i in range(_FAN))
    found = fold(combine, materialize(functools.reduce(combine, slices)))
    return combine(found, fold(combine, rows[_FAN * size :])) if len(rows) % _FAN else found


def accumulate(combine: _Combine, rows: Array) -> Array:
    """The cumulative sum along the first axis, or the cumulative maximum of non-negative values."""
    count, lanes = len(rows), rows.shape[1:]
    if vectorized() and count > _FAN:
        return _ACCUMULATIONS[combine](rows)
    size, whole = min(count, _FAN), [(0, 0)] * len(lanes)
    blocks = materialize(jnp.pad(rows, [(0, -count % size), *whole]).reshape(-1, size, *lanes))
    place = np.arange(size).reshape(1, size, *[1] * len(lanes))
    terms = [jnp.where(place >= i, blocks[:, i : i + 1], 0) for i in range(size)]
    if len(blocks) > 1:
        ends = materialize(functools.reduce(combine, (blocks[:-1, i] for i in range(size))))
        terms.append(materialize(jnp.pad(accumulate(combine, ends), [(1, 0), *whole]))[:, None])
    return functools.reduce(combine, terms).reshape(-1, *lanes)[:count]


def take(rows: Array, index: Array) -> Array:
    """`take_along_axis` on the first axis, for indices that are known to be in range."""
    lanes = rows.shape[1:]
    lane = np.arange(math.prod(lanes), dtype=np.int32).reshape(1, *lanes)
    return indexing.lookup(rows, index * lane.size + lane)
