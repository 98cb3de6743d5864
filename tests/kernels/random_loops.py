"""Draws random loops, and holds their kernels against `lax.scan`.

`python -m tests.kernels.random_loops FIRST LAST` fuzzes at length, with a loop for each seed.

Floats are kept to multiples of 1/4 below 64, or are not finite. Arithmetic on them is then exact,
so that a branch cannot turn a difference in rounding into a different result.
"""

import contextlib
import logging
import random
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import esjax

SHAPES = [(), (), (1,), (2,), (3,), (9,), (17,), (20,), (2, 3), (3, 7), (18, 2), (1, 19), (2, 3, 4)]
DTYPES = ["int32", "int32", "float32", "float32", "uint32", "bool", "int8", "uint16"]
BATCHES = [(), (1,), (2,), (3,), (7,), (16,), (21,), (40,), (3, 17), (18, 2), (2, 1, 5)]


def awkward(rng, shape, dtype):
    """Mostly small numbers, among the extremes of the type."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < 0.5
    if dtype.kind == "f":
        usual, rare = rng.integers(-40, 40, shape) / 4, [np.nan, np.inf, -np.inf, 0]
    else:
        limits = np.iinfo(dtype)
        usual, rare = rng.integers(-6, 24, shape), [limits.min, limits.max, limits.bits, 0, 1]
    rare = rng.choice(np.array(rare, dtype), shape)
    return np.where(rng.random(shape) < 0.1, rare, np.asarray(usual).astype(dtype))


def tame(x):
    if x.dtype.kind != "f":
        return x
    x = jnp.where(jnp.isfinite(x), jnp.clip(jnp.round(x * 4), -255, 255) / 4, x)
    return jnp.where(x == 0, 0, jnp.where(jnp.isnan(x), jnp.nan, x))


class Body:
    """Applies random operations to a growing pool of arrays. The seed alone chooses them."""

    def __init__(self, seed, pool, key, dtypes, depth=0):
        self.random, self.pool, self.key = random.Random(seed), list(pool), key
        self.dtypes, self.depth = dtypes, depth

    def grow(self, count):
        kinds = [self.unary, self.binary, self.binary, self.moved, self.reduced, self.product]
        kinds += [self.read, self.written, self.written, self.ordered, self.drawn]
        kinds += [self.controlled] * (self.depth < 2)
        for _ in range(count):
            self.pool.append(tame(jnp.asarray(self.random.choice(kinds)())))
        return self

    def any(self):
        return self.random.choice(self.pool[-4:] if self.random.random() < 0.6 else self.pool)

    def like(self, shape, dtype):
        fitting = [x for x in self.pool if x.shape == tuple(shape)]
        x = (
            self.random.choice(fitting[-3:])
            if fitting and self.random.random() < 0.8
            else self.any()
        )
        return tame((x if x.shape == tuple(shape) else jnp.resize(x, shape)).astype(dtype))

    def number(self):
        x = self.any()
        return x.astype("int32") if x.dtype == bool else x

    def row(self):
        return jnp.atleast_1d(self.number())

    def index(self, shape=()):
        return self.like(shape, self.random.choice(["int32", "int32", "uint32"]))

    def unary(self):
        x = self.number()
        common = [
            jnp.negative,
            jnp.abs,
            jnp.sign,
            lambda x: x.astype(self.random.choice(self.dtypes)),
        ]
        if x.dtype.kind == "f":
            own = [jnp.floor, jnp.ceil, jnp.round, lax.round, jnp.isfinite, jnp.square]
        else:
            own = [jnp.invert, lax.clz, lax.population_count]
        return self.random.choice(common + own)(x)

    def binary(self):
        return self.combined(self.any())

    def combined(self, x):
        x = x.astype("int32") if x.dtype == bool else x
        shape = self.random.choice([x.shape, x.shape, x.shape[1:], ()])
        y = jnp.broadcast_to(self.like(shape, x.dtype), x.shape)
        functions = [lax.add, lax.sub, lax.mul, lax.max, lax.min, lax.rem, lax.lt, lax.ge, lax.ne]
        functions += [lambda x, y: jnp.where(self.like(shape, bool), x, y)] * 2
        if x.dtype.kind != "f":
            # Some versions of XLA simplify x / x to 1, even for 0, so the divisor differs from x.
            functions += [lambda x, y: lax.div(x, y ^ 1), lambda x, y: x // (y ^ 1)]
            functions += [lax.bitwise_xor, lax.bitwise_and]
            functions += [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
        return self.random.choice(functions)(x, y)

    def moved(self):
        x = self.row()
        return self.random.choice(
            [
                lambda: x.T,
                lambda: x.ravel(),
                lambda: x.reshape(x.shape[::-1]),
                lambda: x[::-1],
                lambda: x[len(x) // 3 :: self.random.choice([1, 2])],
                lambda: jnp.concatenate([x[:12], self.like(x.shape, x.dtype)[:15]]),
                lambda: jnp.roll(x, self.like((), "int32") % 7, 0),
                lambda: lax.pad(
                    x[:9], self.like((), x.dtype), [(1, 2, 1)] + [(0, 0, 0)] * (x.ndim - 1)
                ),
                lambda: jnp.arange(len(x), dtype=x.dtype),
                lambda: awkward(np.random.default_rng(len(self.pool)), x.shape, x.dtype),
            ]
        )()

    def reduced(self):
        x = self.row()
        axis = self.random.randrange(x.ndim)
        if self.random.random() < 0.3:
            running = self.random.choice([lax.cumsum, lax.cummax, lax.cummin])
            return running(x, axis, reverse=self.random.random() < 0.3)
        function = self.random.choice([jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.any])
        return function(x, self.random.choice([axis, None]))

    def product(self):
        x = self.row()
        if x.ndim == 2 and self.random.random() < 0.3:
            return jnp.einsum("ab,abc->ac", x, self.like((*x.shape, 2), x.dtype))
        return x @ self.like((x.shape[-1], *self.random.choice([(), (2,), (5,)])), x.dtype)

    def place(self, x):
        shape = self.random.choice([(), (), (2,), (18,)])
        rest = self.random.choice([(), (self.index(shape),)]) if x.ndim > 1 else ()
        return self.index(shape), *rest

    def read(self):
        x = self.row()
        return self.random.choice(
            [
                lambda: x[self.place(x)],
                lambda: x.at[self.place(x)].get(mode="fill", fill_value=3),
                lambda: lax.dynamic_slice_in_dim(x, self.index(), self.random.randint(1, len(x))),
                lambda: jnp.take_along_axis(x, self.index(x.shape), -1, mode="clip"),
                lambda: jnp.searchsorted(jnp.sort(x.ravel()), self.like((3,), x.dtype)),
            ]
        )()

    def written(self, x=None):
        x = self.row() if x is None else x
        if x.dtype == bool or self.random.random() < 0.3:
            piece = self.like((self.random.randint(1, len(x)), *x.shape[1:]), x.dtype)
            return lax.dynamic_update_slice_in_dim(x, piece, self.index(), 0)
        place = self.place(x)
        # XLA does not say which of two values is set at one index.
        name = self.random.choice(["add", "max", "min"] + ["set"] * 3 * (place[0].ndim == 0))
        return getattr(x.at[place], name)(self.like(x[place].shape, x.dtype))

    def ordered(self):
        x = self.row()
        axis = self.random.randrange(x.ndim)
        if self.random.random() < 0.3:
            x = jnp.where(jnp.isnan(x), 0, x)
            return lax.top_k(x, min(2, x.shape[-1]))[self.random.randrange(2)]
        return self.random.choice([jnp.sort, jnp.argsort])(x, axis)

    def drawn(self):
        self.key, key = jax.random.split(jax.random.fold_in(self.key, self.like((), "uint32")))
        shape = self.random.choice(SHAPES)
        return self.random.choice(
            [
                lambda: jax.random.bits(key, shape, "uint32"),
                lambda: jax.random.uniform(key, shape),
                lambda: jax.random.randint(key, shape, -3, 30),
                lambda: jax.random.permutation(key, 5),
            ]
        )()

    def controlled(self):
        first, seeds = (self.any(), self.any()), [self.random.random() for _ in range(3)]

        def inner(seed):
            def step(carry):
                body = Body(seed, [*self.pool[-4:], *carry], self.key, self.dtypes, self.depth + 1)
                return body.grow(3).following(carry)

            return step

        def counted(carry):
            return carry[0] + 1, inner(seeds[0])(carry[1])

        number = self.like((), "int32")
        results = self.random.choice(
            [
                lambda: lax.switch(number, list(map(inner, seeds)), first),
                lambda: lax.cond(number > 2, inner(seeds[0]), lambda x: x, first),
                lambda: lax.while_loop(lambda x: x[0] < number % 4, counted, (jnp.int32(0), first))[
                    1
                ],
                lambda: lax.fori_loop(
                    0, self.random.choice([2, 9]), lambda _, x: inner(seeds[0])(x), first
                ),
            ]
        )()
        self.pool.append(results[0])
        return results[1]

    def following(self, carry):
        """A new carry, in which some arrays are the old ones with a few entries changed."""
        return tuple(
            tame(self.written(x))
            if x.ndim and self.random.random() < 0.4
            else self.like(x.shape, x.dtype)
            for x in carry
        )


@contextlib.contextmanager
def fallbacks():
    """Collects the reasons for which loops run as plain JAX."""
    reasons, logger, handler = [], logging.getLogger("esjax.kernels"), logging.Handler()
    handler.emit = lambda record: reasons.append(record.getMessage())
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield reasons
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def check(seed):
    """Asserts that the loop of this seed gives equal results, and returns why it fell back."""
    choose, rng = random.Random(seed), np.random.default_rng(seed)
    x64 = choose.random() < 0.25
    dtypes = DTYPES + ["int64", "float64", "uint64"] * x64
    batch, length, reverse = (
        choose.choice(BATCHES),
        choose.choice([3, 9, 12]),
        choose.random() < 0.2,
    )
    kinds = [(choose.choice(SHAPES), choose.choice(dtypes)) for _ in range(5)]
    kinds += [((length, *choose.choice(SHAPES)), choose.choice(dtypes))]
    kinds += [(choose.choice([(40, 9), (110, 11), (23,), (5, 37)]), choose.choice(dtypes))]
    # For each vmap, which arguments it maps. The keys, which come first, always differ.
    mapped = [[True] + [choose.random() < 0.6 for _ in kinds] for _ in batch]
    arguments = [
        awkward(rng, (*(n for n, has in zip(batch, mapped) if has[i]), *shape), dtype)
        for i, (shape, dtype) in enumerate([((2,), "uint32"), *kinds])
    ]

    def run(scan, words, *arrays):
        *first, constant, xs, table = arrays

        def step(carry, x):
            key, table, carry = carry
            body = Body(seed, [constant, x, *carry], key, dtypes)
            body.pool.append(table[body.index()])
            if body.pool[-1].size > 16:  # a row that is reduced in vectors of adjacent entries
                body.pool.append(tame(body.combined(body.pool[-1]).max()))
            body.grow(8)
            after = body.key, tame(body.written(table)), body.following(carry)
            return after, (body.pool[-1], body.any())

        start = jax.random.wrap_key_data(words), table, tuple(first)
        (key, *last), outputs = scan(step, start, xs, reverse=reverse)
        return jax.random.key_data(key), last, outputs

    def batched(scan):
        def function(*arguments):
            return run(scan, *arguments)

        for has in reversed(mapped):
            function = jax.vmap(function, tuple(0 if x else None for x in has))
        return jax.tree.leaves(jax.jit(function)(*arguments))

    with jax.enable_x64(x64), fallbacks() as reasons:
        for found, wanted in zip(batched(esjax.scan), batched(lax.scan), strict=True):
            np.testing.assert_array_equal(found, wanted, strict=True)
    return reasons


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        try:
            print(seed, *check(seed), flush=True)
        except Exception as error:  # go on to the other seeds
            print(seed, "FAILED", repr(error)[:300], flush=True)
        jax.clear_caches()
