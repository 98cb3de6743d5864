"""Random 32-bit words, from which every draw in a slot is made.

A single step takes its words from a JAX key. A long run seeds one xoshiro128++ generator
(Blackman and Vigna) for each word of the slot and steps them side by side, since hashing a key
would cost several times the slot itself.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from esjax.arrays import checks

_ROTATIONS = 13, 15, 26, 6, 17, 29, 16, 24  # of Threefry's rounds, in a cycle
_KEY_PARITY = 0x1BD11BDA  # Threefry's constant, for the third word of its key schedule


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
    # Any other kind of key is hashed, one word at a time, into the Threefry key of zeros.
    return functools.reduce(jax.random.fold_in, data, as_key(jnp.zeros(2, jnp.uint32)))


def draw(key: Array, shape: int | tuple[int, ...], *, unroll: bool = False) -> Array:
    """Words from a key: those of `jax.random.bits` under JAX's default settings.

    This and `split` stand in for JAX's own, whose results change with `jax_threefry_partitionable`.
    `unroll` is for a slot: the hash is then longer code, which XLA runs several times as fast.
    """
    shape = (shape,) if isinstance(shape, int) else shape
    return jnp.bitwise_xor(*_hashed(key, math.prod(shape), unroll)).reshape(shape)


def split(key: Array, count: int = 2) -> Array:
    """The keys of `jax.random.split` under JAX's default settings."""
    return as_key(jnp.stack(_hashed(key, count), -1))


def fold_in(key: Array, number: ArrayLike) -> Array:
    """The key of `jax.random.fold_in`, or one for each of an array of numbers."""
    return as_key(jnp.stack(_threefry(own_key(key), number), -1))


def integers(key: Array, bound: ArrayLike) -> Array:
    """A whole number in [0, bound) for each bound, as int32."""
    return (draw(key, jnp.shape(bound)) % jnp.uint32(bound)).astype(jnp.int32)


def _hashed(key: Array, count: int, unroll: bool = False) -> tuple[Array, Array]:
    """Checks the key, and hashes each of the counters 0 to `count - 1` to two words."""
    checks.random_key(key)
    return _threefry(own_key(key), np.arange(count, dtype=np.uint32), unroll)


@functools.partial(jax.jit, static_argnames="unroll")
def _threefry(key: Array, counter: ArrayLike, unroll: bool = False) -> tuple[Array, Array]:
    """Hashes each counter to two words, by Threefry-2x32 (Salmon, Moraes, Dror and Shaw).

    Its 20 rounds come in five groups of four. After each group, two of the three words of the key
    schedule are added to the state `(x, y)`, and the schedule turns by one place.
    """

    def group(carry: Any, inputs: Any) -> tuple[Any, None]:
        (x, y, first, second, third), (number, rotations) = carry, inputs
        for bits in rotations:
            x += y
            y = _rotate(y, bits) ^ x
        return (x + second, y + third + number, second, third, first), None

    first, second = jax.random.key_data(key)
    y = second + jnp.uint32(counter)
    start = jnp.broadcast_to(first, y.shape), y, first, second, first ^ second ^ _KEY_PARITY
    numbers = np.arange(1, 6, dtype=np.uint32)
    rotations_by_group = np.resize(np.array(_ROTATIONS, np.uint32), (5, 4))
    (x, y, *_), _ = lax.scan(group, start, (numbers, rotations_by_group), unroll=unroll)
    return x, y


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
    # Adding 2^-24 centres the steps within (-1, 1), at whose ends `erfinv` is infinite.
    return jax.scipy.special.erfinv(2 * uniform(words) - 1 + 2.0**-24) * 2**0.5


def below(words: Array, bound: Array) -> Array:
    """Whole numbers in [0, bound), for a bound under 2^24."""
    return (uniform(words) * bound.astype(jnp.float32)).astype(jnp.int32)


def _rotate(x: Array, bits: Array | int) -> Array:
    return lax.bitwise_or(x << bits, x >> (32 - bits))


class Stream(NamedTuple):
    """Cheap random words for `env.advance`, from an array of xoshiro128++ generators.

    Hashing a key takes longer than a whole slot. A loop that carries a stream in its place runs
    several times as fast. The fields are the generators' four words of state.

    Example:
      >>> laws = {"data": [esjax.Poisson(0.5)] * 2, "energy": esjax.Poisson(3.0)}
      >>> env = esjax.make_env(**laws, data_buffer=4, energy_buffer=6)
      >>> key = jax.random.key(0)
      >>> stream, words = esjax.Stream.seed(key, env.num_words).next()
      >>> state, info = env.advance(env.reset(key), jax.numpy.array([0, 0]), words)
    """

    a: Array
    b: Array
    c: Array
    d: Array

    @classmethod
    def seed(cls, key: Array, shape: int | tuple[int, ...]) -> "Stream":
        """Generators that give words of this shape."""
        return cls(*draw(key, (4, shape) if isinstance(shape, int) else (4, *shape)))

    def next(self) -> tuple["Stream", Array]:
        """The advanced generators, and a word from each."""
        a, b, c, d = self
        words = _rotate(a + d, 7) + a
        c, d = c ^ a, d ^ b
        return Stream(a ^ d, b ^ c, c ^ (b << 9), _rotate(d, 11)), words
