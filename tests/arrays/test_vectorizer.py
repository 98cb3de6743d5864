"""The batch-last interpreter gives what `jax.vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from esjax.arrays import vectorizer

TABLE = np.arange(120, dtype=np.int32).reshape(4, 5, 6) ** 2 % 17


def shapes(q, x, m, w):
    both = jnp.concatenate([q, q[::-1], w.astype(int)])
    stacked = jnp.stack([m.T, 2 * m.T], -1).reshape(3, -1)[1:, ::2]
    return both, stacked, jnp.roll(q, 2), jnp.split(both, 3), list(q), jnp.arange(3)


def reductions(q, x, m, w):
    sums = q.sum(), m.sum(), m.prod(1), m.max(0), x.min(), (q > 0).all(), (m > 4).any(0), w.sum()
    places = q.argmax(), m.argmin(1), x.argmax(), jnp.where(q > 5, jnp.nan, x).argmin()
    running = q.cumsum(), m.cumsum(1), lax.cummax(q, reverse=True), m.cumprod(0), lax.cummin(x)
    return sums, places, running


def reads(q, x, m, w):
    rows = jnp.asarray(TABLE)[q[0], :, q[1]], jnp.asarray(TABLE)[q[:2] % 4], m[q[0]], m[:, q]
    beyond = jnp.take(x, 3 * q), jnp.take(w, 3 * q, mode="clip"), q[q], w[q[0]], jnp.tile(q, 4)[q]
    windows = lax.dynamic_slice(m, (q[0], q[1]), (1, 2)), jnp.take_along_axis(m, m[:, :2] % 3, 1)
    return rows, beyond, windows


def writes(q, x, m, w):
    single = (
        q.at[q[0]].set(7),
        q.at[1].add(q[2]),
        m.at[:, q[0]].set(q[:2]),
        w.at[q[1]].multiply(3.0),
    )
    several = (
        jnp.zeros(4, int).at[q].add(1),
        x.at[q].max(x[::-1], mode="clip"),
        m.at[q[0] % 2].min(2),
    )
    return single, several, lax.dynamic_update_slice(m, q[None, :2], (q[2], q[3]))


def sorts(q, x, m, w):
    return jnp.sort(q), jnp.argsort(-q), jnp.argsort(x, descending=True), jnp.argsort(m, 0)


def control(q, x, m, w):
    def serve(left, wanted):
        return left - jnp.minimum(left, wanted), (jnp.minimum(left, wanted), w[0])

    chosen = lax.switch(q[0], [lambda: x, lambda: w[:1] * x, lambda: jax.nn.relu(x)])
    loop = lax.fori_loop(0, 3, lambda i, total: total + q[i], 0)
    return lax.scan(serve, 9, q, reverse=True), chosen, loop, q // 3 % 2, jnp.clip(x, -1, q[0])


@pytest.mark.parametrize("function", [shapes, reductions, reads, writes, sorts, control])
@pytest.mark.parametrize("nodes", [5, 11])
def test_it_agrees_with_vmap(function, nodes):
    rng = np.random.default_rng(nodes)
    q, m = (rng.integers(-2, 8, (40, *shape), np.int32) for shape in ((nodes,), (2, 3)))
    x, w = (rng.integers(-9, 9, shape).astype(np.float32) / 4 for shape in ((40, nodes), nodes))
    assert vectorizer.is_plain(function, q[0], x[0], m[0], w)
    found, expected = (
        jax.jit(jax.vmap(f, (0, 0, 0, None)))(q, x, m, w)
        for f in (vectorizer.vectorized(function), function)
    )
    for own, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(own, theirs, strict=True)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x @ x,
        lambda x: x.at[1].apply(jnp.exp),
        lambda x: lax.while_loop(lambda y: y.sum() < 9, lambda y: y + 1, x),
        lambda x: jax.debug.print("{}", x) or x,
        lambda x: jnp.sort(jnp.tile(x, 100)),
    ],
)
def test_anything_else_is_left_to_vmap(function):
    assert not vectorizer.is_plain(function, np.ones(3, np.float32))
