"""Top-k selection without a sort, whose cost would grow faster than the number of nodes.

Scores are float32, and ties go to the lower index. In a long row, the index takes the place of
each score's last bits, so scores whose relative difference is below `len(row) / 2^22` may tie.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax.arrays import devices

_SHORT = 8  # in a row of up to this length, every pair is compared
_FEW = 24  # up to this many are found one by one, which is then faster than bisection


def top(scores: Array, count: int) -> Array:
    """Whether each entry of a row is among the `count` highest."""
    if len(scores) <= _SHORT or count > _FEW:
        return top_within(scores, np.ones(len(scores), np.int32), jnp.int32(count))
    keys = _keys(scores)

    def next_highest(_: Array, last: Array) -> Array:
        return jnp.where(keys < last, keys, 0).max()

    return keys >= lax.fori_loop(0, count, next_highest, ~jnp.uint32(0), unroll=devices.unroll())


def top_within(scores: Array, sizes: ArrayLike, limit: Array) -> Array:
    """Whether each entry is taken, by falling score, until one brings the sizes over `limit`."""
    if len(scores) <= _SHORT:
        score_i, score_j = scores[:, None], scores[None]
        # Entry [i, j] says whether j comes no later than i. A tie counts only if j <= i.
        is_ahead = jnp.where(np.tri(len(scores), dtype=bool), score_j >= score_i, score_j > score_i)
        return jnp.where(is_ahead, jnp.asarray(sizes)[None], 0).sum(1) <= limit
    keys = _keys(scores)

    def refine(key: Array, bit: Array) -> tuple[Array, None]:
        is_over = jnp.where(keys >= key | bit, sizes, 0).sum() > limit
        return jnp.where(is_over, key | bit, key), None

    # This finds the key of the first entry that does not fit, one bit at a time.
    bits = 1 << jnp.arange(32, dtype=jnp.uint32)
    cutoff, _ = lax.scan(refine, jnp.uint32(0), bits, reverse=True, unroll=devices.unroll())
    return keys > cutoff


def _keys(scores: Array) -> Array:
    """Distinct positive integers in the order of the scores.

    A float's bits sort like the float once the sign bit is flipped, and for a negative one all the
    others too. The last bits then give way to the index, counted down so that the lower one wins.
    """
    index_mask = np.uint32((1 << (len(scores) - 1).bit_length()) - 1)
    bits = lax.bitcast_convert_type(scores, jnp.int32)
    sortable_bits = (bits ^ ((bits >> 31) | np.int32(-(2**31)))).astype(jnp.uint32)
    return (sortable_bits | index_mask) - jnp.arange(len(scores), dtype=jnp.uint32)
