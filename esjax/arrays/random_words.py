"""Random 32-bit words, from which every draw in a slot is made.

A single step takes its words from a JAX key. A long run seeds one xoshiro128++ generator
(Blackman and Vigna) for each word of the slot and steps them side by side, since hashing a key
would cost several times the slot itself.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from esjax.arrays.fusion import materialize


def own_key(key: Array) -> Array:
    """Converts a key of any kind to a typed Threefry key. A Threefry key is left as it is.

    Under `vmap`, the draws of an `rbg` key depend on the batch that it is in, which would make
    results depend on the batch size. A raw pair of uint32 is always taken for a Threefry key.
    """
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return as_key(key)
    data = jax.random.key_data(key)
    if jax.random.key_impl(key) == "threefry2x32":
        return as_key(data)
    return functools.reduce(jax.random.fold_in, data, as_key(jnp.zeros(2, jnp.uint32)))


def draw(key: Array, count: int) -> Array:
    """The same words as `jax.random.bits(own_key(key), (count,), uint32)`, but faster.

    The hash is unrolled here. On a CPU, JAX compiles it to a loop that takes as long as all the
    rest of a step.
    """
    data = jax.random.key_data(key := own_key(key))
    if data.ndim != 1:
        return jax.random.bits(key, (count,), jnp.uint32)
    places = jnp.arange(count, dtype=jnp.int32)
    words = jnp.bitwise_xor(*threefry(*data, 0, places))
    return materialize(words)


@jax.jit
def threefry(key0: Array, key1: Array, count0: Array, count1: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw)."""
    keys = key0, key1, key0 ^ key1 ^ 0x1BD11BDA
    x, y = key0 + jnp.uint32(count0), key1 + jnp.uint32(count1)
    for group in range(1, 6):
        for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x += y
            y = _rotate(y, bits) ^ x
        x, y = x + keys[group % 3], y + keys[(group + 1) % 3] + group
    return x, y


def fold_each(key: Array, numbers: Any) -> Array:
    """A key for each number, which depends on `key` and that number alone."""
    return jax.vmap(jax.random.fold_in, (None, 0))(own_key(key), numbers)


def as_key(words: Any) -> Array:
    """Wraps two uint32 words as a typed Threefry key."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def spread(word: Array, count: int) -> Array:
    """Expands one word into `count`, where a generator for each would cost too much.

    The words are a Weyl sequence passed through MurmurHash3's finalizer, as in SplitMix.
    """
    x = word + np.arange(1, count + 1, dtype=np.uint32) * np.uint32(0x9E3779B9)
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def uniform(words: Array) -> Array:
    """Floats in [0, 1), in steps of 2^-24."""
    return (words >> 8).astype(jnp.int32).astype(jnp.float32) * jnp.float32(2.0**-24)


def rounded(amounts: Array, words: Array) -> Array:
    """Stochastic rounding of non-negative floats: up or down at random, preserving the mean."""
    whole = amounts.astype(jnp.int32)
    return whole + (uniform(words) < amounts - whole.astype(jnp.float32)).astype(jnp.int32)


def normal(words: Array) -> Array:
    """Standard normal floats."""
    return jax.scipy.special.erfinv(2 * uniform(words) - 1 + 2.0**-24) * 2**0.5


def below(words: Array, bound: Array) -> Array:
    """Whole numbers in [0, bound), for a bound under 2^24."""
    return (uniform(words) * bound.astype(jnp.float32)).astype(jnp.int32)


def _rotate(x: Array, bits: int) -> Array:
    return lax.bitwise_or(x << bits, x >> (32 - bits))


class Stream(NamedTuple):
    """An array of independent xoshiro128++ generators. The fields are their four state words."""

    a: Array
    b: Array
    c: Array
    d: Array

    @classmethod
    def seed(cls, key: Array, shape: tuple[int, ...]) -> "Stream":
        """Generators that give words of this shape."""
        return cls(*jax.random.bits(key, (4, *shape), jnp.uint32))

    def next(self) -> tuple["Stream", Array]:
        """The advanced generators, and a word from each."""
        a, b, c, d = self
        words = _rotate(a + d, 7) + a
        c, d = c ^ a, d ^ b
        return Stream(a ^ d, b ^ c, c ^ (b << 9), _rotate(d, 11)), words
