"""Top-k selection without sorting, since a loop with a sort in it cannot be fused.

Scores are float32, and ties go to the lower index. In a long row, the index takes the place of
each score's last bits, so scores whose relative difference is below `len(row) / 2^22` may tie.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays import loops
from esjax.arrays.batch_last import fold, lanes_last
from esjax.arrays.fusion import materialize
from esjax.arrays.rows import each, is_short, places

_FEW = 24  # up to this many are found one by one, which is then faster than bisection


def top(scores: Array, count: int) -> Array:
    """Whether each entry of a row is among the `count` highest."""
    if is_short(len(scores)) or count > _FEW:
        return top_within(scores, np.ones(len(scores), np.int32), jnp.int32(count))
    return lanes_last(functools.partial(_top, count=count))(scores)


def top_within(scores: Array, sizes: Any, limit: Array) -> Array:
    """Takes entries by falling score, and stops at the first whose size passes `limit` in all."""
    if not is_short(len(scores)):
        return lanes_last(_top_within)(scores, jnp.asarray(sizes), limit[None])
    own = [materialize(score) for score in scores]

    def fits(i: Any) -> Array:
        is_ahead = (x >= own[i] if j <= i else x > own[i] for j, x in enumerate(own))
        return materialize(sum(jnp.where(x, size, 0) for x, size in zip(is_ahead, sizes)) <= limit)

    return each(fits, np.arange(len(own)))


def _keys(scores: Array) -> Array:
    """Distinct positive integers in the order of the scores, along the first axis."""
    low = np.uint32((1 << (len(scores) - 1).bit_length()) - 1)
    bits = lax.bitcast_convert_type(scores, jnp.int32)
    ordered = (bits ^ ((bits >> 31) | np.int32(-(2**31)))).astype(jnp.uint32)
    return materialize((ordered | low) - lax.broadcasted_iota(jnp.uint32, scores.shape, 0))


def _top(scores: Array, count: int) -> Array:
    def following(last: Array, _: Array) -> tuple[Array, None]:
        return fold(jnp.maximum, jnp.where(keys < last, keys, 0)), None

    keys = _keys(scores)
    return keys >= loops.scan(following, ~jnp.zeros_like(keys[:1]), places(count))[0]


def _top_within(scores: Array, sizes: Array, limit: Array) -> Array:
    """Finds the key of the first entry that does not fit, one bit at a time."""

    def refine(key: Array, bit: Array) -> tuple[Array, None]:
        is_over = fold(jnp.add, jnp.where(keys >= key | bit, sizes, 0)) > limit
        return jnp.where(is_over, key | bit, key), None

    keys, shape = _keys(scores), jnp.broadcast_shapes(scores.shape, sizes.shape, limit.shape)
    bits = 1 << jnp.arange(32, dtype=jnp.uint32)
    return keys > loops.scan(refine, jnp.zeros((1, *shape[1:]), jnp.uint32), bits, reverse=True)[0]
