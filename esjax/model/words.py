"""Random 32-bit words, from which every draw in a slot is made.

A single step takes its words from a JAX key. A long run seeds one xoshiro128++ generator
(Blackman and Vigna) for each word of the slot and steps them side by side, since hashing a key
would cost several times the slot itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


def draw(key: Array, shape: tuple[int, ...]) -> Array:
    """Words from a typed or legacy key."""
    return jax.random.bits(key, shape, jnp.uint32)


def uniform(words: Array) -> Array:
    """Floats in [0, 1), in steps of 2^-24."""
    return (words >> 8).astype(jnp.int32).astype(jnp.float32) * jnp.float32(2.0**-24)


def below(words: Array, bound: Array) -> Array:
    """Whole numbers in [0, bound), for a bound under 2^24."""
    return (uniform(words) * bound.astype(jnp.float32)).astype(jnp.int32)


def _rotate(x: Array, bits: int) -> Array:
    return lax.bitwise_or(x << bits, x >> (32 - bits))


class Stream(NamedTuple):
    """An array of independent generators. The fields are the four state words of each."""

    a: Array
    b: Array
    c: Array
    d: Array

    @classmethod
    def seed(cls, key: Array, shape: tuple[int, ...]) -> "Stream":
        """Generators that give words of this shape."""
        return cls(*draw(key, (4, *shape)))

    def next(self) -> tuple["Stream", Array]:
        """The advanced generators, and a word from each."""
        a, b, c, d = self
        words = _rotate(a + d, 7) + a
        c, d = c ^ a, d ^ b
        return Stream(a ^ d, b ^ c, c ^ (b << 9), _rotate(d, 11)), words
